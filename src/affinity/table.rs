//! The rules' state in memory, behind the locks that let workers share it. It is told the time.
//!
//! A shard is always locked before the node, and a request that only follows a pin locks no more.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::rules::{
    Delay, Digest, Exchanged, Fault, Life, Node, Now, Outcome, Progress, Query, Request, Routed,
    SHARDS, Shard, Stored,
};
use crate::balance::Snapshot;
use crate::config::Affinity;

/// A driver's handle on a request or a stream.
pub(super) trait Cut {
    /// Ends it, since its key has left its backend.
    fn cut(&self);
}

pub(super) struct Table<S> {
    pub(super) snapshot: Arc<ArcSwap<Snapshot>>,
    shards: Box<[Arc<Locked<S>>]>,
    node: Arc<Mutex<Node>>,
    born: Instant,
    /// Copies of what the node says, for those that do not lock it. Microseconds since `born`.
    trusted_until: AtomicU64,
    has_news: AtomicBool,
}

struct Locked<S> {
    shard: Mutex<Shard<S>>,
    node: Arc<Mutex<Node>>,
}

/// An open stream's place in the table.
pub(super) struct Slot<S> {
    locked: Arc<Locked<S>>,
    stream: usize,
}

const NO_STORE: u64 = u64::MAX;

impl<S: Cut> Table<S> {
    pub(super) fn new(
        snapshot: Arc<ArcSwap<Snapshot>>,
        random: &mut fastrand::Rng,
        now: Now,
    ) -> Self {
        let node = Arc::new(Mutex::new(Node::new(random.u64(..) >> 1, now)));
        let shards = (0..SHARDS).map(|_| {
            let (shard, node) = (Mutex::new(Shard::new(random.u64(..), now)), node.clone());
            Arc::new(Locked { shard, node })
        });
        Self {
            snapshot,
            shards: shards.collect(),
            node,
            born: now.at,
            trusted_until: AtomicU64::new(NO_STORE),
            has_news: AtomicBool::new(false),
        }
    }

