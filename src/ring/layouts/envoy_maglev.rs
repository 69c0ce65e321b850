//! Envoy's `MAGLEV`. Each slot of the table is a point on a circle of that many positions.
//!
//! The circle is a table of 65,537 slots, and a key's slot is its XXH64 modulo 65,537. Only the backends
//! that are up take part, sorted by name bytewise, with n as in `envoy_ring`. Each ranks the slots as
//! start, start + stride, and so on round the table:
//!
//! ```text
//! start  = XXH64(name, seed 0) mod 65537
//! stride = XXH64(name, seed 1) mod 65536 + 1
//! ```
//!
//! Each has a threshold, at first 0. In round r, from 1, each backend whose r × n reaches its threshold
//! takes its first free slot, and raises its threshold by the largest n. This stops when the table is full.
//! The preference list is the distinct owners of the key's slot and those after it.
//!
//! `127.0.0.1:21101` has start 12057 and stride 23765. `user-1` is in slot 11668.

use xxhash_rust::xxh64::xxh64;

use super::normalized_weights;
use crate::ring::Member;
use crate::ring::packed::{Packed, Point};
use crate::ring::points::{Points, Reach};
use crate::ring::position::Circle;

/// A prime, so that every stride visits every slot.
pub(super) const SLOTS: u64 = 65_537;
pub(super) const CIRCLE: Circle = Circle::decimal(SLOTS - 1);

pub(super) fn place(members: &[Member], absent: &[bool]) -> Points {
    let mut hosts: Vec<Host> = (normalized_weights(members, absent).into_iter())
        .map(|(member, weight)| Host::new(member, &members[member as usize].name, weight))
        .collect();
    hosts.sort_unstable_by_key(|host| &members[host.member as usize].name);
    let points = (0..)
        .zip(fill(&mut hosts))
        .filter_map(|(at, owner)| Some(Point { at, owner: owner? }));
    let points = Packed::new(points, SLOTS as usize, members.len(), CIRCLE);
    Points::new(points, members.len(), CIRCLE, Reach::Clockwise)
}

/// Hosts take turns to claim their favourite free slot, and lighter ones sit rounds out.
fn fill(hosts: &mut [Host]) -> Vec<Option<u32>> {
    let heaviest = hosts.iter().map(|host| host.weight).fold(0.0, f64::max);
    let mut table = vec![None; SLOTS as usize];
    let mut free = if hosts.is_empty() { 0 } else { SLOTS };
    let mut round = 0.0;
    while free > 0 {
        round += 1.0;
        for host in hosts.iter_mut() {
            if free == 0 || round * host.weight < host.threshold {
                continue;
            }
            host.threshold += heaviest;
            while table[host.slot as usize].is_some() {
                host.slot = (host.slot + host.stride) % SLOTS;
            }
            table[host.slot as usize] = Some(host.member);
            free -= 1;
        }
    }
    table
}

struct Host {
    member: u32,
    weight: f64,
    threshold: f64,
    slot: u64,
    stride: u64,
}

impl Host {
    fn new(member: u32, name: &str, weight: f64) -> Self {
        Self {
            member,
            weight,
            threshold: 0.0,
            slot: xxh64(name.as_bytes(), 0) % SLOTS,
            stride: xxh64(name.as_bytes(), 1) % (SLOTS - 1) + 1,
        }
    }
}
