//! Getting a backend for a request, by pin or by ring, and waiting for one where the pool says so.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::timeout_at;

use super::exchange::Exchange;
use super::headers::{self, HOME, PARTITION, PREVIOUS_BACKEND, REPLICAS};
use super::identity::Identity;
use super::inbound::Inbound;
use super::local::LocalPool;
use super::login::Logins;
use super::outbound::Notes;
use super::{Failure, Proxy, session};
use crate::affinity::{Answer, Detour, Digest, Gate, Held, Lifetime, Question};
use crate::balance::{Ask, Backend, Choice, Reason, Refusal, Snapshot};
use crate::config::OnFailure;
use crate::ring::Position;
use crate::upstream::{Endpoint, Link};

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

enum Setback {
    Refused(Refusal),
    Consult(Box<Question>),
    /// The key has just moved there, and has yet to leave its old backend.
    Early(Box<Target>, Box<Gate>),
}

impl From<Detour> for Setback {
    fn from(detour: Detour) -> Self {
        match detour {
            Detour::Refused(refusal) => Self::Refused(refusal),
            Detour::Consult(question) => Self::Consult(question),
        }
    }
}

impl Search<'_> {
    /// On success `exchange` holds the backend's load, and the key's pin if it has one.
    pub(super) async fn find(
        &mut self,
        exchange: &mut Exchange,
        now: Instant,
    ) -> Result<Target, Failure> {
        match self.attempt(exchange, now, None) {
            Ok(target) => Ok(target),
            Err(setback) => Box::pin(self.persist(exchange, setback)).await,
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
        mut setback: Setback,
    ) -> Result<Target, Failure> {
        // More rounds than this mean that balancers are moving the key back and forth.
        const MAX_ROUNDS: u32 = 8;
        let mut rounds = 0;
        loop {
            let mut answer = None;
            match setback {
                Setback::Consult(_) | Setback::Early(..) if rounds == MAX_ROUNDS => {
                    exchange.release();
                    return Err(Failure::KeyMoved);
                }
                Setback::Consult(question) => {
                    (answer, rounds) = (Some(question.ask().await), rounds + 1)
                }
                Setback::Early(target, gate) => {
                    tokio::select! {
                        biased;
                        () = poll_fn(|cx| exchange.activity.poll_moved(cx)) => {}
                        () = gate.opened() => {
                            exchange.activity.touch();
                            return Ok(*target);
                        }
                    }
                    exchange.release();
                    rounds += 1;
                }
                Setback::Refused(refusal) => {
                    wait_out(
                        refusal,
                        &self.inbound.client.proxy,
                        self.pool,
                        exchange.started,
                    )
                    .await?;
                    if refusal != Refusal::Undecided {
                        self.failed.clear();
                    }
                    rounds = 0;
                }
            }
            exchange.activity.touch();
            setback = match self.attempt(exchange, Instant::now(), answer) {
                Ok(target) => return Ok(target),
                Err(setback) => setback,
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
        answer: Option<Box<Answer>>,
    ) -> Result<Target, Setback> {
        let mut cached = self.pool.snapshot();
        let snapshot = cached.load();
        let logins = &self.inbound.client.logins;
        let ask = |key: &[u8]| Ask {
            offer: self.offer.as_ref(),
            failed: &self.failed,
            ..Ask::new(snapshot.ring.position(key), now)
        };
        if let Some(choice) = self.named(snapshot).map_err(Setback::Refused)? {
            (exchange.load, exchange.reason) = (Some(choice.load), Some(choice.reason));
            return Ok(Target::new(self.inbound, &choice.endpoint, Notes::new()));
        }
        let Some(key) = self.identity.key.as_deref() else {
            let ask = ask(&fastrand::u64(..).to_ne_bytes());
            let choice = (logged_in(snapshot, logins, &ask))
                .map_or_else(|| snapshot.choose_least_loaded(&ask), Ok)
                .map_err(Setback::Refused)?;
            let reason = match self.identity.named {
                Some(_) => Reason::Failover,
                None if self.pool.config.key.is_empty() => Reason::Load,
                None => choice.reason,
            };
            (exchange.load, exchange.reason) = (Some(choice.load), Some(reason));
            let notes = session::readable_codings(self.inbound, self.pool, false);
            return Ok(Target::new(self.inbound, &choice.endpoint, notes));
        };

        let (ask, mut closed) = (ask(key), None);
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
                snapshot.choose(&ask).map_err(Setback::Refused)?
            }
            Some((pins, affinity)) => {
                let lifetime = Lifetime::new(affinity, self.identity.is_issued);
                let digest = Digest::of(snapshot.ring.hashed_part(key));
                let (choice, held) = pins.route(snapshot, lifetime, digest, &ask, answer)?;
                if let Some(Held { hold, cutoff, gate }) = held {
                    (exchange.hold, closed) = (Some(hold), gate);
                    exchange.activity.watch(Some(cutoff));
                }
                choice
            }
        };
        let mut notes = placement_notes(snapshot, ask.position);
        notes.extend(session::readable_codings(self.inbound, self.pool, true));
        notes.extend(choice.home.map(|home| (HOME, home.header.clone())));
        notes.extend(choice.previous.map(|previous| (PREVIOUS_BACKEND, previous)));
        (exchange.load, exchange.reason) = (Some(choice.load), Some(choice.reason));
        let target = Target::new(self.inbound, &choice.endpoint, notes);
        match closed {
            Some(gate) => Err(Setback::Early(Box::new(target), gate)),
            None => Ok(target),
        }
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
        Refusal::Undecided => true,
        Refusal::OwnerDown | Refusal::AllDown => pool.config.on_failure == OnFailure::Wait,
        Refusal::StoreAway => false,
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
