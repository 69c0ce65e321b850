//! Whether the ids that backends hand out come back as keys.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ahash::{AHashSet, RandomState};

/// Follows a sample of the ids, each for a few seconds. A client uses a new id at once.
#[derive(Default)]
pub(super) struct Learned {
    hasher: RandomState,
    /// Hashes, oldest first.
    followed: VecDeque<(Instant, u64)>,
    awaited: AHashSet<u64>,
}

impl Learned {
    pub(super) fn follow(&mut self, id: &[u8], now: Instant) {
        const MAX_FOLLOWED: usize = 1024;
        let hash = self.hasher.hash_one(id);
        if self.followed.len() < MAX_FOLLOWED && self.awaited.insert(hash) {
            self.followed.push_back((now, hash));
        }
    }

    pub(super) fn note_key(&mut self, key: &[u8]) {
        self.awaited.remove(&self.hasher.hash_one(key));
    }

    pub(super) fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// How many ids have had their time since the last call, and how many of them never came back.
    pub(super) fn settle(&mut self, now: Instant) -> (u64, u64) {
        const PATIENCE: Duration = Duration::from_secs(5);
        let (mut due, mut unreturned) = (0, 0);
        while let Some((_, hash)) = self
            .followed
            .pop_front_if(|(since, _)| now >= *since + PATIENCE)
        {
            due += 1;
            unreturned += u64::from(self.awaited.remove(&hash));
        }
        (due, unreturned)
    }
}
