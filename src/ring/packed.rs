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

/// In 12 bytes, since a new ring sorts all of them at once.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C, packed(4))]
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
        const POINTS_PER_BUCKET: usize = 16;
        let owner_bits = members.next_power_of_two().ilog2();
        let shift = bucket_shift(circle.last, (expected / POINTS_PER_BUCKET).max(members));
        let mut starts = vec![0_u32; (circle.last >> shift) as usize + 2];
        let mut words = Vec::with_capacity(expected);
        points.for_each(|Point { at, owner }| {
            starts[(at >> shift) as usize + 1] += 1;
            words.push(at << owner_bits | u64::from(owner));
        });
        words.shrink_to_fit();
        accumulate(&mut starts);
        Self {
            words,
            starts,
            shift,
            owner_bits,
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
    fn unpack(&self, bucket: usize, word: u64) -> Point {
        Point {
            at: (bucket as u64) << self.shift | word >> self.owner_bits,
            owner: (word & ((1 << self.owner_bits) - 1)) as u32,
        }
    }
}

/// The right shift that cuts the offsets up to `last` into `wanted` buckets, or up to twice as many.
pub(super) fn bucket_shift(last: u64, wanted: usize) -> u32 {
    let bits = wanted.max(2).next_power_of_two().ilog2();
    (u64::BITS - last.leading_zeros()).saturating_sub(bits)
}

/// Turns counts into running totals.
pub(super) fn accumulate(counts: &mut [u32]) {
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
                points.sort_by_key(|point| point.at);
                let expected = random.usize(..=2 * count);
                let packed = Packed::new(points.iter().copied(), expected, members, circle);

                assert_eq!(packed.iter().collect::<Vec<_>>(), points);
                for (index, &Point { at, owner }) in points.iter().enumerate() {
                    let found = (packed.offset(index), packed.owner(index));
                    assert_eq!(found, (at, owner as usize));
                    for near in [at.saturating_sub(1), at, at.saturating_add(1)] {
                        let near = near.min(circle.last);
                        let before = points.partition_point(|point| { point.at } < near);
                        assert_eq!(packed.count_before(near), before);
                    }
                }
            }
        }
    }
}
