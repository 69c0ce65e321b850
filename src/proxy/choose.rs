//! Getting a backend for a request, by pin or by ring, and waiting for one where the pool says so.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::{sleep_until, timeout_at};

use super::exchange::Exchange;
use super::headers::{self, EPOCH, HOME, PARTITION, PREVIOUS_BACKEND, REPLICAS};
use super::identity::Identity;
use super::inbound::Inbound;
use super::local::LocalPool;
use super::login::Logins;
use super::outbound::Notes;
use super::{Failure, Proxy, session};
use crate::affinity::{Delay, Digest, Progress, Request};
use crate::balance::{Ask, Backend, Choice, Reason, Refusal, Snapshot};
use crate::config::OnFailure;
use crate::endpoint::Endpoint;
use crate::ring::Position;
use crate::upstream::Link;

/// Where to send a request.
pub(super) struct Target {
    pub(super) link: Rc<Link>,
    pub(super) notes: Notes,
}

impl Target {
    pub(super) fn new(inbound: &Inbound, endpoint: &Arc<Endpoint>, notes: Notes) -> Self {
        let (client, logs_in) = (&inbound.client, inbound.logs_in);
        Self {
            link: client.logins.link(&client.proxy.links, endpoint, logs_in),
            notes,
        }
    }
}

/// One request's search for a backend, over all its attempts.
pub(super) struct Search<'a> {
    pub(super) inbound: &'a Inbound,
    pub(super) pool: &'a LocalPool,
    pub(super) identity: &'a Identity<'a>,
    pub(super) failed: Vec<Arc<Backend>>,
    /// See [`Ask::offer`].
    pub(super) offer: Option<Arc<Backend>>,
}

impl Search<'_> {
    /// On success `exchange` holds the backend's load, and the key's pin if it has one.
    pub(super) async fn find(
        &mut self,
        exchange: &mut Exchange,
        now: Instant,
    ) -> Result<Target, Failure> {
        let mut progress = None;
        match self.attempt(exchange, now, &mut progress) {
            Ok(target) => Ok(target),
            Err(delay) => Box::pin(self.persist(exchange, delay, progress)).await,
        }
    }

    /// Whether the key must stay with its backend until there is evidence against that backend.
    pub(super) fn is_pinned(&self) -> bool {
        self.identity.named.is_some() || (self.identity.takes_pin() && self.pool.pins.is_some())
    }

    /// Whether a backend other than those in `failed` would take the request now.
    pub(super) fn has_next(&self, now: Instant) -> bool {
        let mut cached = self.pool.snapshot();
        let snapshot = cached.load();
        let key = self.identity.key.as_deref();
        let ask = Ask {
            failed: &self.failed,
            ..Ask::new(snapshot.ring.position(key.unwrap_or_default()), now)
        };
        match key {
            Some(_) => snapshot.pick(&ask).is_ok(),
            None => snapshot.choose_least_loaded(&ask).is_ok(),
        }
    }

    async fn persist(
        &mut self,
        exchange: &mut Exchange,
        mut delay: Delay,
        mut progress: Option<Box<Progress>>,
    ) -> Result<Target, Failure> {
        // More calls in a row, or a longer wait, mean that the key does not come to rest.
        const MAX_CALLS: u32 = 8;
        const LONGEST_MOVE: Duration = Duration::from_secs(10);
        let (mut calls, mut deadline) = (0, None);
        loop {
            match (delay, &self.pool.pins) {
                (Delay::Store(query), Some(pins)) if calls < MAX_CALLS => {
                    pins.ask(*query, progress.get_or_insert_default()).await;
                    calls += 1;
                }
                (Delay::Until(time), _) if time < *deadline.get_or_insert(time + LONGEST_MOVE) => {
                    sleep_until(time.into()).await;
                    calls = 0;
                }
                (Delay::Refused(refusal), _) => {
                    let proxy = &self.inbound.client.proxy;
                    wait_out(refusal, proxy, self.pool, exchange.started).await?;
                    if !matches!(refusal, Refusal::Undecided | Refusal::Recovering) {
                        self.failed.clear();
                    }
                    (calls, deadline) = (0, None);
                }
                _ => return Err(Failure::KeyMoved),
            }
            exchange.activity.touch();
            delay = match self.attempt(exchange, Instant::now(), &mut progress) {
                Ok(target) => return Ok(target),
                Err(delay) => delay,
            };
        }
    }

    /// The backend that a sticky cookie names, unless it has gone, or failed in a pool that fails over.
    fn named<'s>(&self, snapshot: &'s Snapshot) -> Result<Option<Choice<'s>>, Refusal> {
        let named = self.identity.named.as_ref();
        let Some(index) = named.and_then(|named| snapshot.index_of(&named.name)) else {
            return Ok(None);
        };
        match snapshot.can_keep(index, &self.failed) {
            Ok(()) => Ok(Some(snapshot.choose_member(index, Reason::Cookie))),
            Err(Refusal::OwnerDown) if snapshot.config.on_failure == OnFailure::Next => Ok(None),
            Err(refusal) => Err(refusal),
        }
    }

    fn attempt(
        &self,
        exchange: &mut Exchange,
        now: Instant,
        progress: &mut Option<Box<Progress>>,
    ) -> Result<Target, Delay> {
        let mut cached = self.pool.snapshot();
        let snapshot = cached.load();
        let logins = &self.inbound.client.logins;
        let ask = |key: &[u8]| Ask {
            offer: self.offer.as_ref(),
            failed: &self.failed,
            ..Ask::new(snapshot.ring.position(key), now)
        };
        if let Some(choice) = self.named(snapshot)? {
            (exchange.load, exchange.reason) = (Some(choice.load), Some(choice.reason));
            return Ok(Target::new(self.inbound, &choice.endpoint, Notes::new()));
        }
        let Some(key) = self.identity.key.as_deref() else {
            let ask = ask(&fastrand::u64(..).to_ne_bytes());
            let choice = (logged_in(snapshot, logins, &ask))
                .map_or_else(|| snapshot.choose_least_loaded(&ask), Ok)?;
            let reason = match self.identity.named {
                Some(_) => Reason::Failover,
                None if self.pool.config.key.is_empty() => Reason::Load,
                None => choice.reason,
            };
            (exchange.load, exchange.reason) = (Some(choice.load), Some(reason));
            let notes = session::readable_codings(self.inbound, self.pool, false);
            return Ok(Target::new(self.inbound, &choice.endpoint, notes));
        };

        let (ask, mut epoch) = (ask(key), None);
        let pins = self
            .pool
            .pins
            .as_ref()
            .filter(|_| self.identity.takes_pin());
        let choice = match pins.zip(self.pool.config.affinity()) {
            None => {
                // A login takes several requests, which must all reach one backend.
                let may_spill = logins.is_empty() && !self.inbound.logs_in;
                let is_hot = exchange.presence.as_ref().is_some_and(|it| it.is_hot);
                let ask = Ask {
                    may_spill,
                    is_hot,
                    ..ask
                };
                snapshot.choose(&ask)?
            }
            Some((pins, affinity)) => {
                let request = Request {
                    digest: Digest::of(snapshot.ring.hashed_part(key)),
                    ask,
                    affinity,
                    is_issued: self.identity.is_issued,
                };
                let pinned = pins.route(snapshot, request, progress)?;
                if let Some((hold, cutoff)) = pinned.hold {
                    exchange.hold = Some(hold);
                    exchange.activity.watch(Some(cutoff));
                }
                epoch = pinned.epoch;
                pinned.choice
            }
        };
        let mut notes = placement_notes(snapshot, ask.position);
        notes.extend(session::readable_codings(self.inbound, self.pool, true));
        notes.extend(choice.home.map(|home| (HOME, home.header.clone())));
        notes.extend(choice.previous.map(|previous| (PREVIOUS_BACKEND, previous)));
        notes.extend(epoch.map(|epoch| (EPOCH, epoch.into())));
        (exchange.load, exchange.reason) = (Some(choice.load), Some(choice.reason));
        Ok(Target::new(self.inbound, &choice.endpoint, notes))
    }
}

