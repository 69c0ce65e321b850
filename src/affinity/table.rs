//! The pins in memory, shared by all workers.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::watch;

use super::Digest;
use super::arrival::{Arrival, Moved};
use super::map::PinMap;
use crate::balance::Backend;
use crate::config::Affinity;
use crate::net::Cutoff;

/// Tenths of a second since the table was made, from 1. That lasts for 13 years.
pub(super) type Tick = u32;

pub(super) fn ticks(duration: Duration) -> Tick {
    duration.as_millis().div_ceil(100) as Tick
}

pub(super) fn duration(ticks: Tick) -> Duration {
    Duration::from_millis(u64::from(ticks) * 100)
}

pub(super) struct Table {
    pub(super) shards: Box<[Arc<Mutex<Shard>>]>,
    count: Arc<AtomicU32>,
    born: Instant,
}

impl Table {
    /// Small shards keep each lock, each resize and each sweep short. With this many, a million
    /// pins fill their indexes to three quarters, where 256 would leave them half empty.
    const SHARDS: usize = 320;

    pub(super) fn new() -> Self {
        let (count, born) = (Arc::<AtomicU32>::default(), Instant::now());
        let shard = || Shard {
            pins: PinMap::default(),
            moved: AHashMap::new(),
            holds: Slab::new(),
            count: count.clone(),
            born,
        };
        Self {
            shards: (0..Self::SHARDS)
                .map(|_| Arc::new(Mutex::new(shard())))
                .collect(),
            count,
            born,
        }
    }

    pub(super) fn shard(&self, digest: Digest) -> &Arc<Mutex<Shard>> {
        &self.shards[(digest.0[1] % Self::SHARDS as u64) as usize]
    }

    pub(super) fn tick(&self, now: Instant) -> Tick {
        tick_since(self.born, now)
    }

    pub(super) fn is_full(&self, affinity: &Affinity) -> bool {
        self.count.load(Relaxed) >= affinity.max_keys.get()
    }
}

pub(super) struct Shard {
    pins: PinMap,
    moved: AHashMap<Digest, Moved>,
    holds: Slab<Holder>,
    count: Arc<AtomicU32>,
    born: Instant,
}

/// The shard's side of a [`Hold`].
struct Holder {
    digest: Digest,
    cutoff: Arc<Cutoff>,
    /// Set when the key moves. Dropping the last of them lets the key's new requests go.
    departing: Option<watch::Sender<()>>,
}

impl Shard {
    pub(super) fn get_mut(&mut self, digest: Digest) -> Option<&mut Pin> {
        let position = self.pins.position(digest)?;
        Some(self.pins.at(position))
    }

    /// The key's pin, unless it has expired.
    pub(super) fn live(&mut self, digest: Digest, now: Tick) -> Option<&mut Pin> {
        let position = self.pins.position(digest)?;
        if !self.pins.at(position).has_expired(now) {
            return Some(self.pins.at(position));
        }
        self.pins.remove(position);
        self.count.fetch_sub(1, Relaxed);
        self.moved.remove(&digest);
        None
    }

    /// The key must have no pin yet.
    pub(super) fn insert(&mut self, pin: Pin) {
        self.count.fetch_add(1, Relaxed);
        self.pins.insert(pin);
    }

    /// Moves a pin, and ends what the key has open on its old backend.
    pub(super) fn reassign(&mut self, digest: Digest, owner: Arc<Backend>, arrival: Arrival) {
        if let Some(pin) = self.get_mut(digest) {
            pin.bind(owner);
            pin.renewed_at = 0;
        }
        self.cut(digest);
        let (departing, open) = watch::channel(());
        for (_, holder) in &mut self.holds {
            if holder.digest == digest {
                holder.departing = Some(departing.clone());
            }
        }
        self.moved.insert(digest, Moved::new(arrival, Some(open)));
    }

    /// Lets the key's pin go as soon as nothing of the key's is open.
    pub(super) fn end(&mut self, digest: Digest, now: Tick) {
        if let Some(pin) = self.get_mut(digest) {
            (pin.term, pin.idle_until) = (Term::Ended, 0);
        }
        self.live(digest, now);
    }

    /// Takes over what the store knows of a move that this balancer has not seen.
    pub(super) fn note_arrival(&mut self, digest: Digest, arrival: Arrival) {
        if arrival != Arrival::default() {
            self.moved.insert(digest, Moved::new(arrival, None));
        }
    }

