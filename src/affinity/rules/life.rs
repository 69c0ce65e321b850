//! A pin's whole life, in order: it is claimed or learned, followed, checked against the store,
//! renewed, moved, and in the end released or left to expire.
//!
//! With a store the table is a cache. Whatever needs the store comes out as a [`Query`], and its
//! reply goes back in through [`Life::answer`].

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::digest::Digest;
use super::epoch::Epoch;
use super::fleet::{Fleet, NOTICE, Ruling};
use super::node::Node;
use super::pin::{Pin, Standing, Term};
use super::protocol::{Fault, MARGIN, Stored, Write};
use super::rebalance::{self, RECONNECT, Transfer};
use super::record::{Handoff, Origin, Record};
use super::shard::{Move, Notice, Shard, Stream};
use super::time::{Now, Tick, duration, millis, ticks};
use crate::balance::{
    Ask, Backend, Choice, Load, Reason, Refusal, Snapshot, previous_backend_header,
};
use crate::config::{Affinity, OnFailure, OnStoreFailure, State};
use crate::endpoint::Endpoint;
use crate::health::STRIKES;

/// A key that has just been issued may never come back, as from a client that keeps no cookies.
const PROBATION: Duration = Duration::from_secs(20);
/// A little more than a request that has been cut off is given to finish.
const LONGEST_DEPARTURE: Duration = Duration::from_millis(2500);
/// How often a waiting request looks again.
const POLL: Duration = Duration::from_millis(10);
/// By then every balancer that uses a moved key has renewed its pin, and so knows of the move.
const OLD_NEWS: Duration = Duration::from_secs(60);

/// A shard and its node, at one moment.
pub(crate) struct Life<'a, 's, S> {
    pub(crate) shard: &'a mut Shard<S>,
    pub(crate) node: &'a mut Node,
    pub(crate) snapshot: &'s Snapshot,
    /// Whether no later snapshot has been published. Only the latest may place a key.
    pub(crate) is_latest: bool,
    pub(crate) affinity: &'a Affinity,
    pub(crate) now: Now,
}

pub(crate) struct Request<'a> {
    pub(crate) digest: Digest,
    pub(crate) ask: Ask<'a>,
    pub(crate) affinity: &'a Affinity,
    /// Whether Ringbolt has made the key up for this request.
    pub(crate) is_issued: bool,
}

/// What a request has found out so far.
#[derive(Default)]
pub(crate) struct Progress {
    last: Option<Outcome>,
    /// The backend that it has proposed for its key, and why. It counts as load there meanwhile.
    proposed: Option<(Load, Reason)>,
    has_placed: bool,
}

pub(crate) struct Routed<'s> {
    pub(crate) choice: Choice<'s>,
    /// To be closed when the request ends. A key that is served without a pin has none.
    pub(crate) stream: Option<usize>,
    /// For `Ringbolt-Epoch`.
    pub(crate) epoch: Option<u64>,
}

/// Why a request has no backend yet.
pub(crate) enum Delay {
    Refused(Refusal),
    /// Route it again once the store has answered.
    Store(Box<Query>),
    /// Route it again at this time.
    Until(Instant),
}

/// A call to the store, and what was known when it was made.
pub(crate) struct Query {
    pub(crate) write: Write,
    purpose: Purpose,
    cached: Option<(Arc<str>, Epoch)>,
    changes: u64,
    /// How many queries have led to this one.
    depth: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Claim,
    Move(Cause),
    /// Reads or renews a cached pin.
    Check,
    /// Writes a pin that other balancers may know otherwise.
    Publish,
    /// Changes nothing in the cache.
    Tell,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Failure,
    Drain,
    Removed,
    Rebalance,
    Store,
}

/// What has come of a query.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    /// The query's own claim or move stands.
    Placed,
    /// The cache says what the store has said.
    Checked,
    /// The store has no pin for the key.
    Absent,
    /// The request must do without the store.
    Failed,
    /// Something else has happened to the pin in the meantime.
    Overtaken,
}

/// What a request makes of its key's pin.
enum Verdict<'s> {
    Keep(Cow<'s, Arc<Endpoint>>),
    Move(Cause),
    /// Another backend serves the request, and the pin stays.
    StandIn,
    Refuse(Refusal),
}

/// The events that need only the shard, which are all that most requests cause.
impl<S> Shard<S> {
    /// Opens a stream if the key has a pin that needs no thought. `trusted_until` is the fleet's.
    pub(crate) fn follow<'s>(
        &mut self,
        snapshot: &'s Snapshot,
        request: &Request<'_>,
        trusted_until: Option<Instant>,
        handle: impl FnOnce() -> S,
    ) -> Option<Routed<'s>> {
        let (digest, ask, now) = (request.digest, &request.ask, self.tick(request.ask.now));
        let pin = self.pins.get_mut(digest)?;
        let index = snapshot.index_of(&pin.owner.name)?;
        let member = &snapshot.members[index];
        let is_plain = !(pin.has_expired(now) || pin.is_evicted() || request.is_issued)
            && pin.term == Term::Full
            && trusted_until.is_none_or(|it| ask.now < it && pin.standing == Standing::Confirmed)
            && !(request.affinity.fencing && pin.epoch == Epoch::NONE)
            && Arc::ptr_eq(&pin.owner, &member.backend)
            && snapshot.can_keep(index, ask.failed).is_ok()
            && !self.moves.contains_key(&digest);
        let endpoint = is_plain.then_some(Cow::Borrowed(&member.endpoint))?;
        let mut routed = admit(pin, endpoint, snapshot, request);
        routed.stream = Some(self.open(request, handle()));
        Some(routed)
    }

    /// Returns the key if its pin has ended with the stream, and is to be passed to [`Self::expire`].
    pub(crate) fn close(&mut self, stream: usize, now: Instant) -> Option<Digest> {
        let (stream, now) = (self.streams.try_remove(stream)?, self.tick(now));
        if stream.is_left_behind
            && let Some(moved) = self.moves.get_mut(&stream.digest)
        {
            moved.left_behind = moved.left_behind.saturating_sub(1);
        }
        let pin = self.pins.get_mut(stream.digest)?;
        (pin.open, pin.is_used) = (pin.open - 1, true);
        pin.idle_until = match pin.term {
            Term::Transient | Term::Released => 0,
            Term::Full | Term::Probation => pin.idle_until.max(now + stream.idle),
        };
        pin.has_expired(now).then_some(stream.digest)
    }

    /// Removes the key's pin if its time is up.
    pub(crate) fn expire(&mut self, digest: Digest, node: &mut Node, now: Instant) {
        let now = self.tick(now);
        if (self.pins.get_mut(digest)).is_some_and(|pin| pin.has_expired(now)) {
            self.pins.remove(digest);
            self.moves.remove(&digest);
            node.pins -= 1;
        }
    }

    pub(crate) fn has_pin(&mut self, digest: Digest, now: Instant) -> bool {
        let now = self.tick(now);
        (self.pins.get_mut(digest)).is_some_and(|pin| !pin.has_expired(now))
    }

    fn open(&mut self, request: &Request<'_>, handle: S) -> usize {
        self.streams.insert(Stream {
            digest: request.digest,
            handle,
            opened: self.tick(request.ask.now),
            idle: ticks(request.idle()),
            is_left_behind: false,
        })
    }
}

