//! A pool's backends over time: joining, leaving and ejection.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ahash::AHashMap;
use tokio::sync::mpsc;

use super::entry::{Entry, Probed};
use super::listing::Listed;
use crate::balance::Status;
use crate::config::{self, Identity, Provider};
use crate::discovery::MAX_MEMBERS;
use crate::endpoint::Transport;
use crate::health::STRIKES;
use crate::ring;

#[derive(Default)]
pub(super) struct Roster {
    /// In the file's order, or by name when discovered, so that all balancers agree on it.
    entries: Vec<Entry>,
    by_name: AHashMap<Arc<str>, usize>,
    /// The discovery that gave the last listing.
    listed_by: Option<(Provider, Identity)>,
}

impl Roster {
    pub(super) fn get(&self, name: &str) -> Option<&Entry> {
        self.by_name.get(name).map(|&index| &self.entries[index])
    }

    pub(super) fn get_mut(&mut self, name: &str) -> Option<&mut Entry> {
        self.by_name
            .get(name)
            .map(|&index| &mut self.entries[index])
    }

    /// Takes a new listing. A backend that it names again keeps all its state.
    pub(super) fn relist(
        &mut self,
        listing: Vec<Listed>,
        config: &config::Pool,
        transport: &Arc<Transport>,
        in_flight: &Arc<AtomicU32>,
        now: Instant,
    ) {
        let mut known: AHashMap<_, _> = self
            .entries
            .drain(..)
            .map(|entry| (entry.backend.name.clone(), entry))
            .collect();
        let listed_by = (config.discovery.as_ref())
            .map(|discovery| (discovery.provider.clone(), discovery.identity));
        // The cluster's record says itself which of its members are still awaited.
        let is_recorded = listing.iter().all(Listed::is_recorded);
        for mut listed in listing {
            let mut entry = match known.remove(listed.member.name.as_str()) {
                Some(mut entry) => {
                    listed.fill_in_from(&entry.listed);
                    entry.relist(listed, transport);
                    entry
                }
                None => Entry::new(listed, transport, in_flight),
            };
            entry.has_joined |= (entry.listed).joins_unseen(config, listed_by != self.listed_by);
            self.entries.push(entry);
        }
        if listed_by.is_some() {
            // What only an earlier source named was removed by the operator, and will not be back.
            if listed_by == self.listed_by {
                known.retain(|_, entry| !(is_recorded && entry.listed.is_recorded()));
                self.remember(known.into_values(), now);
            }
            self.entries
                .sort_by(|a, b| a.backend.name.cmp(&b.backend.name));
        }
        self.listed_by = listed_by;
        self.index();
    }

    /// Keeps the members that discovery no longer names, or the latest of them if they are too many.
    fn remember(&mut self, unlisted: impl Iterator<Item = Entry>, now: Instant) {
        let mut vanished: Vec<_> = unlisted.filter(|entry| entry.has_joined).collect();
        vanished.iter_mut().for_each(|entry| entry.vanish(now));
        vanished.sort_by_key(|entry| Reverse(entry.vanished_at));
        self.entries.extend(vanished.into_iter().take(MAX_MEMBERS));
    }

    pub(super) fn keep_monitoring(
        &mut self,
        config: &config::Pool,
        reports: &mpsc::Sender<Probed>,
    ) {
        let check = config.health_check();
        self.entries
            .iter_mut()
            .for_each(|entry| entry.keep_monitoring(check.as_ref(), reports));
    }

    /// Returns whether any backend's status has changed.
    pub(super) fn probed(&mut self, probes: Vec<Probed>, config: &config::Pool) -> bool {
        let mut has_changed = false;
        for probed in probes {
            let is_last = keeps_last(config)
                && !(self.entries.iter())
                    .any(|entry| entry.is_usable() && entry.backend.name != probed.backend);
            has_changed |= self
                .get_mut(&probed.backend)
                .is_some_and(|entry| entry.probed(probed, is_last));
        }
        has_changed
    }

    pub(super) fn publish_outages(&self) {
        self.entries.iter().for_each(Entry::publish_outage);
    }

    /// Ejects the backends that requests keep failing on. Returns whether there were any.
    pub(super) fn eject_struck(&mut self, config: &config::Pool, now: Instant) -> bool {
        let mut usable = self
            .entries
            .iter()
            .filter(|entry| entry.is_usable())
            .count();
        let mut has_ejected = false;
        for entry in self
            .entries
            .iter_mut()
            .filter(|entry| entry.backend.strikes.load(Relaxed) >= STRIKES)
        {
            entry.backend.strikes.store(0, Relaxed);
            if entry.status() != Status::Up
                || (entry.is_usable() && usable == 1 && keeps_last(config))
            {
                continue;
            }
            usable -= usize::from(entry.is_usable());
            let period = entry.health.eject(now);
            entry.cause =
                format!("ejected for {period:?} after {STRIKES} failed connects in a row").into();
            entry.backend.ejections.fetch_add(1, Relaxed);
            has_ejected = true;
        }
        has_ejected
    }

    /// Does what has fallen due.
    pub(super) fn advance(&mut self, config: &config::Pool, now: Instant) {
        let count = self.entries.len();
        self.entries.retain(|entry| {
            entry
                .vanished_at
                .is_none_or(|since| now < since + config.forget_after())
        });
        if self.entries.len() != count {
            self.index();
        }
        let none_usable = keeps_last(config) && !self.entries.iter().any(Entry::is_usable);
        for entry in &mut self.entries {
            let has_served = (entry.health.ejected_until()).is_some_and(|until| until <= now);
            if has_served || (none_usable && entry.health.is_ejected()) {
                entry.health.readmit();
                entry.health.is_unanswering &= entry.health.is_silent || !none_usable;
                entry.backend.strikes.store(0, Relaxed);
                entry.cause = match entry.status() {
                    Status::Up => "its ejection ended".into(),
                    _ => "it does not answer its probes".into(),
                };
            }
            entry.has_joined =
                (entry.listed).is_member(entry.has_joined, entry.status() == Status::Up);
        }
    }

    pub(super) fn next_due(&self, config: &config::Pool) -> Option<Instant> {
        let forgotten =
            |entry: &Entry| entry.vanished_at.map(|since| since + config.forget_after());
        self.entries
            .iter()
            .flat_map(|entry| [entry.health.ejected_until(), forgotten(entry)])
            .flatten()
            .min()
    }

    /// Whether any backend's first probe, or its entry in the cluster's record, is still under way.
    pub(super) fn is_undecided(&self) -> bool {
        self.entries.iter().any(|entry| match entry.status() {
            Status::New | Status::Readdressed => true,
            Status::Up => entry.listed.is_candidate(),
            Status::Down => false,
        })
    }

    pub(super) fn ring_members(&self) -> Vec<ring::Member> {
        self.entries
            .iter()
            .filter(|entry| entry.has_joined)
            .map(Entry::ring_member)
            .collect()
    }

    fn index(&mut self) {
        self.by_name = self
            .entries
            .iter()
            .enumerate()
            .map(|(index, entry)| (entry.backend.name.clone(), index))
            .collect();
    }
}

/// Whether the last usable backend stays in. A fallback serves better than its errors would.
fn keeps_last(config: &config::Pool) -> bool {
    config.fallback.is_none()
}
