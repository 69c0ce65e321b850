//! nginx's `hash KEY consistent`. A member's name is the first word of its `server` line.
//!
//! The name is split at its last colon into host and port, if only digits follow. A name that starts with
//! `unix:` has the rest as its host, and any other name is all host. A backend has 160 × weight points.
//! With p(0) = 0:
//!
//! ```text
//! p(i) = CRC-32(host, a zero byte, port, p(i - 1) as 4 little-endian bytes)      for i from 1
//! ```
//!
//! Of equal points only that of the backend listed first is kept. A key's position is its CRC-32.
//!
//! `127.0.0.1:21101` starts with `0x6a8aafce` and `0x4237d421`. `user-1` is at `0x7e264614`.

use super::{Layout, check_points_by_weight, check_whole_weights, total_weight};
use crate::ring::packed::{Packed, Sorter};
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;
use crate::ring::{MAX_POINTS, Member, RingError};

pub(super) fn check(members: &[Member]) -> Result<(), RingError> {
    check_whole_weights(
        Layout::Nginx,
        members,
        MAX_POINTS as u32 / POINTS_PER_WEIGHT,
    )?;
    check_points_by_weight(members, POINTS_PER_WEIGHT)
}

pub(super) fn place(members: &[Member]) -> Points {
    let expected = total_weight(members) as usize * POINTS_PER_WEIGHT as usize;
    let mut sorter = Sorter::new(Circle::BITS_32, expected);
    for (owner, member) in (0..).zip(members) {
        let (host, port) = split(&member.name);
        let mut server = crc32fast::Hasher::new();
        server.update(&[host.as_bytes(), &[0], port.as_bytes()].concat());
        let mut previous = 0_u32;
        let offsets = (0..member.weight as u32 * POINTS_PER_WEIGHT).map(|_| {
            let mut crc = server.clone();
            crc.update(&previous.to_le_bytes());
            previous = crc.finalize();
            u64::from(previous)
        });
        sorter.add(owner, offsets);
    }
    let all = sorter.sorted(members.len(), |owner| owner);
    // The server listed first keeps a shared point, and the other does not get it back on failure.
    let mut last = None;
    let first = all
        .iter()
        .filter(move |point| last.replace(point.at) != Some(point.at));
    let points = Packed::new(first, all.len(), members.len(), Circle::BITS_32);
    Points::new(points, members.len(), Circle::BITS_32, Reach::Clockwise)
}

/// The host and port of a server's text, with nothing resolved or normalised.
fn split(name: &str) -> (&str, &str) {
    if let Some((scheme, path)) = name.split_once(':')
        && scheme.eq_ignore_ascii_case("unix")
    {
        return (path, "");
    }
    name.rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .unwrap_or((name, ""))
}

const POINTS_PER_WEIGHT: u32 = 160;