/// A request.
impl<'s, S> Life<'_, 's, S> {
    pub(crate) fn route(
        &mut self,
        request: &Request<'_>,
        progress: &mut Progress,
        handle: impl FnOnce() -> S,
    ) -> Result<Routed<'s>, Delay> {
        let routed = self.decide(request, progress, handle);
        // What the store has said does not outlast a wait.
        if !matches!(routed, Err(Delay::Store(_))) {
            progress.last = None;
        }
        routed
    }

    fn decide(
        &mut self,
        request: &Request<'_>,
        progress: &mut Progress,
        handle: impl FnOnce() -> S,
    ) -> Result<Routed<'s>, Delay> {
        let digest = request.digest;
        if !self.snapshot.is_settled {
            return Err(Refusal::Undecided.into());
        }
        if (self.node.fleet.as_ref()).is_some_and(|fleet| self.now.at >= fleet.trusted_until()) {
            return Err(Delay::Until(self.now.at + POLL));
        }
        let has_store = self.node.is_store_up() && progress.last != Some(Outcome::Failed);
        let Some(verdict) = self.judge(request, has_store) else {
            return self.place(request, progress, None, handle);
        };
        let is_keeping = matches!(verdict, Verdict::Keep(_));
        self.verify(request, progress, is_keeping)?;
        match verdict {
            Verdict::Keep(endpoint) => {
                self.await_arrival(digest, has_store)?;
                self.keep(request, progress, endpoint, handle)
            }
            Verdict::Move(cause) => self.place(request, progress, Some(cause), handle),
            Verdict::StandIn => self.serve_unpinned(request),
            Verdict::Refuse(refusal) => Err(refusal.into()),
        }
    }

    /// `None` if the key has no pin.
    fn judge(&mut self, request: &Request<'_>, has_store: bool) -> Option<Verdict<'s>> {
        let (snapshot, ask, now) = (self.snapshot, &request.ask, self.tick());
        let fails_over = snapshot.config.on_failure == OnFailure::Next;
        self.expire(request.digest);
        let pin = self.shard.pins.get_mut(request.digest)?;
        let is_learned = pin.origin == Origin::Learned;
        let index = snapshot.index_of(&pin.owner.name);
        let endpoint = match index {
            Some(index) => {
                let member = &snapshot.members[index];
                if pin.is_evicted() && self.node.is_overdue(member, snapshot, self.now.at) {
                    return Some(Verdict::Move(Cause::Drain));
                }
                if pin.is_evicted() || !Arc::ptr_eq(&pin.owner, &member.backend) {
                    pin.bind(member.backend.clone());
                }
                match snapshot.can_keep(index, ask.failed) {
                    Ok(()) => return Some(Verdict::Keep(Cow::Borrowed(&member.endpoint))),
                    Err(Refusal::OwnerDown) => Cow::Borrowed(&member.endpoint),
                    Err(refusal) => return Some(Verdict::Refuse(refusal)),
                }
            }
            None => match self.node.unlisted.endpoint(&pin.owner.name, self.now.unix) {
                None if is_learned && fails_over => return Some(Verdict::StandIn),
                None => return Some(Verdict::Move(Cause::Removed)),
                // It has no regular probes here, so its other keys go by what requests have found.
                Some(endpoint) => match fails_over && pin.owner.strikes.load(Relaxed) >= STRIKES {
                    false if !ask.has_failed_on(&pin.owner) => {
                        return Some(Verdict::Keep(Cow::Owned(endpoint)));
                    }
                    _ => Cow::Owned(endpoint),
                },
            },
        };

        if is_learned && pin.term == Term::Full {
            (pin.idle_until, pin.is_used) = (now + ticks(request.idle()), true);
        }
        let is_disabled = index.is_some_and(|index| snapshot.members[index].state == State::Down);
        let fleet = self
            .node
            .fleet
            .as_mut()
            .filter(|_| has_store && !is_disabled);
        Some(match fleet {
            _ if !fails_over => Verdict::Refuse(Refusal::OwnerDown),
            _ if is_learned => Verdict::StandIn,
            None => Verdict::Move(Cause::Failure),
            Some(fleet) => {
                if index.is_none() || ask.has_failed_on(&pin.owner) {
                    fleet.accuse(&pin.owner.name, self.now.at);
                }
                match fleet.ruling(&pin.owner.name, index.is_some()) {
                    Ruling::Down => Verdict::Move(Cause::Failure),
                    Ruling::Reachable => Verdict::Keep(endpoint),
                    Ruling::Pending => Verdict::Refuse(Refusal::Disputed),
                    Ruling::Unreachable => Verdict::Refuse(Refusal::OwnerUnreachable),
                }
            }
        })
    }

    /// Has the store confirm a pin that is in doubt. Only a request that will use it renews it.
    fn verify(
        &mut self,
        request: &Request<'_>,
        progress: &Progress,
        is_keeping: bool,
    ) -> Result<(), Delay> {
        let (digest, is_strict, is_up) =
            (request.digest, self.is_strict(), self.node.is_store_up());
        let Some(pin) = self.shard.pins.get_mut(digest) else {
            return Ok(());
        };
        if is_keeping && pin.term == Term::Released {
            (pin.term, pin.standing) = (Term::Full, Standing::Missing);
        }
        let is_unfenced = is_keeping && self.affinity.fencing && pin.epoch == Epoch::NONE;
        if is_unfenced && pin.standing == Standing::Confirmed {
            restamp(pin, self.node, self.now);
        }
        let standing = pin.standing;
        if standing == Standing::Confirmed || self.node.fleet.is_none() {
            return Ok(());
        }
        if !is_up || progress.last == Some(Outcome::Failed) {
            let is_unsafe = matches!(standing, Standing::Missing | Standing::Outdated)
                || is_unfenced
                || (self.affinity.fencing && standing == Standing::Provisional);
            return match is_strict && is_unsafe {
                true => Err(Refusal::StoreAway.into()),
                false => Ok(()),
            };
        }
        let has_read = matches!(progress.last, Some(Outcome::Checked | Outcome::Absent));
        match standing {
            Standing::Outdated => Err(self.read(digest).into()),
            _ if is_keeping => Err(self.renewal(digest, request.idle()).into()),
            _ if has_read => Ok(()),
            _ => Err(self.read(digest).into()),
        }
    }

    /// Holds a request back until its key has left its old backend, here and on other balancers.
    fn await_arrival(&mut self, digest: Digest, has_store: bool) -> Result<(), Delay> {
        let (now, tick, is_strict) = (self.now.at, self.tick(), self.is_strict());
        let Some(moved) = self.shard.moves.get_mut(&digest) else {
            return Ok(());
        };
        let is_noticed = is_noticed(moved, self.node, now);
        let until = match moved.notice {
            Some(Notice::Unlogged(_)) if !has_store && is_strict => {
                return Err(Refusal::StoreAway.into());
            }
            Some(Notice::Unlogged(_)) if !has_store => {
                moved.notice = Some(Notice::Until(now + NOTICE));
                now + NOTICE
            }
            Some(Notice::Until(until)) if !is_noticed => until,
            _ if !is_noticed => now + POLL,
            _ if moved.left_behind > 0 && now < moved.at + LONGEST_DEPARTURE => now + POLL,
            _ => return Ok(()),
        };
        if let Some(pin) = self.shard.pins.get_mut(digest) {
            pin.idle_until = pin.idle_until.max(tick + ticks(until - now) + 1);
        }
        Err(Delay::Until(until))
    }

    fn keep(
        &mut self,
        request: &Request<'_>,
        progress: &mut Progress,
        endpoint: Cow<'s, Arc<Endpoint>>,
        handle: impl FnOnce() -> S,
    ) -> Result<Routed<'s>, Delay> {
        let pin = self
            .shard
            .pins
            .get_mut(request.digest)
            .ok_or(Refusal::Undecided)?;
        match (pin.term, request.idle() < *self.affinity.idle) {
            (Term::Full, true) => pin.term = Term::Probation,
            // The store's copy is about to expire.
            (Term::Probation, false) => (pin.term, pin.renew_in) = (Term::Full, 0),
            _ => {}
        }
        let proposed = progress.proposed.take().filter(|_| progress.has_placed);
        let reason = proposed
            .and_then(|(load, reason)| (load.backend.name == pin.owner.name).then_some(reason));
        let mut routed = admit(pin, endpoint, self.snapshot, request);
        routed.choice.reason = reason.unwrap_or(Reason::Pinned);
        let handoff = self
            .shard
            .moves
            .get(&request.digest)
            .and_then(|moved| moved.handoff.as_ref());
        routed.choice.previous =
            (handoff.filter(|it| self.now.unix < it.until)).map(|it| it.header.clone());
        routed.stream = Some(self.shard.open(request, handle()));
        Ok(routed)
    }

    /// Pins a new key if the table has room, or moves one for `cause`.
    fn place(
        &mut self,
        request: &Request<'_>,
        progress: &mut Progress,
        cause: Option<Cause>,
        handle: impl FnOnce() -> S,
    ) -> Result<Routed<'s>, Delay> {
        let (digest, snapshot, overrides) = (request.digest, self.snapshot, &self.node.overrides);
        let is_untried = self
            .node
            .fleet
            .as_ref()
            .is_some_and(|it| !it.has_been_tried());
        if is_untried {
            return Err(Refusal::Undecided.into());
        }
        // Another worker may have made the pin from a later snapshot.
        if !self.is_latest || overrides.applied < overrides.revision {
            return Err(Delay::Until(self.now.at + POLL));
        }
        (progress.proposed, progress.has_placed) = (None, false);
        let has_room = cause.is_some() || !self.node.is_full(self.affinity);
        let fleet = self.node.fleet.as_ref();
        let shared = fleet.filter(|fleet| fleet.is_up() && progress.last != Some(Outcome::Failed));
        let is_alone = fleet.is_some() && shared.is_none();
        if is_alone && self.is_strict() {
            return Err(Refusal::StoreAway.into());
        }
        // What the store lacks may be in use elsewhere, and what it has may be out of date.
        if shared.is_some_and(Fleet::is_recovering) && self.is_strict() {
            return Err(Refusal::Recovering.into());
        }
        let ask = Ask {
            // An issued key that comes back after its probation must find its backend by the ring,
            // and so must a key on balancers that cannot confer.
            may_spill: request.idle() == *self.affinity.idle && !is_alone,
            peers: shared.map(|fleet| &fleet.loads),
            ..request.ask
        };
        let choice = has_room.then(|| snapshot.choose(&ask)).transpose();
        let has_store = shared.is_some();
        let choice = match choice {
            Ok(Some(choice)) => choice,
            // Even with nothing to propose, the store may hold a pin that the key can use.
            _ if has_store && !progress.has_found_nothing(cause) => {
                let mut query = self.read(digest);
                // A pin that this table has no room for is renewed by each of its requests.
                if choice.is_ok() {
                    query.write.life = request.idle() + MARGIN;
                }
                return Err(query.into());
            }
            Ok(None) => {
                self.node.refused += 1;
                return self.serve_unpinned(request);
            }
            Err(refusal) => return Err(refusal.into()),
        };

        let (owner, endpoint) = (choice.load.backend.clone(), choice.endpoint);
        progress.proposed = Some((choice.load, choice.reason));
        let record = self.proposal(digest, &owner, &endpoint, cause);
        if has_store {
            return Err(self.claim(digest, record, request.idle(), cause).into());
        }
        match cause {
            Some(cause) => self.reassign(digest, owner, &record, cause),
            None => self.insert(Pin::new(digest, owner, record.epoch, self.tick())),
        }
        progress.has_placed = true;
        self.await_arrival(digest, false)?;
        self.keep(request, progress, endpoint, handle)
    }

    fn serve_unpinned(&self, request: &Request<'_>) -> Result<Routed<'s>, Delay> {
        let ask = Ask {
            may_spill: false,
            ..request.ask
        };
        Ok(Routed {
            choice: self.snapshot.choose(&ask)?,
            stream: None,
            // A backend that does not own the key must not be able to overwrite one that does.
            epoch: self.affinity.fencing.then_some(0),
        })
    }
}

