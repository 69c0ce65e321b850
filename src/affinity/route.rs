//! One request's way through the pins.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::arrival::{Arrival, Gate};
use super::record::{Record, unix_now};
use super::store::{Away, Store, Stored, Write};
use super::table::{self, Hold, Pin, Shard, Term, Tick};
use super::{Digest, Pins, is_overdue};
use crate::balance::{Ask, Backend, Choice, Reason, Refusal, Snapshot};
use crate::config::{Affinity, OnFailure, OnStoreFailure};
use crate::health::STRIKES;
use crate::net::Cutoff;
use crate::upstream::Endpoint;

/// Why a request has no backend yet.
pub(crate) enum Detour {
    Refused(Refusal),
    /// Ask the store, then route again with its answer.
    Consult(Box<Question>),
}

/// How long a request's pin is to live once the key is idle.
pub(crate) struct Lifetime<'a> {
    affinity: &'a Affinity,
    idle: Duration,
}

impl<'a> Lifetime<'a> {
    /// A key that has just been issued may never come back, as from a client that keeps no cookies.
    pub(crate) fn new(affinity: &'a Affinity, is_issued: bool) -> Self {
        const PROBATION: Duration = Duration::from_secs(20);
        let idle = match is_issued {
            true => PROBATION.min(*affinity.idle),
            false => *affinity.idle,
        };
        Self { affinity, idle }
    }
}

pub(crate) struct Held {
    pub(crate) hold: Hold,
    /// Fires when the key moves.
    pub(crate) cutoff: Arc<Cutoff>,
    /// Must have opened before the request is sent.
    pub(crate) gate: Option<Box<Gate>>,
}

pub(crate) struct Question {
    store: Arc<Store>,
    write: Write,
    asked_at: Tick,
    /// The pick behind the proposed record, or why there is none.
    pick: Result<Reason, Refusal>,
    /// Why the cached pin, if there is one, has to move.
    cause: &'static str,
}

pub(crate) struct Answer {
    question: Box<Question>,
    reply: Result<Stored, Away>,
}

impl Question {
    pub(crate) async fn ask(self: Box<Self>) -> Box<Answer> {
        let reply = self.store.settle(&self.write).await;
        Box::new(Answer {
            question: self,
            reply,
        })
    }
}

const FAILURE: &str = "failure";

