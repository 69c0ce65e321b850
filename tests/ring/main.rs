//! Placement through the library's public API.

mod diff;
mod fingerprint;
mod oracles;
mod properties;
mod refusals;
mod replicas;
mod shares;
mod vectors;
mod worked_cases;

use ringbolt::ring::{Hash, Layout, Member, Position, Ring};

const HASHES: [Hash; 5] = [
    Hash::Xxh3,
    Hash::Murmur3,
    Hash::Md5,
    Hash::Sha1,
    Hash::Sha256,
];

/// Every layout, in sizes that build quickly without optimisation.
const LAYOUTS: [Layout; 11] = [
    vnodes(64),
    tokens(Some(1000)),
    partitions(271),
    Layout::RedisSlots,
    Layout::Ketama,
    Layout::Nginx,
    Layout::EnvoyRing,
    Layout::EnvoyMaglev,
    Layout::Haproxy,
    Layout::NginxModulo,
    Layout::NginxIpHash,
];

const fn vnodes(vnodes: u32) -> Layout {
    let hash = Hash::Xxh3;
    Layout::Vnodes { vnodes, hash }
}

const fn tokens(space: Option<u64>) -> Layout {
    let hash = Hash::Xxh3;
    Layout::Tokens { hash, space }
}

const fn partitions(partitions: u32) -> Layout {
    let hash = Hash::Xxh3;
    Layout::Partitions { partitions, hash }
}

fn ring(layout: Layout, members: &[Member]) -> Ring {
    Ring::new(layout, members.to_vec()).unwrap()
}

/// `app-0`, `app-1` and so on, with these weights.
fn weighted(weights: &[f64]) -> Vec<Member> {
    let member = |(index, &weight)| Member::new(format!("app-{index}")).with_weight(weight);
    weights.iter().enumerate().map(member).collect()
}

fn equal(count: usize) -> Vec<Member> {
    weighted(&vec![1.0; count])
}

/// Members that suit one of [`LAYOUTS`], with random names and weights, tokens or ids.
fn random_members(rng: &mut fastrand::Rng, layout: Layout, count: usize) -> Vec<Member> {
    let mut numbers: Vec<u32> = (1..1000).collect();
    rng.shuffle(&mut numbers);
    (numbers.chunks(8).take(count))
        .map(|own| {
            let member = Member::new(format!("10.0.{}.1:{}", rng.u8(..), own[0]));
            let weight = f64::from(rng.u8(1..=6));
            match layout {
                Layout::Tokens { .. } => {
                    member.with_tokens(own[..rng.usize(1..8)].iter().map(|&t| t.into()))
                }
                Layout::Haproxy => member.with_weight(weight).with_id(own[0]),
                Layout::Vnodes { .. } | Layout::Partitions { .. } | Layout::RedisSlots => {
                    member.with_weight(weight * 0.3)
                }
                _ => member.with_weight(weight),
            }
        })
        .collect()
}

fn positions(ring: &Ring, count: usize) -> impl Iterator<Item = Position> {
    (0..count).map(|number| ring.position(format!("key-{number}").as_bytes()))
}

fn home(ring: &Ring, position: Position) -> &str {
    &ring.members()[ring.home(position).unwrap()].name
}

fn preference(ring: &Ring, position: Position) -> Vec<&str> {
    let name = |member: usize| ring.members()[member].name.as_str();
    ring.preference(position).map(name).collect()
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not within {tolerance} of {expected}"
    );
}
