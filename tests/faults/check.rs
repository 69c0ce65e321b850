//! Holds the records against the promises.
//!
//! It reads only what the clients and backends recorded, and when each fault was in force. A fault counts
//! until 1.5 seconds after both balancers have seen it end, which they must within 30. A backend has
//! **failed** only if it refuses connections or is frozen.
//!
//! Nothing excuses a wrong byte in a body, a short body that looks whole, a response meant for another
//! call, a call on another client's login, a POST or WebSocket message that arrives twice, a call that
//! never ends, or a key of `shards` on a second backend. No call visits more than two sound backends, or
//! waits 2 seconds for a sound one to get its body.
//!
//! A key of `homes` leaves its home only while that has failed, or for one more try after a broken
//! connection. A pinned key moves only:
//!
//! - while its own backend has failed or has been removed;
//! - after it has been idle for longer than its pin lives;
//! - across a restart of the store, unless both balancers had it cached.
//!
//! Calls sent up to 1.5 seconds after the move may still reach the old backend: 450 ms after a removal, and
//! a pin's renewal later if the balancer that moved it was killed. `docs/affinity.md` states the windows
//! behind this.
//!
//! A call may end in:
//!
//! - 502 `backend_closed`, `backend_down`, only if its handler dropped it; or a backend failed or cut it
//!   off, and it was not safe to repeat, its pool does not fail over at once, or a second backend did the
//!   same.
//! - 503 `owner_down`, only if the key's owner in `shards` had failed, and the request waited its full
//!   time.
//! - 503 `owner_unreachable`, only if its key is pinned, and the balancers may have differed on a backend
//!   that failed or left.
//! - 503 `key_moved`, only if its pinned key had cause to move.
//! - 504 `response_timeout`, only if its handler hung or its connection went silent, and it waited its full
//!   time.
//! - a broken response or tunnel, only if its backend failed or cut it off, or its key had cause to move.
//! - a lost connection, only if its balancer was killed; an orderly replacement loses nothing.
//!
//! If the machine holds up a process for over 1.2 seconds, the run records a `Stall`. That excuses timeouts
//! and moves, so a run whose summary shows many stalls has shown less.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::time::Duration;

use crate::fleet::{OWNER_WAIT, RESPONSE_TIMEOUT};
use crate::homes::Homes;
use crate::owners;
use crate::payload::{Payload, Received};
use crate::records::{
    Ailment, Call, Kind, LONGEST_FAULT, Outcome, Pool, Quirk, Records, Trouble, Visit,
};

pub struct Violation {
    pub breach: Breach,
    pub evidence: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    CorruptRequest,
    CorruptResponse,
    WrongClient,
    TakenForAnother,
    SentTwice,
    SentAround,
    HeldUp,
    TwoOwners,
    LeftItsHome,
    UnexplainedFailure,
    NeverRecovered,
}

pub fn violations(records: &Records, backends: usize) -> Vec<Violation> {
    let homes = Homes::among(backends);
    let mut visits = HashMap::<_, Vec<_>>::new();
    for visit in &records.visits {
        visits.entry(visit.id).or_default().push(visit);
    }
    let mut found = owners::violations(records, &owners::stays(records));
    for call in &records.calls {
        let case = Case {
            call,
            visits: visits.remove(&call.id).unwrap_or_default(),
            homes: &homes,
            records,
        };
        found.extend(case.breach().map(|breach| Violation {
            breach,
            evidence: case.to_string(),
        }));
    }
    found.extend(visits.into_values().map(|visits| Violation {
        breach: Breach::CorruptRequest,
        evidence: format!("no client sent {visits:?}"),
    }));
    let lasting = records.faults.iter().filter(|fault| {
        matches!(fault.what, Trouble::Backend(..)) && fault.until > fault.from + LONGEST_FAULT
    });
    found.extend(lasting.map(|fault| Violation {
        breach: Breach::NeverRecovered,
        evidence: format!("{fault:?}"),
    }));
    found
}

/// One call, and all that bears on it.
struct Case<'a> {
    call: &'a Call,
    visits: Vec<&'a Visit>,
    homes: &'a Homes,
    records: &'a Records,
}

