//! The previous release and this one, on one store.

use std::process::Command;

use tempfile::TempDir;

use crate::*;

#[derive(Clone, Copy, Debug)]
enum Release {
    Previous,
    Current,
}

const BOTH_WAYS: [[Release; 2]; 2] = [
    [Release::Previous, Release::Current],
    [Release::Current, Release::Previous],
];

impl Release {
    /// The current one fences, so that its records have all that it can add to them.
    fn file(self, backends: &[Backend], redis: &Redis) -> String {
        let more = match self {
            Self::Previous => "",
            Self::Current => "fencing: true",
        };
        pool(
            backends,
            &format!("bounded_load: false\n{}", redis.affinity(more)),
        )
    }

    async fn start(self, backends: &[Backend], redis: &Redis) -> Ringbolt {
        let program = match self {
            Self::Previous => Command::new("ringbolt-previous"),
            Self::Current => command(),
        };
        Ringbolt::start_with(
            program,
            TempDir::new().unwrap(),
            &self.file(backends, redis),
        )
        .await
    }
}

#[tokio::test]
#[ignore = "needs redis-server and ringbolt-previous"]
async fn a_rolling_upgrade_and_its_rollback_move_no_key() {
    let (backends, redis) = (Backend::several(4).await, Redis::start().await);
    let previous = || Release::Previous.start(&backends[..1], &redis);
    let mut fleet = vec![previous().await, previous().await];
    let mut count = 20;
    owners_of(&fleet[0], &keys(count)).await;

    // Each newcomer has another list, so that only the store can tell it where the keys are.
    for (release, listed) in [
        (Release::Current, 2),
        (Release::Current, 3),
        (Release::Previous, 4),
        (Release::Previous, 2),
    ] {
        fleet.push(release.start(&backends[..listed], &redis).await);
        count += 20;
        let keys = keys(count);
        join_all(fleet.iter().map(|ringbolt| owners_of(ringbolt, &keys))).await;
        let mut oldest = fleet.remove(0);
        assert_eq!(oldest.metric("store_errors_total", &[]).await, 0.0);
        oldest.process.signal("TERM");
        assert!(oldest.process.exited().await.success());
    }
    assert_none_moved(&backends);
    redis.holds_pins(count).await;
    for name in redis.run::<Vec<String>>(&["KEYS", "*:pin:*"]).await {
        let record: String = redis.run(&["GET", &name]).await;
        assert!(record.starts_with("1\t"), "{record}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server and ringbolt-previous"]
async fn each_release_follows_the_others_moves() {
    join_all(BOTH_WAYS.map(async |[moving, following]| {
        let (backends, redis) = (Backend::several(2).await, Redis::start().await);
        let mover = moving.start(&backends[..1], &redis).await;
        let follower = following.start(&backends[..1], &redis).await;
        let mut socket = open_socket(&follower, "room").await;
        assert_eq!(owner(&mover, "room").await, "app-0");
        mover.reload(&moving.file(&backends[1..], &redis)).await;
        assert_eq!(owner(&mover, "room").await, "app-1", "{moving:?}");
        closes(&mut socket).await;
        assert_eq!(owner(&follower, "room").await, "app-1", "{following:?}");
    }))
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server and ringbolt-previous"]
async fn either_release_fails_a_dead_backend_over_for_both() {
    join_all(BOTH_WAYS.map(async |releases| {
        let (mut backends, redis) = (Backend::several(3).await, Redis::start().await);
        let fleet = join_all(releases.map(|release| release.start(&backends, &redis))).await;
        let keys: Vec<_> = keys_at_home(&backends, 0).take(6).collect();
        for ringbolt in &fleet {
            assert_eq!(owners_of(ringbolt, &keys).await, ["app-0"; 6]);
        }
        backends[0].kill().await;
        let after = owners_once_served(&fleet[0], &keys).await;
        assert_eq!(
            owners_once_served(&fleet[1], &keys).await,
            after,
            "{releases:?}"
        );
    }))
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server and ringbolt-previous"]
async fn either_release_writes_its_pins_back_whichever_finds_the_store_empty() {
    join_all(BOTH_WAYS.map(async |[keeping, other]| {
        let (backends, redis) = (Backend::several(2).await, Redis::start().await);
        let keeper = keeping.start(&backends[..1], &redis).await;
        let other = other.start(&backends, &redis).await;
        owners(keeper.address, 20).await;
        keeper.process.signal("STOP");
        redis.run::<()>(&["FLUSHALL"]).await;
        eventually("the log is begun anew", async || {
            redis.run(&["EXISTS", "ringbolt:app:moves"]).await
        })
        .await;
        keeper.process.signal("CONT");
        redis.holds_pins(20).await;
        assert_eq!(
            owners(other.address, 20).await,
            ["app-0"; 20],
            "{keeping:?}"
        );
    }))
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server and ringbolt-previous"]
async fn an_epoch_rises_over_a_move_that_the_previous_release_made() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let previous = Release::Previous.start(&backends[..1], &redis).await;
    let current = Release::Current.start(&backends[..1], &redis).await;
    let epoch = |backend: &Backend| -> u64 {
        backend
            .last()
            .header("ringbolt-epoch")
            .unwrap()
            .parse()
            .unwrap()
    };
    owner(&previous, "room").await;
    let mut socket = open_socket(&current, "room").await;
    let before = epoch(&backends[0]);
    previous
        .reload(&Release::Previous.file(&backends[1..], &redis))
        .await;
    assert_eq!(owner(&previous, "room").await, "app-1");
    closes(&mut socket).await;
    assert_eq!(owner(&current, "room").await, "app-1");
    assert!(epoch(&backends[1]) > before);
}