/// Ids that backends make and end, and the keys that rebalancing takes.
impl<S> Life<'_, '_, S> {
    /// Pins an id that `backend` has just handed out. `None` if it has a pin, which stays put.
    pub(crate) fn learn(
        &mut self,
        digest: Digest,
        backend: &Arc<Backend>,
    ) -> Option<Option<Query>> {
        self.expire(digest);
        if self.shard.pins.get_mut(digest).is_some() {
            return None;
        }
        let (epoch, idle) = (
            self.node.clock.epoch_after(Epoch::NONE, self.now),
            *self.affinity.idle,
        );
        let mut pin = Pin::new(digest, backend.clone(), epoch, self.tick() + ticks(idle));
        pin.origin = Origin::Learned;
        let record = record_of(&pin, self.node, self.snapshot, self.now);
        let purpose = match self.node.is_full(self.affinity) {
            true => Purpose::Tell,
            false => Purpose::Claim,
        };
        match purpose {
            Purpose::Tell => self.node.refused += 1,
            _ => self.insert(pin),
        }
        let record = record.filter(|_| self.node.is_store_up());
        Some(record.map(|record| Query {
            purpose,
            ..self.claim(digest, record, idle, None)
        }))
    }

    /// Ends a key's pin to `backend` for every balancer, as soon as nothing of the key's is open.
    pub(crate) fn release(&mut self, digest: Digest, backend: &Backend) -> Option<Query> {
        if (self.shard.pins.get_mut(digest)).is_some_and(|pin| pin.owner.name == backend.name) {
            self.end(digest);
        }
        self.shard.note_change(digest);
        self.node.fleet.as_ref()?;
        let mut query = self.query(digest, Purpose::Tell);
        (query.write.replaces, query.write.deletes) = (Some(backend.name.clone()), true);
        Some(query)
    }

