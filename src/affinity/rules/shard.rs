//! A part of the pins, with what their keys have open and what is left of their last moves.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use slab::Slab;

use super::digest::Digest;
use super::map::PinMap;
use super::pin::Standing;
use super::record::Handoff;
use super::time::{Now, Tick, tick_since};

/// `S` is the driver's handle on a request or a stream.
pub(crate) struct Shard<S> {
    pub(super) pins: PinMap,
    pub(super) streams: Slab<Stream<S>>,
    pub(super) moves: BTreeMap<Digest, Move>,
    born: Instant,
    cuts: Vec<usize>,
    /// How often the store has been said to have changed, and for which keys lately. A reply that
    /// was under way at the time may be out of date.
    changes: u64,
    changed: VecDeque<Digest>,
    /// Which of those changes was the last loss of all its data.
    pub(super) lost_at: u64,
}

pub(super) struct Stream<S> {
    pub(super) digest: Digest,
    pub(super) handle: S,
    pub(super) opened: Tick,
    /// How long its pin lives once it has closed.
    pub(super) idle: Tick,
    /// Whether its key has moved since it was opened.
    pub(super) is_left_behind: bool,
}

/// A move breaks before it makes: the key's requests wait for `left_behind` and for `notice`.
pub(super) struct Move {
    pub(super) handoff: Option<Handoff>,
    pub(super) notice: Option<Notice>,
    /// How many streams are still open on the old backend.
    pub(super) left_behind: u32,
    /// How many were, and may be expected back.
    pub(super) cut: u32,
    pub(super) at: Instant,
}

/// The time that other balancers get to hear of a planned move.
#[derive(Clone, Copy)]
pub(super) enum Notice {
    /// It starts once the announcement with this number is in the log.
    Unlogged(u64),
    Until(Instant),
}

impl<S> Shard<S> {
    pub(crate) fn new(seed: u64, now: Now) -> Self {
        Self {
            pins: PinMap::new(seed),
            streams: Slab::new(),
            moves: BTreeMap::new(),
            born: now.at,
            cuts: Vec::new(),
            changes: 0,
            changed: VecDeque::new(),
            lost_at: 0,
        }
    }

    /// The streams that the driver must end, since their keys have left their backend.
    pub(crate) fn take_cuts(&mut self) -> impl Iterator<Item = &S> {
        let streams = &self.streams;
        (self.cuts.drain(..)).filter_map(|slot| Some(&streams.get(slot)?.handle))
    }

    pub(crate) fn doubt_all(&mut self, standing: Standing) {
        self.changes += 1;
        self.changed.clear();
        if standing == Standing::Lost {
            self.lost_at = self.changes;
        }
        self.pins.iter_mut().for_each(|pin| pin.doubt(standing));
    }

    pub(super) fn tick(&self, now: Instant) -> Tick {
        tick_since(self.born, now)
    }

    /// Ends the key's streams, and returns how many there are.
    pub(super) fn cut(&mut self, digest: Digest, has_moved: bool) -> u32 {
        let open = self.pins.get_mut(digest).map_or(0, |pin| pin.open);
        let streams = self.streams.iter_mut();
        for (slot, stream) in (streams.filter(|(_, it)| it.digest == digest)).take(open as usize) {
            stream.is_left_behind |= has_moved;
            self.cuts.push(slot);
        }
        open
    }

    pub(super) fn changes(&self) -> u64 {
        self.changes
    }

    pub(super) fn note_change(&mut self, digest: Digest) {
        const KEPT: usize = 64;
        self.changes += 1;
        self.changed.truncate(KEPT - 1);
        self.changed.push_front(digest);
    }

    pub(super) fn may_have_changed(&self, digest: Digest, since: u64) -> bool {
        let count = (self.changes - since) as usize;
        count > self.changed.len() || self.changed.iter().take(count).any(|it| *it == digest)
    }
}
