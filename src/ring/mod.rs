//! Which backend owns a key.
//!
//! This is the placement code that the balancer itself runs. It does no I/O, so a backend or a
//! client can build the same [`Ring`] from the same names and weights and get the same answers.
//! No mapping ever changes between releases.
//!
//! ```
//! use ringbolt::ring::{Layout, Member, Ring, diff::Diff};
//!
//! let members = ["app-0", "app-1", "app-2"].map(Member::new).to_vec();
//! let ring = Ring::new(Layout::default(), members.clone())?;
//!
//! // The key's home, and where it goes while its home is down.
//! let position = ring.position(b"user-42");
//! let names: Vec<&str> = ring
//!     .preference(position)
//!     .map(|member| ring.members()[member].name.as_str())
//!     .collect();
//! assert_eq!(names, ["app-0", "app-2", "app-1"]);
//!
//! // A fourth backend takes a quarter of the keys, and no other key moves.
//! let larger = ring.with_members([members, vec![Member::new("app-3")]].concat())?;
//! let diff = Diff::between(&ring, &larger);
//! assert!((diff.moved - 0.25).abs() < 0.01);
//! assert!(diff.transfers.iter().all(|moved| moved.to.as_deref() == Some("app-3")));
//! # Ok::<(), ringbolt::ring::RingError>(())
//! ```

pub mod diff;
mod error;
mod hash;
mod layouts;
mod member;
mod murmur3;
mod packed;
mod placement;
mod points;
mod position;
mod rendezvous;
mod walk;
mod zones;

use std::fmt;
use std::sync::OnceLock;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

pub use self::error::RingError;
pub use self::hash::Hash;
pub use self::layouts::Layout;
pub use self::member::Member;
use self::placement::Placement;
use self::position::Circle;
pub use self::position::{Position, RingArc};
use self::zones::Zones;

/// The most points that a ring may have.
pub const MAX_POINTS: usize = 1 << 24;

/// An immutable placement of keys on members.
///
/// A member is identified by its index in the list that the ring was built from.
#[derive(Clone)]
pub struct Ring {
    layout: Layout,
    hash_tags: bool,
    members: Vec<Member>,
    absent: Vec<bool>,
    circle: Circle,
    placement: Placement,
    zones: Zones,
    shares: Vec<f64>,
    fingerprint: OnceLock<u64>,
}

impl Ring {
    /// Places `members` by `layout`. With no members the ring is empty and no key has a home.
    ///
    /// # Errors
    ///
    /// Whatever [`Ring::check`] refuses.
    pub fn new(layout: Layout, members: Vec<Member>) -> Result<Self, RingError> {
        Self::check(layout, &members)?;
        let placement = layout.place(&members);
        let absent = vec![false; members.len()];
        Ok(Self::assemble(layout, members, absent, placement))
    }

    /// Says whether [`Ring::new`] would succeed, without the cost of building.
    ///
    /// # Errors
    ///
    /// An empty or repeated name, a weight that is not a positive number, more than
    /// [`MAX_POINTS`] points, or any setting that the layout cannot honour.
    pub fn check(layout: Layout, members: &[Member]) -> Result<(), RingError> {
        member::check(members)?;
        layout.check(members)
    }

    /// Hashes only the `{tag}` of keys that have one. [`Layout::RedisSlots`] always does.
    #[must_use]
    pub fn with_hash_tags(mut self, on: bool) -> Self {
        self.hash_tags = on || self.layout == Layout::RedisSlots;
        self.fingerprint = OnceLock::new();
        self
    }

    /// A ring with the same layout and hash tags, and other members. In the default layout this is
    /// quicker than [`Ring::new`], since the members that stay keep their points.
    ///
    /// # Errors
    ///
    /// Whatever [`Ring::check`] refuses.
    pub fn with_members(&self, members: Vec<Member>) -> Result<Self, RingError> {
        Self::check(self.layout, &members)?;
        let placement = (self.layout).replace(&self.placement, &self.members, &members);
        let absent = vec![false; members.len()];
        Ok(Self::assemble(self.layout, members, absent, placement).with_hash_tags(self.hash_tags))
    }

    /// The placement while the members marked in `absent` are down. They keep their indexes and
    /// hold nothing. Members past the end of `absent` stay.
    ///
    /// Unless the layout [rebuilds on failure](Layout::rebuilds_on_failure), each key's new home
    /// is the first member of its preference list that stays.
    #[must_use]
    pub fn without(&self, absent: &[bool]) -> Self {
        let mut gone = self.absent.clone();
        for (gone, absent) in gone.iter_mut().zip(absent) {
            *gone |= absent;
        }
        let placement = self
            .layout
            .rebuild(&self.members, &gone)
            .unwrap_or_else(|| self.placement.without(&gone));
        Self::assemble(self.layout, self.members.clone(), gone, placement)
            .with_hash_tags(self.hash_tags)
    }