    pub(crate) fn transfer(&mut self, transfer: &Transfer) -> Option<Query> {
        let (digest, now, clock) = (transfer.digest, self.tick(), self.node.clock.read(self.now));
        let member = self.snapshot.member(&transfer.to)?;
        self.expire(digest);
        let pin = self.shard.pins.get_mut(digest)?;
        if pin.owner.name != transfer.from
            || pin.term != Term::Full
            || !rebalance::may_move(pin, clock)
        {
            return None;
        }
        let (life, is_idle) = (life_of(pin, self.affinity, now), pin.open == 0);
        let cause = Some(Cause::Rebalance);
        let mut record = self.proposal(digest, &member.backend, &member.endpoint, cause);
        // The new owner hears of an idle key only at its next request.
        if let Some(handoff) = record.handoff.as_mut().filter(|_| is_idle) {
            handoff.until += millis(life);
        }
        if self.node.fleet.is_some() {
            return Some(self.claim(digest, record, life, cause));
        }
        self.reassign(digest, member.backend.clone(), &record, Cause::Rebalance);
        None
    }

    /// The backend that a request for the key would find it pinned to, moving nothing. It is an
    /// error if only the store can tell: pass its answer to [`Self::stored_owner`].
    pub(crate) fn owner(&mut self, digest: Digest) -> Result<Option<Arc<str>>, Box<Query>> {
        self.expire(digest);
        let is_up = self.node.is_store_up();
        match self.shard.pins.get_mut(digest) {
            Some(pin) if !is_up || pin.standing != Standing::Outdated => {
                let (name, is_evicted) = (pin.owner.name.clone(), pin.is_evicted());
                Ok((!self.must_leave(&name, is_evicted)).then_some(name))
            }
            _ if is_up => Err(Box::new(self.read(digest))),
            _ => Ok(None),
        }
    }

    pub(crate) fn stored_owner(&mut self, record: &Record) -> Option<Arc<str>> {
        self.node
            .unlisted
            .owner_of(record, self.snapshot, self.now.unix);
        (!self.must_leave(&record.name, true)).then(|| record.name.clone())
    }
}

/// The store's side.
impl<S> Life<'_, '_, S> {
    /// The log says that the key's pin has changed.
    pub(crate) fn changed(&mut self, digest: Digest) -> Option<Query> {
        self.shard.note_change(digest);
        let pin = self.shard.pins.get_mut(digest)?;
        pin.doubt(Standing::Outdated);
        (pin.term != Term::Released).then(|| self.read(digest))
    }

    /// Returns what has come of the query, and one that must follow it.
    pub(crate) fn answer(
        &mut self,
        query: &Query,
        reply: Result<Stored, Fault>,
    ) -> (Outcome, Option<Query>) {
        /// A pin that is still in doubt after so many is left to the sweep.
        const MAX_DEPTH: u8 = 8;
        let (outcome, next) = self.take_reply(query, reply);
        let depth = query.depth + 1;
        (
            outcome,
            next.filter(|_| depth < MAX_DEPTH)
                .map(|next| Query { depth, ..next }),
        )
    }

