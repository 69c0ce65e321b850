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
    let config = pool(&backends, &settings) + PATIENT_WITH_CLIENTS;
    // The first balancer believes that it is alone until its next exchange.
    let mut fleet = start(1, &config).await;
    fleet.extend(start(BALANCERS - 1, &config).await);
    hear_of_each_other(&redis, BALANCERS).await;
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

/// A balancer that has begun two more exchanges has read the reports that are stored now.
async fn hear_of_each_other(redis: &Redis, balancers: usize) {
    let logs: Vec<String> = redis.run(&["KEYS", "*:moves"]).await;
    let exchanges = async || -> BTreeMap<u64, u64> {
        let reports: String = redis.run(&["HGET", &logs[0], "reports"]).await;
        let id_and_count = |line: &str| {
            let mut numbers = line.split(' ').map(|word| word.parse().unwrap());
            (numbers.next().unwrap(), numbers.next().unwrap())
        };
        reports.lines().map(id_and_count).collect()
    };
    let mut before = BTreeMap::new();
    eventually("every balancer has reported", async || {
        before = exchanges().await;
        before.len() == balancers
    })
    .await;
    eventually("every balancer has read the others' reports", async || {
        let now = exchanges().await;
        (before.iter()).all(|(id, count)| now.get(id).is_some_and(|now| *now >= count + 2))
    })
    .await;
}
