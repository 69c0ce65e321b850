//! Which keys to move off a backend that holds too many, and when.
//!
//! A backend's load is its keys plus their lasting streams, over the whole fleet. Each balancer
//! moves its own part of the excess at its own part of the rate, so none has to lead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::digest::Digest;
use super::epoch::Epoch;
use super::fleet::{Report, Weight};
use super::pin::{Pin, Term};
use super::record::Origin;
use super::shard::Shard;
use super::time::{Now, UnixMillis, ticks};
use crate::balance::Snapshot;
use crate::config::Rebalance;

/// A request that is open for longer counts as a stream.
const LASTING: Duration = Duration::from_secs(1);
/// How long the streams that a move has cut still count, while their clients reconnect.
pub(super) const RECONNECT: Duration = Duration::from_secs(4);
/// A key that has been rebalanced stays put for this long.
const REST: UnixMillis = 600_000;
/// How many counts in a row, a second apart, must find a backend over its limit.
const PATIENCE: u8 = 3;
const STEP: f64 = 0.1;

#[derive(Default)]
pub(super) struct Rebalancer {
    backends: BTreeMap<Arc<str>, Holding>,
    /// For how many counts each has been over its limit.
    overloaded: BTreeMap<Arc<str>, u8>,
    /// How many moves the rate allows now.
    credit: f64,
}

/// What this balancer has on one backend.
#[derive(Default)]
struct Holding {
    weight: Weight,
    /// Keys that could move, each with its streams.
    candidates: Vec<(Digest, u32)>,
    idle_candidates: usize,
}

/// One count of the keys and streams on each backend, shard by shard.
pub(crate) struct Census {
    backends: BTreeMap<Arc<str>, Holding>,
    /// The other live balancers. A key counts on the one that placed it, so that it counts once.
    peers: Vec<u64>,
    clock: UnixMillis,
    /// How many idle candidates a backend needs, and how many busy ones.
    wanted: usize,
    now: Now,
}

/// An action: move this key, if it is still where it was counted.
pub(crate) struct Transfer {
    pub(crate) digest: Digest,
    pub(super) from: Arc<str>,
    pub(super) to: Arc<str>,
}

/// A usable backend's load, and the most that it should have.
struct Gauge {
    name: Arc<str>,
    load: f64,
    own: f64,
    share: f64,
    limit: f64,
}

impl Census {
    pub(super) fn new(settings: &Rebalance, peers: Vec<u64>, clock: UnixMillis, now: Now) -> Self {
        Self {
            backends: BTreeMap::new(),
            peers,
            clock,
            wanted: 2 * settings.rate.get() as usize + 64,
            now,
        }
    }

    pub(crate) fn count<S>(&mut self, shard: &mut Shard<S>) {
        let (now, mut streams) = (shard.tick(self.now.at), BTreeMap::<_, u32>::new());
        for (_, stream) in &shard.streams {
            if now >= stream.opened + ticks(LASTING) && !stream.is_left_behind {
                *streams.entry(stream.digest).or_default() += 1;
            }
        }
        for (digest, moved) in &shard.moves {
            if self.now.at < moved.at + RECONNECT {
                let count = streams.entry(*digest).or_default();
                *count = moved.cut.max(*count);
            }
        }
        for pin in shard.pins.iter_mut() {
            if pin.has_expired(now) || pin.is_evicted() || pin.term != Term::Full {
                continue;
            }
            let streams = streams.get(&pin.digest).copied().unwrap_or(0);
            let is_counted = !is_from_any(pin.epoch, &self.peers);
            let holding = match self.backends.get_mut(&pin.owner.name) {
                Some(holding) => holding,
                None => self.backends.entry(pin.owner.name.clone()).or_default(),
            };
            holding.weight.keys += u32::from(is_counted);
            holding.weight.streams += streams;
            let found = match streams {
                0 => holding.idle_candidates,
                _ => holding.candidates.len() - holding.idle_candidates,
            };
            // Another balancer's key may be idle only here.
            if found < self.wanted && (is_counted || streams > 0) && may_move(pin, self.clock) {
                holding.candidates.push((pin.digest, streams));
                holding.idle_candidates += usize::from(streams == 0);
            }
        }
    }
}

impl Rebalancer {
    pub(super) fn report(&self) -> BTreeMap<String, Weight> {
        let backends = self.backends.iter();
        (backends.map(|(name, holding)| (name.to_string(), holding.weight))).collect()
    }

    pub(super) fn counted(
        &mut self,
        census: Census,
        settings: &Rebalance,
        snapshot: &Snapshot,
        peers: &[&Report],
    ) {
        self.backends = census.backends;
        let (gauges, idle_part) = self.gauges(settings, snapshot, peers);
        let overloaded = gauges.into_iter().filter_map(|gauge| {
            let counts = self.overloaded.get(&gauge.name).copied().unwrap_or(0);
            // Idle keys come and go, so an excess of them that chance explains starts nothing.
            let chance = gauge.share + 3.0 * (gauge.share * idle_part).sqrt();
            let is_over = gauge.load > gauge.limit && (counts >= PATIENCE || gauge.load > chance);
            is_over.then(|| (gauge.name, counts.saturating_add(1)))
        });
        self.overloaded = overloaded.collect();
    }

