//! Virtual nodes, as in Dynamo: point i of a member is the hash of `name#i`.

use std::collections::HashMap;

use super::{heaviest, too_many_points};
use crate::ring::hash::Label;
use crate::ring::packed::{Packed, Point, Sorter};
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;
use crate::ring::{Hash, MAX_POINTS, Member, RingError, member};

pub(super) fn check(members: &[Member], vnodes: u32) -> Result<(), RingError> {
    if vnodes == 0 || vnodes as usize > MAX_POINTS {
        let message = format!("`vnodes` is {vnodes}; expected 1 to {MAX_POINTS}");
        return Err(RingError::in_layout("vnodes", message));
    }
    let points: f64 = members.iter().map(|member| count(member, vnodes)).sum();
    let Some(index) = heaviest(members).filter(|_| points > MAX_POINTS as f64) else {
        return Ok(());
    };
    if members.len().saturating_mul(vnodes as usize) > MAX_POINTS {
        let advice = format!("lower `vnodes` from {vnodes}");
        let message = too_many_points(points, &advice);
        return Err(RingError::in_layout("vnodes", message));
    }
    let Member { name, weight, .. } = &members[index];
    let advice = format!(
        "lower the weights, such as the {weight} of `{name}`, or lower `vnodes` from {vnodes}"
    );
    let message = too_many_points(points, &advice);
    Err(RingError::in_member(index, "weight", message))
}

pub(super) fn place(members: &[Member], vnodes: u32, hash: Hash, circle: Circle) -> Points {
    let points = sorted_points(members, |_| true, vnodes, hash, circle);
    Points::new(points, members.len(), circle, Reach::Clockwise)
}

/// As [`place`], but hashes and sorts only the members that `old` lacks, and merges them into its points.
pub(super) fn replace(
    (old, old_members): (&Points, &[Member]),
    members: &[Member],
    vnodes: u32,
    hash: Hash,
    circle: Circle,
) -> Points {
    let by_name: HashMap<_, _> = (members.iter().map(|member| &member.name))
        .zip(0_u32..)
        .collect();
    let successor = |(index, member): (usize, &Member)| {
        let is_unchanged =
            |&owner: &u32| count(&members[owner as usize], vnodes) == count(member, vnodes);
        (by_name.get(&member.name).copied()).filter(|owner| old.lists(index) && is_unchanged(owner))
    };
    let successors: Vec<_> = old_members.iter().enumerate().map(successor).collect();
    let mut is_new = vec![true; members.len()];
    for &owner in successors.iter().flatten() {
        is_new[owner as usize] = false;
    }

    let ranks = member::name_ranks(members);
    let key = |point: &Point| (point.at, ranks[point.owner as usize]);
    let added = sorted_points(members, |index| is_new[index], vnodes, hash, circle);
    let kept = old.all().iter().filter_map(|Point { at, owner }| {
        successors[owner as usize].map(|owner| Point { at, owner })
    });
    let (mut added, mut kept) = (added.iter().peekable(), kept.peekable());
    let merged = std::iter::from_fn(|| match (added.peek(), kept.peek()) {
        (Some(new), Some(old)) if old.at < new.at || key(old) < key(new) => kept.next(),
        _ => added.next().or_else(|| kept.next()),
    });
    let total = members.iter().map(|it| count(it, vnodes) as usize).sum();
    let points = Packed::new(merged, total, members.len(), circle);
    Points::new(points, members.len(), circle, Reach::Clockwise)
}

fn sorted_points(
    members: &[Member],
    is_wanted: impl Fn(usize) -> bool,
    vnodes: u32,
    hash: Hash,
    circle: Circle,
) -> Packed {
    let count = |member| count(member, vnodes) as usize;
    let wanted = || {
        (0..)
            .zip(members)
            .filter(|&(owner, _)| is_wanted(owner as usize))
    };
    let mut sorter = Sorter::new(circle, wanted().map(|(_, member)| count(member)).sum());
    for (owner, member) in wanted() {
        let offsets = Label::new(&member.name, b'#').map(|label| hash.offset(label));
        sorter.add(owner, offsets.take(count(member)));
    }
    let ranks = member::name_ranks(members);
    sorter.sorted(members.len(), |owner| ranks[owner as usize])
}

fn count(member: &Member, vnodes: u32) -> f64 {
    (f64::from(vnodes) * member.weight).round().max(1.0)
}
