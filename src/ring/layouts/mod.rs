//! The ways to fill a ring, one to a file. `docs/placement.md` gives the formulas of our own;
//! those of other programs head their files.

mod envoy_maglev;
mod envoy_ring;
mod haproxy;
mod ketama;
mod nginx;
mod nginx_modulo;
mod partitions;
mod redis_slots;
mod tokens;
mod vnodes;

use xxhash_rust::xxh64::xxh64;

use super::placement::Placement;
use super::position::Circle;
use super::{Hash, MAX_POINTS, Member, RingError};

/// How members and keys get their places on the circle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// Each member gets hashed points in proportion to its weight. They depend on it alone.
    Vnodes {
        /// The points of a member of weight 1.
        vnodes: u32,
        /// The hash of keys and points.
        hash: Hash,
    },
    /// Each member lists its own points in [`Member::tokens`].
    Tokens {
        /// The hash of keys.
        hash: Hash,
        /// The size of the circle, if smaller than the hash's; a position is then the hash modulo this.
        space: Option<u64>,
    },
    /// The circle is cut into equal arcs, which go to members by weighted rendezvous.
    Partitions {
        /// How many arcs.
        partitions: u32,
        /// The hash of keys.
        hash: Hash,
    },
    /// Redis Cluster's 16,384 slots, owned as [`Member::slots`] say or else by weighted rendezvous.
    RedisSlots,
    /// libmemcached's weighted ketama.
    Ketama,
    /// nginx's `hash KEY consistent`.
    Nginx,
    /// Envoy's `RING_HASH` with its default ring sizes.
    EnvoyRing,
    /// Envoy's `MAGLEV` with its default table size.
    EnvoyMaglev,
    /// HAProxy's `hash-type consistent`.
    Haproxy,
    /// nginx's `hash KEY` without `consistent`.
    NginxModulo,
    /// nginx's `ip_hash`. A key is an IP address as text.
    NginxIpHash,
}

impl Layout {
    /// Its spelling in a configuration file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Vnodes { .. } => "vnodes",
            Self::Tokens { .. } => "tokens",
            Self::Partitions { .. } => "partitions",
            Self::RedisSlots => "redis_slots",
            Self::Ketama => "ketama",
            Self::Nginx => "nginx",
            Self::EnvoyRing => "envoy_ring",
            Self::EnvoyMaglev => "envoy_maglev",
            Self::Haproxy => "haproxy",
            Self::NginxModulo => "nginx_modulo",
            Self::NginxIpHash => "nginx_ip_hash",
        }
    }

    /// Whether a failure calls for [`Ring::without`](super::Ring::without), which may move any
    /// key, and not just for skipping the failed member on preference lists.
    pub fn rebuilds_on_failure(self) -> bool {
        matches!(self, Self::EnvoyRing | Self::EnvoyMaglev)
    }

    pub(super) fn check(self, members: &[Member]) -> Result<(), RingError> {
        for (index, member) in members.iter().enumerate() {
            let fields = [
                ("tokens", !member.tokens.is_empty(), "tokens"),
                ("slots", !member.slots.is_empty(), "redis_slots"),
                ("id", member.id.is_some(), "haproxy"),
            ];
            for (field, is_set, layout) in fields {
                if is_set && layout != self.name() {
                    let message = format!(
                        "`{}` sets `{field}`, which needs layout `{layout}`; this ring's is `{}`",
                        member.name,
                        self.name()
                    );
                    return Err(RingError::in_member(index, field, message));
                }
            }
        }
        match self {
            Self::Vnodes { vnodes, .. } => vnodes::check(members, vnodes),
            Self::Tokens { space, .. } => tokens::check(members, space, self.circle()),
            Self::Partitions { partitions, .. } => partitions::check(members, partitions),
            Self::RedisSlots => redis_slots::check(members),
            Self::Ketama => ketama::check(members),
            Self::Nginx => nginx::check(members),
            Self::EnvoyRing | Self::EnvoyMaglev | Self::NginxModulo | Self::NginxIpHash => {
                check_32_bit_weights(self, members)
            }
            Self::Haproxy => haproxy::check(members),
        }
    }

    /// Places members that have passed [`Layout::check`].
    pub(super) fn place(self, members: &[Member]) -> Placement {
        use Placement::{Points, Table};
        let circle = self.circle();
        let all_present = vec![false; members.len()];
        match self {
            Self::Vnodes { vnodes, hash } => Points(vnodes::place(members, vnodes, hash, circle)),
            Self::Tokens { .. } => Points(tokens::place(members, circle)),
            Self::Partitions { partitions, .. } => {
                Table(partitions::place(members, partitions, circle))
            }
            Self::RedisSlots => Table(redis_slots::place(members)),
            Self::Ketama => Points(ketama::place(members)),
            Self::Nginx => Points(nginx::place(members)),
            Self::EnvoyRing => Points(envoy_ring::place(members, &all_present)),
            Self::EnvoyMaglev => Points(envoy_maglev::place(members, &all_present)),
            Self::Haproxy => Points(haproxy::place(members)),
            Self::NginxModulo | Self::NginxIpHash => Table(nginx_modulo::place(members, circle)),
        }
    }

    /// As [`Layout::place`], with what can be kept of a placement of other members in this layout.
    pub(super) fn replace(
        self,
        old: &Placement,
        old_members: &[Member],
        members: &[Member],
    ) -> Placement {
        match (self, old) {
            (Self::Vnodes { vnodes, hash }, Placement::Points(old)) => Placement::Points(
                vnodes::replace((old, old_members), members, vnodes, hash, self.circle()),
            ),
            _ => self.place(members),
        }
    }

    /// The placement less the `absent` members, if this layout rebuilds on failure.
    pub(super) fn rebuild(self, members: &[Member], absent: &[bool]) -> Option<Placement> {
        match self {
            Self::EnvoyRing => Some(Placement::Points(envoy_ring::place(members, absent))),
            Self::EnvoyMaglev => Some(Placement::Points(envoy_maglev::place(members, absent))),
            _ => None,
        }
    }

    pub(super) fn circle(self) -> Circle {
        match self {
            Self::Tokens {
                space: Some(space), ..
            } => Circle::decimal(space.saturating_sub(1)),
            Self::Vnodes { hash, .. }
            | Self::Tokens { hash, .. }
            | Self::Partitions { hash, .. }
                if hash == Hash::Murmur3 =>
            {
                Circle::SIGNED_64
            }
            Self::Tokens { .. } => Circle::decimal(u64::MAX),
            Self::Vnodes { .. } | Self::Partitions { .. } | Self::EnvoyRing => Circle::BITS_64,
            Self::Ketama | Self::Nginx | Self::Haproxy => Circle::BITS_32,
            Self::RedisSlots => redis_slots::CIRCLE,
            Self::EnvoyMaglev => envoy_maglev::CIRCLE,
            Self::NginxModulo => nginx_modulo::KEY_CIRCLE,
            Self::NginxIpHash => nginx_modulo::ADDRESS_CIRCLE,
        }
    }

    /// How far from the start of the circle `key` falls.
    #[inline]
    pub(super) fn offset(self, key: &[u8]) -> u64 {
        match self {
            Self::Vnodes { hash, .. } | Self::Partitions { hash, .. } => hash.offset(key),
            Self::Tokens { hash, space } => tokens::offset(key, hash, space),
            Self::RedisSlots => redis_slots::slot(key).into(),
            Self::Ketama => ketama::words(key)[0].into(),
            Self::Nginx => crc32fast::hash(key).into(),
            Self::EnvoyRing => xxh64(key, 0),
            Self::EnvoyMaglev => xxh64(key, 0) % envoy_maglev::SLOTS,
            Self::Haproxy => haproxy::hash(key).into(),
            Self::NginxModulo => nginx_modulo::hash_key(key),
            Self::NginxIpHash => nginx_modulo::hash_address(key),
        }
    }

    /// Equal for layouts that, on circles of one size, give every key the same offset.
    pub(super) fn key_hash_name(self) -> &'static str {
        match self {
            Self::Vnodes { hash, .. }
            | Self::Tokens { hash, .. }
            | Self::Partitions { hash, .. } => hash.name(),
            _ => self.name(),
        }
    }
}

