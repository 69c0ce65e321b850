use tokio::task::JoinSet;

use crate::support::*;
use crate::{preference, ring_of};

/// Opens `count` requests for one key, and returns once the backends hold them all.
async fn hold(ringbolt: &Ringbolt, backends: &[Backend], count: usize) -> JoinSet<Reply> {
    let address = ringbolt.address;
    let requests = (0..count)
        .map(|_| get(address, "/", &[("x-key", "hot"), ("x-hold", "1")]))
        .collect();
    eventually("all are held", async || {
        backends.iter().map(Backend::open).sum::<usize>() == count
    })
    .await;
    requests
}

#[tokio::test]
async fn a_hot_key_puts_at_most_33_of_200_requests_on_any_backend() {
    let backends = Backend::several(10).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "")).await;
    let requests = hold(&ringbolt, &backends, 200).await;
    assert!(backends.iter().all(|backend| backend.open() <= 33));
    assert_eq!(ringbolt.metric("backend_in_flight", &[]).await, 200.0);

    let list = preference(&ring_of(&backends), "hot");
    let (home, second) = (&backends[list[0]], &backends[list[1]]);
    assert_eq!(home.last().header("ringbolt-home"), None);
    assert_eq!(second.last().header("ringbolt-home"), Some(&*home.name));

    backends.iter().for_each(Backend::release);
    assert!(
        requests
            .join_all()
            .await
            .iter()
            .all(|reply| reply.status == 200)
    );
    ringbolt.metric_becomes("backend_in_flight", &[], 0.0).await;
    let spilled = (200 - home.seen().len()) as f64;
    assert_eq!(
        ringbolt
            .metric("routing_decisions_total", &[("reason", "spill")])
            .await,
        spilled
    );
    assert_eq!(
        ringbolt
            .metric("backend_spills_total", &[("backend", &home.name)])
            .await,
        spilled
    );
}

#[tokio::test]
async fn hot_headroom_keeps_the_bound_through_four_balancers() {
    for (settings, busiest) in [("", 60), ("bounded_load: {hot_headroom: 0}", 28)] {
        let backends = Backend::several(10).await;
        let mut fleet = Vec::new();
        for started in 1..=4 {
            let ringbolt =
                Ringbolt::start(&format!("workers: 1\n{}", pool(&backends, settings))).await;
            let held = || get(ringbolt.address, "/", &[("x-key", "hot"), ("x-hold", "1")]);
            let requests: JoinSet<_> = (0..50).map(|_| held()).collect();
            eventually("all are held", async || {
                backends.iter().map(Backend::open).sum::<usize>() == started * 50
            })
            .await;
            fleet.push((requests, ringbolt));
        }
        assert_eq!(backends.iter().map(Backend::open).max(), Some(busiest));
    }
}

#[tokio::test]
async fn nothing_spills_without_a_bound_or_from_a_single_owner() {
    for settings in ["bounded_load: false", "on_failure: reject"] {
        let backends = Backend::several(4).await;
        let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
        let _requests = hold(&ringbolt, &backends, 50).await;
        assert_eq!(
            backends.iter().map(Backend::open).max(),
            Some(50),
            "{settings}"
        );
    }
}

#[tokio::test]
async fn open_websockets_push_no_request_away() {
    let backends = Backend::several(4).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "")).await;
    let mut sockets = Vec::new();
    for _ in 0..40 {
        sockets.push(websocket(ringbolt.address, "hot").await.unwrap());
    }
    let home = get_key(ringbolt.address, "hot").await.backend();
    assert!(sockets.iter().all(|(_, backend)| *backend == home));
    assert_eq!(
        ringbolt
            .metric("backend_tunnels", &[("backend", &home)])
            .await,
        40.0
    );
}

#[tokio::test]
async fn connections_are_spread_evenly_over_workers() {
    // Each worker has its own pool, so a backend connection tells which worker served a request.
    let backends = Backend::several(1).await;
    let config = format!(
        "workers: 4\n{}",
        pool(
            &backends,
            "health_check: false\ntimeouts: {keep_alive: 10m}"
        )
    );
    let ringbolt = Ringbolt::start(&config).await;
    let mut clients = Vec::new();
    for _ in 0..20 {
        let mut client = Raw::connect(ringbolt.address).await;
        client.write("GET / HTTP/1.1\r\nhost: test\r\n\r\n").await;
        client.read_until("\r\n\r\napp-0").await;
        clients.push(client);
    }
    let mut by_connection = [0; 4];
    backends[0]
        .seen()
        .iter()
        .for_each(|seen| by_connection[seen.connection] += 1);
    assert_eq!(by_connection, [5; 4]);
}