    pub(super) fn cut(&self, digest: Digest) {
        self.holds
            .iter()
            .filter(|(_, holder)| holder.digest == digest)
            .for_each(|(_, holder)| holder.cutoff.fire());
    }

    /// What still matters of the key's last move.
    pub(super) fn moved(&mut self, digest: Digest) -> Option<&Moved> {
        if self.moved.is_empty() {
            return None;
        }
        let moved = self.moved.get_mut(&digest)?;
        moved.refresh().then_some(moved)
    }

    /// Drops what has expired, and shows `visit` the rest.
    pub(super) fn sweep(&mut self, now: Tick, mut visit: impl FnMut(&mut Pin)) {
        let before = self.pins.len();
        self.pins.retain(|pin| {
            if pin.has_expired(now) {
                self.moved.remove(&pin.digest);
                return false;
            }
            visit(pin);
            true
        });
        self.count
            .fetch_sub((before - self.pins.len()) as u32, Relaxed);
        self.moved.retain(|_, moved| moved.refresh());
        if self.moved.len() < self.moved.capacity() / 4 {
            self.moved.shrink_to_fit();
        }
    }
}

/// Forty bytes.
pub(super) struct Pin {
    pub(super) digest: Digest,
    pub(super) owner: Arc<Backend>,
    pub(super) idle_until: Tick,
    /// When the store last heard of it; 0 for never.
    pub(super) renewed_at: Tick,
    pub(super) open: u32,
    /// Whether a request has used it since the last renewal.
    pub(super) is_used: bool,
    pub(super) term: Term,
    /// Whether its backend made the key, and so holds state that no other can have.
    pub(super) is_learned: bool,
    is_released: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Term {
    Full,
    /// Its key was issued in a cookie that has not come back yet.
    Probation,
    /// Lives only while it is open, since the table had no room for it.
    Transient,
    /// Lives only while it is open, and is gone from the store.
    Ended,
}

impl Pin {
    pub(super) fn new(digest: Digest, owner: Arc<Backend>, idle_until: Tick) -> Self {
        owner.pins.fetch_add(1, Relaxed);
        Self {
            digest,
            owner,
            idle_until,
            renewed_at: 0,
            open: 0,
            is_used: false,
            term: Term::Full,
            is_learned: false,
            is_released: false,
        }
    }

    /// Whether it has left a draining backend. With only a digest to go by, its new backend cannot
    /// be worked out until the key's next request.
    pub(super) fn is_released(&self) -> bool {
        self.is_released
    }

    pub(super) fn release(&mut self) {
        if !std::mem::replace(&mut self.is_released, true) {
            self.owner.pins.fetch_sub(1, Relaxed);
        }
    }

    pub(super) fn bind(&mut self, owner: Arc<Backend>) {
        self.release();
        owner.pins.fetch_add(1, Relaxed);
        (self.owner, self.is_released) = (owner, false);
    }

    fn has_expired(&self, now: Tick) -> bool {
        self.open == 0 && self.idle_until < now
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.release();
    }
}

/// Keeps a pin alive while a request or a stream is open.
pub(crate) struct Hold {
    shard: Arc<Mutex<Shard>>,
    slot: usize,
    idle: Tick,
}

impl Hold {
    /// The caller has counted the request in the pin's `open`. `locked` is `shard`'s guard.
    pub(super) fn new(
        shard: &Arc<Mutex<Shard>>,
        locked: &mut Shard,
        digest: Digest,
        idle: Tick,
    ) -> (Self, Arc<Cutoff>) {
        let cutoff = Arc::<Cutoff>::default();
        (
            Self {
                shard: shard.clone(),
                slot: locked.holds.insert(Holder {
                    digest,
                    cutoff: cutoff.clone(),
                    departing: None,
                }),
                idle,
            },
            cutoff,
        )
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let now = Instant::now();
        let mut shard = self.shard.lock();
        let now = tick_since(shard.born, now);
        let digest = shard.holds.remove(self.slot).digest;
        let Some(pin) = shard.get_mut(digest) else {
            return;
        };
        pin.open -= 1;
        pin.is_used = true;
        if matches!(pin.term, Term::Transient | Term::Ended) {
            pin.idle_until = 0;
            shard.live(digest, now);
        } else {
            pin.idle_until = pin.idle_until.max(now + self.idle);
        }
    }
}

fn tick_since(born: Instant, now: Instant) -> Tick {
    let elapsed = now.saturating_duration_since(born);
    elapsed.as_secs() as Tick * 10 + elapsed.subsec_millis() / 100 + 1
}
