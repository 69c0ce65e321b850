//! Several real balancers on one store decide as one. `FLEET_FULL=1` runs each test at full length.

#[path = "../support/mod.rs"]
mod support;

mod relay;

mod cluster;
mod fencing;
mod gaps;
mod health;
mod load;
mod overrides;
mod rebalance;
mod upgrade;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use self::support::pinning::servers::{Redis, affinity};
use self::support::pinning::*;
use self::support::*;

fn sized<T>(short: T, full: T) -> T {
    match std::env::var_os("FLEET_FULL") {
        Some(_) => full,
        None => short,
    }
}

fn keys(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("key-{number}")).collect()
}

async fn start(count: usize, config: &str) -> Vec<Ringbolt> {
    join_all((0..count).map(|_| Ringbolt::start(config))).await
}

async fn reload(fleet: &[Ringbolt], config: &str) {
    join_all(fleet.iter().map(|each| each.reload(config))).await;
}

/// Asks for every key at once.
async fn ask(ringbolt: &Ringbolt, keys: &[String]) -> Vec<Reply> {
    join_all(keys.iter().map(|key| get_key(ringbolt.address, key))).await
}

async fn owners_of(ringbolt: &Ringbolt, keys: &[String]) -> Vec<String> {
    let replies = ask(ringbolt, keys).await;
    replies.iter().map(Reply::backend).collect()
}

/// As [`owners_of`], asking again until no key is refused.
async fn owners_once_served(ringbolt: &Ringbolt, keys: &[String]) -> Vec<String> {
    let mut replies = Vec::new();
    eventually("every key is served", async || {
        replies = ask(ringbolt, keys).await;
        replies.iter().all(|reply| reply.status == 200)
    })
    .await;
    replies.iter().map(Reply::backend).collect()
}

/// The backends that each key has been on, in order, by the backends' own logs.
fn journeys(backends: &[Backend]) -> BTreeMap<String, Vec<&str>> {
    let mut visits = Vec::new();
    for backend in backends {
        for seen in backend.seen() {
            let key = seen.header("x-key").map(str::to_owned);
            visits.extend(key.map(|key| (seen.began, key, backend.name.as_str())));
        }
    }
    visits.sort();
    let mut journeys = BTreeMap::<_, Vec<_>>::new();
    for (_, key, backend) in visits {
        journeys.entry(key).or_default().push(backend);
    }
    journeys.values_mut().for_each(Vec::dedup);
    journeys
}

#[track_caller]
fn assert_none_moved(backends: &[Backend]) {
    let mut moved = journeys(backends);
    assert!(!moved.is_empty(), "no key was served");
    moved.retain(|_, journey| journey.len() > 1);
    assert!(moved.is_empty(), "{} keys moved: {moved:?}", moved.len());
}

/// A balancer under SIGSTOP, and the connections that it had accepted before.
struct Paused<'a> {
    ringbolt: &'a Ringbolt,
    clients: Vec<Raw>,
}

impl<'a> Paused<'a> {
    async fn with_clients(ringbolt: &'a Ringbolt, count: usize) -> Self {
        let clients = join_all((0..count).map(|_| Raw::connect(ringbolt.address))).await;
        eventually("the clients are accepted", async || {
            ringbolt.metric("connections", &[]).await >= count as f64
        })
        .await;
        ringbolt.process.signal("STOP");
        Self { ringbolt, clients }
    }

    /// Lets it wake to a request for each key, and returns the heads of its responses.
    async fn wake_to(mut self, keys: &[String]) -> Vec<String> {
        for (client, key) in self.clients.iter_mut().zip(keys) {
            let request = format!("GET / HTTP/1.1\r\nHost: test\r\nX-Key: {key}\r\n\r\n");
            client.write(request).await;
        }
        self.ringbolt.process.signal("CONT");
        join_all(self.clients.iter_mut().map(Raw::read_head)).await
    }
}

/// So that neither a pause nor a crowd makes a balancer find its clients overdue.
const PATIENT_WITH_CLIENTS: &str = "timeouts: {request_head: 5m}\n";
