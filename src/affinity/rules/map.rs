//! One shard's pins, by digest.
//!
//! They lie in the slots of an open-addressed table, so finding one among a million costs one
//! cache miss where a general map costs three. It grows by a quarter, which keeps it dense.

use super::digest::Digest;
use super::pin::Pin;

pub(super) struct PinMap {
    /// Empty, or at most four fifths full.
    slots: Vec<Option<Pin>>,
    len: usize,
    /// Odd and secret, since a client can search for keys whose digests start alike.
    multiplier: u64,
}

impl PinMap {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            slots: Vec::new(),
            len: 0,
            multiplier: seed | 1,
        }
    }

    pub(super) fn get_mut(&mut self, digest: Digest) -> Option<&mut Pin> {
        let slot = self.slot_for(digest)?;
        self.slots[slot].as_mut()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Pin> {
        self.slots.iter_mut().flatten()
    }

    /// The digest must have no pin yet.
    pub(super) fn insert(&mut self, pin: Pin) {
        self.len += 1;
        if self.len * 5 > self.slots.len() * 4 {
            self.resize();
        }
        self.put(pin);
    }

    pub(super) fn remove(&mut self, digest: Digest) -> Option<Pin> {
        let mut gap = self.slot_for(digest)?;
        let removed = self.slots[gap].take()?;
        self.len -= 1;
        // A later pin fills the gap if its search would have passed that way.
        let (mut slot, size) = (self.after(gap), self.slots.len());
        while let Some(pin) = &self.slots[slot] {
            let distance = |from: usize| (slot + size - from) % size;
            if distance(self.home(pin.digest)) >= distance(gap) {
                self.slots.swap(gap, slot);
                gap = slot;
            }
            slot = self.after(slot);
        }
        Some(removed)
    }

    pub(super) fn shrink(&mut self) {
        if self.len * 4 < self.slots.len() {
            self.resize();
        }
    }

    fn resize(&mut self) {
        let mut slots = Vec::new();
        slots.resize_with((self.len * 25).div_ceil(16), || None);
        let old = std::mem::replace(&mut self.slots, slots);
        old.into_iter().flatten().for_each(|pin| self.put(pin));
    }

    fn put(&mut self, pin: Pin) {
        if let Some(slot) = self.slot_for(pin.digest) {
            self.slots[slot] = Some(pin);
        }
    }

    /// Where the digest's pin is, or would go.
    fn slot_for(&self, digest: Digest) -> Option<usize> {
        let mut slot = self.home(digest);
        while (self.slots.get(slot)?.as_ref()).is_some_and(|pin| pin.digest != digest) {
            slot = self.after(slot);
        }
        Some(slot)
    }

    fn home(&self, digest: Digest) -> usize {
        let hash = digest.0[0].wrapping_mul(self.multiplier);
        ((u128::from(hash) * self.slots.len() as u128) >> 64) as usize
    }

    fn after(&self, slot: usize) -> usize {
        if slot + 1 == self.slots.len() {
            0
        } else {
            slot + 1
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;
    use std::sync::atomic::Ordering::Relaxed;

    use super::super::epoch::Epoch;
    use super::*;
    use crate::balance::Backend;
    use crate::config::Address;

    #[test]
    fn it_agrees_with_a_plain_map_as_it_grows_and_shrinks() {
        let owner = Backend::new("a", &Address::new("a", 1), &Arc::default());
        let mut random = fastrand::Rng::with_seed(4);
        let (mut map, mut model) = (PinMap::new(random.u64(..)), BTreeMap::new());
        for round in 0..40 {
            for _ in 0..random.u32(..2000) {
                let (digest, value) = (
                    Digest::of(&random.u16(..1500).to_be_bytes()),
                    random.u32(..40),
                );
                let removed = map.remove(digest).map(|pin| pin.idle_until);
                assert_eq!(removed, model.remove(&digest));
                if removed.is_none() {
                    map.insert(Pin::new(digest, owner.clone(), Epoch::NONE, value));
                    model.insert(digest, value);
                }
            }
            let all = map.iter_mut().map(|pin| (pin.digest, pin.idle_until));
            assert_eq!(all.collect::<BTreeMap<_, _>>(), model);
            model.retain(|&digest, value| *value > round || map.remove(digest).is_none());
            map.shrink();
            assert_eq!(owner.pins.load(Relaxed) as usize, model.len());
        }
        assert_eq!(map.slots.capacity(), 0);
    }

    #[test]
    fn a_slot_takes_forty_eight_bytes() {
        assert!(size_of::<Option<Pin>>() <= 48);
    }
}
