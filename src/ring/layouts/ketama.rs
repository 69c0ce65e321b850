//! libmemcached's `KETAMA_WEIGHTED`.
//!
//! Name each backend `host:port`; a final `:11211` is dropped before hashing. Among n backends of total
//! weight W, one of weight w has floor(w / W × 160 / 4 × n) digests, each step in 32-bit floats. Digest k,
//! from 0, is the MD5 of `name-k`, and its four little-endian 32-bit words are points. A key's position is
//! the first such word of its MD5. Of equal points, the backend listed first comes first.
//!
//! `127.0.0.1:21101` starts with `0x95ad9d03` and `0xb2351379`. `user-1` is at `0x5370d7d6`.
//!
//! A backend under a fortieth of the mean weight has no points and is on no list. A backend that is down is
//! skipped, whereas libmemcached's auto-eject recounts everyone's digests.

use std::collections::HashMap;

use md5::{Digest, Md5};

use super::{Layout, check_32_bit_weights, too_many_points, total_weight};
use crate::ring::hash::Label;
use crate::ring::packed::Sorter;
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;
use crate::ring::{MAX_POINTS, Member, RingError};

pub(super) fn check(members: &[Member]) -> Result<(), RingError> {
    check_32_bit_weights(Layout::Ketama, members)?;
    let points = members.len() as f64 * f64::from(POINTS_PER_MEMBER);
    if points > MAX_POINTS as f64 {
        let message = too_many_points(points, "use fewer backends");
        return Err(RingError::in_list(message));
    }
    let mut names = HashMap::new();
    for (index, Member { name, .. }) in members.iter().enumerate() {
        if let Some(other) = names.insert(identity(name), name) {
            let message = format!(
                "`{name}` and `{other}` are one server to ketama, whose default port is 11211"
            );
            return Err(RingError::in_member(index, "name", message));
        }
    }
    Ok(())
}

pub(super) fn place(members: &[Member]) -> Points {
    let total = total_weight(members) as f32;
    let mut sorter = Sorter::new(Circle::BITS_32, members.len() * POINTS_PER_MEMBER as usize);
    for (owner, member) in (0..).zip(members) {
        // Single precision, in this order: its rounding gives 25 equal servers 39 digests, not 40.
        let share = member.weight as f32 / total;
        let digests = (share * POINTS_PER_MEMBER / 4.0 * members.len() as f32) as usize;
        let labels = Label::new(identity(&member.name), b'-');
        let offsets = labels.map(words).take(digests).flatten().map(u64::from);
        sorter.add(owner, offsets);
    }
    let points = sorter.sorted(members.len(), |owner| owner);
    Points::new(points, members.len(), Circle::BITS_32, Reach::Clockwise)
}

/// The MD5 of `bytes` as four little-endian words.
pub(super) fn words(bytes: &[u8]) -> [u32; 4] {
    let digest = u128::from_le_bytes(Md5::digest(bytes).into());
    [0, 32, 64, 96].map(|shift| (digest >> shift) as u32)
}

fn identity(name: &str) -> &str {
    name.strip_suffix(":11211").unwrap_or(name)
}

const POINTS_PER_MEMBER: f32 = 160.0;
