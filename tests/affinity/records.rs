//! What is in the store. `records-v1.tsv` holds names and values as version 1 wrote them: never edit it.

use crate::servers::{Redis, stored_name};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn version_1_records_are_followed() {
    let (backends, redis) = (Backend::several(3).await, Redis::start().await);
    for line in include_str!("records-v1.tsv").lines() {
        let (name, value) = line.split_once('\t').unwrap();
        redis.run::<()>(&["SET", name, value, "EX", "600"]).await;
    }
    // No key has its home on the backends that the records name.
    let mut listed: Vec<_> = backends
        .iter()
        .map(|backend| backend.entry("state: drain"))
        .collect();
    let home = Backend::start("home").await;
    listed.push(home.entry(""));
    let ringbolt = Ringbolt::start(&pool_of(&listed, &redis.affinity(""))).await;
    for (key, backend) in [
        ("plain", "app-0"),
        ("moved", "app-1"),
        ("later", "app-2"),
        ("new", "home"),
    ] {
        assert_eq!(owner(&ringbolt, key).await, backend);
    }
    assert_eq!(
        previous_backend(&backends[1]).unwrap(),
        "app-0; address=\"10.0.0.9:80\""
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_pin_is_written_as_version_1() {
    let (backends, redis) = (Backend::several(1).await, Redis::start().await);
    let ringbolt = Ringbolt::start(&pool(&backends, &redis.affinity(""))).await;
    owner(&ringbolt, "room").await;
    let record: String = redis.run(&["GET", &stored_name("room")]).await;
    let (fields, address) = (
        record.split('\t').collect::<Vec<_>>(),
        backends[0].address.to_string(),
    );
    assert_eq!(
        fields,
        [
            "1", "app-0", &address, &address, fields[4], "", "", "", "", fields[9]
        ]
    );
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(now.abs_diff(fields[4].parse::<u64>().unwrap() / 1000) < 60);
    assert!(now.abs_diff(fields[9].parse::<u64>().unwrap() / 1_000_000) < 60);
    assert!((540..=604).contains(&redis.run::<u64>(&["TTL", &stored_name("room")]).await));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_old_pin_to_a_backend_that_nobody_lists_moves() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let gone = backends[1].address;
    let record = format!("1\tapp-1\t{gone}\t{gone}\t1700000000000\t\t\t");
    redis
        .run::<()>(&["SET", &stored_name("room"), &record, "EX", "600"])
        .await;
    let ringbolt = Ringbolt::start(&pool(&backends[..1], &redis.affinity(""))).await;
    assert_eq!(owner(&ringbolt, "room").await, "app-0");
    assert_eq!(redis.pin("room").await.unwrap(), "app-0");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_that_crosses_a_removal_does_not_bring_the_backend_back() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let ringbolt = Ringbolt::start(&pool(&backends, &redis.affinity(""))).await;
    let soon = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() + 4000;
    ringbolt
        .reload(&pool(&backends[..1], &redis.affinity("")))
        .await;
    let gone = backends[1].address;
    let record = format!("1\tapp-1\t{gone}\t{gone}\t{soon}\t\t\t");
    redis
        .run::<()>(&["SET", &stored_name("room"), &record, "EX", "600"])
        .await;
    assert_eq!(owner(&ringbolt, "room").await, "app-0");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_value_that_cannot_be_read_is_left_alone_and_costs_only_its_own_key() {
    let (backends, redis) = (Backend::several(1).await, Redis::start().await);
    redis
        .run::<()>(&["SET", &stored_name("newer"), "2\tanything"])
        .await;
    redis
        .run::<()>(&["LPUSH", &stored_name("foreign"), "anything"])
        .await;
    let ringbolt = Ringbolt::start(&pool(
        &backends,
        &redis.affinity("on_store_failure: reject"),
    ))
    .await;
    for key in ["newer", "foreign"] {
        assert_eq!(
            get_key(ringbolt.address, key).await.failure(),
            (503, "store_away")
        );
        assert_eq!(owner(&ringbolt, &format!("after-{key}")).await, "app-0");
    }
    assert_eq!(
        redis.run::<String>(&["GET", &stored_name("newer")]).await,
        "2\tanything"
    );
    assert_eq!(ringbolt.metric("store_errors_total", &[]).await, 2.0);
}
