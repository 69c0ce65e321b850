//! What one request holds while it lasts, and the account given of it when it ends.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;

use super::access_log::{Ending, Entry};
use super::identity::Identity;
use super::inbound::Inbound;
use super::local::LocalPool;
use super::session::BodyLearner;
use super::{Failure, Proxy};
use crate::affinity::Hold;
use crate::balance::{Backend, Load, Reason};
use crate::net::{Activity, Expiry, Phase};
use crate::pool::Presence;
use crate::stats::{PerThread, RequestStats};

/// It passes from the request's future to the response's body or tunnel. Dropping it at any stage
/// gives back the load and the pin, and counts the request.
pub(super) struct Exchange {
    pub(super) activity: Rc<Activity>,
    pub(super) started: Instant,
    pub(super) load: Option<Load>,
    pub(super) hold: Option<Hold>,
    pub(super) presence: Option<Presence>,
    pub(super) reason: Option<Reason>,
    /// Why it did not end well.
    pub(super) error: Option<&'static str>,
    pub(super) log: Option<Box<Entry>>,
    pub(super) learner: Option<Box<BodyLearner>>,
    status: u16,
    is_counted: bool,
    proxy: Rc<Proxy>,
    pool: Option<Rc<LocalPool>>,
}

impl Exchange {
    /// The status that logs and metrics give a request whose client left before its response.
    const CLIENT_LEFT: u16 = 499;

    pub(super) fn begin(inbound: &Inbound, activity: Rc<Activity>) -> Self {
        let (proxy, started) = (inbound.client.proxy.clone(), Instant::now());
        activity.phase.set(Phase::Awaiting);
        activity.progress.set(started);
        let log = proxy
            .routing()
            .generation
            .config
            .log
            .access
            .then(|| Entry::new(inbound));
        let (load, hold, reason, error, pool) = (None, None, None, None, None);
        Self {
            activity,
            started,
            load,
            hold,
            reason,
            error,
            log,
            learner: None,
            presence: None,
            status: Self::CLIENT_LEFT,
            is_counted: false,
            proxy,
            pool,
        }
    }

    /// Counts the request in its pool. `identity` is `None` if the request is being refused.
    pub(super) fn routed(
        &mut self,
        pool: &Rc<LocalPool>,
        inbound: &Inbound,
        identity: Option<&Identity<'_>>,
    ) {
        self.pool = Some(pool.clone());
        self.presence = identity.and_then(|identity| identity.presence(pool));
        let (traffic, key) = (&pool.live.traffic, identity.and_then(Identity::key_to_show));
        traffic.observe(key);
        match key {
            Some(key) => traffic.sticking.note_key(key),
            None if identity.is_some_and(|it| it.key.is_some() || it.named.is_some()) => {}
            None => traffic.sticking.note_trouble(&inbound.head),
        }
        if let Some(log) = &mut self.log {
            log.describe(inbound, [&*pool.config].into_iter(), key);
        }
    }

    /// Fills in the log for a request that has failed before it had a pool.
    pub(super) fn describe_unrouted(&mut self, inbound: &Inbound) {
        if let (Some(log), None) = (&mut self.log, &self.pool) {
            log.describe(
                inbound,
                self.proxy.routing().generation.config.pools.values(),
                None,
            );
        }
    }

    pub(super) fn backend(&self) -> Option<&Arc<Backend>> {
        self.load.as_ref().map(|load| &load.backend)
    }

    /// Lets go of the backend, before another is picked.
    pub(super) fn release(&mut self) {
        self.load = None;
        if self.hold.take().is_some() {
            self.activity.watch(None);
        }
    }

    pub(super) fn responded(&mut self, status: StatusCode) {
        self.status = status.as_u16();
        self.activity.phase.set(Phase::Streaming);
        self.activity.touch();
        if let Some(log) = &mut self.log {
            log.first_byte = Some(self.started.elapsed());
        }
    }

    /// Counts the request now, so that a tunnel's life is not taken for its latency.
    pub(super) fn become_tunnel(&mut self) {
        self.count(Instant::now());
        if let Some(load) = &mut self.load {
            load.become_tunnel(self.hold.is_some());
        }
    }

    fn stats(&self) -> &PerThread<RequestStats> {
        let pool = self.pool.as_ref();
        pool.map_or(&self.proxy.balancer.unrouted, |pool| &pool.live.stats)
    }

    fn count(&mut self, now: Instant) {
        if std::mem::replace(&mut self.is_counted, true) {
            return;
        }
        let mut stats = self.stats().local();
        stats.durations.observe(now - self.started);
        match self.backend() {
            Some(backend) => backend.responses.local().add(self.status, 1),
            None => stats.unserved.add(self.status, 1),
        }
        // A missing key was counted when it was found missing.
        if let Some(reason) = self.reason.filter(|&reason| reason != Reason::MissingKey) {
            stats.decisions.add(reason.word(), 1);
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let now = Instant::now();
        // Apart from the rest, since a tunnel is counted long before it can be cut off.
        if let Some(error) = self.error {
            self.stats().local().errors.add(error, 1);
        }
        self.count(now);
        if let Some(log) = self.log.take() {
            let (pool, backend) = (
                self.pool.as_ref().map(|pool| &*pool.live.name),
                self.backend().map(|backend| &*backend.name),
            );
            let ending = Ending {
                status: self.status,
                pool,
                backend,
                reason: self.reason,
                error: self.error,
                duration: now - self.started,
            };
            let logs = &self.proxy.balancer.logs;
            logs.write_access(&log.line(logs.format, ending));
        }
        self.release();
        self.activity.phase.set(Phase::Done);
        self.activity.progress.set(now);
    }
}

/// The error of a response or a tunnel that was cut off.
pub(super) fn expiry_word(expiry: Expiry) -> &'static str {
    match expiry {
        Expiry::Deadline => "stream_idle",
        Expiry::KeyMoved => Failure::KeyMoved.word(),
    }
}