/// What a request makes of its key's pin.
enum Verdict<'a> {
    Keep(Cow<'a, Arc<Endpoint>>),
    Move(&'static str),
    /// Another backend serves the request, and the pin stays.
    StandIn,
    Refuse(Refusal),
}

/// What the store has said to this request.
#[derive(Clone, Copy, PartialEq)]
enum Heard {
    Nothing,
    /// It holds no pin that the key can use, and none could be proposed.
    NoPin,
    /// Its pin may expire before the next round of renewals.
    Fading,
    Away,
}

impl Pins {
    /// Runs under the lock of the key's shard, so concurrent first requests agree. A key that
    /// finds the table full gets a backend, and no pin to hold.
    pub(crate) fn route<'a>(
        &self,
        snapshot: &'a Snapshot,
        Lifetime { affinity, idle }: Lifetime<'_>,
        digest: Digest,
        ask: &Ask<'_>,
        answer: Option<Box<Answer>>,
    ) -> Result<(Choice<'a>, Option<Held>), Detour> {
        if !snapshot.is_settled {
            return Err(Detour::Refused(Refusal::Undecided));
        }
        let shared = self.table.shard(digest);
        let mut shard = shared.lock();
        let mut turn = Turn {
            pins: self,
            snapshot,
            affinity,
            idle,
            digest,
            ask,
            now: self.table.tick(ask.now),
            reason: Reason::Pinned,
        };
        let heard = answer.map_or(Heard::Nothing, |answer| turn.take_in(&mut shard, *answer));

        let verdict = shard
            .live(digest, turn.now)
            .map(|pin| (turn.judge(pin), pin));
        let mut choice = match verdict {
            Some((Verdict::Refuse(refusal), _)) => return Err(Detour::Refused(refusal)),
            // Another worker may have made the pin from a later snapshot.
            Some((Verdict::Move(_), _)) if !std::ptr::eq(snapshot, &**self.snapshot.load()) => {
                return Err(Detour::Refused(Refusal::Undecided));
            }
            Some((Verdict::StandIn, _)) => {
                let ask = Ask {
                    may_spill: false,
                    ..*ask
                };
                return Ok((snapshot.choose(&ask).map_err(Detour::Refused)?, None));
            }
            Some((Verdict::Keep(endpoint), pin)) => {
                if heard == Heard::Fading
                    && let Some(store) = self.store.load_full()
                {
                    return Err(turn.extend(store, pin));
                }
                pin.open += 1;
                if idle < *affinity.idle && pin.term == Term::Full {
                    pin.term = Term::Probation;
                } else if matches!(pin.term, Term::Probation | Term::Ended) {
                    // The store's copy, if there is one, is about to expire.
                    (pin.term, pin.renewed_at) = (Term::Full, 0);
                }
                let home = snapshot
                    .home_backend(ask.position)
                    .filter(|&home| !std::ptr::eq(home, &*pin.owner));
                Choice {
                    load: pin.owner.admit(),
                    endpoint,
                    reason: turn.reason,
                    home,
                    previous: None,
                }
            }
            leaving => {
                let leaving = leaving.and_then(|(verdict, pin)| match verdict {
                    Verdict::Move(cause) => Some((pin.owner.clone(), cause)),
                    _ => None,
                });
                let choice = turn.place(&mut shard, leaving, heard)?;
                let Some(pin) = shard.get_mut(digest) else {
                    self.refused.fetch_add(1, Relaxed);
                    return Ok((choice, None));
                };
                pin.open += 1;
                if idle < *affinity.idle && pin.term == Term::Full {
                    pin.term = Term::Probation;
                }
                choice
            }
        };
        let moved = shard.moved(digest);
        let gate = moved.and_then(|moved| moved.gate());
        let handoff = moved.and_then(|moved| moved.arrival.handoff.as_ref());
        choice.previous = handoff.map(|handoff| handoff.header.clone());
        let (hold, cutoff) = Hold::new(shared, &mut shard, digest, table::ticks(idle));
        Ok((choice, Some(Held { hold, cutoff, gate })))
    }
}

struct Turn<'a, 'b> {
    pins: &'b Pins,
    snapshot: &'a Snapshot,
    affinity: &'b Affinity,
    idle: Duration,
    digest: Digest,
    ask: &'b Ask<'b>,
    now: Tick,
    /// Not `Pinned` if this request has made the pin.
    reason: Reason,
}

