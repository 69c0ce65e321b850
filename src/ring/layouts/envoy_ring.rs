//! Envoy's `RING_HASH`. A member's name is the text that Envoy hashes, by default `ip:port`.
//!
//! Only the backends that are up take part. In 64-bit floats, let n be a backend's weight over their total,
//! and m the smallest n. Then scale = min(ceil(m × 1024) / m, 8388608). Going down the list, each backend
//! adds scale × n to a running total, and gets as many points as bring their count to that total, rounded
//! up. Its point i, from 0, is XXH64 of `name_i`. A key's position is its XXH64.
//!
//! `127.0.0.1:21101` starts with `0x9f03bdd783284130`. `user-1` is at `0xa173746b114c6be8`.

use xxhash_rust::xxh64::xxh64;

use super::normalized_weights;
use crate::ring::Member;
use crate::ring::hash::Label;
use crate::ring::packed::Sorter;
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;

pub(super) fn place(members: &[Member], absent: &[bool]) -> Points {
    let weights = normalized_weights(members, absent);
    let lightest = weights.iter().map(|&(_, w)| w).fold(1.0, f64::min);
    let scale = ((lightest * MINIMUM_RING_SIZE).ceil() / lightest).min(MAXIMUM_RING_SIZE);

    // Fractions of a point, and rounding errors too, carry over from one host to the next.
    let mut target = 0.0;
    let mut made = 0;
    let mut sorter = Sorter::new(Circle::BITS_64, scale as usize);
    for (owner, weight) in weights {
        target += scale * weight;
        let count = target.ceil() as usize - made;
        let labels = Label::new(&members[owner as usize].name, b'_');
        let offsets = labels.map(|label| xxh64(label, 0)).take(count);
        sorter.add(owner, offsets);
        made += count;
    }
    let points = sorter.sorted(members.len(), |owner| owner);
    Points::new(points, members.len(), Circle::BITS_64, Reach::Clockwise)
}

const MINIMUM_RING_SIZE: f64 = 1024.0;
const MAXIMUM_RING_SIZE: f64 = 8_388_608.0;