impl Case<'_> {
    fn breach(&self) -> Option<Breach> {
        let Self { call, visits, .. } = self;
        if matches!(call.kind, Kind::Post | Kind::Message { .. }) && visits.len() > 1 {
            return Some(Breach::SentTwice);
        }
        if self.any_visit(|visit| visit.body == Some(Received::Corrupt)) {
            return Some(Breach::CorruptRequest);
        }
        if self.any_visit(|visit| visit.login.is_some_and(|login| login != call.client)) {
            return Some(Breach::TakenForAnother);
        }
        if call.pool == Pool::Homes && self.homes.has_strayed(self.records, call, visits) {
            return Some(Breach::LeftItsHome);
        }
        if self.was_sent_around() {
            return Some(Breach::SentAround);
        }
        if self.any_visit(|visit| self.was_held_up(visit)) {
            return Some(Breach::HeldUp);
        }
        let is_explained = match call.outcome {
            Outcome::Answered { id, backend, .. }
                if id != call.id || !self.any_visit(|visit| visit.backend == backend) =>
            {
                return Some(Breach::WrongClient);
            }
            Outcome::Answered { backend, body, .. } => match body {
                Received::Corrupt => return Some(Breach::CorruptResponse),
                Received::BrokenOff => self.may_break_off(backend) || self.balancer_crashed(),
                Received::Whole => !self.was_answered_unread(backend),
            },
            Outcome::Lost(_) => self.may_be_lost(),
            Outcome::Refused(status, ref word) => self.may_be_refused(status, word),
            Outcome::Abandoned => true,
            Outcome::Stuck => false,
        };
        (!is_explained).then_some(Breach::UnexplainedFailure)
    }

    /// Whether a request that breaks its connection went to more than one further backend.
    fn was_sent_around(&self) -> bool {
        let backends = self.visits.iter().map(|visit| visit.backend);
        let sound = backends.filter(|&backend| !self.ailed(Some(backend), Ailment::moves_pins));
        sound.collect::<BTreeSet<_>>().len() > 2 && !self.stalled()
    }

    /// Whether a backend that was well had to wait for a body that its client had sent.
    fn was_held_up(&self, visit: &Visit) -> bool {
        const LONGEST_UPLOAD: Duration = Duration::from_secs(2);
        (visit.began_answer).is_some_and(|began| began > visit.at + LONGEST_UPLOAD)
            && self.call.quirk != Some(Quirk::Unread)
            && !self.ailed(Some(visit.backend), |ailment| ailment != Ailment::Leaves)
            && !self.stalled()
    }

    /// Whether a backend that was well got only a part of the body.
    fn was_answered_unread(&self, backend: usize) -> bool {
        let got =
            |body| self.any_visit(|visit| visit.backend == backend && visit.body == Some(body));
        got(Received::BrokenOff) && !got(Received::Whole) && !self.may_break_off(backend)
    }

    fn may_be_lost(&self) -> bool {
        let broke_off =
            |visit: &Visit| visit.began_answer.is_some() && self.may_break_off(visit.backend);
        match self.call.kind {
            _ if self.balancer_crashed() => true,
            Kind::Message { backend } => self.may_break_off(backend),
            // An HTTP/2 reset can overtake the head that it follows.
            _ if self.call.over_http2 && self.any_visit(broke_off) => true,
            // The balancer has stopped listening by the time that a stalled client connects.
            _ => {
                self.visits.is_empty()
                    && self.stalled()
                    && self.during(|what| what == Trouble::Rollout)
            }
        }
    }

    fn may_be_refused(&self, status: u16, word: &str) -> bool {
        let waited = self.call.ended - self.call.sent;
        // A backend may have been cut off, or frozen, before it could record the request.
        let last = match self.visits.last() {
            Some(last) if self.call.kind == Kind::Post => Some(last.backend),
            _ => (self.call.pool == Pool::Shards).then(|| self.homes.of(self.call.key)),
        };
        match (status, word) {
            (502, "backend_closed") if self.call.quirk == Some(Quirk::Drops) => true,
            (502, "backend_closed") => self.may_be_cut(last) && !self.must_fail_over(),
            (502, "backend_down") => {
                (self.ailed(last, Ailment::is_failure) && !self.must_fail_over()) || self.stalled()
            }
            (503, "owner_down") => {
                let home = Some(self.homes.of(self.call.key));
                self.call.pool == Pool::Shards
                    && waited >= OWNER_WAIT
                    && (self.ailed(home, Ailment::is_failure) || self.stalled())
            }
            // Its backend came back between this balancer's look at it and the other's.
            (503, "owner_unreachable") => {
                self.call.pool.pins() && (self.ailed(None, Ailment::moves_pins) || self.stalled())
            }
            (503, "key_moved") => {
                let is_unseen = self.visits.is_empty() && self.call.pool.pins();
                self.any_visit(|visit| self.key_may_move(visit.backend))
                    || (is_unseen && self.ailed(None, |ailment| ailment == Ailment::Freezes))
                    || self.stalled()
            }
            (504, "response_timeout") => {
                // An unread upload has too little time left for a frozen backend to be found out.
                let is_unread = self.call.quirk == Some(Quirk::Unread);
                let hung = |visit: &Visit| {
                    self.ailed(Some(visit.backend), |ailment| {
                        ailment == Ailment::Hangs || (is_unread && ailment == Ailment::Freezes)
                    })
                };
                waited >= RESPONSE_TIMEOUT
                    && (self.any_visit(hung) || self.went_silent(last) || self.stalled())
            }
            (503, "all_down") | (504, "connect_timeout") => self.stalled(),
            _ => false,
        }
    }

    /// Whether the request was safe to send to the next backend, and its pool allows that at once.
    fn must_fail_over(&self) -> bool {
        let is_repeatable = match self.call.kind {
            Kind::Get | Kind::Upgrade => true,
            Kind::Put => Payload::of_request(self.call.id).bytes.len() < 20_000,
            Kind::Post | Kind::Message { .. } => false,
        };
        // It has only one more try, and the backend that gets it may have a fault too.
        let faults = self.records.troubles(self.call.sent, self.call.ended);
        let ailing = faults.filter_map(|fault| match fault.what {
            Trouble::Backend(backend, ailment) => self.may_end(ailment).then_some(backend),
            _ => None,
        });
        let own_faults = usize::from(self.call.quirk == Some(Quirk::Drops));
        is_repeatable
            && matches!(self.call.pool, Pool::Cache | Pool::Streams | Pool::Homes)
            && ailing.collect::<BTreeSet<_>>().len() + own_faults < 2
            && !self.any_visit(|visit| visit.began_answer.is_some())
            && !self.stalled()
    }

    /// Whether the call's connection to a backend may end because of `ailment`.
    fn may_end(&self, ailment: Ailment) -> bool {
        match ailment {
            Ailment::GoesSilent => self.is_multiplexed(),
            Ailment::Freezes => true,
            _ => ailment.cuts_connections(),
        }
    }

    fn may_be_cut(&self, backend: Option<usize>) -> bool {
        self.ailed(backend, |ailment| self.may_end(ailment))
    }

    fn may_break_off(&self, backend: usize) -> bool {
        self.may_be_cut(Some(backend)) || self.key_may_move(backend)
    }

    fn went_silent(&self, backend: Option<usize>) -> bool {
        self.is_multiplexed() && self.ailed(backend, |ailment| ailment == Ailment::GoesSilent)
    }

    fn is_multiplexed(&self) -> bool {
        self.call.pool.speaks_http2()
            && !matches!(self.call.kind, Kind::Upgrade | Kind::Message { .. })
    }

    fn key_may_move(&self, backend: usize) -> bool {
        self.call.pool.pins()
            && (self.ailed(Some(backend), Ailment::moves_pins)
                || self.during(|what| matches!(what, Trouble::StoreRestart(_) | Trouble::Stall)))
    }

    /// With no `backend`, any will do.
    fn ailed(&self, backend: Option<usize>, test: impl Fn(Ailment) -> bool) -> bool {
        self.during(|what| match what {
            Trouble::Backend(index, ailment) => {
                backend.is_none_or(|wanted| wanted == index) && test(ailment)
            }
            _ => false,
        })
    }

    fn balancer_crashed(&self) -> bool {
        let balancer = self.call.balancer;
        self.during(|what| what == Trouble::Crash { balancer })
    }

    fn stalled(&self) -> bool {
        self.during(|what| what == Trouble::Stall)
    }

    fn during(&self, test: impl Fn(Trouble) -> bool) -> bool {
        let mut faults = self.records.troubles(self.call.sent, self.call.ended);
        faults.any(|fault| test(fault.what))
    }

    fn any_visit(&self, test: impl Fn(&Visit) -> bool) -> bool {
        self.visits.iter().any(|visit| test(visit))
    }
}

impl fmt::Display for Case<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}", self.call)?;
        for visit in &self.visits {
            write!(out, "\n    {visit:?}")?;
        }
        let mut faults = self.records.troubles(self.call.sent, self.call.ended);
        faults.try_for_each(|fault| write!(out, "\n    {fault:?}"))
    }
}
