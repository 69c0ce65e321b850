//! Which keys to move off a backend that holds too much, and when.
//!
//! A backend's load is its lasting streams over the whole fleet, plus a little for each idle key.
//! Each balancer moves its own part of the excess at its own part of the rate, so none has to lead.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::digest::Digest;
use super::fleet::{Report, Weight};
use super::pin::{Pin, Term};
use super::record::Origin;
use super::shard::Shard;
use super::time::{Now, UnixMillis, ticks};
use crate::balance::Snapshot;
use crate::config::Rebalance;

/// A request that is open for longer counts as a stream.
const LASTING: Duration = Duration::from_secs(1);
/// What an idle key weighs beside a stream, if every balancer has it cached. It is small, since a
/// key that is idle here may be open elsewhere, and so count twice.
const IDLE: f64 = 0.1;
/// How long the streams that a move has cut still count, while their clients reconnect.
pub(super) const RECONNECT: Duration = Duration::from_secs(4);
/// A key that has been rebalanced stays put for this long.
const REST: UnixMillis = 600_000;
/// How many counts in a row, a second apart, must find a backend over its limit.
const PATIENCE: u8 = 3;
const STEPS_A_SECOND: f64 = 10.0;
/// In how many steps a move shows in the other balancers' reports.
const LAG: u8 = 12;

#[derive(Default)]
pub(super) struct Rebalancer {
    backends: BTreeMap<Arc<str>, Holding>,
    /// For how many counts each has been over its limit.
    overloaded: BTreeMap<Arc<str>, u8>,
    /// Recent moves, each with a guess at its load on other balancers and its steps left to show.
    unreported: Vec<(Transfer, f64, u8)>,
    /// How many keys may move now, and how much load.
    credit: f64,
    allowance: f64,
}

/// What this balancer has on one backend.
#[derive(Default)]
struct Holding {
    weight: Weight,
    /// Keys that could move: idle ones, and others with their streams.
    idle: Vec<Digest>,
    busy: Vec<(Digest, u32)>,
}

/// One count of the keys and streams on each backend, shard by shard.
pub(crate) struct Census {
    backends: BTreeMap<Arc<str>, Holding>,
    /// The other live balancers.
    peers: Vec<u64>,
    clock: UnixMillis,
    /// How many keys of each kind a backend could need before the next count.
    wanted: usize,
    now: Now,
}

/// An action: move this key, if it is still where it was counted.
#[derive(Clone)]
pub(crate) struct Transfer {
    pub(crate) digest: Digest,
    pub(super) from: Arc<str>,
    pub(super) to: Arc<str>,
}

/// How a usable backend stands.
struct Gauge {
    name: Arc<str>,
    own: Weight,
    fleet: Weight,
    load: f64,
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
            let holding = match self.backends.get_mut(&pin.owner.name) {
                Some(holding) => holding,
                None => self.backends.entry(pin.owner.name.clone()).or_default(),
            };
            holding.weight.idle += u32::from(streams == 0);
            holding.weight.streams += streams;
            // The balancer that placed a key is the likeliest to have its streams.
            let is_idle = || pin.open == 0 && !self.peers.iter().any(|&id| pin.epoch.is_from(id));
            match streams {
                _ if !may_move(pin, self.clock) => {}
                0 if holding.idle.len() < self.wanted && is_idle() => holding.idle.push(pin.digest),
                1.. if holding.busy.len() < self.wanted => holding.busy.push((pin.digest, streams)),
                _ => {}
            }
        }
    }
}

impl Rebalancer {
    pub(super) fn report(&self) -> BTreeMap<String, Weight> {
        let backends = self.backends.iter();
        (backends.map(|(name, holding)| (name.to_string(), holding.weight()))).collect()
    }

