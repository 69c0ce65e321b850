//! What a probe asks, and which answers pass.

use tokio::net::TcpListener;

use crate::key_of;
use crate::support::*;

const QUICK: &str = "path: /healthz, interval: 50ms, timeout: 20s, fall: 1, rise: 1";

#[tokio::test]
async fn expect_says_what_passes_and_drain_on_what_drains() {
    let backends = Backend::several(2).await;
    let check = format!("health_check: {{{QUICK}, expect: [200, 401-403], drain_on: [404]}}");
    let ringbolt = Ringbolt::start(&pool(&backends, &format!("affinity: true\n{check}"))).await;
    let (key, first) = (key_of(&backends, 0), [("backend", "app-0")]);
    backends[0].set_health(204);
    ringbolt.sees("app-0", false).await;
    backends[0].set_health(402);
    ringbolt.sees("app-0", true).await;
    assert_eq!(get_key(ringbolt.address, &key).await.backend(), "app-0");

    backends[0].set_health(404);
    ringbolt
        .metric_becomes("backend_draining", &first, 1.0)
        .await;
    assert_eq!(get_key(ringbolt.address, &key).await.backend(), "app-0");
    for new in 0..10 {
        let reply = get_key(ringbolt.address, &format!("new-{new}")).await;
        assert_eq!(reply.backend(), "app-1");
    }
    backends[0].set_health(200);
    ringbolt
        .metric_becomes("backend_draining", &first, 0.0)
        .await;
}

#[tokio::test]
async fn port_sends_probes_apart_from_traffic() {
    let backend = Backend::start("app").await;
    let side = Backend::start_at("side", (backend.address.ip(), 0).into()).await;
    backend.set_healthy(false);
    let check = format!("health_check: {{{QUICK}, port: {}}}", side.address.port());
    let ringbolt = Ringbolt::start(&pool([&backend], &check)).await;
    assert_eq!(get_key(ringbolt.address, "k").await.backend(), "app");
    side.set_healthy(false);
    ringbolt.sees("app", false).await;
}

#[tokio::test]
async fn a_probe_takes_every_head_that_traffic_does() {
    for lines in [
        "Folded: a\r\n b\r\n".to_owned(),
        "Spaced : a\r\n".to_owned(),
        "Many: a\r\n".repeat(500),
        format!("Long: {}\r\n", "a".repeat(100_000)),
    ] {
        let socket = TcpListener::bind(free_address()).await.unwrap();
        let entry = format!("'{}'", socket.local_addr().unwrap());
        let response = format!("HTTP/1.1 200 OK\r\n{lines}Connection: close\r\n\r\n");
        tokio::spawn(async move {
            while let Ok((stream, _)) = socket.accept().await {
                let mut peer = Raw(stream);
                peer.read_head().await;
                peer.write(&response).await;
            }
        });
        let check = "health_check: {path: /, interval: 1h, timeout: 20s}";
        let ringbolt = Ringbolt::start(&pool_of(&[entry], check)).await;
        let mut client = Raw::connect(ringbolt.address).await;
        client.write("GET / HTTP/1.1\r\nHost: test\r\n\r\n").await;
        assert_eq!(client.read_until("\r\n").await, "HTTP/1.1 200 OK\r\n");
    }
}
