//! A store that has lost its pins, and a balancer that has missed some moves.

use crate::relay::{Cut, Relay};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_store_that_restarts_empty_gives_no_strict_key_a_second_owner() {
    let mut stage = Strict::set().await;
    let other = stage.another_balancer().await;
    stage.redis.kill().await;
    stage.redis.restart().await;
    stage.keeps_its_keys_through(&other).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_store_that_is_emptied_gives_no_strict_key_a_second_owner() {
    let stage = Strict::set().await;
    let other = stage.another_balancer().await;
    stage.redis.run::<()>(&["FLUSHALL"]).await;
    stage.keeps_its_keys_through(&other).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_balancer_that_starts_on_an_emptied_store_gives_no_strict_key_a_second_owner() {
    let stage = Strict::set().await;
    stage.redis.run::<()>(&["FLUSHALL"]).await;
    let other = Ringbolt::start(&stage.config).await;
    stage.keeps_its_keys_through(&other).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_paused_balancer_takes_no_queued_request_to_a_former_owner() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let file = |listed| pool(listed, &redis.affinity("")) + PATIENT_WITH_CLIENTS;
    let (fleet, keys) = (start(2, &file(&backends[..1])).await, keys(42));
    for ringbolt in &fleet {
        owners_of(ringbolt, &keys).await;
    }

    let paused = Paused::with_clients(&fleet[1], keys.len()).await;
    let pause = sleep(Duration::from_secs(sized(2, 5)));
    fleet[0].reload(&file(&backends[1..])).await;
    assert_eq!(owners_of(&fleet[0], &keys).await, ["app-1"; 42]);
    pause.await;
    let heads = paused.wake_to(&keys).await;
    let astray: Vec<_> = heads
        .iter()
        .filter(|head| !head.contains("x-backend: app-1"))
        .collect();
    assert!(astray.is_empty(), "{} such as {}", astray.len(), astray[0]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_balancer_that_was_cut_off_follows_the_moves_that_it_missed() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let mut route = Relay::to(redis.address).await;
    let relayed = affinity(&format!("redis://{}", route.address), "", "");
    let mover = Ringbolt::start(&pool(&backends[..1], &redis.affinity(""))).await;
    let (other, keys) = (
        Ringbolt::start(&pool(&backends[..1], &relayed)).await,
        keys(42),
    );
    owners_of(&mover, &keys).await;
    let mut socket = open_socket(&other, &keys[0]).await;
    owners_of(&other, &keys).await;

    route.cut(Cut::Refusal).await;
    other.metric_becomes("store_up", &[], 0.0).await;
    mover
        .reload(&pool(&backends[1..], &redis.affinity("")))
        .await;
    assert_eq!(owners_of(&mover, &keys).await, ["app-1"; 42]);
    route.mend().await;
    other.metric_becomes("store_up", &[], 1.0).await;
    assert_eq!(owners_of(&other, &keys).await, ["app-1"; 42]);
    closes(&mut socket).await;
}

/// A `reject` pool whose keys are all away from home, and cached by one balancer alone.
struct Strict {
    keeper: Ringbolt,
    backends: Vec<Backend>,
    redis: Redis,
    config: String,
    keys: Vec<String>,
}

impl Strict {
    async fn set() -> Self {
        let (backends, redis) = (Backend::several(2).await, Redis::start().await);
        let settings = format!("on_failure: reject\n{}", redis.affinity(""));
        let keeper = Ringbolt::start(&pool(&backends[..1], &settings)).await;
        let keys: Vec<_> = keys_at_home(&backends, 1).take(42).collect();
        owners_once_served(&keeper, &keys).await;
        let config = pool(&backends, &settings);
        keeper.reload(&config).await;
        Self {
            keeper,
            backends,
            redis,
            config,
            keys,
        }
    }

    async fn another_balancer(&self) -> Ringbolt {
        let other = Ringbolt::start(&self.config).await;
        owners_once_served(&other, &["its own".into()]).await;
        other
    }

    /// Asks `other` for each key without a break, so that a claim is made as soon as one is taken.
    async fn keeps_its_keys_through(&self, other: &Ringbolt) {
        join_all(
            self.keys
                .chunks(1)
                .map(|key| owners_once_served(other, key)),
        )
        .await;
        owners_of(&self.keeper, &self.keys).await;
        assert_none_moved(&self.backends);
        owners_once_served(other, &["new".into()]).await;
    }
}