/// The member, if any, at which this client connection has logged in.
fn logged_in<'a>(snapshot: &'a Snapshot, logins: &Logins, ask: &Ask<'_>) -> Option<Choice<'a>> {
    if logins.is_empty() {
        return None;
    }
    let index = (0..snapshot.members.len()).find(|&index| {
        logins.has(&snapshot.members[index].endpoint)
            && snapshot.can_keep(index, ask.failed).is_ok()
    })?;
    Some(snapshot.choose_member(index, Reason::MissingKey))
}

/// What a backend is told about a position, whichever backend it is.
pub(super) fn placement_notes(snapshot: &Snapshot, position: Position) -> Notes {
    let mut notes = Notes::new();
    notes.extend(
        snapshot
            .ring
            .partition(position)
            .map(|partition| (PARTITION, partition.into())),
    );
    if let Some(count) = snapshot.config.replicas() {
        let names = snapshot
            .ring
            .replicas(position, count)
            .into_iter()
            .map(|index| &snapshot.members[index].backend.header);
        notes.extend(headers::join(names, ", ").map(|names| (REPLICAS, names)));
    }
    notes
}

/// Returns when it is worth asking again, or with the failure that `refusal` comes to.
pub(super) async fn wait_out(
    refusal: Refusal,
    proxy: &Proxy,
    pool: &LocalPool,
    started: Instant,
) -> Result<(), Failure> {
    /// A backend can come back before anyone has noticed that it went, and then no snapshot says so.
    const RETRY: Duration = Duration::from_millis(100);
    let is_worth_waiting = match refusal {
        Refusal::Undecided | Refusal::Recovering | Refusal::Disputed => true,
        Refusal::OwnerDown | Refusal::AllDown => pool.config.on_failure == OnFailure::Wait,
        Refusal::StoreAway | Refusal::OwnerUnreachable => false,
    };
    let (now, deadline) = (Instant::now(), started + *pool.config.timeouts.wait);
    if !is_worth_waiting || now >= deadline {
        return Err(refusal.into());
    }
    let _place = Waiting::join(pool, proxy)?;
    let _ = timeout_at(
        deadline.min(now + RETRY).into(),
        pool.live.changed.notified(),
    )
    .await;
    Ok(())
}

pub(super) struct Waiting<'a>(&'a AtomicU32);

impl<'a> Waiting<'a> {
    pub(super) fn join(pool: &'a LocalPool, proxy: &Proxy) -> Result<Self, Failure> {
        let limit = proxy.routing().generation.config.limits.waiting_requests;
        let count = &pool.live.waiting;
        count
            .try_update(Relaxed, Relaxed, |waiting| {
                (waiting < limit).then_some(waiting + 1)
            })
            .map(|_| Self(count))
            .map_err(|_| Failure::TooManyWaiting)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
