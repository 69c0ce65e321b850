//! Where requests go: keys, routes, loads, health and replicas, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod evidence;
mod headers;
mod health;
mod keys;
mod loads;
mod metrics;
mod probes;
mod prompts;
mod queue;
mod replicas;
mod routes;
mod services;
mod standby;
mod unix;

use ringbolt::ring::{Layout, Member, Ring};

fn ring_of(backends: &[support::Backend]) -> Ring {
    Ring::new(
        Layout::default(),
        backends
            .iter()
            .map(|backend| Member::new(&backend.name))
            .collect(),
    )
    .unwrap()
}

fn preference(ring: &Ring, key: &str) -> Vec<usize> {
    ring.preference(ring.position(key.as_bytes())).collect()
}

/// A key whose home is `backends[index]`.
fn key_of(backends: &[support::Backend], index: usize) -> String {
    let ring = ring_of(backends);
    (0..)
        .map(|key| format!("key-{key}"))
        .find(|key| preference(&ring, key)[0] == index)
        .unwrap()
}