    fn take_reply(
        &mut self,
        query: &Query,
        reply: Result<Stored, Fault>,
    ) -> (Outcome, Option<Query>) {
        let (digest, write) = (query.write.digest, &query.write);
        let stored = reply.as_ref().ok().and_then(Option::as_ref);
        let is_ours = stored.is_some_and(|(record, _)| write.record.as_ref() == Some(record));
        let is_cached = query.cached.is_some()
            || (query.purpose != Purpose::Tell && !self.node.is_full(self.affinity));
        let Some(fleet) = &mut self.node.fleet else {
            return (Outcome::Overtaken, None);
        };
        // The store may have carried out a call whose reply never came.
        let is_news = write.deletes || matches!(query.purpose, Purpose::Move(_) | Purpose::Publish);
        if is_news && (is_ours || write.deletes || reply.is_err()) {
            fleet.announce(digest);
        }
        if let Some((record, left)) = stored.filter(|_| !write.life.is_zero()) {
            (fleet.occupancy).note(&record.name, write.life.min(*left), is_cached, self.now.at);
        }
        if let Err(fault) = reply {
            fleet.failed(fault, self.now.at);
        }

        self.expire(digest);
        let is_overtaken = self.cached(digest) != query.cached || query.purpose == Purpose::Tell;
        let is_stale = self.shard.may_have_changed(digest, query.changes);
        let has_crossed_a_loss = self.shard.lost_at > query.changes;
        let pin = self.shard.pins.get_mut(digest);
        let (outcome, next) = match (reply, pin) {
            (Err(Fault::Emptied), _) => return (Outcome::Overtaken, None),
            (Err(fault), pin) => {
                if let Some(pin) = pin {
                    (pin.renew_in, pin.is_used) = (0, pin.is_used || !write.life.is_zero());
                    if fault == Fault::Unreadable {
                        pin.standing = Standing::Outdated;
                    } else if matches!(query.purpose, Purpose::Move(_)) {
                        pin.doubt(Standing::Outdated);
                    }
                }
                return (Outcome::Failed, None);
            }
            (_, Some(pin)) if pin.term == Term::Released && query.purpose == Purpose::Check => {
                return (Outcome::Checked, None);
            }
            _ if is_overtaken => (Outcome::Overtaken, None),
            (Ok(None), _) if is_stale => (Outcome::Overtaken, None),
            (Ok(None), _) => (self.found_absent(digest), None),
            (Ok(Some((record, left))), _) => self.found(query, record, left, is_ours),
        };
        let Some(pin) = self.shard.pins.get_mut(digest).filter(|_| next.is_none()) else {
            return (outcome, next);
        };
        if is_stale && outcome != Outcome::Overtaken {
            pin.doubt(match has_crossed_a_loss {
                true => Standing::Lost,
                false => Standing::Outdated,
            });
        }
        let is_outdated = pin.standing == Standing::Outdated && pin.term != Term::Released;
        (outcome, is_outdated.then(|| self.read(digest)))
    }

    fn found_absent(&mut self, digest: Digest) -> Outcome {
        let can_release = self.affinity.release.is_some() || !self.affinity.learn.is_empty();
        match self.shard.pins.get_mut(digest) {
            // The log has named a pin that the store once had, so another balancer has released it.
            Some(pin) if pin.standing == Standing::Outdated && can_release => self.end(digest),
            // If a release is the cause, the log says so before the next sweep writes it again.
            Some(pin) if pin.standing < Standing::Lost => pin.standing = Standing::Missing,
            _ => {}
        }
        Outcome::Absent
    }

    /// Makes the cache agree with `record`, or else returns the query that makes the store agree.
    fn found(
        &mut self,
        query: &Query,
        record: Record,
        left: Duration,
        is_ours: bool,
    ) -> (Outcome, Option<Query>) {
        let (digest, now) = (query.write.digest, self.tick());
        self.node.clock.observe(record.epoch.time(), self.now);
        let owner = self
            .node
            .unlisted
            .owner_of(&record, self.snapshot, self.now.unix);
        let mut former = Epoch::NONE;
        match self.shard.pins.get_mut(digest) {
            None => {
                let life = left.saturating_sub(MARGIN).min(*self.affinity.idle);
                let mut pin = Pin::new(digest, owner, record.epoch, now + ticks(life) + 1);
                if self.node.is_full(self.affinity) {
                    (pin.term, pin.idle_until) = (Term::Transient, pin.idle_until.min(now + 10));
                }
                pin.origin = record.origin;
                self.insert(pin);
                self.note_move(digest, &record, 0);
            }
            Some(pin) if pin.owner.name == record.name => {
                if matches!(query.purpose, Purpose::Move(_)) && is_ours {
                    pin.bind(owner);
                }
                pin.is_restored |= self.affinity.fencing && pin.standing == Standing::Lost;
                former = pin.epoch;
                if record.epoch > pin.epoch {
                    (pin.epoch, pin.origin, pin.is_restored) = (record.epoch, record.origin, false);
                    // It may have been elsewhere in between.
                    if !self.shard.moves.contains_key(&digest) {
                        self.note_move(digest, &record, 0);
                    }
                }
            }
            Some(pin) => {
                former = pin.epoch;
                let is_newer = Epoch::NONE < record.epoch && record.epoch < pin.epoch;
                let prevails = match pin.standing {
                    _ if is_ours => Some(false),
                    // A key that moved while the store was away is not sent back, only to move again.
                    Standing::Provisional => self.is_forsaken(&record, digest),
                    // The store has been rolled back, or refilled by a balancer that had missed a move.
                    _ => Some(is_newer),
                };
                let Some(prevails) = prevails else {
                    return (Outcome::Failed, None);
                };
                if prevails && let Some(query) = self.overwrite(digest, &record) {
                    return (Outcome::Overtaken, Some(query));
                }
                let cause = match query.purpose {
                    Purpose::Move(cause) if is_ours => cause,
                    _ => Cause::Store,
                };
                self.reassign(digest, owner, &record, cause);
            }
        }

        let member = self.snapshot.member(&record.name);
        let is_overdue =
            member.is_some_and(|it| self.node.is_overdue(it, self.snapshot, self.now.at));
        let Some(pin) = self.shard.pins.get_mut(digest) else {
            return (Outcome::Overtaken, None);
        };
        let is_renewed = !query.write.life.is_zero() && left >= query.write.life;
        let is_new_here = query
            .cached
            .as_ref()
            .is_none_or(|(name, _)| *name != record.name);
        // A pin that was not cached here when the others left goes now.
        if is_new_here && is_overdue && !is_ours {
            pin.evict();
        }
        if is_renewed {
            pin.renew_in = (self.affinity.idle.as_secs() / 4).min(30) as u8;
        } else if is_new_here || left < duration(pin.idle_until.saturating_sub(now)) {
            pin.renew_in = 0;
        }
        // A pin that may expire before the next sweep is renewed before any request relies on it.
        pin.standing = match is_renewed || left >= MARGIN {
            true => Standing::Confirmed,
            false => Standing::Unchecked,
        };
        // The store's owner must be able to overwrite whatever was written under the cached epoch.
        let is_writable = record_of(pin, self.node, self.snapshot, self.now).is_some();
        if self.affinity.fencing && record.epoch < former && is_writable {
            pin.epoch = former;
            restamp(pin, self.node, self.now);
            let life = life_of(pin, self.affinity, now);
            return (Outcome::Checked, Some(self.renewal(digest, life)));
        }
        match query.purpose {
            Purpose::Claim | Purpose::Move(_) if is_ours => (Outcome::Placed, None),
            _ => (Outcome::Checked, None),
        }
    }