impl Default for Layout {
    fn default() -> Self {
        Self::Vnodes {
            vnodes: 4096,
            hash: Hash::Xxh3,
        }
    }
}

/// Other programs take whole weights only, and rounding would quietly change the placement.
fn check_whole_weights(layout: Layout, members: &[Member], most: u32) -> Result<(), RingError> {
    for (index, Member { name, weight, .. }) in members.iter().enumerate() {
        if weight.fract() != 0.0 || *weight > f64::from(most) {
            let message = format!(
                "`{name}` has weight {weight}; layout `{}` takes whole weights from 1 to {most}",
                layout.name()
            );
            return Err(RingError::in_member(index, "weight", message));
        }
    }
    Ok(())
}

/// For programs that add whole weights up in 32 bits.
fn check_32_bit_weights(layout: Layout, members: &[Member]) -> Result<(), RingError> {
    check_whole_weights(layout, members, u32::MAX)?;
    let total = total_weight(members);
    match heaviest(members) {
        Some(index) if total > f64::from(u32::MAX) => {
            let message = format!(
                "the weights add up to {total}, and layout `{}` takes at most {}; lower the weights",
                layout.name(),
                u32::MAX
            );
            Err(RingError::in_member(index, "weight", message))
        }
        _ => Ok(()),
    }
}

/// For layouts in which weights alone decide the number of points.
fn check_points_by_weight(members: &[Member], per_unit: u32) -> Result<(), RingError> {
    let points = total_weight(members) * f64::from(per_unit);
    match heaviest(members) {
        Some(index) if points > MAX_POINTS as f64 => {
            let Member { name, weight, .. } = &members[index];
            let advice = format!("lower the weights, such as the {weight} of `{name}`");
            let message = too_many_points(points, &advice);
            Err(RingError::in_member(index, "weight", message))
        }
        _ => Ok(()),
    }
}

/// For layouts in which a weight has no say in placement.
fn check_unweighted(members: &[Member], decider: &str) -> Result<(), RingError> {
    match members.iter().position(|member| member.weight != 1.0) {
        Some(index) => {
            let Member { name, weight, .. } = &members[index];
            let message = format!(
                "`{name}` has weight {weight}, but its `{decider}` decide its share; remove the weight"
            );
            Err(RingError::in_member(index, "weight", message))
        }
        None => Ok(()),
    }
}

fn too_many_points(points: f64, advice: &str) -> String {
    format!("the ring would have {points} points, over the limit of {MAX_POINTS}; {advice}")
}

fn total_weight(members: &[Member]) -> f64 {
    members.iter().map(|member| member.weight).sum()
}

/// The first member with the largest weight.
fn heaviest(members: &[Member]) -> Option<usize> {
    (0..members.len()).min_by(|&a, &b| members[b].weight.total_cmp(&members[a].weight))
}

/// The index and the part of the total weight of each member that is not absent, as Envoy has them.
fn normalized_weights(members: &[Member], absent: &[bool]) -> Vec<(u32, f64)> {
    let present = || (0_u32..).zip(members).filter(|(i, _)| !absent[*i as usize]);
    let total: f64 = present().map(|(_, member)| member.weight).sum();
    let normalize = |(index, member): (u32, &Member)| (index, member.weight / total);
    present().map(normalize).collect()
}
