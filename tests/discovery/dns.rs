//! `discovery.dns`, with the name server given in the file.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;

use crate::dnsmasq::*;
use crate::pools::*;
use crate::support::*;

fn by_name(dns: &Dnsmasq, port: u16, more: &str) -> String {
    let server = dns.address;
    format!("dns: {{name: app.cluster.local, port: {port}, nameservers: ['{server}'], {more}}}")
}

fn by_srv(dns: &Dnsmasq, more: &str) -> String {
    format!(
        "dns: {{srv: {SRV}, nameservers: ['{}'], {more}}}",
        dns.address
    )
}

async fn start(discovery: &str) -> Ringbolt {
    Ringbolt::start(&discovering(discovery, "")).await
}

fn addresses(backends: &[Backend]) -> Vec<String> {
    let address = |backend: &Backend| backend.address.to_string();
    backends.iter().map(address).collect()
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_new_address_takes_keys_and_no_other_key_moves() {
    let backends = hosts(4).await;
    let mut dns = Dnsmasq::start(&records("app", &backends[..3])).await;
    let ringbolt = start(&by_name(&dns, *PORT, "")).await;
    members_become(&ringbolt, addresses(&backends[..3])).await;
    let before = owners(ringbolt.address, 100).await;

    dns.serve(&records("app", backends.iter().rev())).await;
    members_become(&ringbolt, addresses(&backends)).await;
    let after = owners(ringbolt.address, 100).await;
    let moved = before.iter().zip(&after).filter(|(old, new)| old != new);
    assert_eq!(set(moved.map(|(_, new)| new)), set(["app-3"]));

    dns.serve(&records("app", &backends[..3])).await;
    members_become(&ringbolt, addresses(&backends[..3])).await;
    assert_eq!(owners(ringbolt.address, 100).await, before);
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_and_aaaa_records_behind_an_alias_are_each_a_backend() {
    let sides = dual_stack_host().await;
    let mut lines = records("real", &sides);
    lines.push("cname=app.cluster.local,real.cluster.local".into());
    let dns = Dnsmasq::start(&lines).await;
    let ringbolt = start(&by_name(&dns, sides[0].address.port(), "")).await;
    members_become(&ringbolt, addresses(&sides)).await;
    assert_eq!(set(owners(ringbolt.address, 40).await), set(["v4", "v6"]));
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn an_srv_target_keeps_its_keys_at_a_new_address_and_port() {
    let mut backends = hosts(3).await;
    let mut dns = Dnsmasq::start(&service(&backends)).await;
    let ringbolt = start(&by_srv(&dns, "")).await;
    members_become(&ringbolt, targets(&backends)).await;
    let before = owners(ringbolt.address, 40).await;

    let _old = std::mem::replace(&mut backends[1], Backend::start("app-1").await);
    dns.serve(&service(&backends)).await;
    eventually("the new address serves", async || {
        assert_eq!(owners(ringbolt.address, 40).await, before);
        !backends[1].seen().is_empty()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_target_is_one_backend_for_each_port_and_none_without_an_address() {
    let [mut v4, v6] = dual_stack_host().await;
    let first = host("first").await;
    let second = Backend::start_at("second", (first.address.ip(), 0).into()).await;
    let dns = Dnsmasq::start(&[
        target("Dual", &v4, 0),
        record("dual", &v4),
        record("dual", &v6),
        target("shared", &first, 0),
        target("shared", &second, 0),
        record("shared", &first),
        target("nowhere", &first, 0),
    ])
    .await;
    let ringbolt = start(&by_srv(&dns, "")).await;
    let shared = |backend: &Backend| format!("shared.cluster.local:{}", backend.address.port());
    let names = ["dual.cluster.local".into(), shared(&first), shared(&second)];
    members_become(&ringbolt, names).await;
    logs(&ringbolt, "nowhere.cluster.local. has no records").await;

    let before = owners(ringbolt.address, 60).await;
    assert_eq!(set(&before), set(["v4", "first", "second"]));
    v4.kill().await;
    let reply = get_key(ringbolt.address, &key_of(&before, "v4")).await;
    assert_eq!(reply.backend(), "v6");
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn srv_weights_count_only_when_asked_for() {
    let [light, heavy] = [host("light").await, host("heavy").await];
    let dns = Dnsmasq::start(&[
        target("light", &light, 10),
        target("heavy", &heavy, 30),
        record("light", &light),
        record("heavy", &heavy),
    ])
    .await;
    for (setting, expected) in [("", 0.5), ("srv_weights: true", 0.75)] {
        let ringbolt = start(&by_srv(&dns, setting)).await;
        members_become(&ringbolt, ["heavy.cluster.local", "light.cluster.local"]).await;
        let heavy = [("backend", "heavy.cluster.local")];
        let share = ringbolt.metric("backend_ring_share", &heavy).await;
        assert!((share - expected).abs() < 0.03, "{share} with `{setting}`");
    }
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn hundreds_of_records_all_arrive_though_udp_truncates_them() {
    let backends = hosts(400).await;
    let long_lived = vec!["local-ttl=30".into()];
    let lines = [records("app", &backends), service(&backends), long_lived].concat();
    let dns = Dnsmasq::start(&lines).await;
    for (discovery, names) in [
        (by_name(&dns, *PORT, ""), addresses(&backends)),
        (by_srv(&dns, ""), targets(&backends)),
    ] {
        let config = discovering(&discovery, "ring: {vnodes: 16}, health_check: false");
        let ringbolt = Ringbolt::start(&config).await;
        members_become(&ringbolt, names).await;
        assert!(set(owners(ringbolt.address, 100).await).len() > 70);
    }
    // Once over UDP, and once more over TCP.
    assert!(dns.queries("A", "app.cluster.local") >= 2);
    assert!(dns.queries("SRV", SRV) >= 2);
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_name_is_asked_again_by_its_ttl_within_a_floor_and_a_ceiling() {
    let backend = host("app").await;
    let pauses = [(0, 1), (4, 4), (86_400, 30)].map(async |(ttl, least)| {
        let lines = [record("app", &backend), format!("local-ttl={ttl}")];
        let (dns, start_time) = (Dnsmasq::start(&lines).await, Instant::now());
        let ringbolt = start(&by_name(&dns, *PORT, "")).await;
        age_passes(&ringbolt, f64::from(least) / 2.0).await;
        let asked = || dns.queries("A", "app.cluster.local");
        let before = asked();
        eventually("the name is asked again", async || asked() > before).await;
        assert!(start_time.elapsed() >= Duration::from_secs(least as u64));
    });
    futures_util::future::join_all(pauses).await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_server_that_refuses_or_is_away_leaves_the_last_set() {
    let backends = hosts(3).await;
    let zone = |backends: &[Backend]| [records("app", backends), service(backends)].concat();
    let cases = [false, true].map(async |is_srv| {
        let mut dns = Dnsmasq::start(&zone(&backends[..2])).await;
        let (discovery, names) = match is_srv {
            true => (by_srv(&dns, "empty_grace: 0s"), targets(&backends)),
            false => (
                by_name(&dns, *PORT, "empty_grace: 0s"),
                addresses(&backends),
            ),
        };
        let ringbolt = start(&discovery).await;
        members_become(&ringbolt, &names[..2]).await;
        let before = owners(ringbolt.address, 20).await;

        dns.refuse().await;
        logs(&ringbolt, "Refused").await;
        dns.stop();
        fails_again(&ringbolt, 2).await;
        assert_eq!(members(&ringbolt).await, set(&names[..2]));
        assert_eq!(owners(ringbolt.address, 20).await, before);
        assert!(age(&ringbolt).await > 2.0);

        dns.serve(&zone(&backends)).await;
        members_become(&ringbolt, names).await;
        ringbolt.logged("discovery works again", 1).await;
    });
    futures_util::future::join_all(cases).await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn srv_targets_that_cannot_be_looked_up_leave_the_last_set() {
    let backends = hosts(2).await;
    let mut dns = Dnsmasq::start(&service(&backends)).await;
    let ringbolt = start(&by_srv(&dns, "")).await;
    members_become(&ringbolt, targets(&backends)).await;
    dns.serve(&[format!("srv-host={SRV},app.refused.test,{}", *PORT)])
        .await;
    logs(&ringbolt, "cannot resolve app.refused.test").await;
    fails_again(&ringbolt, 1).await;
    assert_eq!(members(&ringbolt).await, set(targets(&backends)));
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_second_name_server_stands_in_for_a_silent_one() {
    let backends = hosts(2).await;
    let silent = UdpSocket::bind(free_address()).await.unwrap();
    let dns = Dnsmasq::start(&service(&backends)).await;
    let servers = [silent.local_addr().unwrap(), dns.address].map(|each| each.to_string());
    let ringbolt = start(&format!("dns: {{srv: {SRV}, nameservers: {servers:?}}}")).await;
    members_become(&ringbolt, targets(&backends)).await;
}

/// `dns`, with each answer held back for `delay`.
async fn delayed(dns: &Dnsmasq, delay: Duration) -> SocketAddr {
    let front = Arc::new(UdpSocket::bind(free_address()).await.unwrap());
    let (address, server) = (front.local_addr().unwrap(), dns.address);
    tokio::spawn(async move {
        let mut message = [0; 1500];
        while let Ok((length, asker)) = front.recv_from(&mut message).await {
            let front = front.clone();
            tokio::spawn(async move {
                let back = UdpSocket::bind("127.0.0.1:0").await?;
                back.send_to(&message[..length], server).await?;
                let length = back.recv(&mut message).await?;
                tokio::time::sleep(delay).await;
                front.send_to(&message[..length], asker).await
            });
        }
    });
    address
}

async fn start_with_servers(servers: &[SocketAddr]) -> Ringbolt {
    let servers: Vec<_> = servers.iter().map(SocketAddr::to_string).collect();
    let query = format!("name: app.cluster.local, port: {}", *PORT);
    start(&format!(
        "dns: {{{query}, nameservers: {servers:?}, empty_grace: 0s}}"
    ))
    .await
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_quicker_server_that_denies_or_refuses_hides_no_records() {
    let backends = hosts(2).await;
    let knowing = Dnsmasq::start(&records("app", &backends)).await;
    let slow = delayed(&knowing, Duration::from_millis(500)).await;
    let (denying, mut refusing) = (Dnsmasq::start(&[]).await, Dnsmasq::start(&[]).await);
    refusing.refuse().await;
    let orders = [&denying, &refusing].map(|other| [[slow, other.address], [other.address, slow]]);
    let cases = orders.as_flattened().iter().map(async |servers| {
        let ringbolt = start_with_servers(servers).await;
        members_become(&ringbolt, addresses(&backends)).await;
        assert_eq!(ringbolt.metric("discovery_errors_total", &[]).await, 0.0);
    });
    futures_util::future::join_all(cases).await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_second_servers_denial_leaves_the_last_set_while_the_first_fails() {
    let backends = hosts(2).await;
    let mut first = Dnsmasq::start(&records("app", &backends)).await;
    let second = Dnsmasq::start(&[]).await;
    let ringbolt = start_with_servers(&[first.address, second.address]).await;
    members_become(&ringbolt, addresses(&backends)).await;
    first.refuse().await;
    logs(&ringbolt, "Refused").await;
    assert_eq!(members(&ringbolt).await, set(addresses(&backends)));
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_server_that_takes_three_seconds_is_heard() {
    let backends = hosts(2).await;
    let dns = Dnsmasq::start(&records("app", &backends)).await;
    let ringbolt = start_with_servers(&[delayed(&dns, Duration::from_secs(3)).await]).await;
    members_become(&ringbolt, addresses(&backends)).await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn an_empty_answer_empties_the_pool_only_after_the_grace_period() {
    let backends = hosts(2).await;
    let mut dns = Dnsmasq::start(&records("app", &backends)).await;
    let patient = start(&by_name(&dns, *PORT, "empty_grace: 1h")).await;
    let hasty = start(&by_name(&dns, *PORT, "empty_grace: 2s")).await;
    members_become(&patient, addresses(&backends)).await;
    members_become(&hasty, addresses(&backends)).await;

    let emptied = Instant::now();
    dns.serve(&[]).await;
    members_become(&hasty, addresses(&[])).await;
    assert!(emptied.elapsed() >= Duration::from_secs(2));
    assert_eq!(get_key(hasty.address, "a").await.status, 503);
    logs(&patient, "app.cluster.local has no records").await;
    assert_eq!(members(&patient).await, set(addresses(&backends)));

    dns.serve(&records("app", &backends)).await;
    members_become(&hasty, addresses(&backends)).await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn names_that_do_not_resolve_stop_neither_start_up_nor_other_pools() {
    let backend = host("app-0").await;
    let silent = UdpSocket::bind(free_address()).await.unwrap();
    let mut dns = Dnsmasq::start(&[]).await;
    let (missing, silent) = (by_name(&dns, *PORT, ""), silent.local_addr().unwrap());
    let ringbolt = Ringbolt::start(&format!(
        "
routes: [{{prefix: /missing, pool: missing}}, {{prefix: /silent, pool: silent}}, {{prefix: /, pool: sound}}]
pools:
  missing: {{key: [{{uri: path}}], discovery: {{{missing}}}}}
  silent: {{key: [{{uri: path}}], discovery: {{dns: {{srv: {SRV}, nameservers: ['{silent}']}}}}}}
  sound: {{key: [{{uri: path}}], backends: ['{}']}}
",
        backend.address
    ))
    .await;
    let status = async |path| get(ringbolt.address, path, &[]).await.status;
    assert_eq!(get(ringbolt.admin, "/readyz", &[]).await.status, 200);
    assert_eq!(status("/").await, 200);
    assert_eq!(status("/missing").await, 503);
    assert_eq!(status("/silent").await, 503);

    dns.serve(&[record("app", &backend)]).await;
    eventually("the name works", async || status("/missing").await == 200).await;
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_balancer_that_starts_while_a_listed_backend_is_away_holds_its_keys_too() {
    let mut backends = hosts(3).await;
    let mut dns = Dnsmasq::start(&service(&backends)).await;
    let configs = [
        discovering(&by_srv(&dns, "empty_grace: 0s"), "on_failure: reject"),
        pool(&backends, "on_failure: reject"),
    ];
    let mut older = Vec::new();
    for config in &configs {
        let ringbolt = Ringbolt::start(config).await;
        eventually("all are up", async || {
            ringbolt.metric("backend_up", &[]).await == 3.0
        })
        .await;
        older.push(ringbolt);
    }

    // One has died, and one is a target that has lost its address.
    backends[0].kill().await;
    backends[1].kill().await;
    let mut records = service(&backends);
    records.retain(|line| *line != record("app-1", &backends[1]));
    dns.serve(&records).await;
    for (config, older) in configs.iter().zip(&older) {
        let newer = Ringbolt::start(config).await;
        for ringbolt in [older, &newer] {
            ringbolt.metric_becomes("backend_up", &[], 1.0).await;
        }
        assert_eq!(members(&newer).await, members(older).await);
        assert_eq!(members(&newer).await.len(), 3);
    }
}

#[tokio::test]
#[ignore = "needs dnsmasq"]
async fn a_new_record_takes_no_keys_of_a_reject_pool_before_it_is_up() {
    let mut backends = hosts(3).await;
    backends[1].kill().await;
    let mut dns = Dnsmasq::start(&service(&backends[..1])).await;
    let ringbolt = Ringbolt::start(&discovering(&by_srv(&dns, ""), "on_failure: reject")).await;
    members_become(&ringbolt, targets(&backends[..1])).await;
    dns.serve(&service(&backends)).await;
    members_become(&ringbolt, ["app-0.cluster.local", "app-2.cluster.local"]).await;
}
