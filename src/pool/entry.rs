//! All that the controller knows of one backend.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use tokio::sync::mpsc;

use super::listing::{Listed, Presence};
use crate::balance::{Backend, Member, Override, Status};
use crate::config::{HealthCheck, State};
use crate::endpoint::{Endpoint, Outage, Transport};
use crate::health::{Finding, Health, Miss, Monitor, Pass};
use crate::ring;
use crate::task::OwnedTask;

const NOT_PROBED: &str = "not probed yet";

pub(super) struct Entry {
    pub(super) listed: Listed,
    pub(super) backend: Arc<Backend>,
    pub(super) health: Health,
    /// Why `health` last changed.
    pub(super) cause: Arc<str>,
    pub(super) overridden: Override,
    /// Whether it is on the ring. A discovered backend is not until it is first up.
    pub(super) has_joined: bool,
    pub(super) vanished_at: Option<Instant>,
    endpoint: Arc<Endpoint>,
    watch: Option<Watch>,
    /// Whether its last passing probe had a status of `drain_on`.
    asks_to_drain: bool,
}

pub(super) struct Probed {
    pub(super) backend: Arc<str>,
    watch: u64,
    finding: Finding,
}

/// A running monitor.
struct Watch {
    /// Tells this monitor's reports from those of one that it has replaced.
    id: u64,
    check: Option<HealthCheck>,
    _task: OwnedTask,
}

impl Entry {
    pub(super) fn new(
        listed: Listed,
        transport: &Arc<Transport>,
        pool_in_flight: &Arc<AtomicU32>,
    ) -> Self {
        Self {
            backend: Backend::new(&listed.member.name, &listed.address, pool_in_flight),
            endpoint: Endpoint::new(
                listed.address.clone(),
                listed.sockets.clone(),
                transport.clone(),
            ),
            health: Health::new(),
            cause: NOT_PROBED.into(),
            overridden: Override::default(),
            has_joined: false,
            vanished_at: None,
            watch: None,
            asks_to_drain: false,
            listed,
        }
    }

    pub(super) fn relist(&mut self, listed: Listed, transport: &Arc<Transport>) {
        let is_same_host = listed
            .sockets
            .iter()
            .any(|socket| self.listed.sockets.contains(socket))
            || (listed.address.unix_path().is_some() && listed.address == self.listed.address);
        if !is_same_host || !self.is_reachable() {
            self.health.start_afresh(self.status());
            self.backend.strikes.store(0, Relaxed);
            (self.watch, self.asks_to_drain) = (None, false);
        }
        let endpoint = &self.endpoint;
        if endpoint.sockets != listed.sockets
            || endpoint.address != listed.address
            || !Arc::ptr_eq(&endpoint.transport, transport)
        {
            endpoint.retire();
            self.endpoint = Endpoint::new(
                listed.address.clone(),
                listed.sockets.clone(),
                transport.clone(),
            );
            *self.backend.address.lock() = listed.address.clone();
            self.watch = None;
        }
        self.listed = listed;
        self.vanished_at = None;
    }

    pub(super) fn vanish(&mut self, now: Instant) {
        self.listed.presence = Presence::Vanished;
        self.vanished_at.get_or_insert(now);
    }

