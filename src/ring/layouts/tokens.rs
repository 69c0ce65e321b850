//! Points given by the operator, as with Cassandra's `initial_token`.

use std::collections::HashMap;

use super::{check_unweighted, too_many_points};
use crate::ring::packed::Sorter;
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;
use crate::ring::{Hash, MAX_POINTS, Member, RingError, murmur3};

pub(super) fn check(
    members: &[Member],
    space: Option<u64>,
    circle: Circle,
) -> Result<(), RingError> {
    if space == Some(0) {
        let message = "`space` is 0; expected 1 or more".to_owned();
        return Err(RingError::in_layout("space", message));
    }
    let points: usize = members.iter().map(|member| member.tokens.len()).sum();
    if points > MAX_POINTS {
        let message = too_many_points(points as f64, "list fewer `tokens`");
        return Err(RingError::in_list(message));
    }

    let mut holders = HashMap::with_capacity(points);
    for (index, Member { name, tokens, .. }) in members.iter().enumerate() {
        let refuse = |message| Err(RingError::in_member(index, "tokens", message));
        if tokens.is_empty() {
            return refuse(format!(
                "`{name}` has no `tokens`; layout `tokens` needs at least one on each backend"
            ));
        }
        for &token in tokens {
            if circle.offset_of(token).is_none() {
                let (lowest, highest) = (circle.at(0), circle.at(circle.last));
                return refuse(format!(
                    "`{name}` has token {token}; expected {lowest} to {highest}"
                ));
            }
            if let Some(holder) = holders.insert(token, name) {
                return refuse(format!(
                    "`{name}` has token {token}, which `{holder}` already has"
                ));
            }
        }
    }
    check_unweighted(members, "tokens")
}

pub(super) fn place(members: &[Member], circle: Circle) -> Points {
    let mut sorter = Sorter::new(circle, members.iter().map(|m| m.tokens.len()).sum());
    for (owner, member) in (0..).zip(members) {
        let offsets = member.tokens.iter().filter_map(|&t| circle.offset_of(t));
        sorter.add(owner, offsets);
    }
    let points = sorter.sorted(members.len(), |owner| owner);
    Points::new(points, members.len(), circle, Reach::Clockwise)
}

#[inline]
pub(super) fn offset(key: &[u8], hash: Hash, space: Option<u64>) -> u64 {
    match (hash, space) {
        (_, None) => hash.offset(key),
        (Hash::Murmur3, Some(space)) => {
            i128::from(murmur3::token(key)).rem_euclid(space.into()) as u64
        }
        (_, Some(space)) => hash.offset(key) % space,
    }
}
