//! All that one balancer knows of a pool besides its pins.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::epoch::FleetClock;
use super::fleet::{Fleet, News, Probe, Report, Ruling};
use super::overrides::{Overrides, Steering};
use super::pin::Standing;
use super::protocol::{Exchange, Exchanged, Fault, Mark};
use super::rebalance::{Census, Rebalancer, Transfer};
use super::sweep::{SHARDS, Sweep};
use super::time::Now;
use super::unlisted::Unlisted;
use crate::balance::{Member, Override, Snapshot};
use crate::config::Affinity;
use crate::stats::Tally;

pub(crate) struct Node {
    /// `None` without a store.
    pub(crate) fleet: Option<Fleet>,
    /// By cause.
    pub(crate) moves: Tally<&'static str>,
    /// Requests whose key found the table full.
    pub(crate) refused: u64,
    pub(super) pins: u32,
    pub(super) clock: FleetClock,
    pub(super) unlisted: Unlisted,
    pub(super) overrides: Overrides,
    pub(super) sweep: Sweep,
    rebalancer: Rebalancer,
    id: u64,
}

impl Node {
    /// `id` is random, has 63 bits at most, and tells this balancer from the others.
    pub(crate) fn new(id: u64, now: Now) -> Self {
        Self {
            fleet: None,
            moves: Tally::default(),
            refused: 0,
            pins: 0,
            clock: FleetClock::new(id, now),
            unlisted: Unlisted::default(),
            overrides: Overrides::default(),
            sweep: Sweep::default(),
            rebalancer: Rebalancer::default(),
            id,
        }
    }

    /// Leaves the present store, if any. The first exchange with another writes every pin to it.
    pub(crate) fn change_store(&mut self, has_store: bool, now: Now) {
        // To the others it is a newcomer, whose reports count from 1. Its epochs end as they did.
        self.id += 1000;
        self.fleet = has_store.then(|| Fleet::new(self.id, now.at));
        self.sweep.unrestored = None;
    }

    /// To be called ten times a second, and after each exchange and each probe.
    pub(crate) fn tick(&mut self, snapshot: &Snapshot, now: Now) -> Vec<Probe> {
        let fleet = self.fleet.as_mut();
        fleet.map_or_else(Vec::new, |fleet| fleet.tick(snapshot, &self.unlisted, now))
    }

    pub(crate) fn probed(&mut self, backend: &str, has_passed: bool) {
        if has_passed {
            self.unlisted.note_alive(backend);
        }
        if let Some(fleet) = &mut self.fleet {
            fleet.probed(backend, has_passed);
        }
    }

    pub(crate) fn exchange(&mut self, snapshot: &Snapshot, now: Now) -> Option<Exchange> {
        let mut report = Report::default();
        report.clock = self.clock.read(now);
        report.weights = self.rebalancer.report();
        report.overrides = self.overrides.orders();
        Some(self.fleet.as_mut()?.exchange(report, snapshot, now))
    }

    pub(crate) fn exchanged(&mut self, reply: Result<Exchanged, Fault>, now: Now) -> Option<News> {
        let fleet = self.fleet.as_mut()?;
        let news = fleet.exchanged(reply, now.at)?;
        (fleet.peers.reports()).for_each(|report| self.clock.observe(report.clock, now));
        let clock = self.clock.read(now);
        for (name, order) in fleet.peers.reports().flat_map(|report| &report.overrides) {
            self.overrides.merge(name, *order, clock, now.at);
        }
        if news.doubt == Some(Standing::Lost) {
            self.sweep.unrestored = None;
        }
        Some(news)
    }

    /// The connection to the store has been given up.
    pub(crate) fn disconnected(&mut self, now: Now) {
        if let Some(fleet) = self.fleet.as_mut().filter(|fleet| fleet.is_up()) {
            fleet.failed(Fault::Away, now.at);
        }
    }

    /// Returns the marks to make, and the time until the next exchange unless there is news.
    pub(crate) fn after_exchange(
        &mut self,
        snapshot: &Snapshot,
        now: Now,
    ) -> (Vec<Mark>, Duration) {
        let Some(fleet) = &mut self.fleet else {
            return Default::default();
        };
        let marks = fleet
            .is_up()
            .then(|| fleet.occupancy.marks(snapshot, now.at));
        (marks.unwrap_or_default(), fleet.pause(now.at))
    }

    pub(crate) fn marked(&mut self, mark: Mark, reply: Result<bool, Fault>, now: Now) {
        match (&mut self.fleet, reply) {
            (Some(fleet), Ok(has_pins)) => fleet.occupancy.marked(mark, has_pins),
            (Some(fleet), Err(fault)) => fleet.failed(fault, now.at),
            (None, _) => {}
        }
    }

    /// The shards have been told `news`.
    pub(crate) fn caught_up(&mut self, news: &News) {
        if let Some(fleet) = &mut self.fleet {
            fleet.caught_up(news.asked_at);
            match news.doubt {
                Some(Standing::Lost) if self.pins == 0 => fleet.note_restored(),
                Some(Standing::Lost) => self.sweep.unrestored = Some(0),
                _ => {}
            }
        }
    }

