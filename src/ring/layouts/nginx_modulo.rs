//! nginx's `hash KEY` without `consistent`, and its `ip_hash`. Both hash to a small number, whose
//! remainder by the total weight counts down the list of servers. Each number is a cell of a table.

use std::net::IpAddr;

use crate::ring::Member;
use crate::ring::position::Circle;
use crate::ring::rendezvous::Table;

pub(super) const KEY_CIRCLE: Circle = Circle::decimal(0x7fff);
pub(super) const ADDRESS_CIRCLE: Circle = Circle::decimal(ADDRESS_CELLS - 1);

pub(super) fn place(members: &[Member], circle: Circle) -> Table {
    let cells = circle.last as usize + 1;
    if members.is_empty() {
        return Table::drawn(members, cells as u32, circle);
    }
    let turns = (0..)
        .zip(members)
        .flat_map(|(owner, member)| std::iter::repeat_n(owner, member.weight as usize));
    Table::assigned(members, turns.cycle().take(cells).collect(), circle)
}

pub(super) fn hash_key(key: &[u8]) -> u64 {
    u64::from(crc32fast::hash(key) >> 16) & KEY_CIRCLE.last
}

/// Of an IPv4 address only three bytes count. A key that is no address or network counts whole.
pub(super) fn hash_address(key: &[u8]) -> u64 {
    let fold = |bytes: &[u8]| {
        (bytes.iter()).fold(89, |hash, &byte| {
            (hash * 113 + u64::from(byte)) % ADDRESS_CELLS
        })
    };
    let text = str::from_utf8(key).unwrap_or_default();
    match text
        .split_once('/')
        .map_or(text, |(address, _)| address)
        .parse()
    {
        Ok(IpAddr::V4(address)) => fold(&address.octets()[..3]),
        Ok(IpAddr::V6(address)) => fold(&address.octets()),
        Err(_) => fold(key),
    }
}

const ADDRESS_CELLS: u64 = 6271;
