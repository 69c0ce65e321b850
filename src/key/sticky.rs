//! The value of a sticky cookie, which names a backend.
//!
//! It is the first half of the SHA-256 of `ringbolt-sticky-1`, the secret's length as 8 bytes, big
//! end first, the secret, and the backend's name. Browsers keep it, so this never changes.

use std::sync::{Arc, Weak};

use ahash::AHashMap;
use arc_swap::ArcSwap;
use sha2::{Digest, Sha256};

use crate::ring::Ring;

pub(crate) struct StickyValues {
    /// Has taken in all that comes before the name.
    hasher: Sha256,
    members: ArcSwap<Members>,
}

#[derive(Default)]
struct Members {
    ring: Weak<Ring>,
    by_value: AHashMap<Box<[u8]>, usize>,
}

impl StickyValues {
    pub(crate) fn new(secret: &str) -> Self {
        let hasher = Sha256::new_with_prefix("ringbolt-sticky-1")
            .chain_update((secret.len() as u64).to_be_bytes())
            .chain_update(secret);
        Self {
            hasher,
            members: ArcSwap::default(),
        }
    }

    pub(crate) fn of(&self, backend: &str) -> String {
        let hash = self.hasher.clone().chain_update(backend).finalize();
        format!("{:032x}", u128::from_be_bytes(hash.as_chunks().0[0]))
    }

    /// The place in `ring` of the member that `value` names.
    pub(crate) fn member(&self, ring: &Arc<Ring>, value: &[u8]) -> Option<usize> {
        let known = self.members.load();
        if known.ring.as_ptr() == Arc::as_ptr(ring) {
            return known.by_value.get(value).copied();
        }
        let values = (ring.members().iter()).map(|it| self.of(&it.name).into_bytes().into());
        let members = Members {
            ring: Arc::downgrade(ring),
            by_value: values.zip(0..).collect(),
        };
        let found = members.by_value.get(value).copied();
        self.members.store(Arc::new(members));
        found
    }
}
