use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn requests_are_counted_by_backend_and_status_and_leave_with_their_backend() {
    let backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool_of(
        &[backends[0].entry("weight: 3"), backends[1].entry("")],
        "",
    ))
    .await;
    let owners = owners(ringbolt.address, 20).await;
    get(
        ringbolt.address,
        "/",
        &[("x-key", "secret-key"), ("x-status", "418")],
    )
    .await;
    ringbolt
        .metric_becomes("requests_total", &[("pool", "app")], 21.0)
        .await;
    let metrics = ringbolt.metrics().await;
    let to_first = owners.iter().filter(|owner| *owner == "app-0").count() as f64;
    assert_eq!(
        metrics.sum("requests_total", &[("backend", "app-0"), ("code", "200")]),
        to_first
    );
    assert_eq!(metrics.sum("requests_total", &[("code", "418")]), 1.0);
    assert_eq!(
        metrics.sum("request_duration_seconds_bucket", &[("le", "+Inf")]),
        21.0
    );
    assert_eq!(
        metrics.sum("routing_decisions_total", &[("reason", "home")]),
        21.0
    );
    assert!((metrics.sum("backend_ring_share", &[("backend", "app-0")]) - 0.75).abs() < 0.02);
    assert!(!metrics.0.contains("secret-key"));

    ringbolt.reload(&pool(&backends[..1], "")).await;
    let metrics = ringbolt.metrics().await;
    assert!(!metrics.0.contains("app-1"));
    assert_eq!(
        metrics.sum("requests_total", &[("backend", "app-0"), ("code", "200")]),
        to_first
    );
}

#[tokio::test]
async fn balancers_that_place_keys_alike_show_one_fingerprint() {
    let backends = Backend::several(3).await;
    let fingerprint = async |config: String| {
        let metrics = Ringbolt::start(&config).await.metrics().await;
        metrics
            .0
            .lines()
            .find(|line| line.starts_with("ringbolt_ring_info"))
            .unwrap()
            .to_owned()
    };
    let first = fingerprint(pool(&backends, "")).await;
    assert_eq!(fingerprint(pool(backends.iter().rev(), "")).await, first);
    assert_ne!(fingerprint(pool(&backends[..2], "")).await, first);
}

#[tokio::test]
async fn names_that_run_together_keep_their_own_series() {
    let backend = Backend::start("b").await;
    let pool = |name: &str| {
        format!(
            "{{key: [client_ip], backends: [{{name: '{name}', address: '{}'}}]}}",
            backend.address
        )
    };
    let config = format!(
        "routes: [{{prefix: /a, pool: api}}, {{pool: api1}}]\npools: {{api: {}, api1: {}}}",
        pool("10"),
        pool("0")
    );
    let ringbolt = Ringbolt::start(&config).await;
    for path in ["/a", "/b", "/b"] {
        get(ringbolt.address, path, &[]).await;
    }
    ringbolt
        .metric_becomes("requests_total", &[("pool", "api"), ("backend", "10")], 1.0)
        .await;
    ringbolt
        .metric_becomes("requests_total", &[("pool", "api1"), ("backend", "0")], 2.0)
        .await;
}

#[tokio::test]
#[ignore = "needs Prometheus"]
async fn promtool_finds_no_fault_and_prometheus_reads_an_awkward_name_back() {
    const NAME: &str = r#"a"b\c{é}"#;
    let backends = [Backend::start("plain").await];
    let listed = [
        format!("{{name: '{NAME}', address: '{}'}}", backends[0].address),
        format!("'{}'", free_address()),
    ];
    let ringbolt =
        Ringbolt::start(&pool_of(&listed, "affinity: true\non_missing_key: reject")).await;
    owners(ringbolt.address, 5).await;
    get(ringbolt.address, "/", &[]).await;

    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("promtool");
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(ringbolt.metrics().await.0.as_bytes())
        .unwrap();
    assert!(promtool.wait().unwrap().success());

    let prometheus = Prometheus::scraping(&ringbolt).await;
    eventually("Prometheus has the count", async || {
        let found = prometheus
            .first("ringbolt_requests_total{code='200'}>0")
            .await;
        found["metric"]["backend"] == NAME && found["value"][1] == "5"
    })
    .await;
}

struct Prometheus {
    address: SocketAddr,
    _program: Program,
}

