//! Backends that another balancer has pinned keys to, and that this one does not list.
//!
//! Either this balancer has not heard of the backend yet, and must follow the pin, or the backend
//! has been removed, and the pin must move. A pin that was written lately, and well after any
//! removal here, is taken for the first case.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ahash::AHashMap;

use super::record::Record;
use super::time::UnixMillis;
use crate::balance::{Backend, Snapshot};
use crate::endpoint::Endpoint;

/// How long two balancers' lists may differ without a pin moving because of it.
pub(super) const LAG_MILLIS: UnixMillis = 120_000;

/// For this long after a removal, a pin to the backend says nothing new: it may be this balancer's
/// own write that was under way, or another's clock may be ahead.
const ECHO_MILLIS: UnixMillis = 5_000;

#[derive(Default)]
pub(super) struct Unlisted(AHashMap<Arc<str>, Entry>);

enum Entry {
    Followed {
        backend: Arc<Backend>,
        endpoint: Arc<Endpoint>,
        vouched_at: UnixMillis,
    },
    Removed {
        at: UnixMillis,
    },
}

impl Unlisted {
    /// The backend that `record` names, whether a member, an unlisted one or one that is gone.
    pub(super) fn owner_of(
        &mut self,
        record: &Record,
        snapshot: &Snapshot,
        now: UnixMillis,
    ) -> Arc<Backend> {
        const MAX_ENTRIES: usize = 10_000;
        if let Some(index) = snapshot.index_of(&record.name) {
            return snapshot.members[index].backend.clone();
        }
        let written_at = record.written_at.min(now);
        let known = match self.0.get_mut(&record.name) {
            Some(Entry::Followed {
                backend,
                endpoint,
                vouched_at,
            }) if endpoint.sockets == record.sockets || written_at < *vouched_at => {
                if written_at > *vouched_at {
                    *vouched_at = written_at;
                    backend.strikes.store(0, Relaxed);
                }
                return backend.clone();
            }
            known => known.map(|entry| entry.trusts_after()),
        };
        let backend = Backend::new(&record.name, &record.address, &snapshot.in_flight);
        if known.is_none_or(|time| written_at > time) && self.0.len() < MAX_ENTRIES {
            let endpoint = Endpoint::new(
                record.address.clone(),
                record.sockets.clone(),
                snapshot.transport.clone(),
            );
            self.0.insert(
                record.name.clone(),
                Entry::Followed {
                    backend: backend.clone(),
                    endpoint,
                    vouched_at: written_at,
                },
            );
        }
        backend
    }

    /// Where to send the keys of a backend that is not a member, if they are to stay with it.
    pub(super) fn endpoint(&self, name: &str, now: UnixMillis) -> Option<Arc<Endpoint>> {
        match self.0.get(name).filter(|entry| entry.is_recent(now))? {
            Entry::Followed { endpoint, .. } => Some(endpoint.clone()),
            Entry::Removed { .. } => None,
        }
    }

    /// A pin to a followed backend. It bears the time at which another balancer last vouched for it.
    pub(super) fn record(&self, name: &Arc<str>, now: UnixMillis) -> Option<Record> {
        match self.0.get(name).filter(|entry| entry.is_recent(now))? {
            Entry::Followed {
                endpoint,
                vouched_at,
                ..
            } => Some(Record::new(name, endpoint, *vouched_at)),
            Entry::Removed { .. } => None,
        }
    }

    /// Forgives the failed connects of a backend that has answered a probe.
    pub(super) fn note_alive(&self, name: &str) {
        if let Some(Entry::Followed { backend, .. }) = self.0.get(name) {
            backend.strikes.store(0, Relaxed);
        }
    }

    pub(super) fn note_removed(&mut self, name: &Arc<str>, now: UnixMillis) {
        self.0.insert(name.clone(), Entry::Removed { at: now });
    }

    pub(super) fn forget_old(&mut self, now: UnixMillis) {
        self.0.retain(|_, entry| entry.is_recent(now));
    }
}

impl Entry {
    /// Only a pin that was written later can change what is known of the backend.
    fn trusts_after(&self) -> UnixMillis {
        match self {
            Self::Followed { vouched_at, .. } => *vouched_at,
            Self::Removed { at } => at + ECHO_MILLIS,
        }
    }

    fn is_recent(&self, now: UnixMillis) -> bool {
        now < self.trusts_after() + LAG_MILLIS
    }
}
