use std::ops::Range;

use super::position::Circle;

/// Sorted points in about eight bytes each, since a ring can have millions.
///
/// The circle is cut into buckets by an offset's leading bits. A point's bucket says what those
/// are, so its word can give their room to its owner.
#[derive(Clone)]
pub(super) struct Packed {
    /// Each is an offset shifted left by `owner_bits`, with the owner below it.
    words: Vec<u64>,
    /// `starts[b]` is the first point whose offset, shifted right by `shift`, is at least `b`.
    starts: Vec<u32>,
    shift: u32,
    owner_bits: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub(super) at: u64,
    pub(super) owner: u32,
}

impl Packed {
    /// `points` are sorted, and owned by members below `members`. `expected` only sizes the tables.
    pub(super) fn new(
        points: impl Iterator<Item = Point>,
        expected: usize,
        members: usize,
        circle: Circle,
    ) -> Self {
        let mut packed = Self::with_buckets(expected, members, circle);
        packed.words.reserve_exact(expected);
        points.for_each(|point| {
            packed.starts[(point.at >> packed.shift) as usize + 1] += 1;
            packed.words.push(packed.pack(point));
        });
        packed.words.shrink_to_fit();
        accumulate(&mut packed.starts);
        packed
    }

    fn with_buckets(points: usize, members: usize, circle: Circle) -> Self {
        const POINTS_PER_BUCKET: usize = 16;
        // With a bucket for each member, a word loses no more bits than its bucket holds.
        let buckets = (points / POINTS_PER_BUCKET).max(members).max(2);
        let offset_bits = u64::BITS - circle.last.leading_zeros();
        let shift = offset_bits.saturating_sub(buckets.next_power_of_two().ilog2());
        Self {
            words: Vec::new(),
            starts: vec![0; (circle.last >> shift) as usize + 2],
            shift,
            owner_bits: members.next_power_of_two().ilog2(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.words.len()
    }

    /// How many points lie before `offset`.
    #[inline]
    pub(super) fn count_before(&self, offset: u64) -> usize {
        let bucket = (offset >> self.shift) as usize;
        let (start, end) = (self.starts[bucket], self.starts[bucket + 1]);
        let candidates = &self.words[start as usize..end as usize];
        start as usize + candidates.partition_point(|&word| word < offset << self.owner_bits)
    }

    #[inline]
    pub(super) fn owner(&self, index: usize) -> usize {
        self.unpack(0, self.words[index]).owner as usize
    }

    /// This searches for the point's bucket, which [`Packed::iter`] need not do.
    pub(super) fn offset(&self, index: usize) -> u64 {
        let bucket = (self.starts).partition_point(|&start| start as usize <= index) - 1;
        self.unpack(bucket, self.words[index]).at
    }

    pub(super) fn owners(&self) -> impl DoubleEndedIterator<Item = usize> + ExactSizeIterator {
        (0..self.len()).map(|index| self.owner(index))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Point> {
        let mut bucket = 0;
        (0..).zip(&self.words).map(move |(index, &word)| {
            while self.starts[bucket + 1] <= index {
                bucket += 1;
            }
            self.unpack(bucket, word)
        })
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&self.words[..]) + size_of_val(&self.starts[..])
    }

    #[inline]
    fn pack(&self, Point { at, owner }: Point) -> u64 {
        at << self.owner_bits | u64::from(owner)
    }

    #[inline]
    fn unpack(&self, bucket: usize, word: u64) -> Point {
        Point {
            at: (bucket as u64) << self.shift | word >> self.owner_bits,
            owner: (word & ((1 << self.owner_bits) - 1)) as u32,
        }
    }
}

/// Collects each member's points in any order.
pub(super) struct Sorter {
    offsets: Vec<u64>,
    /// Each owner, with its stretch of `offsets`.
    runs: Vec<(u32, Range<usize>)>,
    circle: Circle,
}

impl Sorter {
    /// Any number of points may follow, whatever is `expected`.
    pub(super) fn new(circle: Circle, expected: usize) -> Self {
        Self {
            offsets: Vec::with_capacity(expected),
            runs: Vec::new(),
            circle,
        }
    }

    pub(super) fn add(&mut self, owner: u32, offsets: impl Iterator<Item = u64>) {
        let start = self.offsets.len();
        self.offsets.extend(offsets);
        self.runs.push((owner, start..self.offsets.len()));
    }

    /// By offset, and equal ones by the `rank` of their owner. Hashes spread evenly, so dealing
    /// them into their buckets leaves little to compare.
    pub(super) fn sorted(self, members: usize, rank: impl Fn(u32) -> u32) -> Packed {
        let mut packed = Packed::with_buckets(self.offsets.len(), members, self.circle);
        for at in &self.offsets {
            packed.starts[(at >> packed.shift) as usize + 1] += 1;
        }
        accumulate(&mut packed.starts);
        let (mut words, mut next) = (vec![0; self.offsets.len()], packed.starts.clone());
        for (owner, run) in self.runs {
            for &at in &self.offsets[run] {
                let place = &mut next[(at >> packed.shift) as usize];
                words[*place as usize] = packed.pack(Point { at, owner });
                *place += 1;
            }
        }
        let point = |word: &u64| packed.unpack(0, *word);
        for ends in packed.starts.windows(2) {
            let bucket = &mut words[ends[0] as usize..ends[1] as usize];
            bucket.sort_unstable();
            for tied in bucket.chunk_by_mut(|one, next| point(one).at == point(next).at) {
                tied.sort_unstable_by_key(|word| rank(point(word).owner));
            }
        }
        Packed { words, ..packed }
    }
}

/// Turns counts into running totals.
fn accumulate(counts: &mut [u32]) {
    let mut total = 0;
    for count in counts {
        total += *count;
        *count = total;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_bit_of_a_point_is_lost() {
        let mut random = fastrand::Rng::with_seed(1);
        let circles = [Circle::BITS_64, Circle::BITS_32, Circle::decimal(0)];
        for circle in circles.into_iter().chain([Circle::decimal(999)]) {
            for (count, members) in [(0, 0), (1, 1), (3, 1025), (500, 1024), (3000, 2)] {
                let mut points: Vec<_> = (0..count)
                    .map(|_| Point {
                        at: match random.u8(..20) {
                            0 => 0,
                            1 => circle.last,
                            _ => random.u64(..=circle.last),
                        },
                        owner: random.u32(..members as u32),
                    })
                    .collect();
                let mut sorter = Sorter::new(circle, 0);
                for &Point { at, owner } in &points {
                    sorter.add(owner, [at].into_iter());
                }
                let sorted = sorter.sorted(members, |owner| !owner);
                points.sort_by_key(|point| (point.at, !point.owner));
                assert_eq!(sorted.iter().collect::<Vec<_>>(), points);

                let expected = random.usize(..=2 * count);
                let packed = Packed::new(points.iter().copied(), expected, members, circle);

                assert_eq!(packed.iter().collect::<Vec<_>>(), points);
                for (index, &Point { at, owner }) in points.iter().enumerate() {
                    let found = (packed.offset(index), packed.owner(index));
                    assert_eq!(found, (at, owner as usize));
                    for near in [at.saturating_sub(1), at, at.saturating_add(1)] {
                        let near = near.min(circle.last);
                        let before = points.partition_point(|point| point.at < near);
                        assert_eq!(packed.count_before(near), before);
                    }
                }
            }
        }
    }
}
