//! HAProxy's `hash-type consistent`. Points come from a server's numeric id, not from its name,
//! and a key goes to the nearest point on either side.
//!
//! Names play no part. A backend's id is its `id`. For one without, a counter that starts at 1 and rises
//! after every backend is moved past any id in use, and gives the id: ids (none, 50, none, 1, none) become
//! (2, 50, 4, 1, 6).
//!
//! A backend has 16 × weight points, and point i, from 0, is mix(4096 × id + i). A key's position is
//! mix(h), where h starts at 0 and becomes 65599 × h + byte for each byte. All arithmetic is modulo 2³²,
//! and mix(x) is these steps:
//!
//! ```text
//! x = 4097 x + 0x7ed55d16
//! x = x ^ (x >> 19) ^ 0xc761c23c
//! x = 33 x + 0x165667b1
//! x = (x + 0xd3a2646c) ^ (x << 9)
//! x = 9 x + 0xfd7046c5
//! x = x ^ (x >> 16) ^ 0xb55a4f09
//! x = 0xc0000001 x
//! ```
//!
//! The preference list is the backends by the distance to their **nearest** point on either side. A point
//! behind the key wins a tie.
//!
//! Id 1 starts with `0x49c2008b` and `0xa4972c87`. `user-1` is at `0x8e25fc29`.

use std::collections::{HashMap, HashSet};

use super::{Layout, check_points_by_weight, check_whole_weights, total_weight};
use crate::ring::packed::Sorter;
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;
use crate::ring::{Member, RingError};

pub(super) fn check(members: &[Member]) -> Result<(), RingError> {
    check_whole_weights(Layout::Haproxy, members, MAX_WEIGHT)?;
    check_points_by_weight(members, POINTS_PER_WEIGHT)?;
    let mut seeds = HashMap::new();
    for (index, (Member { name, .. }, id)) in members.iter().zip(ids(members)).enumerate() {
        let refuse = |message| Err(RingError::in_member(index, "id", message));
        if !(1..=MAX_ID).contains(&id) {
            return refuse(format!("`{name}` has id {id}; expected 1 to {MAX_ID}"));
        }
        match seeds.insert(seed(id), (name, id)) {
            Some((other, same)) if same == id => {
                return refuse(format!("`{name}` has id {id}, which `{other}` already has"));
            }
            Some((other, alike)) => {
                return refuse(format!(
                    "`{name}` has id {id}, which gives the same points as the id {alike} of `{other}`"
                ));
            }
            None => {}
        }
    }
    Ok(())
}

pub(super) fn place(members: &[Member]) -> Points {
    let expected = total_weight(members) as usize * POINTS_PER_WEIGHT as usize;
    let mut sorter = Sorter::new(Circle::BITS_32, expected);
    for (owner, (member, id)) in (0..).zip(members.iter().zip(ids(members))) {
        let numbers = 0..member.weight as u32 * POINTS_PER_WEIGHT;
        let offsets = numbers.map(|number| u64::from(mix(seed(id) + number)));
        sorter.add(owner, offsets);
    }
    // `mix` is a permutation and seeds differ, so no two points are equal.
    let points = sorter.sorted(members.len(), |owner| owner);
    Points::new(points, members.len(), Circle::BITS_32, Reach::Nearest)
}

/// The sdbm hash, mixed.
#[inline]
pub(super) fn hash(key: &[u8]) -> u32 {
    mix(key.iter().fold(0_u32, |hash, &byte| {
        hash.wrapping_mul(65_599).wrapping_add(byte.into())
    }))
}

/// Each member's own id, or the one that HAProxy would give a server in its place.
fn ids(members: &[Member]) -> impl Iterator<Item = u32> {
    let taken: HashSet<u32> = members.iter().filter_map(|member| member.id).collect();
    let mut counter = 0;
    members.iter().map(move |member| {
        counter += 1;
        member.id.unwrap_or_else(|| {
            while taken.contains(&counter) {
                counter += 1;
            }
            counter
        })
    })
}

fn seed(id: u32) -> u32 {
    id.wrapping_mul(MAX_WEIGHT * POINTS_PER_WEIGHT)
}

/// Bob Jenkins's six-step integer hash, then a multiplication.
fn mix(mut x: u32) -> u32 {
    x = x.wrapping_mul(4097).wrapping_add(0x7ed5_5d16);
    x ^= (x >> 19) ^ 0xc761_c23c;
    x = x.wrapping_mul(33).wrapping_add(0x1656_67b1);
    x = x.wrapping_add(0xd3a2_646c) ^ (x << 9);
    x = x.wrapping_mul(9).wrapping_add(0xfd70_46c5);
    x ^= (x >> 16) ^ 0xb55a_4f09;
    x.wrapping_mul(0xc000_0001)
}

const POINTS_PER_WEIGHT: u32 = 16;
const MAX_WEIGHT: u32 = 256;
const MAX_ID: u32 = i32::MAX.cast_unsigned();
