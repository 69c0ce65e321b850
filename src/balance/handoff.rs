//! Who owned a key before, in a pool without pins.

use std::sync::Arc;
use std::time::Instant;

use http::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::backups::Backups;
use super::{Ask, Backend, Member, Obstacle, Pick, Reason, Snapshot};
use crate::config::OnFailure;
use crate::ring::Ring;

/// A placement that has been replaced.
#[derive(Clone)]
pub(super) struct Past {
    ring: Arc<Ring>,
    backups: Option<Arc<Backups>>,
    replicas: Option<usize>,
    /// The members that owned their keys, in the ring's order.
    owners: Arc<[Option<Owner>]>,
    until: Instant,
}

struct Owner {
    backend: Arc<Backend>,
    warming_since: Option<Instant>,
}

impl Snapshot {
    pub(super) fn previous_owner(&self, ask: &Ask<'_>, pick: &Pick) -> Option<HeaderValue> {
        // A spill lends a key out. It does not move it.
        if self.past.is_empty() || pick.reason == Reason::Spill {
            return None;
        }
        let current = &self.members[pick.member].backend;
        let recent = self.past.iter().take_while(|past| ask.now < past.until);
        let mut owners = recent.filter_map(|past| {
            let owner = |index: usize| {
                past.owners[index].as_ref().filter(|owner| {
                    owner.backend.name == current.name || !self.is_still_warming(owner, ask)
                })
            };
            match past.replicas {
                Some(count) => past
                    .ring
                    .replicas(ask.position, count)
                    .into_iter()
                    .find_map(owner),
                None => (past.ring.preference(ask.position).find_map(owner)).or_else(|| {
                    past.backups
                        .as_ref()?
                        .preference(ask.position)
                        .find_map(owner)
                }),
            }
        });
        previous_backend_header(
            &owners
                .find(|owner| owner.backend.name != current.name)?
                .backend,
        )
    }

    /// When a new snapshot would free an old placement.
    pub(crate) fn history_expires(&self) -> Option<Instant> {
        self.past.iter().map(|past| past.until).min()
    }

    /// Whether the slow start that `owner` was in has yet to reach this key, so it never had it.
    fn is_still_warming(&self, owner: &Owner, ask: &Ask<'_>) -> bool {
        let mut is_warming = false;
        let _ = self.explain(ask, |index, obstacle| {
            let member = &self.members[index];
            is_warming |= obstacle == Obstacle::Warming
                && member.backend.name == owner.backend.name
                && member.warming_since == owner.warming_since;
        });
        is_warming
    }

    /// A member whose requests are held or refused still owns its keys.
    fn owns_keys(&self, index: usize) -> bool {
        match self.obstacles[index] {
            None | Some(Obstacle::Readdressed) => true,
            Some(Obstacle::Down | Obstacle::Disabled | Obstacle::New) => {
                self.config.on_failure != OnFailure::Next
            }
            Some(_) => false,
        }
    }
}

/// The placements that `next` must remember, newest first.
pub(super) fn history(last: &Snapshot, next: &Snapshot, now: Instant) -> Vec<Past> {
    // Each may keep a whole ring alive.
    const KEPT: usize = 8;
    let config = &next.config;
    // Positions are comparable only while keys are hashed alike.
    if config.handoff.is_zero() || config.affinity().is_some() || !last.ring.hashes_like(&next.ring)
    {
        return Vec::new();
    }
    let same_owners =
        || (0..last.members.len()).all(|index| last.owns_keys(index) == next.owns_keys(index));
    let has_changed = !Arc::ptr_eq(&last.ring, &next.ring) || !same_owners();
    let owner = |(index, member): (usize, &Member)| {
        last.owns_keys(index).then(|| Owner {
            backend: member.backend.clone(),
            warming_since: member.warming_since,
        })
    };
    let replaced = has_changed.then(|| Past {
        ring: last.live_ring().clone(),
        backups: last.backups.clone(),
        replicas: last.config.replicas(),
        owners: last.members.iter().enumerate().map(owner).collect(),
        // Under slow start the last key moves only at its end.
        until: now + *config.handoff + *config.slow_start,
    });
    let older = last.past.iter().filter(|past| now < past.until).cloned();
    replaced.into_iter().chain(older).take(KEPT).collect()
}

/// `NAME; address="HOST:PORT"`, or `NAME; address="unix:PATH"`
pub(crate) fn previous_backend_header(backend: &Backend) -> Option<HeaderValue> {
    const UNQUOTABLE: &AsciiSet = &CONTROLS.add(b'"').add(b'\\').add(b'%');
    let address = backend.address.lock();
    let address = match address.unix_path() {
        Some(_) => utf8_percent_encode(&address.to_string(), UNQUOTABLE).to_string(),
        None => crate::config::Address::new(&address.host, address.port).to_string(),
    };
    format!("{}; address=\"{address}\"", backend.header.to_str().ok()?)
        .try_into()
        .ok()
}
