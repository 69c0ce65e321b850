//! Weighted rendezvous hashing (Schindelhauer and Schomaker's logarithmic method) over equal cells.
//!
//! Each member draws a cost for each cell, from its own name and weight alone. A cell prefers
//! members by rising cost, so removing one gives its cells to their runners-up and moves no other.

use xxhash_rust::xxh3::xxh3_64;

use super::Member;
use super::hash::Label;
use super::points::fold_digest;
use super::position::Circle;

/// A circle cut into equal cells, each with an owner.
#[derive(Clone)]
pub(super) struct Table {
    cells: u32,
    circle: Circle,
    /// Empty if there are no bidders.
    owners: Vec<u32>,
    /// Sorted by name, which settles equal costs.
    bidders: Vec<Bidder>,
    listed: Vec<bool>,
}

impl Table {
    /// Gives each cell to the member that draws the lowest cost for it.
    pub(super) fn drawn(members: &[Member], cells: u32, circle: Circle) -> Self {
        let mut table = Self::unowned(members, cells, circle);
        table.owners = table.winners();
        table
    }

    /// Gives each cell to the member named in `owners`. Costs order only the runners-up.
    pub(super) fn assigned(members: &[Member], owners: Vec<u32>, circle: Circle) -> Self {
        let unowned = Self::unowned(members, owners.len() as u32, circle);
        Self { owners, ..unowned }
    }

    fn unowned(members: &[Member], cells: u32, circle: Circle) -> Self {
        let mut bidders: Vec<Bidder> = (0..)
            .zip(members)
            .map(|(member, Member { name, weight, .. })| Bidder {
                member,
                name: name.clone(),
                weight: *weight,
            })
            .collect();
        bidders.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Self {
            cells,
            circle,
            owners: Vec::new(),
            bidders,
            listed: vec![true; members.len()],
        }
    }

    fn winners(&self) -> Vec<u32> {
        let Some(first) = self.bidders.first() else {
            return Vec::new();
        };
        let mut best = vec![(f64::INFINITY, first.member); self.cells as usize];
        for bidder in &self.bidders {
            for (best, draw) in best
                .iter_mut()
                .zip(Label::new(&bidder.name, b'#').map(draw))
            {
                // -ln(draw) is at least 1 - draw, which rules out most bids without a logarithm.
                // The factor of two keeps rounding out of it.
                if 1.0 - draw > 2.0 * best.0 * bidder.weight {
                    continue;
                }
                let cost = bidder.cost(draw);
                if cost < best.0 {
                    *best = (cost, bidder.member);
                }
            }
        }
        best.iter().map(|&(_, member)| member).collect()
    }

    #[inline]
    pub(super) fn cell(&self, offset: u64) -> u32 {
        if u128::from(self.cells) == self.circle.size() {
            return offset as u32;
        }
        // A circle with wider cells has a power of two as its size.
        ((u128::from(offset) * u128::from(self.cells)) >> self.circle.last.trailing_ones()) as u32
    }

    #[inline]
    pub(super) fn home(&self, offset: u64) -> Option<usize> {
        Some(*self.owners.get(self.cell(offset) as usize)? as usize)
    }

    /// The preference list of `offset`, after its home.
    pub(super) fn runners_up(&self, offset: u64) -> Vec<usize> {
        let home = self.home(offset);
        let suffix = format!("#{}", self.cell(offset));
        let mut label = String::new();
        let mut bids = Vec::with_capacity(self.bidders.len());
        for bidder in &self.bidders {
            if home != Some(bidder.member as usize) {
                label.clone_from(&bidder.name);
                label.push_str(&suffix);
                bids.push((bidder.cost(draw(label.as_bytes())), bidder.member as usize));
            }
        }
        bids.sort_by(|a, b| a.0.total_cmp(&b.0));
        bids.into_iter().map(|(_, member)| member).collect()
    }

    pub(super) fn lists(&self, member: usize) -> bool {
        self.listed[member]
    }

    pub(super) fn arc_ends(&self) -> impl Iterator<Item = (u64, usize)> + '_ {
        (1_u128..).zip(&self.owners).map(|(next_cell, &owner)| {
            let next_start = (next_cell * self.circle.size()).div_ceil(self.cells.into());
            ((next_start - 1) as u64, owner as usize)
        })
    }

    pub(super) fn without(&self, absent: &[bool]) -> Self {
        let mut table = self.clone();
        table.bidders.retain(|b| !absent[b.member as usize]);
        for (listed, absent) in table.listed.iter_mut().zip(absent) {
            *listed &= !absent;
        }
        table.owners = (table.winners().into_iter().zip(&self.owners))
            .map(|(winner, &owner)| {
                if absent[owner as usize] {
                    winner
                } else {
                    owner
                }
            })
            .collect();
        table
    }

    pub(super) fn len(&self) -> usize {
        self.owners.len()
    }

    pub(super) fn memory(&self) -> usize {
        let names: usize = self.bidders.iter().map(|bidder| bidder.name.len()).sum();
        size_of_val(&self.owners[..]) + size_of_val(&self.bidders[..]) + names + self.listed.len()
    }

    pub(super) fn digest(&self, names: &[u64]) -> u64 {
        // Only the ratios of weights count, and single precision hides the rounding of a ratio.
        let heaviest = self.bidders.iter().map(|b| b.weight).fold(0.0, f64::max);
        let weights = self.bidders.iter().map(|bidder| {
            let ratio = (bidder.weight / heaviest) as f32;
            (u64::from(ratio.to_bits()), bidder.member)
        });
        let owners = (0..).zip(self.owners.iter().copied());
        weights.chain(owners).fold(0, |digest, (value, member)| {
            fold_digest(digest, value, names[member as usize])
        })
    }
}

#[derive(Clone)]
struct Bidder {
    member: u32,
    name: String,
    weight: f64,
}

impl Bidder {
    fn cost(&self, draw: f64) -> f64 {
        -draw.ln() / self.weight
    }
}

/// A number strictly between 0 and 1. Every step is exact in an `f64`.
#[inline]
fn draw(label: &[u8]) -> f64 {
    ((xxh3_64(label) >> 12).cast_signed() as f64 + 0.5) / (1_u64 << 52) as f64
}
