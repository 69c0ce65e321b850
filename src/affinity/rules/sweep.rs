//! The pace of upkeep. A round takes a second, in ten steps, so that a large table costs no pause.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crate::balance::{Member, Snapshot};
use crate::config::Affinity;
use crate::ring::Ring;

/// Enough to keep each lock, each resize and each visit short, and few enough to stay in a cache.
pub(crate) const SHARDS: usize = 120;
const STEPS: usize = 10;
/// How many idle pins a step may check or write back. Pins in use never wait their turn.
const IDLE_CALLS: u32 = 2000;

#[derive(Default)]
pub(super) struct Sweep {
    steps: usize,
    /// The whole seconds from the last round to this one, which a busy machine or store makes more.
    pub(super) seconds: u8,
    counted_until: Option<Instant>,
    ring: Weak<Ring>,
    /// Whether the members may have changed since the last round.
    pub(super) is_relisted: bool,
    pub(super) idle_calls: u32,
    /// For each backend past its `drain_timeout`: how many pins leave it in a round, and how many
    /// still may in this one.
    evictions: BTreeMap<Arc<str>, (u32, u32)>,
    /// While the store is being refilled: the first shard that may have pins to write back.
    pub(super) unrestored: Option<usize>,
}

impl Sweep {
    pub(super) fn starts_round(&self) -> bool {
        self.steps.is_multiple_of(STEPS)
    }

    /// Any number of pins has left an `overdue` backend within a minute, and a few go sooner.
    pub(super) fn begin_round(&mut self, snapshot: &Snapshot, overdue: Vec<&Member>, now: Instant) {
        let counted_until = self.counted_until.get_or_insert(now);
        let seconds = now.saturating_duration_since(*counted_until).as_secs();
        *counted_until += Duration::from_secs(seconds);
        self.seconds = seconds.try_into().unwrap_or(u8::MAX);
        let ring = Arc::downgrade(&snapshot.ring);
        self.is_relisted = !ring.ptr_eq(&self.ring);
        self.ring = ring;
        let paces = overdue.into_iter().map(|Member { backend, .. }| {
            let first = || backend.pins.load(Relaxed).div_ceil(60).max(20);
            let pace = self
                .evictions
                .get(&backend.name)
                .map_or_else(first, |it| it.0);
            (backend.name.clone(), (pace, pace))
        });
        self.evictions = paces.collect();
    }

    /// Returns the shards whose turn it is. Reading a large table is what costs, and unless
    /// something `is_waiting` for it, an expired pin only takes up room: no request can find it.
    pub(super) fn step(&mut self, affinity: &Affinity, is_waiting: bool) -> Vec<usize> {
        let (round, step) = (self.steps / STEPS, self.steps % STEPS);
        (self.steps, self.idle_calls) = (self.steps + 1, IDLE_CALLS);
        let stride = match is_waiting || self.is_relisted {
            true => 1,
            false => (affinity.idle.as_secs() / 60).clamp(1, 8) as usize,
        };
        let shards = (step..SHARDS).step_by(STEPS);
        shards.skip(round % stride).step_by(stride).collect()
    }

    pub(super) fn take_eviction(&mut self, backend: &str) -> bool {
        let pace = self.evictions.get_mut(backend);
        pace.is_some_and(|(_, left)| take(left))
    }

    pub(super) fn take_idle_call(&mut self) -> bool {
        take(&mut self.idle_calls)
    }
}

fn take(left: &mut u32) -> bool {
    left.checked_sub(1).map(|fewer| *left = fewer).is_some()
}
