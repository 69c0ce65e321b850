//! What has happened in a run, as far as the checks need it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::setup::{Time, Trouble};
use crate::affinity::Digest;

/// How long a trouble's effects last: probes, reconnection, and a stopped balancer's lifetime.
pub(super) const AFTERMATH: Time = 4000;

#[derive(Clone, Copy, Debug)]
pub(super) struct Visit {
    pub(super) key: u32,
    pub(super) balancer: usize,
    pub(super) backend: usize,
    pub(super) epoch: Option<u64>,
    pub(super) previous: Option<usize>,
    pub(super) is_pinned: bool,
    /// Whether this request chose the backend.
    pub(super) is_placed: bool,
    /// Whether it is a message on a stream that was open already.
    pub(super) is_message: bool,
    pub(super) waited: Time,
}

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) troubles: Vec<(Trouble, Range<Time>)>,
    pub(super) broken: Vec<String>,
    pub(super) visits: Vec<(Time, Visit)>,
    pub(super) refusals: Vec<(Time, usize, String)>,
    pub(super) keys: BTreeMap<u32, History>,
    /// When the store last gave each key to each backend.
    pub(super) grants: BTreeMap<(Digest, usize), Time>,
    pub(super) losses: Vec<Time>,
    pub(super) releases: Vec<(Time, u32)>,
    /// When each backend was last safe to stop, by every balancer's word.
    pub(super) drained: BTreeMap<usize, Time>,
}

pub(super) struct History {
    pub(super) owner: usize,
    pub(super) moves: u32,
    pub(super) since: Time,
    /// When the store had last given it to the owner, as of the owner's last request.
    pub(super) granted_at: Option<Time>,
    pub(super) former: Option<usize>,
    /// When the owner last got the key from any balancer, and from one in touch with the store.
    pub(super) used_at: Time,
    pub(super) renewed_at: Time,
    /// When the store last lost it while no balancer had it.
    pub(super) forgotten_at: Option<Time>,
    pub(super) is_rebalanced: bool,
    /// What a backend's storage would hold: the highest epoch, who wrote it, and under which grant.
    pub(super) fence: Option<(u64, usize, Option<Time>)>,
}

impl Ledger {
    pub(super) fn active(&self) -> impl Iterator<Item = Trouble> {
        let active = self
            .troubles
            .iter()
            .filter(|(_, during)| during.end == Time::MAX);
        active.map(|(trouble, _)| *trouble)
    }

    pub(super) fn has_stalls(&self) -> bool {
        self.active().any(|trouble| trouble == Trouble::Stalls)
    }

    pub(super) fn is_known(&self, key: u32) -> bool {
        self.keys.contains_key(&key)
    }

    pub(super) fn forget(&mut self, key: u32) {
        self.keys.remove(&key);
    }

    /// Whether such a trouble, or its aftermath, has been in force at any time from `since` on.
    pub(super) fn had(&self, since: Time, is_such: impl Fn(Trouble) -> bool) -> bool {
        let mut troubles = self.troubles.iter();
        troubles.any(|(trouble, during)| {
            is_such(*trouble) && during.end.saturating_add(AFTERMATH) >= since
        })
    }

    pub(super) fn was_away(&self, since: Time, balancer: Option<usize>) -> bool {
        self.had(since, |trouble| match trouble {
            Trouble::Mute(index) | Trouble::Deaf(index) => balancer.is_none_or(|it| it == index),
            Trouble::StoreDown | Trouble::StoreRestartsEmpty | Trouble::StoreRollsBack => true,
            // A call that was under way times out as the balancer wakes.
            Trouble::Paused(_) => balancer.is_none(),
            _ => false,
        })
    }

    pub(super) fn was_disturbed(&self, since: Time) -> bool {
        self.had(since, |it| it.is_of_the_store() || it.isolates().is_some())
    }
}

impl History {
    pub(super) fn new(owner: usize, now: Time) -> Self {
        Self {
            owner,
            moves: 0,
            since: now,
            granted_at: None,
            former: None,
            used_at: now,
            renewed_at: now,
            forgotten_at: None,
            is_rebalanced: false,
            fence: None,
        }
    }
}