    pub(super) fn counted(
        &mut self,
        census: Census,
        settings: &Rebalance,
        snapshot: &Snapshot,
        peers: &[&Report],
    ) {
        self.backends = census.backends;
        let gauges = self.gauges(settings, snapshot, peers);
        let idle_part = idle_part(&gauges);
        let overloaded = gauges.into_iter().filter_map(|gauge| {
            let counts = self.overloaded.get(&gauge.name).copied().unwrap_or(0);
            // Idle keys come and go, so an excess of them that chance explains starts nothing.
            let chance = gauge.share + 3.0 * (IDLE * gauge.share * idle_part).sqrt();
            let is_over = gauge.load > gauge.limit && (counts >= PATIENCE || gauge.load > chance);
            is_over.then(|| (gauge.name, counts.saturating_add(1)))
        });
        self.overloaded = overloaded.collect();
    }

    /// The moves of one step of the sweep. `can_take` says whether the whole fleet can use a backend.
    pub(super) fn step(
        &mut self,
        settings: &Rebalance,
        snapshot: &Snapshot,
        peers: &[&Report],
        can_take: impl Fn(&str) -> bool,
    ) -> Vec<Transfer> {
        (self.unreported)
            .retain_mut(|(.., left)| left.checked_sub(1).map(|it| *left = it).is_some());
        let mut transfers = Vec::new();
        if !self.overloaded.values().any(|&counts| counts >= PATIENCE) {
            return transfers;
        }
        let mut gauges = self.gauges(settings, snapshot, peers);
        self.earn(settings, &gauges);
        let idle_here = IDLE / (peers.len() + 1) as f64;
        while self.credit >= 1.0 && self.allowance > 0.0 {
            let fullness = |&index: &usize| (gauges[index].load / gauges[index].share * 1e6) as u64;
            let sources = (0..gauges.len())
                .filter(|&at| self.is_source(&gauges[at]) && gauges[at].has_keys_here());
            let targets = (0..gauges.len()).filter(|&at| can_take(&gauges[at].name));
            let Some((from, to)) = sources
                .max_by_key(fullness)
                .zip(targets.min_by_key(fullness))
            else {
                break;
            };
            let (source, room) = (&gauges[from], gauges[to].limit - gauges[to].load);
            let holding = self.backends.entry(source.name.clone()).or_default();
            let taken = holding.take(source.load - source.limit, room);
            let streams_elsewhere = f64::from(source.fleet.streams - source.own.streams);
            let (here, elsewhere) = match taken {
                Some((_, 0)) => (
                    idle_here,
                    IDLE - idle_here + (streams_elsewhere / f64::from(source.own.idle)).min(1.0),
                ),
                Some((_, streams)) => (f64::from(streams), 0.0),
                None => (0.0, 0.0),
            };
            gauges[from].set_own(holding.weight());
            let Some((digest, streams)) = taken else {
                continue;
            };
            let target = &mut self
                .backends
                .entry(gauges[to].name.clone())
                .or_default()
                .weight;
            (target.idle, target.streams) = (
                target.idle + u32::from(streams == 0),
                target.streams + streams,
            );
            gauges[from].load -= here + elsewhere;
            gauges[to].load += here + elsewhere;
            (self.credit, self.allowance) = (self.credit - 1.0, self.allowance - here - elsewhere);
            let (from, to) = (gauges[from].name.clone(), gauges[to].name.clone());
            let transfer = Transfer { digest, from, to };
            self.unreported.push((transfer.clone(), elsewhere, LAG));
            transfers.push(transfer);
        }
        transfers
    }

    /// Adds this balancer's part of one step.
    fn earn(&mut self, settings: &Rebalance, gauges: &[Gauge]) {
        let (mut own, mut all, mut excess) = (0.0, 0.0, 0.0);
        for gauge in gauges.iter().filter(|gauge| self.is_source(gauge)) {
            let keys = |it: Weight| {
                if gauge.fleet.movable_idle > 0 {
                    it.movable_idle
                } else {
                    it.movable_busy
                }
            };
            own += f64::from(keys(gauge.own));
            all += f64::from(keys(gauge.fleet));
            excess += gauge.load - gauge.limit;
        }
        let part = own / f64::max(all, 1.0);
        self.credit = self.credit.min(1.0 - f64::EPSILON)
            + part * f64::from(settings.rate.get()) / STEPS_A_SECOND;
        // What the others have moved shows a second late, so the last of the excess goes slowly.
        let typical_key = 1.0 - (1.0 - IDLE) * idle_part(gauges);
        self.allowance =
            self.allowance.min(0.0) + part * f64::max(0.03 * excess, 0.3 * typical_key);
    }