    /// The moves of one step of the sweep. `can_take` says whether the whole fleet can reach a backend.
    pub(super) fn step(
        &mut self,
        settings: &Rebalance,
        snapshot: &Snapshot,
        peers: &[&Report],
        can_take: impl Fn(&str) -> bool,
    ) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        if !self.overloaded.values().any(|&counts| counts >= PATIENCE) {
            self.credit = 0.0;
            return transfers;
        }
        let (mut gauges, _) = self.gauges(settings, snapshot, peers);
        let overloaded = self.overloaded.clone();
        let is_source = |gauge: &Gauge| {
            gauge.load > gauge.limit && overloaded.get(&gauge.name) >= Some(&PATIENCE)
        };
        let sum = |of: &dyn Fn(&Gauge) -> f64| {
            gauges
                .iter()
                .filter(|it| is_source(it))
                .map(of)
                .sum::<f64>()
        };
        let part = sum(&|it| it.own) / sum(&|it| it.load).max(1.0);
        // What the others have moved shows a second late, so the last of the excess goes slowly.
        let cautious = (0.03 * sum(&|it| it.load - it.limit)).max(0.3);
        let earned = part * (f64::from(settings.rate.get()) * STEP).min(cautious);
        self.credit = self.credit.min(1.0 - f64::EPSILON) + earned;

        while self.credit >= 1.0 {
            let fullness = |&index: &usize| (gauges[index].load / gauges[index].share * 1e6) as u64;
            let has_keys = |gauge: &Gauge| {
                self.backends
                    .get(&gauge.name)
                    .is_some_and(|it| !it.candidates.is_empty())
            };
            let sources =
                (0..gauges.len()).filter(|&at| is_source(&gauges[at]) && has_keys(&gauges[at]));
            let targets = (0..gauges.len()).filter(|&at| can_take(&gauges[at].name));
            let Some((from, to)) = sources
                .max_by_key(fullness)
                .zip(targets.min_by_key(fullness))
            else {
                break;
            };
            let (excess, room) = (
                gauges[from].load - gauges[from].limit,
                gauges[to].limit - gauges[to].load,
            );
            let source = self.backends.entry(gauges[from].name.clone()).or_default();
            let Some((digest, streams)) = source.take_best(excess, room) else {
                source.candidates.clear();
                continue;
            };
            let target = &mut self
                .backends
                .entry(gauges[to].name.clone())
                .or_default()
                .weight;
            (target.keys, target.streams) = (target.keys + 1, target.streams + streams);
            gauges[from].load -= f64::from(1 + streams);
            gauges[to].load += f64::from(1 + streams);
            self.credit -= 1.0;
            let (from, to) = (gauges[from].name.clone(), gauges[to].name.clone());
            transfers.push(Transfer { digest, from, to });
        }
        transfers
    }

    /// Also returns the part of the whole load that idle keys make up.
    fn gauges(
        &self,
        settings: &Rebalance,
        snapshot: &Snapshot,
        peers: &[&Report],
    ) -> (Vec<Gauge>, f64) {
        let (mut gauges, mut keys, mut streams) = (Vec::new(), 0.0, 0.0);
        for index in (0..snapshot.members.len()).filter(|&index| snapshot.is_usable(index)) {
            let name = snapshot.members[index].backend.name.clone();
            let own = self
                .backends
                .get(&name)
                .map(|it| it.weight)
                .unwrap_or_default();
            let before = keys + streams;
            for weight in peers
                .iter()
                .filter_map(|it| it.weights.get(&*name))
                .chain([&own])
            {
                keys += f64::from(weight.keys);
                streams += f64::from(weight.streams);
            }
            gauges.push(Gauge {
                name,
                load: keys + streams - before,
                own: f64::from(own.keys) + f64::from(own.streams),
                share: snapshot.share(index),
                limit: 0.0,
            });
        }
        for gauge in &mut gauges {
            gauge.share *= keys + streams;
            // Without the nudge, a product that should be whole could fall short of it.
            gauge.limit = gauge.share * settings.above + 1e-6;
        }
        (
            gauges,
            (keys - streams).max(0.0) / (keys + streams).max(1.0),
        )
    }
}

impl Holding {
    /// An idle key, or else the lightest that ends the excess, or else the heaviest. None that
    /// would put its new backend over the limit.
    fn take_best(&mut self, excess: f64, room: f64) -> Option<(Digest, u32)> {
        let candidates = self.candidates.iter().enumerate();
        let fitting = candidates.filter(|(_, (_, streams))| f64::from(1 + streams) <= room);
        let (best, _) = fitting.min_by_key(|&(_, &(_, streams))| match streams {
            0 => (0, 0),
            _ if f64::from(1 + streams) >= excess => (1, streams),
            _ => (2, u32::MAX - streams),
        })?;
        let (digest, streams) = self.candidates.swap_remove(best);
        self.weight.keys = self.weight.keys.saturating_sub(1);
        self.weight.streams = self.weight.streams.saturating_sub(streams);
        Some((digest, streams))
    }
}

pub(super) fn may_move(pin: &Pin, clock: UnixMillis) -> bool {
    match pin.origin {
        Origin::Picked => true,
        Origin::Learned => false,
        Origin::Rebalanced => clock > pin.epoch.time() + REST,
    }
}

fn is_from_any(epoch: Epoch, balancers: &[u64]) -> bool {
    balancers.iter().any(|&id| epoch.is_from(id))
}