    /// Starts, replaces or stops the monitor to suit `check` and the backend's presence.
    pub(super) fn keep_monitoring(
        &mut self,
        check: Option<&HealthCheck>,
        reports: &mpsc::Sender<Probed>,
    ) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        const OFF: &str = "health checks are off";
        if check.is_none() && self.health.status() != Status::Down {
            self.cause = OFF.into();
        } else if &*self.cause == OFF {
            self.cause = NOT_PROBED.into();
        }
        if !self.is_reachable() {
            self.watch = None;
            return;
        }
        if check.is_none() {
            self.health.assume_up();
            self.asks_to_drain = false;
        }
        if (self.watch.as_ref()).is_some_and(|watch| watch.check.as_ref() == check) {
            return;
        }
        let (id, check) = (NEXT_ID.fetch_add(1, Relaxed), check.cloned());
        let (name, reports) = (self.backend.name.clone(), reports.clone());
        let report = move |finding| {
            let (reports, backend) = (reports.clone(), name.clone());
            let probed = Probed {
                backend,
                watch: id,
                finding,
            };
            async move { drop(reports.send(probed).await) }
        };
        let monitor = Monitor {
            endpoint: self.endpoint.clone(),
            check: check.clone(),
        };
        let _task = OwnedTask::spawn(monitor.run(self.health.is_unanswering, report));
        self.watch = Some(Watch { id, check, _task });
    }

    /// Returns whether anything that a snapshot shows has changed. The pool's `last` usable backend
    /// is kept unless it is silent, since its errors tell clients more than a 503 would.
    pub(super) fn probed(&mut self, probed: Probed, is_last: bool) -> bool {
        if (self.watch.as_ref()).is_none_or(|watch| watch.id != probed.watch) {
            return false;
        }
        let before = (self.status(), self.outage(), self.asks_to_drain);
        let has_new_cause = match probed.finding {
            Finding::Probed(outcome) => self.take_probe(outcome),
            Finding::Asked(answer) => self.take_answer(answer, is_last),
        };
        has_new_cause || before != (self.status(), self.outage(), self.asks_to_drain)
    }

    fn take_probe(&mut self, outcome: Result<Pass, Miss>) -> bool {
        const FAILED: &str = "probe failed: ";
        let Some(check) = self.watch.as_ref().and_then(|watch| watch.check.as_ref()) else {
            return false;
        };
        let before = self.health.status();
        self.health.probed(outcome.is_ok(), check);
        if !self.health.is_unanswering {
            self.health.is_silent = matches!(outcome, Err(Miss::Silent(_)));
        }
        let was_asking = self.asks_to_drain;
        if let Ok(pass) = outcome {
            self.asks_to_drain = pass == Pass::AsksToDrain;
        }
        // A backend that was ejected first stays down for a reason that only a probe can give.
        let explains = before == Status::Down
            && outcome.is_err()
            && self.health.ejected_until().is_none()
            && !self.cause.starts_with(FAILED);
        let is_news = outcome.is_ok()
            && before == Status::Up
            && (&*self.cause == NOT_PROBED || was_asking != self.asks_to_drain);
        if self.status() == before && !explains && !is_news {
            return false;
        }
        self.backend.strikes.store(0, Relaxed);
        self.cause = match outcome {
            Ok(Pass::Well) => "probe passed".into(),
            Ok(Pass::AsksToDrain) => "its probe asks for a drain".into(),
            Err(cause) => format!("{FAILED}{cause}").into(),
        };
        true
    }

    fn take_answer(&mut self, answer: Result<(), Miss>, is_last: bool) -> bool {
        let before = self.status();
        self.health.is_silent = matches!(answer, Err(Miss::Silent(_)));
        self.health.is_unanswering = answer.is_err() && (self.health.is_silent || !is_last);
        if self.status() == before {
            return false;
        }
        self.cause = match answer {
            Ok(()) => "it answers again".into(),
            Err(cause) => {
                self.backend.ejections.fetch_add(1, Relaxed);
                format!("suspected, and gave no answer: {cause}").into()
            }
        };
        true
    }

    /// Tells the requests that wait on this backend how it stands.
    pub(super) fn publish_outage(&self) {
        self.endpoint.vitals.set_outage(self.outage());
    }

    fn outage(&self) -> Outage {
        match self.status() {
            Status::Down if self.health.is_silent => Outage::Silent,
            Status::Down => Outage::Failing,
            _ => Outage::None,
        }
    }

    pub(super) fn status(&self) -> Status {
        match self.listed.presence {
            Presence::Ready | Presence::Terminating => self.health.status(),
            Presence::Resolving => Status::New,
            Presence::NotReady | Presence::Unresolved | Presence::Vanished => Status::Down,
        }
    }

    pub(super) fn state(&self) -> State {
        self.overridden.state.unwrap_or(match self.listed.state {
            State::Active if self.asks_to_drain => State::Drain,
            state => state,
        })
    }

    /// Whether it takes new keys.
    pub(super) fn is_usable(&self) -> bool {
        self.status() == Status::Up
            && self.state() == State::Active
            && self.listed.presence == Presence::Ready
    }

    pub(super) fn ring_member(&self) -> ring::Member {
        let mut member = self.listed.member.clone();
        member.weight = self.overridden.weight.unwrap_or(member.weight);
        member
    }

    /// The backend as the next snapshot shows it, given how the `last` one did.
    pub(super) fn member(
        &self,
        last: Option<&Member>,
        is_first_round: bool,
        now: Instant,
    ) -> Member {
        let is_terminating = self.listed.presence == Presence::Terminating;
        let is_draining = self.state() == State::Drain || is_terminating;
        let was_serving = last.is_some_and(|last| last.is_up() && last.draining_since.is_none());
        Member {
            backend: self.backend.clone(),
            endpoint: self.endpoint.clone(),
            state: self.state(),
            overridden: self.overridden,
            status: self.status(),
            cause: match self.listed.presence {
                Presence::Ready | Presence::Terminating => self.cause.clone(),
                Presence::NotReady => "not ready".into(),
                Presence::Resolving => "its host name is being resolved".into(),
                Presence::Unresolved => "its host name does not resolve".into(),
                Presence::Vanished => "gone from discovery".into(),
            },
            is_terminating,
            is_gone: self.listed.presence == Presence::Vanished,
            draining_since: is_draining
                .then(|| last.and_then(|last| last.draining_since).unwrap_or(now)),
            warming_since: match was_serving {
                true => last.and_then(|last| last.warming_since),
                false => (!is_first_round).then_some(now),
            },
        }
    }

    fn is_reachable(&self) -> bool {
        matches!(
            self.listed.presence,
            Presence::Ready | Presence::Terminating
        )
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.endpoint.retire();
    }
}
