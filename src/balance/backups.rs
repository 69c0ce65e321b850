//! The members that serve only when no other can.
//!
//! They are listed on the pool's ring and hold none of it, so adding one moves no key. Among
//! themselves they place keys by a ring of their own.

use crate::config;
use crate::ring::{Position, Ring};

pub(super) struct Backups {
    ring: Ring,
    /// Where each is in the pool's ring. Ascending.
    indexes: Vec<usize>,
}

impl Backups {
    pub(super) fn of(config: &config::Pool, listed: &Ring) -> Option<Self> {
        let ring = config.backup_ring(listed)?;
        let marks = config.backups_among(listed.members());
        let indexes = (0..marks.len()).filter(|&index| marks[index]).collect();
        Some(Self { ring, indexes })
    }

    pub(super) fn has(&self, index: usize) -> bool {
        self.indexes.binary_search(&index).is_ok()
    }

    pub(super) fn preference(&self, position: Position) -> impl Iterator<Item = usize> {
        self.ring.preference(position).map(|own| self.indexes[own])
    }
}