    /// Whether the key's next request would move a stored pin, and could use the cached one. `None`
    /// while that hangs on a vote.
    fn is_forsaken(&mut self, record: &Record, digest: Digest) -> Option<bool> {
        let snapshot = self.snapshot;
        let can_keep = |name: &str| snapshot.index_of(name).map(|it| snapshot.can_keep(it, &[]));
        let cached = self.shard.pins.get_mut(digest)?.owner.name.clone();
        if can_keep(&cached) != Some(Ok(())) || self.must_leave(&cached, true) {
            return Some(false);
        }
        let may_move =
            record.origin != Origin::Learned && snapshot.config.on_failure == OnFailure::Next;
        if !may_move || can_keep(&record.name) != Some(Err(Refusal::OwnerDown)) {
            return Some(record.origin != Origin::Learned && self.must_leave(&record.name, true));
        }
        match self.node.fleet.as_ref()?.ruling(&record.name, true) {
            _ if snapshot.member(&record.name)?.state == State::Down => Some(true),
            Ruling::Down => Some(true),
            Ruling::Pending => None,
            Ruling::Reachable | Ruling::Unreachable => Some(false),
        }
    }

    /// Puts the cached pin in the place of `stored`. To other balancers that is a move, with notice.
    fn overwrite(&mut self, digest: Digest, stored: &Record) -> Option<Query> {
        let now = self.tick();
        let pin = self.shard.pins.get_mut(digest)?;
        if pin.epoch <= stored.epoch {
            pin.epoch = self.node.clock.epoch_after(stored.epoch, self.now);
        }
        let life = life_of(pin, self.affinity, now);
        let mut query = self.renewal(digest, life);
        query.write.record.as_mut()?.opens_at = Some(self.now.unix + millis(NOTICE));
        (query.write.replaces, query.purpose) = (Some(stored.name.clone()), Purpose::Publish);
        Some(query)
    }

    fn read(&mut self, digest: Digest) -> Query {
        self.query(digest, Purpose::Check)
    }

    /// Stores `record` if the key has no pin, or for a move, if it still has the cached one.
    fn claim(
        &mut self,
        digest: Digest,
        record: Record,
        life: Duration,
        cause: Option<Cause>,
    ) -> Query {
        let mut query = self.query(digest, cause.map_or(Purpose::Claim, Purpose::Move));
        query.write.replaces = cause.and(query.cached.clone()).map(|(name, _)| name);
        (query.write.record, query.write.creates, query.write.life) =
            (Some(record), true, life + MARGIN);
        self.node
            .fleet
            .iter_mut()
            .for_each(|fleet| fleet.note_placement(self.now.at));
        query
    }

    /// Keeps a cached pin in the store for `life`. Only one that is known to be absent is put
    /// there, so a renewal that crosses a release does not undo it.
    fn renewal(&mut self, digest: Digest, life: Duration) -> Query {
        let mut query = self.read(digest);
        let Some(pin) = self.shard.pins.get_mut(digest) else {
            return query;
        };
        let (write, standing) = (&mut query.write, pin.standing);
        write.life = life + MARGIN;
        write.creates = matches!(
            standing,
            Standing::Missing | Standing::Lost | Standing::Provisional
        );
        write.record = record_of(pin, self.node, self.snapshot, self.now);
        // A balancer that lists the backend may have written a fresher record.
        let is_listed = self.snapshot.index_of(&pin.owner.name).is_some();
        write.replaces =
            (is_listed || standing == Standing::Provisional).then(|| pin.owner.name.clone());
        if let Some(record) = &mut write.record {
            // The key may have had another owner while the store had no pin.
            if standing == Standing::Missing {
                (record.epoch, write.replaces) =
                    (self.node.clock.epoch_after(pin.epoch, self.now), None);
            }
            if let Some(moved) = self.shard.moves.get_mut(&digest) {
                record.handoff = moved.handoff.clone();
                let is_noticed = is_noticed(moved, self.node, self.now.at);
                record.opens_at = (!is_noticed).then(|| self.now.unix + millis(NOTICE));
            }
        }
        if matches!(standing, Standing::Missing | Standing::Provisional) {
            query.purpose = Purpose::Publish;
        }
        query
    }

