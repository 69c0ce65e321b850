//! The bound on new keys counts the whole fleet's load.

use futures_util::{StreamExt, stream};

use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn rooms_with_one_home_that_arrive_in_turn_keep_to_the_fleets_bound() {
    arrive(1).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn rooms_with_one_home_that_arrive_together_keep_to_the_fleets_bound() {
    arrive(200).await;
}

async fn arrive(at_once: usize) {
    const BALANCERS: usize = 4;
    // ceil(1.25 × 200 / 10) + 8
    const BOUND: usize = 33;
    let (backends, redis) = (Backend::several(10).await, Redis::start().await);
    let settings = format!(
        "health_check: false\ntimeouts: {{connect: 20s}}\n{}",
        redis.affinity("")
    );
    let fleet = start(
        BALANCERS,
        &(pool(&backends, &settings) + PATIENT_WITH_CLIENTS),
    )
    .await;
    let rooms = keys_at_home(&backends, 0)
        .take(200)
        .zip(fleet.iter().cycle());
    let opening =
        stream::iter(rooms).map(async |(key, ringbolt)| open_socket(ringbolt, &key).await);
    let _sockets: Vec<_> = opening.buffer_unordered(at_once).collect().await;

    let loads: Vec<_> = backends.iter().map(Backend::open).collect();
    println!("{at_once} at once: {loads:?}");
    assert_eq!(loads.iter().sum::<usize>(), 200);
    assert!(
        loads.iter().all(|&load| load <= BOUND + BALANCERS),
        "{loads:?}"
    );
    assert!(
        loads[0] > 20,
        "the home has no more than its share: {loads:?}"
    );
}
