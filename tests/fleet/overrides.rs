//! What an operator tells one balancer holds for all, and for those that start later.

use crate::support::operator::{self, backend, patch};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_drain_reaches_balancers_that_run_join_or_restart_and_so_does_its_end() {
    let (backends, redis) = (Backend::several(4).await, Redis::start().await);
    let config = pool(
        &backends,
        &format!("bounded_load: false\n{}", redis.affinity("")),
    );
    let mut homed = keys_at_home(&backends, 0);
    let mut new_keys = async |ringbolt: &Ringbolt| {
        owners_of(ringbolt, &homed.by_ref().take(5).collect::<Vec<_>>()).await
    };
    let (told, running) = tokio::join!(operator::start(&config), operator::start(&config));
    set(&told, r#"{"state": "drain"}"#).await;
    shows(&running, "state", "drain".into()).await;
    new_keys(&running).await;
    new_keys(&operator::start(&config).await).await;
    drop((told, running));
    let restarted = operator::start(&config).await;
    new_keys(&restarted).await;
    assert_eq!(backends[0].seen().len(), 0);

    let told = operator::start(&config).await;
    set(&told, r#"{"state": null}"#).await;
    shows(&restarted, "state", "active".into()).await;
    assert_eq!(new_keys(&restarted).await, ["app-0"; 5]);
    assert_eq!(
        new_keys(&operator::start(&config).await).await,
        ["app-0"; 5]
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_weight_places_keys_on_a_later_balancer_as_it_would_in_the_file() {
    let (backends, redis) = (Backend::several(4).await, Redis::start().await);
    let mut listed: Vec<_> = backends.iter().map(|backend| backend.entry("")).collect();
    let config = pool_of(&listed, &redis.affinity(""));
    listed[0] = backends[0].entry("weight: 9");
    let expected = owners(Ringbolt::start(&pool_of(&listed, "")).await.address, 40).await;

    let (told, running) = tokio::join!(operator::start(&config), operator::start(&config));
    set(&told, r#"{"weight": 9}"#).await;
    shows(&running, "weight", 9.0.into()).await;
    drop((told, running));
    assert_eq!(
        owners(operator::start(&config).await.address, 40).await,
        expected
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_drain_that_was_answered_outlives_its_balancer() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let config = pool(&backends, &redis.affinity(""));
    let told = operator::start(&config).await;
    // Redis forgets a paused call whose client has gone.
    redis.run::<()>(&["CLIENT", "PAUSE", "400", "WRITE"]).await;
    set(&told, r#"{"state": "drain"}"#).await;
    drop(told);
    shows(&operator::start(&config).await, "state", "drain".into()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_drain_outlives_the_stores_data() {
    let (backends, mut redis) = (Backend::several(2).await, Redis::start().await);
    let config = pool(&backends, &redis.affinity(""));
    let told = operator::start(&config).await;
    set(&told, r#"{"state": "drain"}"#).await;
    redis.kill().await;
    redis.restart().await;
    shows(&operator::start(&config).await, "state", "drain".into()).await;
    assert_eq!(backend(&told, "app-0").await["state"], "drain");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn drain_timeout_does_not_start_again_with_a_balancer() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let config = pool(&backends, &redis.affinity("drain_timeout: 2s"));
    let keys: Vec<_> = keys_at_home(&backends, 0).take(2).collect();
    // The first key's pin is left in the store alone, where no balancer releases it.
    assert_eq!(
        owner(&operator::start(&config).await, &keys[0]).await,
        "app-0"
    );
    let told = operator::start(&config).await;
    let mut socket = open_socket(&told, &keys[1]).await;
    set(&told, r#"{"state": "drain"}"#).await;
    closes(&mut socket).await;
    drop(told);
    assert_eq!(
        owner(&operator::start(&config).await, &keys[0]).await,
        "app-1"
    );
}

/// Overrides the first backend.
async fn set(ringbolt: &Ringbolt, fields: &str) {
    let reply = patch(ringbolt, "app-0", fields).await;
    assert_eq!(reply.status, 200, "{reply:?}");
}

async fn shows(ringbolt: &Ringbolt, field: &str, value: serde_json::Value) {
    eventually("the override arrives", async || {
        backend(ringbolt, "app-0").await[field] == value
    })
    .await;
}
