//! A Redis Cluster whose master dies, and whose replica takes over.

use crate::checker::Findings;
use crate::rooms::Rooms;
use crate::servers::{cluster, replica_of};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_failover_fails_no_request_and_moves_no_room() {
    let (backends, mut nodes) = (Backend::several(4).await, cluster().await);
    // The log of moves is on the node that dies.
    let slot: u16 = nodes[0]
        .run(&["CLUSTER", "KEYSLOT", "ringbolt:app:moves"])
        .await;
    let doomed = [5460, 10922, 16383]
        .iter()
        .position(|&last| slot <= last)
        .unwrap();
    let replica = replica_of(&nodes, doomed).await;
    let seeds: Vec<_> = nodes.iter().map(|node| node.address.to_string()).collect();
    let store = affinity(
        &format!("redis+cluster://:for-data@{}", seeds.join(",")),
        "",
        "",
    );
    // A balancer that has the store may spill a new key, where one that lacks it would not.
    let settings = format!("bounded_load: false\n{}", store.replace("20s", "2s"));
    let config = pool(&backends, &settings);
    let fleet = start(2, &pool(&backends[..2], &settings)).await;
    let mut rooms = Rooms::through(&fleet);
    rooms.open(20).await;
    reload(&fleet, &config).await;

    for node in nodes.iter().chain([&replica]) {
        node.run::<()>(&["CONFIG", "SET", "cluster-node-timeout", "1000"])
            .await;
    }
    assert!(nodes[doomed].pin_count().await > 0);
    nodes.remove(doomed).kill().await;
    rooms.open(10).await;
    replica
        .reports(&["INFO", "replication"], "role:master")
        .await;
    nodes.push(replica);
    eventually("the cluster holds every pin", async || {
        join_all(nodes.iter().map(Redis::pin_count))
            .await
            .iter()
            .sum::<usize>()
            == 30
    })
    .await;
    let newcomer = Ringbolt::start(&config).await;
    newcomer.metric_becomes("store_up", &[], 1.0).await;
    owners(newcomer.address, 30).await;
    rooms.lap().await;
    Findings::of(&backends, &[], rooms.noticing()).assert_clean();
    assert_eq!(rooms.failures(), [""; 0]);
    drop(rooms);

    // Moves still reach the other balancers.
    let key = keys_at_home(&backends, 0).nth(100).unwrap();
    let mut socket = open_socket(&fleet[1], &key).await;
    fleet[0].reload(&pool(&backends[1..], &settings)).await;
    assert_ne!(owner(&fleet[0], &key).await, "app-0");
    closes(&mut socket).await;
}
