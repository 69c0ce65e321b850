//! What requests and an endpoint's health monitor tell each other.
//!
//! A request that is answered promptly costs one load here.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use tokio::sync::Notify;

#[derive(Debug, Default)]
pub(crate) struct Vitals {
    /// Set by the monitor, and cleared by any sign of life.
    is_unheard: AtomicBool,
    /// Requests that have waited for a while with no byte moving.
    overdue: AtomicU32,
    /// Whether such a request has ended since the monitor last looked.
    was_overdue: AtomicBool,
    suspicion: Notify,
    outage: AtomicU8,
    outage_changed: Notify,
}

/// How far a backend has gone out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outage {
    None,
    /// It answers or refuses, so it may yet finish what it has, as in a graceful shutdown.
    Failing,
    /// Nothing comes from it at all.
    Silent,
}

impl Vitals {
    pub(crate) fn note_life(&self) {
        if self.is_unheard.load(Relaxed) {
            self.is_unheard.store(false, Relaxed);
        }
    }

    /// Whether there has been a sign of life since the last call.
    pub(crate) fn take_life(&self) -> bool {
        !self.is_unheard.swap(true, Relaxed)
    }

    /// Whether a request is overdue, or has given up since the last call, which was `in_silence`.
    pub(crate) fn take_overdue(&self, in_silence: bool) -> bool {
        (self.was_overdue.swap(false, Relaxed) && in_silence) || self.overdue.load(Relaxed) > 0
    }

    /// Has the monitor ask the backend whether it is alive.
    pub(crate) fn suspect(&self) {
        self.suspicion.notify_one();
    }

    pub(crate) async fn suspected(&self) {
        self.suspicion.notified().await;
    }

    pub(crate) fn is_out(&self) -> bool {
        self.outage.load(Relaxed) != Outage::None as u8
    }

    pub(crate) fn set_outage(&self, outage: Outage) {
        if self.outage.swap(outage as u8, Relaxed) != outage as u8 {
            self.outage_changed.notify_waiters();
        }
    }

    /// Counts a request as overdue, until it is dropped or the outage is at least `limit`.
    pub(crate) async fn wait_overdue(&self, limit: Outage) {
        self.overdue.fetch_add(1, Relaxed);
        let _overdue = Overdue(self);
        loop {
            let changed = self.outage_changed.notified();
            if self.outage.load(Relaxed) >= limit as u8 {
                return;
            }
            changed.await;
        }
    }
}

struct Overdue<'a>(&'a Vitals);

impl Drop for Overdue<'_> {
    fn drop(&mut self) {
        self.0.was_overdue.store(true, Relaxed);
        self.0.overdue.fetch_sub(1, Relaxed);
    }
}
