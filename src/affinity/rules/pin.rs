//! What is kept for each pinned key.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::digest::Digest;
use super::epoch::Epoch;
use super::record::Origin;
use super::time::Tick;
use crate::balance::Backend;

/// Forty-eight bytes.
pub(super) struct Pin {
    pub(super) digest: Digest,
    pub(super) owner: Arc<Backend>,
    pub(super) epoch: Epoch,
    pub(super) idle_until: Tick,
    /// Its requests and streams.
    pub(super) open: u32,
    pub(super) term: Term,
    pub(super) origin: Origin,
    pub(super) standing: Standing,
    /// Seconds until the store should hear of it again, if it is in use.
    pub(super) renew_in: u8,
    /// Whether a request has used it since the last renewal.
    pub(super) is_used: bool,
    /// Whether it was written back to a store that may have lost a later epoch.
    pub(super) is_restored: bool,
    is_evicted: bool,
}

/// How long a pin lives.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Term {
    Full,
    /// Its key was issued in a cookie that has not come back yet.
    Probation,
    /// Only while it is open, since the table had no room for it.
    Transient,
    /// Only while it is open, and it is gone from the store.
    Released,
}

/// How far a cached pin is known to agree with the store, from best to worst. While the store is
/// up, a request follows only the first kind without asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    Confirmed,
    /// It may have moved unannounced, which matters only once the key is used.
    Unchecked,
    /// The store may lack it, so it is checked even while idle.
    Doubted,
    /// The store has said that it lacks it.
    Missing,
    /// The log says that it has changed.
    Outdated,
    /// The store has lost its data.
    Lost,
    /// It was made without the store.
    Provisional,
}

impl Pin {
    pub(super) fn new(digest: Digest, owner: Arc<Backend>, epoch: Epoch, idle_until: Tick) -> Self {
        owner.pins.fetch_add(1, Relaxed);
        Self {
            digest,
            owner,
            epoch,
            idle_until,
            open: 0,
            term: Term::Full,
            origin: Origin::Picked,
            standing: Standing::Provisional,
            renew_in: 0,
            is_used: false,
            is_restored: false,
            is_evicted: false,
        }
    }

    pub(super) fn has_expired(&self, now: Tick) -> bool {
        self.open == 0 && self.idle_until < now
    }

    pub(super) fn doubt(&mut self, standing: Standing) {
        self.standing = self.standing.max(standing);
    }

    /// Whether it has left a draining backend. With only a digest to go by, its new backend cannot
    /// be worked out until the key's next request.
    pub(super) fn is_evicted(&self) -> bool {
        self.is_evicted
    }

    pub(super) fn evict(&mut self) {
        if !std::mem::replace(&mut self.is_evicted, true) {
            self.owner.pins.fetch_sub(1, Relaxed);
        }
    }

    pub(super) fn bind(&mut self, owner: Arc<Backend>) {
        self.evict();
        owner.pins.fetch_add(1, Relaxed);
        (self.owner, self.is_evicted) = (owner, false);
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.evict();
    }
}