impl Prometheus {
    async fn scraping(ringbolt: &Ringbolt) -> Self {
        let (folder, address) = (ringbolt.folder.path(), free_address());
        let scraping = format!(
            "scrape_configs: [{{job_name: r, scrape_interval: 200ms, static_configs: [{{targets: ['{}']}}]}}]",
            ringbolt.admin
        );
        std::fs::write(folder.join("prometheus.yml"), scraping).unwrap();
        let mut prometheus = Command::new("prometheus");
        prometheus.current_dir(folder).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--log.level=error",
            &format!("--web.listen-address={address}"),
        ]);
        Self {
            address,
            _program: Program::listening(&mut prometheus, address).await,
        }
    }

    /// The first result of `query`, or null.
    async fn first(&self, query: &str) -> Value {
        let query = utf8_percent_encode(query, NON_ALPHANUMERIC);
        let reply = get(self.address, &format!("/api/v1/query?query={query}"), &[]).await;
        let found: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        found["data"]["result"][0].clone()
    }

    async fn finds(&self, query: &str) {
        eventually(query, async || !self.first(query).await.is_null()).await;
    }
}

#[tokio::test]
#[ignore = "needs Prometheus"]
async fn rate_sees_the_first_event_of_its_kind() {
    let backends = Backend::several(1).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "on_missing_key: reject")).await;
    let prometheus = Prometheus::scraping(&ringbolt).await;
    prometheus.finds("ringbolt_build_info").await;
    get(ringbolt.address, "/", &[]).await;
    get(
        ringbolt.address,
        "/",
        &[("x-key", "a"), ("x-status", "500")],
    )
    .await;
    for series in [
        "requests_total{backend='app-0',code='500'}",
        "requests_total{backend='',code='400'}",
        "errors_total{reason='missing_key'}",
    ] {
        prometheus
            .finds(&format!("rate(ringbolt_{series}[5m])>0"))
            .await;
    }
}

#[tokio::test]
async fn every_reason_in_the_manual_starts_at_zero() {
    let backends = Backend::several(1).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "affinity: true")).await;
    let metrics = ringbolt.metrics().await;
    let starts_at_zero = |name: &str, label: &str, value: &str| {
        let found = metrics.values(name, &[(label, value)]);
        assert!(
            !found.is_empty() && found.iter().all(|&count| count == 0.0),
            "{name} {value}: {found:?}"
        );
    };
    let rows = include_str!("../../docs/http.md")
        .lines()
        .filter_map(|line| {
            let (status, rest) = line.strip_prefix("| ")?.split_once(" | `")?;
            status.parse::<u16>().ok()?;
            Some((status, rest.split_once('`')?.0))
        });
    assert!(rows.clone().count() >= 20);
    for (status, word) in rows {
        starts_at_zero("requests_total", "code", status);
        starts_at_zero("errors_total", "reason", word);
    }
    starts_at_zero("errors_total", "reason", "client_left");
    starts_at_zero("retries_total", "reason", "stale_connection");
    starts_at_zero("pin_moves_total", "reason", "drain");
    starts_at_zero("connections_refused_total", "reason", "tls_handshake");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn cpu_time_has_fractions_of_a_second() {
    let ringbolt = Ringbolt::start(&pool(&Backend::several(1).await, "")).await;
    eventually("the CPU time is not whole", async || {
        let seconds = ringbolt.metric("process_cpu_seconds_total", &[]).await;
        seconds.fract() > 0.0
    })
    .await;
    let metrics = ringbolt.metrics().await;
    for name in [
        "open_fds",
        "max_fds",
        "resident_memory_bytes",
        "virtual_memory_bytes",
        "threads",
        "start_time_seconds",
    ] {
        assert!(metrics.sum(&format!("process_{name}"), &[]) > 1.0, "{name}");
    }
}

#[tokio::test]
async fn the_manual_lists_every_metric() {
    let source = include_str!("../../src/metrics/mod.rs");
    let manual = include_str!("../../docs/operation.md");
    let declarations = ["out.gauge(", "out.counter(", "out.histogram("]
        .into_iter()
        .flat_map(|call| source.split(call).skip(1));
    let names: Vec<_> = declarations
        .map(|rest| rest.split('"').nth(1).unwrap())
        .collect();
    assert!(names.len() > 25);
    for name in names {
        assert!(
            manual.contains(&format!("`{name}`")),
            "docs/operation.md lacks {name}"
        );
    }
}

#[tokio::test]
async fn a_tunnel_that_is_cut_off_counts_as_an_error() {
    let backends = Backend::several(1).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "timeouts: {stream_idle: 200ms}")).await;
    let _silent = websocket(ringbolt.address, "a").await.unwrap();
    ringbolt
        .metric_becomes("errors_total", &[("reason", "stream_idle")], 1.0)
        .await;
}
