//! Which prefix of a prompt is its key: the first one past the part that many prompts share.
//!
//! A shorter key would put everyone who has one system prompt on one backend, and a longer one
//! would differ between the turns of a conversation. The choice goes by frequencies alone, so
//! balancers that each see a part of the traffic agree without conferring.

/// The start of a prompt.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prefix {
    pub(crate) hash: u64,
    /// In bytes, once decoded.
    pub(crate) length: usize,
}

/// A decaying count of recent prompts' prefixes. It takes 1 MiB from the first prompt on.
#[derive(Default)]
pub(crate) struct PrefixCounts {
    buckets: Vec<[Slot; 4]>,
    /// The time in half-lives. It moves with requests, so a pause forgets nothing.
    now: f64,
    requests: f64,
}

#[derive(Clone, Copy)]
struct Slot {
    tag: u32,
    /// The time at which its count will have decayed to 1.
    fades_at: f64,
    /// A byte of each of the first prefixes that have followed it, never 0.
    ways: [u8; 3],
    standing: Standing,
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// It has gone on in three ways at most, as one conversation does however busy it is.
    Narrow,
    Forked,
    Shared,
}

impl Prefix {
    pub(crate) fn key(self) -> Vec<u8> {
        format!("{:016x}", self.hash).into_bytes()
    }
}

impl PrefixCounts {
    /// Counts a prompt by its prefixes, shortest first, and returns how many of them are shared.
    pub(crate) fn count(&mut self, prefixes: &[Prefix], backends: usize) -> usize {
        // One backend could serve a rarer prefix's requests, and hardly be the busier.
        let one_in = 8.0 * backends.max(1) as f64;
        let step = 1.0 / (HALF_LIFE * one_in);
        self.now += step;
        self.requests = self.requests * (-step).exp2() + 1.0;
        let (now, threshold) = (self.now, self.requests / one_in);
        let mut shared = 0;
        for (index, prefix) in prefixes.iter().enumerate() {
            let slot = self.slot(prefix.hash);
            let count = (slot.fades_at - now).exp2() + 1.0;
            slot.fades_at = now + count.log2();
            if let Some(next) = prefixes.get(index + 1) {
                slot.note_way((next.hash as u8).max(1));
            }
            // Each change of standing moves conversations, so it is easier to keep than to gain.
            slot.standing = match slot.standing {
                Standing::Narrow => Standing::Narrow,
                Standing::Shared if count > threshold / 2.0 => Standing::Shared,
                _ if count > threshold => Standing::Shared,
                _ => Standing::Forked,
            };
            if slot.standing == Standing::Shared {
                shared = index + 1;
            }
        }
        shared
    }

    /// The prefix's slot, which it takes from the rarest in its bucket if it has none.
    fn slot(&mut self, hash: u64) -> &mut Slot {
        const BUCKETS: usize = (1 << 20) / size_of::<[Slot; 4]>();
        self.buckets.resize(BUCKETS, [Slot::new(0); 4]);
        let (bucket, tag) = (
            &mut self.buckets[hash as usize % BUCKETS],
            (hash >> 32) as u32,
        );
        if let Some(index) = bucket.iter().position(|slot| slot.tag == tag) {
            return &mut bucket[index];
        }
        let [first, others @ ..] = bucket;
        let rarest = others.iter_mut().fold(first, |rarest, slot| {
            if slot.fades_at < rarest.fades_at {
                slot
            } else {
                rarest
            }
        });
        *rarest = Slot::new(tag);
        rarest
    }
}

/// The prefix after the first `shared`, or the whole prompt if all of it is shared.
pub(crate) fn past_shared(prefixes: &[Prefix], shared: usize) -> Option<Prefix> {
    prefixes.get(shared).or(prefixes.last()).copied()
}

impl Slot {
    fn new(tag: u32) -> Self {
        Self {
            tag,
            fades_at: f64::NEG_INFINITY,
            ways: [0; 3],
            standing: Standing::Narrow,
        }
    }

    fn note_way(&mut self, way: u8) {
        match self.ways.iter_mut().find(|it| **it == way || **it == 0) {
            Some(place) => *place = way,
            None if self.standing == Standing::Narrow => self.standing = Standing::Forked,
            None => {}
        }
    }
}

/// How many requests a prefix on the verge of being shared gets in one half-life.
const HALF_LIFE: f64 = 8.0;

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64_with_seed;

    use super::*;

    /// Counts a prompt of these blocks for eight backends, and returns how many are shared.
    fn count(counts: &mut PrefixCounts, blocks: impl IntoIterator<Item = u64>) -> usize {
        let mut hash = 0;
        let prefixes = blocks.into_iter().enumerate().map(|(length, block)| {
            hash = xxh3_64_with_seed(&block.to_le_bytes(), hash);
            Prefix { hash, length }
        });
        counts.count(&Vec::from_iter(prefixes), 8)
    }

    #[test]
    fn one_busy_conversation_is_never_shared() {
        let mut counts = PrefixCounts::default();
        for turn in 1..200 {
            // It is sent twice, and ends in a note that the next turn leaves out.
            assert_eq!(count(&mut counts, (0..turn).chain([1000 + turn])), 0);
            assert_eq!(count(&mut counts, (0..turn).chain([1000 + turn])), 0);
        }
    }

    #[test]
    fn the_longest_prefix_that_is_common_and_forks_is_shared() {
        let mut counts = PrefixCounts::default();
        for user in 100..3000 {
            let (start, shared): (&[u64], _) = match user % 200 {
                0 => (&[1, 2, 5, 6], 2),
                1..20 => (&[1, 2, 3, 4], 4),
                _ => (&[1, 2], 2),
            };
            let found = count(&mut counts, start.iter().copied().chain([user, 7]));
            assert!(user < 300 || found == shared, "{found} for {user}");
        }
    }

    #[test]
    fn a_new_prompt_is_soon_shared_and_an_old_one_is_forgotten() {
        let mut counts = PrefixCounts::default();
        (0..5000).for_each(|user| _ = count(&mut counts, [1, user]));
        let mut users = 0..5000;
        assert!((users.by_ref().take(15)).any(|user| count(&mut counts, [2, user]) == 1));
        users.for_each(|user| _ = count(&mut counts, [2, user]));
        assert_eq!(count(&mut counts, [1, 0]), 0);
    }

    #[test]
    fn a_flood_of_prefixes_takes_no_more_room_and_hides_no_common_one() {
        let mut counts = PrefixCounts::default();
        for user in 100..2000 {
            count(&mut counts, (0..100).map(|_| user));
            if user % 10 == 0 {
                assert!(count(&mut counts, [1, user]) == 1 || user < 200);
            }
        }
        assert_eq!(counts.buckets.capacity() * size_of::<[Slot; 4]>(), 1 << 20);
    }
}
