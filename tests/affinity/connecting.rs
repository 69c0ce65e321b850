//! Passwords, TLS and Cluster.

use std::fs;
use std::net::SocketAddr;

use tempfile::TempDir;

use crate::servers::{Redis, affinity, cluster, port_beside};
use crate::*;

/// Whether a pin that one balancer makes is followed by another.
async fn shares_pins(settings: &str, keys: usize) -> bool {
    let backends = Backend::several(2).await;
    let first = Ringbolt::start(&pool(&backends[..1], settings)).await;
    let second = Ringbolt::start(&pool(&backends[1..], settings)).await;
    owners(first.address, keys).await == owners(second.address, keys).await
}

/// A server's settings for TLS on `port`, with the certificate `redis` in `folder`.
fn tls(folder: &TempDir, port: u16) -> String {
    let path = folder.path().display();
    format!(
        "tls-port {port}\ntls-auth-clients no\ntls-cert-file {path}/redis.crt\ntls-key-file {path}/redis.key"
    )
}

/// Why a balancer with these settings cannot use its store.
async fn complaint(settings: &str) -> String {
    let backends = Backend::several(1).await;
    let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
    ringbolt.logged("store away", 1).await["cause"]
        .as_str()
        .unwrap()
        .to_lowercase()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_password_comes_from_the_url_a_field_or_a_file() {
    let (redis, folder) = (
        Redis::with(free_address(), "requirepass p@ss/w:rd").await,
        TempDir::new().unwrap(),
    );
    let file = folder.path().join("password");
    fs::write(&file, "p@ss/w:rd\n").unwrap();
    for settings in [
        affinity(&format!("redis://:p%40ss%2Fw:rd@{}", redis.address), "", ""),
        affinity(&redis.url(), "password: 'p@ss/w:rd'", ""),
        affinity(
            &redis.url(),
            &format!("password_file: '{}'", file.display()),
            "",
        ),
    ] {
        assert!(shares_pins(&settings, 1).await, "{settings}");
        redis.run::<()>(&["FLUSHALL"]).await;
    }
    assert!(
        complaint(&redis.affinity(""))
            .await
            .contains("authentication")
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_documented_acl_is_enough() {
    let page = include_str!("../../docs/affinity.md");
    let rule = page
        .lines()
        .find(|line| line.starts_with("user ringbolt "))
        .unwrap();
    let redis = Redis::with(free_address(), &format!("requirepass root\n{rule}")).await;
    let settings = affinity(
        &format!("redis://ringbolt:PASSWORD@{}/1", redis.address),
        "",
        "drain_timeout: 0s",
    );
    assert!(shares_pins(&settings, 1).await);

    let backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool(&backends[..1], &settings)).await;
    let mut socket = open_socket(&ringbolt, "room").await;
    ringbolt.reload(&draining(&backends, 0, &settings)).await;
    closes(&mut socket).await;
    assert_eq!(owner(&ringbolt, "room").await, "app-1");
    assert!(
        redis
            .run::<Vec<redis::Value>>(&["ACL", "LOG"])
            .await
            .is_empty()
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls_checks_the_servers_certificate() {
    let (folder, stranger, address) = (
        TempDir::new().unwrap(),
        TempDir::new().unwrap(),
        free_address(),
    );
    Authority::new(folder.path()).issue("redis", &[&address.ip().to_string()]);
    Authority::new(stranger.path());
    let port = port_beside(address);
    let _redis = Redis::with(address, &tls(&folder, port)).await;
    let url = format!("rediss://{}:{port}", address.ip());
    let trusting = |folder: &TempDir| {
        affinity(
            &url,
            &format!("ca: '{}/ca.crt'", folder.path().display()),
            "",
        )
    };
    assert!(shares_pins(&trusting(&folder), 1).await);
    assert!(
        complaint(&trusting(&stranger))
            .await
            .contains("certificate")
    );
    assert!(
        complaint(&affinity(&url, "", ""))
            .await
            .contains("certificate")
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tls_reaches_a_cluster_and_a_sentinels_master() {
    let (folder, address) = (TempDir::new().unwrap(), free_address());
    let (ip, path) = (address.ip(), folder.path().display());
    Authority::new(folder.path()).issue("redis", &[&ip.to_string()]);
    let ca = format!("ca: '{path}/ca.crt'");
    let start = async |more: &str| {
        let plain = SocketAddr::new(ip, port_beside(address));
        let port = port_beside(plain);
        let settings = format!(
            "{}\ntls-ca-cert-file {path}/ca.crt\n{more}",
            tls(&folder, port)
        );
        (Redis::with(plain, &settings).await, port)
    };

    let bus = address.port();
    let (node, port) = start(&format!(
        "cluster-enabled yes\ntls-cluster yes\ncluster-port {bus}"
    ))
    .await;
    node.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"])
        .await;
    node.reports(&["CLUSTER", "INFO"], "cluster_state:ok").await;
    assert!(
        shares_pins(
            &affinity(&format!("rediss+cluster://{ip}:{port}"), &ca, ""),
            1
        )
        .await
    );
    drop(node);

    let (_master, port) = start("").await;
    let (_sentinel, port) = start(&format!(
        "tls-replication yes\nsentinel monitor pins {ip} {port} 1"
    ))
    .await;
    assert!(
        shares_pins(
            &affinity(&format!("rediss+sentinel://{ip}:{port}/pins"), &ca, ""),
            1
        )
        .await
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_spreads_the_pins_over_its_nodes() {
    let nodes = cluster().await;
    let url = format!(
        "redis+cluster://:for-data@{},{}",
        free_address(),
        nodes[0].address
    );
    assert!(shares_pins(&affinity(&url, "", ""), 60).await);
    let mut total = 0;
    for node in &nodes {
        let count = node.pin_count().await;
        assert!(count > 0);
        total += count;
    }
    assert_eq!(total, 60);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_node_that_restarts_empty_gets_its_pins_back() {
    let (backends, mut nodes) = (Backend::several(2).await, cluster().await);
    let url = format!("redis+cluster://:for-data@{}", nodes[0].address);
    // Where no call fails it takes a renewal, which comes after a quarter of `idle`.
    let ringbolt = Ringbolt::start(&pool(
        &backends,
        &affinity(&url, "", "idle: 24s").replace("20s", "2s"),
    ))
    .await;
    let before = owners(ringbolt.address, 60).await;
    for node in &mut nodes {
        let count = node.pin_count().await;
        node.kill().await;
        assert_eq!(owners(ringbolt.address, 60).await, before);
        node.restart().await;
        node.holds_pins(count).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_password_or_key_reaches_a_log_a_metric_the_api_or_the_store() {
    let (backends, mut redis) = (
        Backend::several(1).await,
        Redis::with(free_address(), "requirepass right-hush").await,
    );
    let address = redis.address;
    let file = |url: String, fields: &str| {
        pool(&backends, &affinity(&url, fields, ""))
            + "\nlog: {format: json, level: trace, access: true}"
    };
    let ringbolt = Ringbolt::start(&file(format!("redis://:wrong-hush@{address}"), "")).await;
    ringbolt.logged("store away", 1).await;
    let sentinel = format!("redis+sentinel://:right-hush@{address}/pins");
    ringbolt
        .reload(&file(sentinel, "sentinel_password: other-hush"))
        .await;
    ringbolt.logged("store away", 2).await;
    ringbolt
        .reload(&file(format!("redis+cluster://:right-hush@{address}"), ""))
        .await;
    ringbolt.logged("store away", 3).await;
    ringbolt
        .reload(&file(format!("redis://:right-hush@{address}"), ""))
        .await;
    ringbolt.logged("store connected", 1).await;
    owner(&ringbolt, "key-hush").await;
    let mut shown = redis.run::<Vec<String>>(&["KEYS", "*"]).await;
    shown.push(redis.run(&["GET", &servers::stored_name("key-hush")]).await);
    redis.kill().await;
    ringbolt.logged("store away", 4).await;
    ringbolt.write_config(&file("redis://:bad-hush@nowhere:port".into(), ""));
    ringbolt
        .metric_becomes("config_last_reload_successful", &[], 0.0)
        .await;

    for path in [
        "/metrics",
        "/api/v1/pools",
        "/api/v1/pools/app/lookup?key=other",
    ] {
        let reply = get(ringbolt.admin, path, &[("host", "localhost")]).await;
        assert_eq!(reply.status, 200, "{path}");
        shown.push(reply.text());
    }
    shown.push(ringbolt.log());
    shown.extend(ringbolt.access_log());
    for text in shown {
        assert!(!text.contains("hush"), "{text}");
    }
}
