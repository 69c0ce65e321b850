//! Upkeep of the table: expiry, the paced end of a drain, and renewal in the store.
//!
//! A round takes a second, in ten steps, so that a large table costs no pause.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{MissedTickBehavior, interval};

use super::store::{Store, Write};
use super::table::{self, Pin, Shard, Term, Tick};
use super::{Pins, is_overdue};
use crate::balance::Snapshot;
use crate::config::Affinity;

const STEPS: usize = 10;

pub(super) async fn run(pins: Weak<Pins>) {
    let mut clock = interval(Duration::from_millis(100));
    clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut paces = Paces::default();
    let (mut last_ring, mut is_relisted) = (Weak::new(), false);
    for count in 0.. {
        let (round, step) = (count / STEPS, count % STEPS);
        clock.tick().await;
        let Some(pins) = pins.upgrade() else {
            return;
        };
        let snapshot = pins.snapshot.load_full();
        let Some(affinity) = snapshot.config.affinity() else {
            continue;
        };
        if step == 0 {
            pins.guests.forget_old();
            paces.renew(&snapshot);
            let ring = Arc::downgrade(&snapshot.ring);
            is_relisted = !ring.ptr_eq(&last_ring);
            last_ring = ring;
        }
        let store = pins.store.load_full().filter(|store| store.is_up());
        let now = pins.table.tick(Instant::now());
        let mut sweep = Sweep {
            pins: &pins,
            snapshot: &snapshot,
            is_relisted,
            affinity,
            store: store.as_deref(),
            now,
            idle_copies: 2000,
            writes: Vec::new(),
        };
        let stride = sweep.stride();
        let shards = pins.table.shards.iter().skip(step).step_by(STEPS);
        for shard in shards.skip(round % stride).step_by(stride) {
            sweep.shard(shard, &mut paces);
        }
        if let Some(store) = &store {
            sweep.renew(store).await;
        }
    }
}

struct Sweep<'a> {
    pins: &'a Pins,
    snapshot: &'a Snapshot,
    /// Whether the members may have changed since the last round.
    is_relisted: bool,
    affinity: &'a Affinity,
    store: Option<&'a Store>,
    now: Tick,
    /// How many idle pins this step may still write back. Pins in use never wait their turn.
    idle_copies: u32,
    /// Each with the cached owner.
    writes: Vec<(Write, Arc<str>)>,
}

impl Sweep<'_> {
    /// In how many rounds every shard must have a turn. Reading a large table is what costs, and
    /// where nothing waits for it, an expired pin only takes up room: no request can find it.
    fn stride(&self) -> usize {
        let is_awaited = self.store.is_some()
            || self.is_relisted
            || self.pins.table.is_full(self.affinity)
            || self
                .snapshot
                .members
                .iter()
                .any(|member| member.draining_since.is_some());
        match is_awaited {
            true => 1,
            false => (self.affinity.idle.as_secs() / 60).clamp(1, 8) as usize,
        }
    }

    fn shard(&mut self, shard: &Mutex<Shard>, paces: &mut Paces) {
        let mut shard = shard.lock();
        let (mut released, first_write) = (Vec::new(), self.writes.len());
        shard.sweep(self.now, |pin| {
            if pin.is_released() {
                return;
            }
            // A guest that has become a member, or a member that is back, must count its pins.
            if self.is_relisted
                && let Some(member) = self.snapshot.member(&pin.owner.name)
                && !Arc::ptr_eq(&member.backend, &pin.owner)
            {
                pin.bind(member.backend.clone());
            }
            if paces.allows(&pin.owner.name) {
                pin.release();
                released.push(pin.digest);
            } else if self.is_due(pin) {
                self.writes
                    .push((self.renewal(pin), pin.owner.name.clone()));
                pin.is_used = false;
            }
        });
        released.into_iter().for_each(|digest| shard.cut(digest));
        for (write, _) in &mut self.writes[first_write..] {
            if let Some((record, moved)) = write.record.as_mut().zip(shard.moved(write.digest)) {
                record.arrival = moved.arrival.clone();
            }
        }
    }

    fn is_due(&mut self, pin: &Pin) -> bool {
        let Some(store) = self.store.filter(|_| pin.term != Term::Ended) else {
            return false;
        };
        let is_doubted = pin.renewed_at <= store.doubted_until.load(Relaxed);
        if pin.open > 0 || pin.is_used {
            let lease = table::ticks((*self.affinity.idle / 4).min(Duration::from_secs(30)));
            return is_doubted || self.now >= pin.renewed_at + lease;
        }
        let is_copied = is_doubted && self.idle_copies > 0;
        self.idle_copies -= u32::from(is_copied);
        is_copied
    }

    fn renewal(&self, pin: &Pin) -> Write {
        let life = match pin.open {
            0 => table::duration(pin.idle_until - self.now + 1),
            _ => *self.affinity.idle,
        };
        self.pins.renewal(pin, life, self.snapshot)
    }

    async fn renew(self, store: &Store) {
        // Small enough that a batch leaves the connection free for requests' own calls.
        const BATCH: usize = 128;
        let mut writes = self.writes.into_iter().peekable();
        while writes.peek().is_some() && store.is_up() {
            let batch = writes
                .by_ref()
                .take(BATCH)
                .map(|(write, cached)| self.pins.reconcile(store, self.snapshot, write, cached));
            join_all(batch).await;
        }
    }
}

/// For each backend past its `drain_timeout`: how many pins leave it in a round, and how many
/// still may in this one.
#[derive(Default)]
struct Paces(AHashMap<Arc<str>, (u32, u32)>);

impl Paces {
    /// Any number of pins is gone within a minute, and a few go sooner.
    fn renew(&mut self, snapshot: &Snapshot) {
        let now = Instant::now();
        let overdue = snapshot
            .members
            .iter()
            .filter(|member| is_overdue(member, snapshot, now));
        let paces = overdue.map(|member| {
            let first = || member.backend.pins.load(Relaxed).div_ceil(60).max(20);
            let pace = self
                .0
                .get(&member.backend.name)
                .map_or_else(first, |&(pace, _)| pace);
            (member.backend.name.clone(), (pace, pace))
        });
        self.0 = paces.collect();
    }

    fn allows(&mut self, backend: &str) -> bool {
        !self.0.is_empty()
            && self
                .0
                .get_mut(backend)
                .is_some_and(|(_, left)| left.checked_sub(1).map(|fewer| *left = fewer).is_some())
    }
}
