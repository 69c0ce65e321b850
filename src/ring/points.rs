use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::packed::{Packed, Point};
use super::position::Circle;

/// Sorted points on a circle, each with an owner.
#[derive(Clone)]
pub(super) struct Points {
    points: Packed,
    circle: Circle,
    reach: Reach,
    presence: Vec<Presence>,
    frequent: usize,
}

impl Points {
    /// `points` are owned by members below `members`.
    pub(super) fn new(points: Packed, members: usize, circle: Circle, reach: Reach) -> Self {
        let presence = Presence::survey(&points, members);
        Self {
            frequent: presence.iter().filter(|p| p.is_frequent()).count(),
            points,
            circle,
            reach,
            presence,
        }
    }

    #[inline]
    pub(super) fn home(&self, offset: u64) -> Option<usize> {
        (self.points.len() > 0).then(|| {
            let ahead = self.successor(offset);
            self.points.owner(match self.reach {
                Reach::Clockwise => ahead,
                Reach::Nearest => self.nearer(offset, ahead),
            })
        })
    }

    /// Whichever is nearer to `offset`, of its successor and the point before that.
    fn nearer(&self, offset: u64, ahead: usize) -> usize {
        let behind = self.before(ahead);
        let back = self.distance(self.points.offset(behind), offset);
        match back <= self.distance(offset, self.points.offset(ahead)) {
            true => behind,
            false => ahead,
        }
    }

    /// The index of the first point at or after `offset`, wrapping.
    #[inline]
    pub(super) fn successor(&self, offset: u64) -> usize {
        let index = self.points.count_before(offset);
        if index == self.points.len() { 0 } else { index }
    }

    #[inline]
    pub(super) fn before(&self, index: usize) -> usize {
        (if index == 0 { self.points.len() } else { index }) - 1
    }

    #[inline]
    pub(super) fn after(&self, index: usize) -> usize {
        let next = index + 1;
        if next == self.points.len() { 0 } else { next }
    }

    /// How far `to` lies clockwise of `from`.
    #[inline]
    pub(super) fn distance(&self, from: u64, to: u64) -> u64 {
        match to.checked_sub(from) {
            Some(distance) => distance,
            None => self.circle.last - from + to + 1,
        }
    }

    pub(super) fn all(&self) -> &Packed {
        &self.points
    }

    pub(super) fn reach(&self) -> Reach {
        self.reach
    }

    pub(super) fn presence(&self) -> &[Presence] {
        &self.presence
    }

    /// How many members are [`Presence::Frequent`].
    pub(super) fn frequent(&self) -> usize {
        self.frequent
    }

    pub(super) fn lists(&self, member: usize) -> bool {
        !matches!(self.presence[member], Presence::Nowhere)
    }

    pub(super) fn arc_ends(&self) -> impl Iterator<Item = (u64, usize)> + '_ {
        // The circle is cut at offset 0, so the points beside the cut reach across it.
        let size = self.circle.size() as i128;
        let end_of = move |index: usize, Point { at, owner }, turns: i128| {
            let beyond = match self.reach {
                Reach::Clockwise => 0,
                Reach::Nearest => self.distance(at, self.points.offset(self.after(index))) / 2,
            };
            let end = i128::from(at) + i128::from(beyond) + turns * size;
            (end.min(size - 1), owner as usize)
        };
        let across = move |index: usize, turns| {
            let (at, owner) = (self.points.offset(index), self.points.owner(index) as u32);
            end_of(index, Point { at, owner }, turns)
        };
        let count = self.points.len();
        let mut covered = -1;
        (count.checked_sub(1).map(|last| across(last, -1)))
            .into_iter()
            .chain((self.points.iter().enumerate()).map(move |(index, it)| end_of(index, it, 0)))
            .chain((count > 0).then(|| across(0, 1)))
            .filter(move |&(end, _)| {
                let is_new = end > covered;
                covered = covered.max(end);
                is_new
            })
            .map(|(end, owner)| (end as u64, owner))
    }

    pub(super) fn without(&self, absent: &[bool]) -> Self {
        let kept = (self.points.iter()).filter(|point| !absent[point.owner as usize]);
        let count = self.points.owners().filter(|&owner| !absent[owner]).count();
        let kept = Packed::new(kept, count, self.presence.len(), self.circle);
        Self::new(kept, self.presence.len(), self.circle, self.reach)
    }

    pub(super) fn memory(&self) -> usize {
        let lists = self.presence.iter().map(|presence| match presence {
            Presence::Rare(indexes) => size_of_val(&indexes[..]),
            Presence::Frequent | Presence::Nowhere => 0,
        });
        self.points.memory() + size_of_val(&self.presence[..]) + lists.sum::<usize>()
    }

    pub(super) fn digest(&self, names: &[u64]) -> u64 {
        self.points.iter().fold(0, |digest, Point { at, owner }| {
            fold_digest(digest, at, names[owner as usize])
        })
    }
}

/// Which point a position belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// The first at or after it.
    Clockwise,
    /// The closest on either side; the one before it on a tie.
    Nearest,
}

/// How a walk round the circle finds a member.
#[derive(Clone)]
pub(super) enum Presence {
    /// It has no points.
    Nowhere,
    /// A walk from anywhere meets it within [`STEPS_PER_MEMBER`] steps for each member.
    Frequent,
    /// A walk could take longer, so these are the indexes of its points, to search instead.
    Rare(Vec<u32>),
}

impl Presence {
    pub(super) fn is_frequent(&self) -> bool {
        matches!(self, Self::Frequent)
    }

    fn survey(points: &Packed, members: usize) -> Vec<Self> {
        // Starting each member at its last point, one turn back, counts the gap that wraps.
        let mut previous = vec![None; members];
        let mut unmet = members;
        for (index, owner) in points.owners().enumerate().rev() {
            if previous[owner].is_none() {
                previous[owner] = Some(index.wrapping_sub(points.len()));
                unmet -= 1;
                if unmet == 0 {
                    break;
                }
            }
        }

        let mut presence: Vec<Self> = (previous.iter())
            .map(|met| met.map_or(Self::Nowhere, |_| Self::Frequent))
            .collect();
        let mut previous: Vec<usize> = previous.into_iter().map(|p| p.unwrap_or(0)).collect();
        let mut any_rare = false;
        for (index, owner) in points.owners().enumerate() {
            let before = std::mem::replace(&mut previous[owner], index);
            if index.wrapping_sub(before) > STEPS_PER_MEMBER * members {
                presence[owner] = Self::Rare(Vec::new());
                any_rare = true;
            }
        }
        if any_rare {
            for (index, owner) in (0..).zip(points.owners()) {
                if let Self::Rare(indexes) = &mut presence[owner] {
                    indexes.push(index);
                }
            }
        }
        presence
    }
}

/// Adds one item to a digest of a sequence.
pub(super) fn fold_digest(digest: u64, value: u64, name: u64) -> u64 {
    let item = xxh3_64_with_seed(&value.to_le_bytes(), name);
    (digest.rotate_left(23) ^ item).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// Among equal members the longest gap between two points of one is under 20 steps for each member.
const STEPS_PER_MEMBER: usize = 32;
