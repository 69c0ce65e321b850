//! A pool as one of the two files has it.

use crate::config::{OnFailure, Pool, State};
use crate::ring::{Member, Ring, RingError};

pub(super) struct Side<'a> {
    pub(super) config: &'a Pool,
    ring: Ring,
    states: Vec<State>,
    /// The members that pass their keys on.
    absent: Vec<bool>,
    /// The ring without them, if there are any.
    reduced: Option<Ring>,
}

impl<'a> Side<'a> {
    pub(super) fn new(config: &'a Pool, members: Vec<(Member, State)>) -> Result<Self, RingError> {
        let (members, mut states): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let mut ring = config.build_ring(members)?;
        let backups = config.backups_among(ring.members());
        let marked = states.iter().copied().zip(backups);
        if marked
            .clone()
            .all(|(state, is_backup)| is_backup || state != State::Active)
            && let Some(of_backups) = config.backup_ring(&ring)
        {
            let kept = marked.filter_map(|(state, is_backup)| is_backup.then_some(state));
            (ring, states) = (of_backups, kept.collect());
        }
        let passes_keys_on = |state: &State| match state {
            State::Active => false,
            State::Drain => true,
            State::Down => config.on_failure == OnFailure::Next,
        };
        let absent: Vec<_> = states.iter().map(passes_keys_on).collect();
        Ok(Self {
            reduced: absent.contains(&true).then(|| ring.without(&absent)),
            config,
            ring,
            states,
            absent,
        })
    }

    /// The ring of the members that hold keys.
    pub(super) fn ring(&self) -> &Ring {
        self.reduced.as_ref().unwrap_or(&self.ring)
    }

    /// Whether some keys' owners are not their homes in [`Self::ring`], since `replicas` and not
    /// the ring says who stands in for an absent member.
    pub(super) fn fails_over_to_replicas(&self) -> bool {
        self.reduced.is_some() && self.config.replicas().is_some()
    }

    pub(super) fn owner(&self, key: &[u8]) -> Option<usize> {
        if self.fails_over_to_replicas() {
            return self.replicas(key).find(|&member| !self.absent[member]);
        }
        self.ring().home(self.ring.position(key))
    }

    pub(super) fn owner_name(&self, key: &[u8]) -> Option<&str> {
        self.owner(key).map(|member| self.name(member))
    }

    /// Sorted. Without `replicas`, a key's one copy is at its home.
    pub(super) fn replica_names(&self, key: &[u8]) -> Vec<&str> {
        let mut names: Vec<_> = self.replicas(key).map(|member| self.name(member)).collect();
        names.sort_unstable();
        names
    }

    /// The members that are down and keep their keys all the same.
    pub(super) fn refusing(&self) -> Vec<&str> {
        (0..self.states.len())
            .filter(|&member| self.states[member] == State::Down && !self.absent[member])
            .map(|member| self.name(member))
            .collect()
    }

    fn replicas(&self, key: &[u8]) -> impl Iterator<Item = usize> {
        let count = self.config.replicas().unwrap_or(1);
        (self.ring.replicas(self.ring.position(key), count)).into_iter()
    }

    fn name(&self, member: usize) -> &str {
        &self.ring.members()[member].name
    }
}