    fn query(&mut self, digest: Digest, purpose: Purpose) -> Query {
        let write = Write {
            digest,
            record: None,
            replaces: None,
            creates: false,
            deletes: false,
            life: Duration::ZERO,
            log: self.node.fleet.as_ref().map(Fleet::log).unwrap_or_default(),
        };
        Query {
            write,
            purpose,
            cached: self.cached(digest),
            changes: self.shard.changes(),
            depth: 0,
        }
    }
}

/// Time passing.
impl<S> Life<'_, '_, S> {
    /// One round for this shard: expiry, the paced end of a drain, and renewal.
    pub(crate) fn sweep(&mut self, queries: &mut Vec<Query>) {
        let (now, node) = (self.tick(), &mut *self.node);
        self.shard.moves.retain(|&digest, moved| {
            let had_notice = moved.notice.is_some();
            if is_noticed(moved, node, self.now.at) && had_notice {
                // The stored pin must say so too, or each balancer that reads it would wait again.
                moved.notice = None;
                if let Some(pin) = self.shard.pins.get_mut(digest) {
                    (pin.renew_in, pin.is_used) = (0, true);
                }
            }
            moved
                .handoff
                .take_if(|handoff| handoff.until <= self.now.unix);
            moved.notice.is_some() || moved.handoff.is_some() || self.now.at < moved.at + RECONNECT
        });

        let (is_up, is_restoring) = (node.is_store_up(), node.sweep.unrestored.is_some());
        let is_recovered = node.fleet.as_ref().is_some_and(|it| !it.is_recovering());
        let (mut expired, mut evicted, mut due) = (Vec::new(), Vec::new(), Vec::new());
        for pin in self.shard.pins.iter_mut() {
            if pin.has_expired(now) {
                expired.push(pin.digest);
                continue;
            }
            if pin.is_evicted() || pin.term == Term::Released {
                continue;
            }
            // A backend that has become a member, or is one again, must count its pins.
            if node.sweep.is_relisted
                && let Some(member) = self.snapshot.member(&pin.owner.name)
                && !Arc::ptr_eq(&member.backend, &pin.owner)
            {
                pin.bind(member.backend.clone());
            }
            if node.sweep.take_eviction(&pin.owner.name) {
                pin.evict();
                evicted.push(pin.digest);
                continue;
            }
            pin.renew_in = pin.renew_in.saturating_sub(node.sweep.seconds);
            let is_unstamped =
                pin.is_restored && is_recovered && pin.standing == Standing::Confirmed;
            let is_due = match pin.open > 0 || pin.is_used {
                _ if !is_up || (is_restoring && pin.standing >= Standing::Lost) => false,
                true => is_unstamped || pin.renew_in == 0 || pin.standing != Standing::Confirmed,
                false => {
                    (is_unstamped || pin.standing > Standing::Unchecked)
                        && node.sweep.take_idle_call()
                }
            };
            if is_due {
                if is_unstamped {
                    restamp(pin, node, self.now);
                }
                let life = life_of(pin, self.affinity, now);
                due.push((
                    pin.digest,
                    (pin.standing != Standing::Outdated).then_some(life),
                ));
                pin.is_used &= pin.standing == Standing::Outdated;
            }
        }
        expired.into_iter().for_each(|digest| self.expire(digest));
        self.shard.pins.shrink();
        for digest in evicted {
            self.shard.cut(digest, false);
        }
        queries.extend(due.into_iter().map(|(digest, life)| match life {
            Some(life) => self.renewal(digest, life),
            None => self.read(digest),
        }));
    }

    /// Writes back pins that the store has lost, as far as this step of the sweep allows.
    pub(crate) fn restore(&mut self, shard: usize, queries: &mut Vec<Query>) {
        if self.node.sweep.idle_calls == 0 {
            return;
        }
        let (now, mut lost, mut is_done) = (self.tick(), Vec::new(), true);
        for pin in self.shard.pins.iter_mut() {
            let is_over = pin.has_expired(now) || pin.is_evicted() || pin.term == Term::Released;
            let is_lost = !is_over && pin.standing >= Standing::Lost;
            if is_lost && record_of(pin, self.node, self.snapshot, self.now).is_some() {
                is_done = false;
                if !self.node.sweep.take_idle_call() {
                    break;
                }
                lost.push((pin.digest, life_of(pin, self.affinity, now)));
            }
        }
        queries.extend(
            lost.into_iter()
                .map(|(digest, life)| self.renewal(digest, life)),
        );
        if is_done {
            self.node.restored(shard);
        }
    }
}

/// The steps that several events share.
impl<S> Life<'_, '_, S> {
    fn insert(&mut self, pin: Pin) {
        self.node.pins += 1;
        self.shard.pins.insert(pin);
    }

    /// The record that gives the key to `owner`.
    fn proposal(
        &mut self,
        digest: Digest,
        owner: &Backend,
        endpoint: &Endpoint,
        cause: Option<Cause>,
    ) -> Record {
        let (pin, period) = (
            self.shard.pins.get_mut(digest),
            *self.snapshot.config.handoff,
        );
        let previous = pin.as_ref().map_or(Epoch::NONE, |pin| pin.epoch);
        let left = pin.filter(|pin| !period.is_zero() && pin.owner.name != owner.name);
        // A backend that has failed is not worth waiting for.
        let is_planned = cause.is_some_and(|cause| cause != Cause::Failure);
        Record {
            handoff: left
                .and_then(|pin| previous_backend_header(&pin.owner))
                .map(|header| Handoff {
                    header,
                    until: self.now.unix + millis(period),
                }),
            opens_at: (is_planned && self.node.is_store_up())
                .then(|| self.now.unix + millis(NOTICE)),
            origin: match cause {
                Some(Cause::Rebalance) => Origin::Rebalanced,
                _ => Origin::Picked,
            },
            epoch: self.node.clock.epoch_after(previous, self.now),
            ..Record::new(&owner.name, endpoint, self.now.unix)
        }
    }

