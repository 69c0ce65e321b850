//! What the integration tests share: the real binary, backends, clients and certificates.
#![allow(
    dead_code,
    unused_imports,
    unreachable_pub,
    reason = "each test binary uses its own part of this"
)]

mod backend;
mod balancer;
mod client;
pub mod operator;
pub mod pinning;
mod pki;
mod program;
mod socket;

use std::time::{Duration, Instant};

pub use self::backend::{Backend, Body, Seen, full, listen_again};
pub use self::balancer::{Metrics, Ringbolt, command};
pub use self::client::{
    Raw, Reply, get, get_key, owners, send, send_on, send_over_http2, websocket,
};
pub use self::pki::Authority;
pub use self::program::{Program, free_address};

/// How long a test waits for anything. It is generous, since only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Waits until `condition` holds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn within_patience<T>(what: &str, task: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, task)
        .await
        .unwrap_or_else(|_| panic!("never finished: {what}"))
}

/// A file with one pool, `app`, keyed by `X-Key`. `settings` is more of its fields, one a line.
pub fn pool<'a>(backends: impl IntoIterator<Item = &'a Backend>, settings: &str) -> String {
    let listed: Vec<_> = backends
        .into_iter()
        .map(|backend| backend.entry(""))
        .collect();
    pool_of(&listed, settings)
}

/// As [`pool`], with each backend given as YAML.
pub fn pool_of(backends: &[String], settings: &str) -> String {
    let settings: String = settings
        .lines()
        .map(|line| format!("    {line}\n"))
        .collect();
    let key = if settings.contains("    key:") {
        ""
    } else {
        "    key: [{header: X-Key}]\n"
    };
    format!(
        "pools:\n  app:\n{key}    backends: [{}]\n{settings}",
        backends.join(", ")
    )
}

/// Probes that notice a change at once, and that a busy machine cannot make fail.
pub const QUICK_PROBES: &str = "health_check: {interval: 50ms, timeout: 20s, fall: 1, rise: 1}";