    /// Returns the shards that this step of the sweep visits, and a census if one is due.
    pub(crate) fn begin_sweep(
        &mut self,
        snapshot: &Snapshot,
        affinity: &Affinity,
        now: Now,
    ) -> (Vec<usize>, Option<Census>) {
        let mut census = None;
        if self.sweep.starts_round() {
            let clock = self.clock.read(now);
            self.unlisted.forget_old(now.unix);
            self.overrides.forget_old(snapshot, clock, now.at);
            let members = snapshot.members.iter();
            let overdue = members.filter(|member| self.is_overdue(member, snapshot, now.at));
            self.sweep.begin_round(snapshot, overdue.collect(), now.at);
            let peers = self.fleet.iter().flat_map(|fleet| fleet.peers.ids());
            match affinity.rebalance() {
                Some(settings) => census = Some(Census::new(settings, peers.collect(), clock, now)),
                None => self.rebalancer = Rebalancer::default(),
            }
        }
        let is_waiting = self.fleet.is_some()
            || self.is_full(affinity)
            || snapshot
                .members
                .iter()
                .any(|it| it.draining_since.is_some());
        (self.sweep.step(affinity, is_waiting), census)
    }

    /// While the store is being refilled, the shards that have yet to be written back.
    pub(crate) fn unrestored(&self) -> std::ops::Range<usize> {
        let first = self.sweep.unrestored.filter(|_| self.is_store_up());
        first.unwrap_or(SHARDS)..SHARDS
    }

    /// Notes that a shard has nothing left to write back.
    pub(super) fn restored(&mut self, shard: usize) {
        if self.sweep.unrestored == Some(shard) {
            self.sweep.unrestored = Some(shard + 1).filter(|&next| next < SHARDS);
            if let (None, Some(fleet)) = (self.sweep.unrestored, &mut self.fleet) {
                fleet.note_restored();
            }
        }
    }

    pub(crate) fn rebalance(
        &mut self,
        census: Option<Census>,
        snapshot: &Snapshot,
        now: Now,
    ) -> Vec<Transfer> {
        let Some(settings) = snapshot.config.affinity().and_then(Affinity::rebalance) else {
            return Vec::new();
        };
        let peers: Vec<_> = self
            .fleet
            .iter()
            .flat_map(|it| it.peers.reports())
            .collect();
        if let Some(census) = census {
            self.rebalancer.counted(census, settings, snapshot, &peers);
        }
        let is_in_touch = |fleet: &Fleet| {
            fleet.is_up() && !fleet.is_recovering() && now.at < fleet.trusted_until()
        };
        if !self.fleet.as_ref().is_none_or(is_in_touch) {
            return Vec::new();
        }
        let can_take = |name: &str| {
            let warming_since = snapshot
                .member(name)
                .and_then(|member| member.warming_since);
            warming_since.is_none_or(|since| now.at >= since + *snapshot.config.slow_start)
                && !peers.iter().any(|report| report.doubts(name))
        };
        self.rebalancer.step(settings, snapshot, &peers, can_take)
    }

    pub(crate) fn steer(&mut self, backend: &str, steering: Steering, now: Now) {
        (self.overrides).steer(backend, steering, self.clock.read(now), now.at);
        self.fleet.iter_mut().for_each(Fleet::hurry);
    }

    /// The fleet's overrides, and their revision.
    pub(crate) fn overrides(&self) -> (Vec<(String, Override)>, u64) {
        (self.overrides.current(), self.overrides.revision)
    }

    pub(crate) fn overrides_revision(&self) -> u64 {
        self.overrides.revision
    }

    /// The published snapshot shows the overrides of `revision`.
    pub(crate) fn overrides_applied(&mut self, revision: u64) {
        self.overrides.applied = revision;
    }

    /// A backend has left this balancer's list, so older pins to it are not followed.
    pub(crate) fn note_removed(&mut self, name: &Arc<str>, now: Now) {
        self.unlisted.note_removed(name, now.unix);
        self.overrides.note_removed(name);
    }

    /// Whether no key is pinned to a draining member, here or on any other balancer.
    pub(crate) fn has_left(&self, member: &Member, snapshot: &Snapshot, now: Instant) -> bool {
        let is_vacant = |fleet: &Fleet| fleet.is_vacant(&member.backend.name);
        member.backend.pins.load(Relaxed) == 0
            && (self.fleet.as_ref().is_none_or(is_vacant) || self.is_overdue(member, snapshot, now))
    }

    /// Whether the pins of a backend that is down here would stay, for want of a majority.
    pub(crate) fn is_disputed(&self, backend: &str) -> bool {
        let fleet = self.fleet.as_ref().filter(|fleet| fleet.is_up());
        fleet.is_some_and(|fleet| fleet.ruling(backend, true) != Ruling::Down)
    }

    /// Whether a member has drained for so long that its pins must leave, and they have somewhere to go.
    pub(super) fn is_overdue(&self, member: &Member, snapshot: &Snapshot, now: Instant) -> bool {
        let drain = member.draining_since.zip(snapshot.config.affinity());
        drain.is_some_and(|(since, affinity)| {
            let anywhere = self.overrides.drained_for(&member.backend.name, now);
            let here = now.saturating_duration_since(since);
            here.max(anywhere.unwrap_or_default()) >= *affinity.drain_timeout
        }) && (0..snapshot.members.len()).any(|index| snapshot.is_usable(index))
    }

    pub(super) fn is_full(&self, affinity: &Affinity) -> bool {
        self.pins >= affinity.max_keys.get()
    }

    pub(crate) fn is_store_up(&self) -> bool {
        self.fleet.as_ref().is_some_and(Fleet::is_up)
    }
}