    /// Moves a pin, and ends what the key has open on its old backend.
    fn reassign(&mut self, digest: Digest, owner: Arc<Backend>, record: &Record, cause: Cause) {
        let Some(pin) = self.shard.pins.get_mut(digest) else {
            return;
        };
        let has_moved = pin.owner.name != owner.name;
        pin.bind(owner);
        (pin.epoch, pin.origin) = (record.epoch, record.origin);
        (pin.standing, pin.is_restored) = (Standing::Provisional, false);
        if has_moved {
            let streams = self.shard.cut(digest, true);
            self.shard.moves.remove(&digest);
            self.note_move(digest, record, streams);
            self.node.moves.add(cause.word(), 1);
        }
    }

    fn note_move(&mut self, digest: Digest, record: &Record, streams: u32) {
        // Its mover may have stopped before it logged the move, so the notice is given from here.
        let is_fresh = record
            .opens_at
            .is_some_and(|at| self.now.unix < at.saturating_add(millis(OLD_NEWS)));
        let fleet = self.node.fleet.as_mut().filter(|_| is_fresh);
        let notice = fleet.map(|fleet| Notice::Unlogged(fleet.announce(digest)));
        if notice.is_some() || record.handoff.is_some() || streams > 0 {
            let moved = Move {
                handoff: record.handoff.clone(),
                notice,
                left_behind: streams,
                cut: streams,
                at: self.now.at,
            };
            self.shard.moves.insert(digest, moved);
        }
    }

    fn expire(&mut self, digest: Digest) {
        self.shard.expire(digest, self.node, self.now.at);
    }

    fn end(&mut self, digest: Digest) {
        if let Some(pin) = self.shard.pins.get_mut(digest) {
            (pin.term, pin.idle_until) = (Term::Released, 0);
            self.node.clock.note_released(pin.epoch);
        }
        self.expire(digest);
    }

    /// Whether a pin to `backend` would move at its next request because of a removal, or of a
    /// drain if it `is_evicted`.
    fn must_leave(&self, backend: &str, is_evicted: bool) -> bool {
        match self.snapshot.member(backend) {
            Some(member) => is_evicted && self.node.is_overdue(member, self.snapshot, self.now.at),
            None => self
                .node
                .unlisted
                .endpoint(backend, self.now.unix)
                .is_none(),
        }
    }

    fn cached(&mut self, digest: Digest) -> Option<(Arc<str>, Epoch)> {
        let pin = self.shard.pins.get_mut(digest)?;
        Some((pin.owner.name.clone(), pin.epoch))
    }

    fn is_strict(&self) -> bool {
        self.snapshot.config.on_store_failure() == OnStoreFailure::Reject
    }

    fn tick(&self) -> Tick {
        self.shard.tick(self.now.at)
    }
}

impl Request<'_> {
    /// How long its pin is to live once the key is idle.
    fn idle(&self) -> Duration {
        match self.is_issued {
            true => PROBATION.min(*self.affinity.idle),
            false => *self.affinity.idle,
        }
    }
}

impl Progress {
    pub(crate) fn note(&mut self, outcome: Outcome) {
        self.has_placed |= outcome == Outcome::Placed;
        self.last = Some(outcome);
    }

    /// Whether the store has just been asked, and has no pin that the key could use.
    fn has_found_nothing(&self, leaving: Option<Cause>) -> bool {
        self.last == Some(Outcome::Absent)
            || (leaving.is_some() && self.last == Some(Outcome::Checked))
    }
}

impl Cause {
    fn word(self) -> &'static str {
        match self {
            Self::Failure => "failure",
            Self::Drain => "drain",
            Self::Removed => "removed",
            Self::Rebalance => "rebalance",
            Self::Store => "store",
        }
    }
}

impl From<Refusal> for Delay {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Query> for Delay {
    fn from(query: Query) -> Self {
        Self::Store(Box::new(query))
    }
}

/// Counts a request on the pin and on its backend.
fn admit<'s>(
    pin: &mut Pin,
    endpoint: Cow<'s, Arc<Endpoint>>,
    snapshot: &'s Snapshot,
    request: &Request<'_>,
) -> Routed<'s> {
    pin.open += 1;
    let home = snapshot.home_backend(request.ask.position);
    let choice = Choice {
        load: pin.owner.admit(),
        endpoint,
        reason: Reason::Pinned,
        home: home.filter(|&home| !std::ptr::eq(home, &*pin.owner)),
        previous: None,
    };
    Routed {
        choice,
        stream: None,
        epoch: request.affinity.fencing.then_some(pin.epoch.0),
    }
}

/// Gives the pin's owner an epoch above any that the key may have had, for the store to confirm.
fn restamp(pin: &mut Pin, node: &mut Node, now: Now) {
    pin.epoch = node.clock.epoch_after(pin.epoch, now);
    (pin.standing, pin.is_restored) = (Standing::Provisional, false);
}

/// Whether other balancers have had their time to hear of the move.
fn is_noticed(moved: &mut Move, node: &Node, now: Instant) -> bool {
    if let Some(Notice::Unlogged(announcement)) = moved.notice {
        let logged = node
            .fleet
            .as_ref()
            .map_or(Some(now), |it| it.logged_by(announcement));
        moved.notice = logged.map(|at| Notice::Until(at + NOTICE)).or(moved.notice);
    }
    moved
        .notice
        .is_none_or(|notice| matches!(notice, Notice::Until(until) if until <= now))
}

/// `None` for a backend that no balancer is known to list.
fn record_of(pin: &Pin, node: &Node, snapshot: &Snapshot, now: Now) -> Option<Record> {
    let name = &pin.owner.name;
    let record = match snapshot.member(name) {
        Some(member) => Record::new(name, &member.endpoint, now.unix),
        None => node.unlisted.record(name, now.unix)?,
    };
    Some(Record {
        origin: pin.origin,
        epoch: pin.epoch,
        ..record
    })
}

/// How much longer the pin lives if nothing uses it again.
fn life_of(pin: &Pin, affinity: &Affinity, now: Tick) -> Duration {
    match pin.open {
        0 => duration(pin.idle_until.saturating_sub(now) + 1),
        _ => *affinity.idle,
    }
}
