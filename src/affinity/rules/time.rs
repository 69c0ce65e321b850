//! The time, as the rules are told it.

use std::time::{Duration, Instant};

pub(crate) type UnixMillis = u64;

/// Deadlines go by `at`. The wall clock may jump, and serves only what other balancers read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) at: Instant,
    pub(crate) unix: UnixMillis,
}

/// Tenths of a second since the table was made, from 1. That lasts for 13 years.
pub(super) type Tick = u32;

pub(super) fn ticks(duration: Duration) -> Tick {
    duration.as_millis().div_ceil(100) as Tick
}

pub(super) fn duration(ticks: Tick) -> Duration {
    Duration::from_millis(u64::from(ticks) * 100)
}

pub(super) fn tick_since(born: Instant, now: Instant) -> Tick {
    let elapsed = now.saturating_duration_since(born);
    elapsed.as_secs() as Tick * 10 + elapsed.subsec_millis() / 100 + 1
}

pub(super) fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}
