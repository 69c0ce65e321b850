//! The label values whose series start at 0. `rate()` misses the event that a series is born with.

use crate::stats::Tally;

/// `counted`, and a zero for each of `known` that it lacks.
pub(super) fn from_zero<K: Copy + PartialEq>(known: &[K], counted: &Tally<K>) -> Vec<(K, u64)> {
    let mut all = counted.clone();
    known.iter().for_each(|&label| all.add(label, 0));
    all.iter().collect()
}

/// Each costs a series for every backend, so these are only success and what alerts look for.
pub(super) const BACKEND_CODES: &[u16] = &[200, 500, 502, 503, 504];

/// Every status with which a request can end before it has a backend.
pub(super) const OWN_CODES: &[u16] = &[400, 404, 408, 413, 499, 502, 503, 504];

pub(super) const RETRIES: &[&str] = &["connect", "reset", "stale_connection", "status", "fallback"];

pub(super) const PIN_MOVES: &[&str] = &["failure", "drain", "removed", "rebalance", "store"];

pub(super) const REFUSALS: &[&str] = &[
    "too_many_connections",
    "untrusted_proxy",
    "bad_proxy_header",
    "tls_handshake",
    "handshake_timeout",
];

/// A test compares these with the manual's.
pub(super) const ERRORS: &[&str] = &[
    "bad_request",
    "missing_key",
    "no_route",
    "request_timeout",
    "body_too_large",
    "backend_refused",
    "backend_unreachable",
    "backend_tls",
    "backend_closed",
    "backend_protocol",
    "backend_down",
    "all_down",
    "owner_down",
    "owner_unreachable",
    "too_many_waiting",
    "queue_timeout",
    "too_many_connections",
    "exhausted",
    "store_away",
    "no_quorum",
    "key_moved",
    "connect_timeout",
    "response_timeout",
    "response_broken",
    "stream_idle",
    "client_left",
];
