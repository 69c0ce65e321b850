//! Pins, their store and handoff, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod connecting;
mod cookies;
mod drain;
mod failure;
mod fleet;
mod handoff;
mod learn;
mod notice;
mod outage;
mod pins;
mod records;
mod scenario;
mod unix;

use self::support::pinning::*;
use self::support::*;

const PINNED: &str = "affinity: {}";

/// As [`pool`], with the backend at `index` draining.
fn draining(backends: &[Backend], index: usize, settings: &str) -> String {
    let mut listed: Vec<_> = backends.iter().map(|backend| backend.entry("")).collect();
    listed[index] = backends[index].entry("state: drain");
    pool_of(&listed, settings)
}

/// Starts a POST that its backend holds, and returns once it has arrived there.
async fn held(ringbolt: &Ringbolt, key: &str, backend: &Backend) -> tokio::task::JoinHandle<Reply> {
    let (address, key, before) = (ringbolt.address, key.to_owned(), backend.seen().len());
    let request = http::Request::post("/")
        .header("x-key", key)
        .header("x-hold", 1);
    let request = async move {
        send(address, request.body(full("")).unwrap())
            .await
            .unwrap()
    };
    let request = tokio::spawn(request);
    eventually("the request arrives", async || {
        backend.seen().len() > before
    })
    .await;
    request
}

fn previous_backend(backend: &Backend) -> Option<String> {
    let seen = backend.last();
    seen.header("ringbolt-previous-backend").map(str::to_owned)
}

/// How `Ringbolt-Previous-Backend` names `backend`.
fn named(backend: &Backend) -> Option<String> {
    Some(format!("{}; address=\"{}\"", backend.name, backend.address))
}
