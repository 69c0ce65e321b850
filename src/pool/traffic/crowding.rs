//! Which requests crowd their key's backend, for `bounded_load.hot_headroom`.
//!
//! Each balancer grants the whole headroom, so a fleet grants it many times over. That matters
//! only for a key that is hot, and a key's share of the requests looks the same to every balancer.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

/// Keys are known by one of [`SLOTS`] numbers. It takes 17 KiB from the first request on.
#[derive(Default)]
pub(crate) struct Crowding(Mutex<Keys>);

#[derive(Default)]
struct Keys {
    latest: VecDeque<u16>,
    open: Vec<u32>,
}

/// An open request, until it is dropped.
pub(crate) struct Presence {
    crowding: Arc<Crowding>,
    slot: u16,
    /// Whether its key has another request open, and over a backend's share of the latest ones.
    /// A client that waits for each answer is no crowd, however busy.
    pub(crate) is_hot: bool,
}

impl Crowding {
    pub(crate) fn enter(self: &Arc<Self>, key: &[u8], backends: usize) -> Presence {
        const REMEMBERED: usize = 256;
        const FEWEST: usize = 4;
        let slot = (xxh3_64(key) % SLOTS as u64) as u16;
        let Keys { latest, open } = &mut *self.0.lock();
        latest.truncate(REMEMBERED - 1);
        latest.push_front(slot);
        open.resize(SLOTS, 0);
        open[usize::from(slot)] += 1;
        let own = latest.iter().filter(|&&it| it == slot).count();
        Presence {
            crowding: self.clone(),
            slot,
            is_hot: open[usize::from(slot)] > 1 && own >= FEWEST && own * backends > latest.len(),
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.crowding.0.lock().open[usize::from(self.slot)] -= 1;
    }
}

const SLOTS: usize = 4096;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_hot_only_while_it_is_both_common_and_open() {
        let crowding = Arc::new(Crowding::default());
        assert!((0..300).all(|_| !crowding.enter(b"busy", 8).is_hot));
        let _open = crowding.enter(b"busy", 8);
        assert!(crowding.enter(b"busy", 8).is_hot);
        assert!(
            (0..10)
                .map(|_| crowding.enter(b"rare", 8))
                .collect::<Vec<_>>()
                .iter()
                .all(|it| !it.is_hot)
        );
        (0..256_u32).for_each(|key| drop(crowding.enter(&key.to_le_bytes(), 8)));
        assert!(!crowding.enter(b"busy", 8).is_hot);
    }
}