impl<'a> Turn<'a, '_> {
    fn judge(&self, pin: &mut Pin) -> Verdict<'a> {
        let Some(index) = self.snapshot.index_of(&pin.owner.name) else {
            // Nothing probes a guest, so its other keys go by what requests have found.
            let is_struck_out = self.snapshot.config.on_failure == OnFailure::Next
                && pin.owner.strikes.load(Relaxed) >= STRIKES;
            return match self.pins.guests.endpoint(&pin.owner.name) {
                None if pin.is_learned && self.snapshot.config.on_failure == OnFailure::Next => {
                    Verdict::StandIn
                }
                None => Verdict::Move("removed"),
                Some(_) if is_struck_out || self.ask.has_failed_on(&pin.owner) => {
                    self.on_failure(pin)
                }
                Some(endpoint) => Verdict::Keep(Cow::Owned(endpoint)),
            };
        };
        let member = &self.snapshot.members[index];
        if pin.is_released() && is_overdue(member, self.snapshot, self.ask.now) {
            return Verdict::Move("drain");
        }
        if pin.is_released() || !Arc::ptr_eq(&pin.owner, &member.backend) {
            pin.bind(member.backend.clone());
        }
        match self.snapshot.can_keep(index, self.ask.failed) {
            Ok(()) => Verdict::Keep(Cow::Borrowed(&member.endpoint)),
            Err(Refusal::OwnerDown) => self.on_failure(pin),
            Err(refusal) => Verdict::Refuse(refusal),
        }
    }

    fn on_failure(&self, pin: &mut Pin) -> Verdict<'a> {
        if pin.is_learned && pin.term == Term::Full {
            (pin.idle_until, pin.is_used) = (self.now + table::ticks(self.idle), true);
        }
        match self.snapshot.config.on_failure {
            OnFailure::Next if pin.is_learned => Verdict::StandIn,
            OnFailure::Next => Verdict::Move(FAILURE),
            OnFailure::Wait | OnFailure::Reject => Verdict::Refuse(Refusal::OwnerDown),
        }
    }

    /// Pins a new key, or one that is `leaving` its backend, if the table has room.
    fn place(
        &self,
        shard: &mut Shard,
        leaving: Option<(Arc<Backend>, &'static str)>,
        heard: Heard,
    ) -> Result<Choice<'a>, Detour> {
        let (pins, snapshot) = (self.pins, self.snapshot);
        let has_room = leaving.is_some() || !pins.table.is_full(self.affinity);
        let arrival = leaving
            .as_ref()
            .map_or_else(Arrival::default, |(owner, _)| {
                Arrival::after(owner, *snapshot.config.handoff)
            });
        let mut ask = Ask {
            // An issued key that comes back after its probation must find its backend by the ring.
            may_spill: has_room && self.idle == *self.affinity.idle,
            ..*self.ask
        };

        if let Some(store) = pins.store.load_full() {
            match heard {
                _ if !store.has_been_tried() => return Err(Detour::Refused(Refusal::Undecided)),
                Heard::Nothing | Heard::Fading if store.is_up() => {
                    return Err(self.consult(store, &ask, has_room, leaving, arrival));
                }
                Heard::NoPin if !has_room => {}
                Heard::NoPin => {
                    return Err(match snapshot.pick(&ask) {
                        Ok(_) => self.consult(store, &ask, has_room, leaving, arrival),
                        Err(refusal) => Detour::Refused(refusal),
                    });
                }
                _ if snapshot.config.on_store_failure() == OnStoreFailure::Reject => {
                    return Err(Detour::Refused(Refusal::StoreAway));
                }
                // Without spill, balancers that cannot confer still agree on the key's home.
                _ => ask.may_spill = false,
            }
        }

        let choice = snapshot.choose(&ask).map_err(Detour::Refused)?;
        let owner = choice.load.backend.clone();
        match leaving {
            Some((old, cause)) if old.name != owner.name => {
                shard.reassign(self.digest, owner, arrival);
                pins.moves.lock().add(cause, 1);
            }
            None if has_room => shard.insert(Pin::new(self.digest, owner, self.now)),
            _ => {}
        }
        Ok(choice)
    }

    fn consult(
        &self,
        store: Arc<Store>,
        ask: &Ask<'_>,
        has_room: bool,
        leaving: Option<(Arc<Backend>, &'static str)>,
        mut arrival: Arrival,
    ) -> Detour {
        // A backend that has failed is not worth waiting for.
        if leaving.as_ref().is_some_and(|(_, cause)| *cause != FAILURE) {
            arrival.give_notice();
        }
        // Even with nothing to propose, the store may hold a pin to a backend that is up.
        let pick = self.snapshot.pick(ask);
        let proposed = pick
            .ok()
            .filter(|_| has_room)
            .inspect(|pick| self.snapshot.count_spill(pick));
        let write = Write {
            digest: self.digest,
            replaces: leaving.as_ref().map(|(owner, _)| owner.name.clone()),
            record: proposed.map(|pick| {
                let member = &self.snapshot.members[pick.member];
                Record {
                    arrival,
                    ..Record::new(&member.backend.name, &member.endpoint, unix_now())
                }
            }),
            // A pin that this table has no room for is renewed by each of its requests.
            life: if pick.is_ok() {
                self.idle
            } else {
                Duration::ZERO
            },
        };
        let cause = leaving.map_or("store", |(_, cause)| cause);
        Detour::Consult(Box::new(Question {
            store,
            write,
            asked_at: self.now,
            pick: pick.map(|pick| pick.reason),
            cause,
        }))
    }

    /// Gives the stored pin a full life before a request relies on it.
    fn extend(&self, store: Arc<Store>, pin: &Pin) -> Detour {
        let life = *self.affinity.idle;
        let write = Write {
            replaces: None,
            ..self.pins.renewal(pin, life, self.snapshot)
        };
        Detour::Consult(Box::new(Question {
            store,
            write,
            asked_at: self.now,
            pick: Ok(Reason::Pinned),
            cause: "store",
        }))
    }

    /// Caches the store's answer, unless another request has changed the pin in the meantime.
    fn take_in(&mut self, shard: &mut Shard, answer: Answer) -> Heard {
        let Question {
            write,
            asked_at,
            pick,
            cause,
            ..
        } = *answer.question;
        let (record, life) = match answer.reply {
            Ok(Some(stored)) => stored,
            Ok(None) => return Heard::NoPin,
            Err(Away) => return Heard::Away,
        };
        let is_ours = write
            .record
            .as_ref()
            .is_some_and(|proposed| *proposed == record);
        let cached = shard
            .live(self.digest, self.now)
            .map(|pin| pin.owner.name.clone());
        if cached.is_some() && cached != write.replaces {
            return Heard::Nothing;
        }
        if cached.is_some() {
            self.pins.follow(
                shard,
                self.digest,
                &record,
                self.snapshot,
                if is_ours { cause } else { "store" },
            );
        } else {
            let owner = self.pins.guests.owner_of(&record, self.snapshot);
            let mut pin = Pin::new(
                self.digest,
                owner,
                self.now + table::ticks(life.min(*self.affinity.idle)),
            );
            pin.is_learned = record.is_learned;
            if self.pins.table.is_full(self.affinity) {
                (pin.term, pin.idle_until) = (Term::Transient, self.now);
            }
            shard.insert(pin);
            shard.note_arrival(self.digest, record.arrival.clone());
        }
        let Some(pin) = shard.get_mut(self.digest) else {
            return Heard::Nothing;
        };
        if is_ours {
            pin.bind(pin.owner.clone());
            (pin.renewed_at, self.reason) = (asked_at, pick.unwrap_or(Reason::Pinned));
            return Heard::Nothing;
        }
        let member = self.snapshot.member(&record.name);
        if member.is_some_and(|member| is_overdue(member, self.snapshot, self.ask.now)) {
            pin.release();
        }
        if pick.is_err() && cached.is_some() {
            Heard::NoPin
        } else if life.is_zero() {
            Heard::Fading
        } else {
            Heard::Nothing
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::time::Instant;

    use arc_swap::ArcSwap;

    use super::*;
    use crate::config::Config;

    fn listing(name: &str) -> Arc<Snapshot> {
        let text = format!(
            "{{listeners: [{{address: '127.0.0.1:0'}}], pools: {{p: {{key: [client_ip], affinity: true, backends: [{{name: {name}, address: 'b:1'}}]}}}}}}"
        );
        let config = Config::parse(Path::new("test"), text.as_bytes(), &|_| None).unwrap();
        let (pool, backend) = (&config.pools["p"], &config.pools["p"].backends[0]);
        Arc::new(Snapshot::offline(pool, vec![(backend.member(), backend.state)]).unwrap())
    }

    #[tokio::test]
    async fn a_worker_that_has_not_seen_a_new_backend_does_not_take_it_for_removed() {
        let (before, after) = (listing("old"), listing("new"));
        let published = Arc::new(ArcSwap::new(after.clone()));
        let pins = Pins::start("p".into(), published, Arc::default());
        let route = |snapshot: &Snapshot| {
            let ask = Ask::new(snapshot.ring.position(b"room"), Instant::now());
            let lifetime = Lifetime::new(snapshot.config.affinity().unwrap(), false);
            let routed = pins.route(snapshot, lifetime, Digest::of(b"room"), &ask, None);
            Some(routed.ok()?.0.load.backend.name.clone())
        };
        assert_eq!(route(&after).as_deref(), Some("new"));
        assert_eq!(route(&before), None);
        assert_eq!(route(&after).as_deref(), Some("new"));
    }
}