    fn is_source(&self, gauge: &Gauge) -> bool {
        gauge.load > gauge.limit && self.overloaded.get(&gauge.name) >= Some(&PATIENCE)
    }

    fn gauges(&self, settings: &Rebalance, snapshot: &Snapshot, peers: &[&Report]) -> Vec<Gauge> {
        let mut unreported = BTreeMap::<&str, f64>::new();
        for (transfer, load, _) in &self.unreported {
            *unreported.entry(&transfer.from).or_default() -= load;
            *unreported.entry(&transfer.to).or_default() += load;
        }
        let usable = (0..snapshot.members.len()).filter(|&index| snapshot.is_usable(index));
        let gauge = |index: usize| {
            let name = snapshot.members[index].backend.name.clone();
            let own = self
                .backends
                .get(&name)
                .map(Holding::weight)
                .unwrap_or_default();
            let fleet =
                (peers.iter().filter_map(|it| it.weights.get(&*name))).fold(own, Weight::plus);
            let idle = f64::from(fleet.idle) * IDLE / (peers.len() + 1) as f64;
            Gauge {
                load: f64::from(fleet.streams) + idle + unreported.get(&*name).unwrap_or(&0.0),
                share: snapshot.share(index),
                limit: 0.0,
                name,
                own,
                fleet,
            }
        };
        let mut gauges: Vec<_> = usable.map(gauge).collect();
        let total: f64 = gauges.iter().map(|gauge| gauge.load).sum();
        for gauge in &mut gauges {
            gauge.share *= total;
            // Without the nudge, a product that should be whole could fall short of it.
            gauge.limit = gauge.share * settings.above + 1e-6;
        }
        gauges
    }
}

impl Gauge {
    /// No balancer cuts a stream while another has idle keys to give.
    fn has_keys_here(&self) -> bool {
        self.own.movable_idle > 0 || (self.fleet.movable_idle == 0 && self.own.movable_busy > 0)
    }

    fn set_own(&mut self, own: Weight) {
        self.fleet.streams -= self.own.streams - own.streams;
        self.own = own;
    }
}

impl Holding {
    fn weight(&self) -> Weight {
        Weight {
            movable_idle: self.idle.len() as u32,
            movable_busy: self.busy.len() as u32,
            ..self.weight
        }
    }

    /// An idle key, or else the lightest that ends the excess, or else the heaviest. If each would
    /// put its new backend over the limit, none is offered again until the next count.
    fn take(&mut self, excess: f64, room: f64) -> Option<(Digest, u32)> {
        if let Some(digest) = self.idle.pop_if(|_| room >= IDLE) {
            self.weight.idle -= 1;
            return Some((digest, 0));
        }
        let fitting = self
            .busy
            .iter()
            .enumerate()
            .filter(|(_, it)| f64::from(it.1) <= room);
        let best = fitting.min_by_key(|&(_, &(_, streams))| match f64::from(streams) >= excess {
            true => (0, streams),
            false => (1, u32::MAX - streams),
        });
        let Some((best, _)) = best else {
            (self.idle, self.busy) = Default::default();
            return None;
        };
        let (digest, streams) = self.busy.swap_remove(best);
        self.weight.streams -= streams;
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

/// How much of the whole load idle keys make up.
fn idle_part(gauges: &[Gauge]) -> f64 {
    let streams: f64 = gauges.iter().map(|it| f64::from(it.fleet.streams)).sum();
    let load: f64 = gauges.iter().map(|gauge| gauge.load).sum();
    (1.0 - streams / load.max(IDLE)).max(0.0)
}
