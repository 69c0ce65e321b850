//! What operators have set through any balancer's API. For each field, the last word wins.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::time::{UnixMillis, millis};
use super::unlisted::LAG_MILLIS;
use crate::balance::{Override, Snapshot};
use crate::config::State;

/// An edit of a backend's override. `Some(None)` clears a field.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Steering {
    pub(crate) state: Option<Option<State>>,
    pub(crate) weight: Option<Option<f64>>,
}

#[derive(Default)]
pub(super) struct Overrides {
    entries: BTreeMap<String, Entry>,
    /// Rises with each change. New keys wait until a snapshot shows the latest.
    pub(super) revision: u64,
    pub(super) applied: u64,
}

/// One backend's override as balancers tell it to each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Order {
    state: Dated<State>,
    weight: Dated<f64>,
}

/// By the fleet's clock. A field that has been cleared keeps its date, so that it stays cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Dated<T>(UnixMillis, Option<T>);

#[derive(Default)]
struct Entry {
    order: Order,
    /// How old the state was when it was heard of, and when that was.
    state_age: Option<(Duration, Instant)>,
    unlisted_since: Option<Instant>,
    /// Whether its backend has left this balancer's list, which ends the override.
    is_removed: bool,
}

const MAX_ENTRIES: usize = 10_000;
/// How long a cleared override is remembered, against balancers that were cut off.
const MEMORY: UnixMillis = 24 * 3600 * 1000;

impl Overrides {
    pub(super) fn current(&self) -> Vec<(String, Override)> {
        let entries = self.entries.iter().filter(|(_, entry)| !entry.is_removed);
        let current = entries.map(|(name, Entry { order, .. })| {
            let (state, weight) = (order.state.1, order.weight.1);
            (name.clone(), Override { state, weight })
        });
        current.collect()
    }

    pub(super) fn orders(&self) -> BTreeMap<String, Order> {
        let entries = self.entries.iter();
        (entries.map(|(name, entry)| (name.clone(), entry.order))).collect()
    }

    /// How long ago any balancer was told to drain the backend.
    pub(super) fn drained_for(&self, name: &str, now: Instant) -> Option<Duration> {
        let entry = self.entries.get(name)?;
        let (age, heard) = entry.state_age?;
        (entry.order.state.1 == Some(State::Drain) && !entry.is_removed)
            .then(|| age + now.saturating_duration_since(heard))
    }

    pub(super) fn steer(
        &mut self,
        name: &str,
        steering: Steering,
        clock: UnixMillis,
        now: Instant,
    ) {
        let entry = self.entries.get(name);
        let mut order = entry.map(|entry| entry.order).unwrap_or_default();
        if entry.is_some_and(|entry| entry.is_removed) {
            order.clear();
        }
        // A second drain does not start the count again.
        let is_repeated =
            |state: &Option<State>| *state == Some(State::Drain) && *state == order.state.1;
        if let Some(state) = steering.state.filter(|state| !is_repeated(state)) {
            order.state = Dated(clock.max(order.state.0.saturating_add(1)), state);
        }
        if let Some(weight) = steering.weight {
            order.weight = Dated(clock.max(order.weight.0.saturating_add(1)), weight);
        }
        self.merge(name, order, clock, now);
    }

    pub(super) fn merge(&mut self, name: &str, heard: Order, clock: UnixMillis, now: Instant) {
        let is_new = !self.entries.contains_key(name);
        if is_new && (self.entries.len() >= MAX_ENTRIES || heard.is_forgotten(clock)) {
            return;
        }
        let entry = self.entries.entry(name.to_owned()).or_default();
        let before = entry.order;
        let rank = |Dated(time, state): Dated<State>| (time, state.map(|state| state as u8));
        if rank(heard.state) > rank(before.state) {
            let age = Duration::from_millis(clock.saturating_sub(heard.state.0));
            (entry.order.state, entry.state_age) = (heard.state, Some((age, now)));
        }
        if (heard.weight.0, heard.weight.1) > (before.weight.0, before.weight.1) {
            entry.order.weight = heard.weight;
        }
        if entry.order != before {
            entry.is_removed = false;
            self.revision += 1;
        }
    }

    pub(super) fn note_removed(&mut self, name: &str) {
        if let Some(entry) = self.entries.get_mut(name) {
            entry.is_removed = true;
        }
    }

    /// An override ends with its backend, once balancers whose lists lag can no longer need it.
    pub(super) fn forget_old(&mut self, snapshot: &Snapshot, clock: UnixMillis, now: Instant) {
        self.entries.retain(|name, entry| {
            let is_over = match snapshot.index_of(name) {
                Some(_) => {
                    entry.unlisted_since = None;
                    entry.is_removed
                }
                None => millis(now - *entry.unlisted_since.get_or_insert(now)) > LAG_MILLIS,
            };
            if is_over {
                entry.order.clear();
                entry.is_removed = false;
            }
            !entry.order.is_forgotten(clock)
        });
    }
}

impl Order {
    fn clear(&mut self) {
        self.state.0 = (self.state.0).saturating_add(self.state.1.take().is_some().into());
        self.weight.0 = (self.weight.0).saturating_add(self.weight.1.take().is_some().into());
    }

    fn is_forgotten(&self, clock: UnixMillis) -> bool {
        let age = clock.saturating_sub(self.state.0.max(self.weight.0));
        self.state.1.is_none() && self.weight.1.is_none() && age > MEMORY
    }
}