    fn assemble(
        layout: Layout,
        members: Vec<Member>,
        absent: Vec<bool>,
        placement: Placement,
    ) -> Self {
        let circle = layout.circle();
        let mut widths = vec![0_u128; members.len()];
        let mut first = 0;
        placement.arc_ends().for_each(|(last, owner)| {
            let end = u128::from(last) + 1;
            widths[owner] += end - first;
            first = end;
        });
        Self {
            layout,
            hash_tags: layout == Layout::RedisSlots,
            zones: Zones::new(&members, |member| placement.lists(member)),
            shares: widths.into_iter().map(|w| circle.share(w)).collect(),
            members,
            absent,
            circle,
            placement,
            fingerprint: OnceLock::new(),
        }
    }

    /// The layout that filled this ring.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Whether only the `{tag}` of a key is hashed.
    pub fn hash_tags(&self) -> bool {
        self.hash_tags
    }

    /// The members, in the order given.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The part of `key` that decides its position: its `{tag}` where tags apply, else all of it.
    #[inline]
    pub fn hashed_part<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        match self.hash_tags {
            true => hash::tag(key).unwrap_or(key),
            false => key,
        }
    }

    /// Where `key` falls on the circle.
    #[inline]
    pub fn position(&self, key: &[u8]) -> Position {
        let key = self.hashed_part(key);
        self.circle.at(match self.layout {
            // The default's hash is so quick that the general dispatch would show.
            Layout::Vnodes {
                hash: Hash::Xxh3, ..
            } => xxh3_64(key),
            layout => layout.offset(key),
        })
    }

    /// The position with this [value](Position::value), such as a token or a slot, if the circle
    /// has one.
    pub fn position_at(&self, value: i128) -> Option<Position> {
        Some(self.circle.at(self.circle.offset_of(value)?))
    }

    /// The member that owns `position`, in near constant time. `None` if the ring is empty.
    #[inline]
    pub fn home(&self, position: Position) -> Option<usize> {
        self.placement.home(self.circle.clamp(position))
    }

    /// The members that `position` prefers, each once, home first.
    ///
    /// The list is worked out as it is read, and its first item costs no more than
    /// [`Ring::home`]. A member without points is not on it.
    #[inline]
    pub fn preference(&self, position: Position) -> impl Iterator<Item = usize> + '_ {
        self.placement.preference(self.circle.clamp(position))
    }

    /// The `n` members that hold copies of `position`, home first; fewer if the ring has fewer.
    ///
    /// These are the first member of each zone on the preference list, and then the members
    /// passed over, in list order. A member without a zone is a zone of its own.
    pub fn replicas(&self, position: Position, n: usize) -> Vec<usize> {
        self.zones.spread(self.preference(position), n)
    }

    /// The number, from 0, of the partition that holds `position` in [`Layout::Partitions`].
    pub fn partition(&self, position: Position) -> Option<u32> {
        match (self.layout, &self.placement) {
            (Layout::Partitions { .. }, Placement::Table(table)) => {
                Some(table.cell(self.circle.clamp(position)))
            }
            _ => None,
        }
    }

    /// The part of the circle that each member owns, from 0 to 1.
    pub fn shares(&self) -> &[f64] {
        &self.shares
    }

    /// The whole circle from its start, as arcs whose neighbours have other owners.
    ///
    /// No arc wraps, so the first and the last may have the same owner.
    pub fn arcs(&self) -> impl Iterator<Item = RingArc> + '_ {
        let mut ends = self.placement.arc_ends().peekable();
        let mut first = 0;
        std::iter::from_fn(move || {
            let (mut last, owner) = ends.next()?;
            while let Some((further, _)) = ends.next_if(|&(_, next)| next == owner) {
                last = further;
            }
            let arc = RingArc {
                first: self.circle.at(first),
                last: self.circle.at(last),
                owner,
            };
            first = last.wrapping_add(1);
            Some(arc)
        })
    }

    /// The number of points, partitions or slots that have an owner.
    pub fn points(&self) -> usize {
        self.placement.len()
    }

    /// The bytes that the ring's points and tables take up.
    #[doc(hidden)]
    pub fn memory(&self) -> usize {
        self.placement.memory()
    }

    /// A digest of the placement, for telling whether two processes agree.
    ///
    /// It covers how keys are hashed, every point with its owner's name, and which members share
    /// a zone. So it ignores list order, and changes of weight, wherever placement does.
    /// It is stable between releases.
    pub fn fingerprint(&self) -> u64 {
        *self.fingerprint.get_or_init(|| {
            let names = self.members.iter().map(|m| xxh3_64(m.name.as_bytes()));
            let names: Vec<u64> = names.collect();
            let mut digest = Xxh3::new();
            digest.update(self.layout.key_hash_name().as_bytes());
            digest.update(&self.circle.last.to_le_bytes());
            digest.update(&[u8::from(self.hash_tags)]);
            digest.update(&self.zones.digest(&names).to_le_bytes());
            digest.update(&self.placement.digest(&names).to_le_bytes());
            digest.digest()
        })
    }

    /// Whether every key has the same position in both rings.
    pub(crate) fn hashes_like(&self, other: &Self) -> bool {
        self.layout.key_hash_name() == other.layout.key_hash_name()
            && self.circle.last == other.circle.last
            && self.hash_tags == other.hash_tags
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("layout", &self.layout)
            .field("hash_tags", &self.hash_tags)
            .field("members", &self.members)
            .finish_non_exhaustive()
    }
}
