use super::packed::{Point, accumulate, bucket_shift};
use super::position::Circle;

/// Collects points and sorts them, several times faster than a comparison sort.
///
/// Hashes spread evenly, so dealing them out by their leading bits leaves almost nothing to
/// compare. Points are dealt on arrival into groups that fit the cache, then within each group.
pub(super) struct Sorter {
    groups: Vec<Vec<Point>>,
    shift: u32,
}

impl Sorter {
    /// `expected` only sizes the groups; any number of points may follow.
    pub(super) fn new(circle: Circle, expected: usize) -> Self {
        let shift = bucket_shift(circle.last, expected / POINTS_PER_GROUP);
        let count = (circle.last >> shift) as usize + 1;
        let room = expected / count * 17 / 16;
        let groups = (0..count).map(|_| Vec::with_capacity(room)).collect();
        Self { groups, shift }
    }

    pub(super) fn add(&mut self, owner: u32, offsets: impl Iterator<Item = u64>) {
        for at in offsets {
            self.groups[(at >> self.shift) as usize].push(Point { at, owner });
        }
    }

    /// The points by offset, and equal ones by the `rank` of their owner; and how many they are.
    pub(super) fn sorted(self, rank: impl Fn(u32) -> u32) -> (impl Iterator<Item = Point>, usize) {
        let (count, mask) = (self.groups.iter().map(Vec::len).sum(), (1 << self.shift) - 1);
        let sort = move |group: Vec<Point>| sorted(&group, mask, |it| (it.at, rank(it.owner)));
        (self.groups.into_iter().flat_map(sort), count)
    }
}

/// Sorts points that differ only in the bits of `mask`.
fn sorted(group: &[Point], mask: u64, key: impl Fn(&Point) -> (u64, u32)) -> Vec<Point> {
    let mut sorted = group.to_vec();
    if deal(group, &mut sorted, mask) > LARGEST_PILE {
        sorted.sort_unstable_by_key(key);
        return sorted;
    }
    for mut index in 1..sorted.len() {
        while index > 0
            && sorted[index - 1].at >= { sorted[index].at }
            && key(&sorted[index - 1]) > key(&sorted[index])
        {
            sorted.swap(index - 1, index);
            index -= 1;
        }
    }
    sorted
}

/// Copies `from` into `to`, in piles ordered by the leading bits of `offset & mask`. Returns the
/// size of the largest pile.
fn deal(from: &[Point], to: &mut [Point], mask: u64) -> u32 {
    let shift = bucket_shift(mask, 2 * from.len());
    let pile = |point: &Point| ((point.at & mask) >> shift) as usize;
    let mut cursors = vec![0_u32; (mask >> shift) as usize + 2];
    for point in from {
        cursors[pile(point) + 1] += 1;
    }
    let largest = cursors.iter().copied().max().unwrap_or(0);
    accumulate(&mut cursors);
    for point in from {
        let cursor = &mut cursors[pile(point)];
        to[*cursor as usize] = *point;
        *cursor += 1;
    }
    largest
}

const POINTS_PER_GROUP: usize = 16_384;

/// Beyond this, as with tokens chosen close together, an insertion sort could take quadratic time.
const LARGEST_PILE: u32 = 32;
