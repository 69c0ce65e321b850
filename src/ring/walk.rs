use smallvec::{SmallVec, smallvec};

use super::points::{Points, Presence, Reach};

/// The distinct members met going round from a position, after its home.
///
/// Stepping from point to point stops once every frequent member has been met, which bounds the
/// steps by the number of members and not of points. [`Walk::remaining`] finds the rest by search.
pub(super) struct Walk<'a> {
    points: &'a Points,
    offset: u64,
    ahead: usize,
    behind: usize,
    met: SmallVec<[u64; 4]>,
    frequent_unmet: usize,
}

impl<'a> Walk<'a> {
    /// `None` if there are no points.
    pub(super) fn after_home(points: &'a Points, offset: u64) -> Option<Self> {
        let home = points.home(offset)?;
        let ahead = points.successor(offset);
        let mut walk = Self {
            points,
            offset,
            ahead,
            behind: points.before(ahead),
            met: smallvec![0; points.presence().len().div_ceil(64)],
            frequent_unmet: points.frequent(),
        };
        walk.meet(home);
        Some(walk)
    }

    /// The members not met so far, in the order in which more steps would meet them.
    pub(super) fn remaining(&self) -> Vec<usize> {
        let mut remaining = Vec::new();
        for (member, presence) in self.points.presence().iter().enumerate() {
            if let Presence::Rare(indexes) = presence
                && !self.has_met(member)
            {
                remaining.push((self.rank(indexes), member));
            }
        }
        remaining.sort_unstable();
        remaining.into_iter().map(|(_, member)| member).collect()
    }

    /// A number that orders members by the first of their points, `indexes`, to be met.
    fn rank(&self, indexes: &[u32]) -> u128 {
        let all = self.points.all();
        let next = indexes.partition_point(|&index| (index as usize) < self.ahead);
        let ahead = indexes[next % indexes.len()] as usize;
        match self.points.reach() {
            Reach::Clockwise => ((ahead + all.len() - self.ahead) % all.len()) as u128,
            Reach::Nearest => {
                let behind = indexes[(next + indexes.len() - 1) % indexes.len()] as usize;
                self.rank_ahead(ahead).min(self.rank_behind(behind))
            }
        }
    }

    /// Twice the distance, plus one so that a point behind wins a tie.
    fn rank_ahead(&self, index: usize) -> u128 {
        let at = self.points.all().offset(index);
        2 * u128::from(self.points.distance(self.offset, at)) + 1
    }

    fn rank_behind(&self, index: usize) -> u128 {
        let at = self.points.all().offset(index);
        2 * u128::from(self.points.distance(at, self.offset))
    }

    /// The owner of the next point.
    #[inline]
    fn step(&mut self) -> usize {
        let index;
        if self.points.reach() == Reach::Nearest
            && self.rank_behind(self.behind) < self.rank_ahead(self.ahead)
        {
            index = self.behind;
            self.behind = self.points.before(index);
        } else {
            index = self.ahead;
            self.ahead = self.points.after(index);
        }
        self.points.all().owner(index)
    }

    #[inline]
    fn has_met(&self, member: usize) -> bool {
        self.met[member / 64] & (1 << (member % 64)) != 0
    }

    fn meet(&mut self, member: usize) {
        self.met[member / 64] |= 1 << (member % 64);
        self.frequent_unmet -= usize::from(self.points.presence()[member].is_frequent());
    }
}

impl Iterator for Walk<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        while self.frequent_unmet > 0 {
            let member = self.step();
            if !self.has_met(member) {
                self.meet(member);
                return Some(member);
            }
        }
        None
    }
}
