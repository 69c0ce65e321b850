//! The Prometheus metrics, read from the live state at each scrape.
//!
//! Nothing is registered, so a removed backend's series go with it, and requests never look up a label.

mod families;
mod labels;
#[cfg(target_os = "linux")]
mod process;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use self::families::Families;
use self::labels::{BACKEND_CODES, ERRORS, OWN_CODES, PIN_MOVES, REFUSALS, RETRIES, from_zero};
use crate::balance::Reason;
use crate::pool::Pool;
use crate::pool::sticking::Verdict;
use crate::running::Balancer;
use crate::stats::RequestStats;

pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(crate) fn render(balancer: &Balancer) -> String {
    let mut out = Families::default();
    process(&mut out, balancer);
    let unrouted = balancer.unrouted.total();
    failures(&mut out, "", &unrouted);
    for pool in &balancer.current.load().pools {
        requests(&mut out, pool);
        sticking(&mut out, pool);
        membership(&mut out, pool);
        backends(&mut out, pool);
        pins(&mut out, pool);
    }
    out.encode()
}

fn process(out: &mut Families, balancer: &Balancer) {
    let connections = &balancer.connections;
    out.gauge("build_info", "The running version; always 1.")
        .add(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    out.gauge(
        "config_last_reload_successful",
        "Whether the last load of the configuration worked.",
    )
    .add(&[], balancer.reload_error.lock().is_none());
    out.gauge(
        "config_restart_required",
        "Whether the file has changes that need a restart.",
    )
    .add(&[], balancer.needs_restart.load(Relaxed));
    out.gauge("connections", "Open client connections.")
        .add(&[], connections.open.load(Relaxed) as f64);
    out.gauge(
        "held_body_bytes",
        "Memory for bodies that were read to find a key.",
    )
    .add(&[], crate::upstream::Charge::total() as f64);
    out.counter("connections_total", "Accepted client connections.")
        .add(&[], connections.accepted.load(Relaxed) as f64);
    for (reason, count) in from_zero(REFUSALS, &connections.refused.lock()) {
        out.counter(
            "connections_refused_total",
            "Client connections closed before a request.",
        )
        .add(&[("reason", reason)], count as f64);
    }
    out.counter(
        "log_lines_dropped_total",
        "Log lines lost because the reader was slow.",
    )
    .add(&[], balancer.logs.dropped_lines() as f64);
    for (file, expiry) in &balancer.current.load().certificate_expiries {
        out.gauge(
            "certificate_expiry_timestamp_seconds",
            "When a certificate expires.",
        )
        .add(&[("file", &file.to_string_lossy())], expiry.as_secs_f64());
    }
    #[cfg(target_os = "linux")]
    process::usage(out);
}

fn requests(out: &mut Families, pool: &Pool) {
    let (name, stats) = (&*pool.live.name, pool.live.stats.total());
    let reasons: Vec<_> = Reason::ALL.iter().map(|reason| reason.word()).collect();
    for (reason, count) in from_zero(&reasons, &stats.decisions) {
        out.counter(
            "routing_decisions_total",
            "Requests by why they went where they did.",
        )
        .add(&[("pool", name), ("reason", reason)], count as f64);
    }
    for (reason, count) in from_zero(RETRIES, &stats.retries) {
        out.counter("retries_total", "Requests sent again.")
            .add(&[("pool", name), ("reason", reason)], count as f64);
    }
    out.histogram(
        "request_duration_seconds",
        "From a request's head to its response's end.",
    )
    .add_histogram(&[("pool", name)], &stats.durations);
    out.gauge(
        "waiting_requests",
        "Requests held until a backend returns or has room.",
    )
    .add(&[("pool", name)], pool.live.waiting.load(Relaxed));
    failures(out, name, &stats);
}

fn failures(out: &mut Families, pool: &str, stats: &RequestStats) {
    for (reason, count) in from_zero(ERRORS, &stats.errors) {
        out.counter("errors_total", "Requests that failed or were cut short.")
            .add(&[("pool", pool), ("reason", reason)], count as f64);
    }
    for (status, count) in from_zero(OWN_CODES, &stats.unserved) {
        responses(out, pool, "", status, count);
    }
}

fn responses(out: &mut Families, pool: &str, backend: &str, status: u16, count: u64) {
    let labels = [
        ("pool", pool),
        ("backend", backend),
        ("code", &status.to_string()),
    ];
    out.counter("requests_total", "Finished requests.")
        .add(&labels, count as f64);
}

fn sticking(out: &mut Families, pool: &Pool) {
    let (label, report) = (("pool", &*pool.live.name), pool.sticking());
    for verdict in Verdict::ALL {
        out.gauge(
            "sticking",
            "1 for the verdict on whether keys stay with their backends.",
        )
        .add(
            &[label, ("verdict", verdict.word())],
            verdict == report.verdict,
        );
    }
    if let Some(preset) = &report.preset {
        out.gauge(
            "suggested_preset",
            "A preset that fits the requests that do not stick; always 1.",
        )
        .add(&[label, ("preset", preset)], 1);
    }
    if !pool.config.learn().is_empty() {
        let (followed, unreturned) = pool.live.traffic.sticking.learned_ids();
        for (returned, count) in [("true", followed - unreturned), ("false", unreturned)] {
            out.counter(
                "learned_ids_total",
                "A sample of learned ids, by whether they came back within 5 s.",
            )
            .add(&[label, ("returned", returned)], count as f64);
        }
    }
}

fn membership(out: &mut Families, pool: &Pool) {
    let (labels, snapshot) = ([("pool", &*pool.live.name)], pool.live.snapshot.load());
    if snapshot.is_settled {
        let fingerprint = format!("{:016x}", snapshot.ring.fingerprint());
        out.gauge(
            "ring_info",
            "Equal on balancers that place keys alike; always 1.",
        )
        .add(&[labels[0], ("fingerprint", &fingerprint)], 1);
    }
    out.gauge(
        "ring_last_build_successful",
        "Whether the ring has the current members.",
    )
    .add(&labels, pool.live.is_ring_current.load(Relaxed));
    if let Some(report) = pool.live.discovery() {
        let age = report.current_at.unwrap_or(pool.live.started).elapsed();
        out.gauge(
            "discovery_age_seconds",
            "Time since the members were last known to be current.",
        )
        .add(&labels, age.as_secs_f64());
        out.counter("discovery_errors_total", "Failed look-ups and watches.")
            .add(&labels, report.errors as f64);
    }
}

fn backends(out: &mut Families, pool: &Pool) {
    let (snapshot, now) = (pool.live.snapshot.load_full(), Instant::now());
    for (member, &share) in snapshot.members.iter().zip(snapshot.ring.shares()) {
        let backend = &member.backend;
        let labels = &[("pool", &*pool.live.name), ("backend", &*backend.name)];
        out.gauge(
            "backend_up",
            "Whether the backend is healthy and not disabled.",
        )
        .add(labels, member.is_up());
        out.gauge(
            "backend_in_flight",
            "Requests that count towards the backend's load.",
        )
        .add(labels, backend.in_flight.load(Relaxed));
        out.gauge(
            "backend_tunnels",
            "Open WebSockets and other upgraded connections.",
        )
        .add(labels, backend.tunnels.load(Relaxed));
        out.gauge(
            "backend_ring_share",
            "The part of the ring that the backend owns.",
        )
        .add(labels, share);
        out.gauge(
            "backend_pins",
            "Keys pinned to the backend, as this process knows them.",
        )
        .add(labels, backend.pins.load(Relaxed));
        out.gauge("backend_draining", "Whether the backend is draining.")
            .add(labels, member.draining_since.is_some());
        out.gauge(
            "backend_drained",
            "Whether a draining backend is safe to stop.",
        )
        .add(labels, pool.is_drained(member, now));
        out.counter(
            "backend_spills_total",
            "Requests that the backend was too busy to take.",
        )
        .add(labels, backend.spills.load(Relaxed) as f64);
        out.counter(
            "backend_ejections_total",
            "Times that failing requests took the backend out.",
        )
        .add(labels, backend.ejections.load(Relaxed) as f64);
        for (status, count) in from_zero(BACKEND_CODES, &backend.responses.total()) {
            responses(out, &pool.live.name, &backend.name, status, count);
        }
    }
}

fn pins(out: &mut Families, pool: &Pool) {
    let (labels, Some(pins)) = ([("pool", &*pool.live.name)], &pool.pins) else {
        return;
    };
    let (moves, refused) = pins.counts();
    for (reason, count) in from_zero(PIN_MOVES, &moves) {
        out.counter("pin_moves_total", "Pins that went to another backend.")
            .add(&[labels[0], ("reason", reason)], count as f64);
    }
    out.counter(
        "pins_refused_total",
        "Requests left unpinned because the table was full.",
    )
    .add(&labels, refused as f64);
    if let Some((is_up, errors)) = pins.store_health() {
        out.gauge("store_up", "Whether the store of pins answers.")
            .add(&labels, is_up);
        out.counter(
            "store_errors_total",
            "Failed calls and connections to the store.",
        )
        .add(&labels, errors as f64);
    }
}