    /// The quick way, for a key whose pin needs no thought.
    pub(super) fn follow<'s>(
        &self,
        snapshot: &'s Snapshot,
        request: &Request<'_>,
        handle: impl FnOnce() -> S,
    ) -> Option<Routed<'s>> {
        let micros = Some(self.trusted_until.load(Acquire)).filter(|&micros| micros != NO_STORE);
        let trusted_until = micros.map(|micros| self.born + Duration::from_micros(micros));
        let mut shard = self.shards[request.digest.shard(SHARDS)].shard.lock();
        shard.follow(snapshot, request, trusted_until, handle)
    }

    /// Runs under the lock of the key's shard, so concurrent first requests agree.
    pub(super) fn route<'s>(
        &self,
        snapshot: &'s Snapshot,
        request: &Request<'_>,
        progress: &mut Progress,
        handle: impl FnOnce() -> S,
        now: Now,
    ) -> Result<Routed<'s>, Delay> {
        let index = request.digest.shard(SHARDS);
        let route = |life: &mut Life<'_, 's, S>| life.route(request, progress, handle);
        self.visit(index, snapshot, request.affinity, now, route)
    }

    pub(super) fn slot(&self, digest: Digest, stream: usize) -> Slot<S> {
        let locked = self.shards[digest.shard(SHARDS)].clone();
        Slot { locked, stream }
    }

    pub(super) fn is_cached(&self, digest: Digest, now: Instant) -> bool {
        let mut shard = self.shards[digest.shard(SHARDS)].shard.lock();
        shard.has_pin(digest, now)
    }

    /// Returns what has come of the query, and one that must follow it.
    pub(super) fn answer(
        &self,
        query: &Query,
        reply: Result<Stored, Fault>,
        now: Now,
    ) -> (Outcome, Option<Query>) {
        let answered = self.life(query.write.digest, now, |life| life.answer(query, reply));
        answered.unwrap_or((Outcome::Failed, None))
    }

    /// Takes the reply to an exchange, and returns the checks that it calls for.
    pub(super) fn exchanged(&self, reply: Result<Exchanged, Fault>, now: Now) -> Vec<Query> {
        let Some(news) = self.node(|node| node.exchanged(reply, now)) else {
            return Vec::new();
        };
        if let Some(standing) = news.doubt {
            (self.shards.iter()).for_each(|locked| locked.shard.lock().doubt_all(standing));
        }
        let changed = news.changed.iter();
        let checks =
            changed.filter_map(|&digest| self.life(digest, now, |life| life.changed(digest))?);
        let checks = checks.collect();
        self.node(|node| node.caught_up(&news));
        checks
    }

    /// One step of upkeep. The next may begin a tenth of a second later, once these are answered.
    pub(super) fn sweep(&self, now: Now) -> Vec<Query> {
        let (snapshot, mut queries) = (self.snapshot.load_full(), Vec::new());
        let Some(affinity) = snapshot.config.affinity() else {
            return queries;
        };
        let (turn, mut census) = self.node(|node| node.begin_sweep(&snapshot, affinity, now));
        for index in self.node(|node| node.unrestored()) {
            self.visit(index, &snapshot, affinity, now, |life| {
                life.restore(index, &mut queries)
            });
        }
        for index in turn {
            self.visit(index, &snapshot, affinity, now, |life| {
                life.sweep(&mut queries)
            });
        }
        if let Some(census) = &mut census {
            (self.shards.iter()).for_each(|locked| census.count(&mut locked.shard.lock()));
        }
        for transfer in self.node(|node| node.rebalance(census, &snapshot, now)) {
            queries.extend(
                self.life(transfer.digest, now, |life| life.transfer(&transfer))
                    .flatten(),
            );
        }
        queries
    }

    /// Whether the next exchange should start at once.
    pub(super) fn has_news(&self) -> bool {
        self.has_news.load(Relaxed)
    }

    /// `None` if a reload has just turned affinity off.
    pub(super) fn life<R>(
        &self,
        digest: Digest,
        now: Now,
        event: impl FnOnce(&mut Life<'_, '_, S>) -> R,
    ) -> Option<R> {
        let snapshot = self.snapshot.load();
        let affinity = snapshot.config.affinity()?;
        Some(self.visit(digest.shard(SHARDS), &snapshot, affinity, now, event))
    }

    pub(super) fn node<R>(&self, event: impl FnOnce(&mut Node) -> R) -> R {
        let mut node = self.node.lock();
        let result = event(&mut node);
        let micros = node.fleet.as_ref().map_or(NO_STORE, |fleet| {
            let until = fleet.trusted_until().saturating_duration_since(self.born);
            until.as_micros() as u64
        });
        if self.trusted_until.load(Relaxed) != micros {
            self.trusted_until.store(micros, Release);
        }
        let has_news = node.fleet.as_ref().is_some_and(|fleet| fleet.has_news());
        if self.has_news() != has_news {
            self.has_news.store(has_news, Relaxed);
        }
        result
    }

    fn visit<'s, R>(
        &self,
        index: usize,
        snapshot: &'s Snapshot,
        affinity: &Affinity,
        now: Now,
        event: impl FnOnce(&mut Life<'_, 's, S>) -> R,
    ) -> R {
        let mut shard = self.shards[index].shard.lock();
        let result = self.node(|node| {
            event(&mut Life {
                shard: &mut shard,
                node,
                snapshot,
                is_latest: std::ptr::eq(snapshot, &**self.snapshot.load()),
                affinity,
                now,
            })
        });
        shard.take_cuts().for_each(S::cut);
        result
    }
}

impl<S> Slot<S> {
    /// To be called once.
    pub(super) fn close(&self, now: Instant) {
        let mut shard = self.locked.shard.lock();
        if let Some(digest) = shard.close(self.stream, now) {
            shard.expire(digest, &mut self.locked.node.lock(), now);
        }
    }
}
