//! The pick: which backend takes a request, given the ring, health, load and the time.

mod backend;
mod backups;
mod handoff;
mod load;
mod peers;
mod pick;
mod queue;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use ahash::AHashMap;
use http::HeaderValue;

pub(crate) use self::backend::Backend;
use self::backups::Backups;
use self::handoff::Past;
pub(crate) use self::handoff::previous_backend_header;
pub(crate) use self::load::Load;
pub(crate) use self::peers::PeerLoads;
pub(crate) use self::pick::{Ask, Obstacle, Pick, Reason, Refusal};
pub(crate) use self::queue::{Place, Queue};
use crate::config::{self, BoundedLoad, State, WhenAllDown};
use crate::endpoint::{Endpoint, Transport};
use crate::ring::{self, Layout, Ring, RingError};

/// Everything about a pool that a pick reads, published as one immutable whole.
pub(crate) struct Snapshot {
    pub(crate) config: Arc<config::Pool>,
    pub(crate) transport: Arc<Transport>,
    /// Has every member, whether or not it is usable.
    pub(crate) ring: Arc<Ring>,
    /// In the ring's order.
    pub(crate) members: Vec<Member>,
    /// False until the first members are known and probed.
    pub(crate) is_settled: bool,
    pub(crate) in_flight: Arc<AtomicU32>,
    /// The ring without its unusable members, for layouts that are rebuilt on failure.
    rebuilt: Option<Arc<Ring>>,
    backups: Option<Arc<Backups>>,
    /// Whether only backups are usable.
    is_on_backups: bool,
    by_name: AHashMap<Arc<str>, usize>,
    bound: Option<BoundedLoad>,
    /// What keeps each member from taking any new key.
    obstacles: Vec<Option<Obstacle>>,
    /// Each member's share of the usable weight, among the backups or among the others.
    shares: Vec<f64>,
    ignores_health: bool,
    past: Vec<Past>,
}

/// A backend as it stood when the snapshot was made.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) backend: Arc<Backend>,
    pub(crate) endpoint: Arc<Endpoint>,
    /// What the operator wants, with any override applied.
    pub(crate) state: State,
    pub(crate) overridden: Override,
    pub(crate) status: Status,
    /// Why it has that status.
    pub(crate) cause: Arc<str>,
    /// Whether discovery says that it is about to stop.
    pub(crate) is_terminating: bool,
    /// Whether it is no longer listed. Its address may be another program's by now.
    pub(crate) is_gone: bool,
    /// When it began to drain, for either reason.
    pub(crate) draining_since: Option<Instant>,
    /// When it joined or recovered, unless it has been up from the start.
    pub(crate) warming_since: Option<Instant>,
}

/// What the admin API has set in place of the file's values.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Override {
    pub(crate) state: Option<State>,
    pub(crate) weight: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Status {
    Up,
    Down,
    /// Its first probe is under way.
    New,
    /// It was up, and the first probe of its new address is under way.
    Readdressed,
}

/// A backend that has been chosen for a request, and counted as busy with it.
pub(crate) struct Choice<'a> {
    pub(crate) load: Load,
    pub(crate) endpoint: Cow<'a, Arc<Endpoint>>,
    pub(crate) reason: Reason,
    /// The key's home, if the request is away from it.
    pub(crate) home: Option<&'a Backend>,
    /// The `Ringbolt-Previous-Backend` of a key that has lately moved.
    pub(crate) previous: Option<HeaderValue>,
}

impl Snapshot {
    /// A pool with no members yet.
    pub(crate) fn unsettled(config: Arc<config::Pool>) -> Self {
        // The default layout accepts an empty list.
        let ring = Ring::new(Layout::default(), Vec::new()).expect("an empty ring is valid");
        Self {
            is_settled: false,
            ..Self::new(
                config,
                Arc::default(),
                Arc::new(ring),
                Vec::new(),
                Arc::default(),
            )
        }
    }

    /// A pool whose `members` are all healthy and idle, for answering questions offline.
    pub(crate) fn offline(
        config: &config::Pool,
        members: Vec<(ring::Member, State)>,
    ) -> Result<Self, RingError> {
        let (listed, states): (Vec<_>, Vec<_>) = members.into_iter().unzip();
        let ring = config.build_ring(listed)?;
        let in_flight = Arc::default();
        let endpoint = Endpoint::new(config::Address::new("", 0), Vec::new(), Arc::default());
        let members = ring
            .members()
            .iter()
            .zip(states)
            .map(|(member, state)| Member {
                backend: Backend::new(&member.name, &endpoint.address, &in_flight),
                endpoint: endpoint.clone(),
                state,
                overridden: Override::default(),
                status: Status::Up,
                cause: "".into(),
                is_terminating: false,
                is_gone: false,
                draining_since: None,
                warming_since: None,
            });
        let members = members.collect();
        Ok(Self::new(
            Arc::new(config.clone()),
            Arc::default(),
            Arc::new(ring),
            members,
            in_flight,
        ))
    }

    /// The snapshot that follows this one.
    pub(crate) fn succeed(
        &self,
        config: Arc<config::Pool>,
        transport: Arc<Transport>,
        ring: Arc<Ring>,
        members: Vec<Member>,
        now: Instant,
    ) -> Self {
        let mut next = Self::new(config, transport, ring, members, self.in_flight.clone());
        next.past = handoff::history(self, &next, now);
        next
    }

    fn new(
        config: Arc<config::Pool>,
        transport: Arc<Transport>,
        ring: Arc<Ring>,
        members: Vec<Member>,
        in_flight: Arc<AtomicU32>,
    ) -> Self {
        let obstacles_when = |ignores_health| -> Vec<_> {
            members
                .iter()
                .map(|member| member.obstacle(config.is_single_owner(), ignores_health))
                .collect()
        };
        let all_down = obstacles_when(false).iter().all(|obstacle| {
            matches!(
                obstacle,
                Some(Obstacle::Down | Obstacle::Disabled | Obstacle::Draining)
            )
        });
        let ignores_health = all_down && config.when_all_down == WhenAllDown::TryAnyway;
        let obstacles = obstacles_when(ignores_health);

        // Where arcs are given by hand, they and not the weights say what a fair load is.
        let by_hand = ring
            .members()
            .iter()
            .any(|member| !member.tokens.is_empty() || !member.slots.is_empty());
        let weight = |index: usize| {
            if by_hand {
                ring.shares()[index]
            } else {
                ring.members()[index].weight
            }
        };
        let backups = Backups::of(&config, &ring).map(Arc::new);
        let is_backup = |index: usize| backups.as_ref().is_some_and(|it| it.has(index));
        let usable: [f64; 2] = [false, true].map(|of_backups| {
            (0..members.len())
                .filter(|&index| obstacles[index].is_none() && is_backup(index) == of_backups)
                .map(weight)
                .sum()
        });
        let shares = (0..members.len())
            .map(|index| (weight(index) / usable[usize::from(is_backup(index))]).min(1.0))
            .collect();

        let absent: Vec<_> = obstacles
            .iter()
            .map(|obstacle| !matches!(obstacle, None | Some(Obstacle::Readdressed)))
            .collect();
        let has = |wanted| (0..absent.len()).any(|at| !is_backup(at) && absent[at] == wanted);
        let needs_rebuild = ring.layout().rebuilds_on_failure() && has(true) && has(false);
        Self {
            rebuilt: needs_rebuild.then(|| Arc::new(ring.without(&absent))),
            is_on_backups: !has(false),
            backups,
            by_name: members
                .iter()
                .enumerate()
                .map(|(index, member)| (member.backend.name.clone(), index))
                .collect(),
            bound: config.bounded_load(),
            is_settled: true,
            past: Vec::new(),
            config,
            transport,
            ring,
            members,
            in_flight,
            obstacles,
            shares,
            ignores_health,
        }
    }

    pub(crate) fn index_of(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    pub(crate) fn member(&self, name: &str) -> Option<&Member> {
        self.index_of(name).map(|index| &self.members[index])
    }

    /// A usable member's part of the pool's load.
    pub(crate) fn share(&self, index: usize) -> f64 {
        self.shares[index]
    }

    /// The ring that picks walk.
    pub(crate) fn live_ring(&self) -> &Arc<Ring> {
        self.rebuilt.as_ref().unwrap_or(&self.ring)
    }

    /// Whether a member takes new keys.
    pub(crate) fn is_usable(&self, index: usize) -> bool {
        self.obstacles[index].is_none() && (self.is_on_backups || !self.is_backup(index))
    }

    pub(crate) fn has_usable(&self) -> bool {
        self.obstacles.contains(&None)
    }

    pub(crate) fn is_backup(&self, index: usize) -> bool {
        self.backups.as_ref().is_some_and(|it| it.has(index))
    }

    /// The backups, in the order in which `position` prefers them.
    pub(crate) fn backups_for(&self, position: ring::Position) -> impl Iterator<Item = usize> {
        (self.backups.iter()).flat_map(move |backups| backups.preference(position))
    }

    /// The count of requests in flight at which a member takes no more, if loads are bounded.
    pub(crate) fn cap(&self, index: usize) -> Option<u32> {
        self.cap_for(index, false, None)
    }

    /// As [`Self::cap`], for this balancer's requests, given those of its `peers`.
    fn cap_for(&self, index: usize, is_hot: bool, peers: Option<&PeerLoads>) -> Option<u32> {
        let BoundedLoad {
            factor,
            headroom,
            hot_headroom,
        } = self.bound?;
        let headroom = hot_headroom.filter(|_| is_hot).unwrap_or(headroom);
        let bound = |in_flight: u32, headroom: f64| {
            // Without the nudge, a product that should be whole could round up past it.
            let fair = factor * self.shares[index] * (f64::from(in_flight) + 1.0) - 1e-9;
            ((fair + headroom.fract()).ceil().max(1.0) + headroom.trunc()) as u32
        };
        let (own, headroom) = (self.in_flight.load(Ordering::Relaxed), f64::from(headroom));
        let cap = match peers.filter(|peers| peers.balancers > 0) {
            None => bound(own, headroom),
            // Reports come late, so each balancer also keeps to its own part of the headroom.
            Some(peers) => bound(own.saturating_add(peers.total), headroom)
                .saturating_sub(peers.on(&self.members[index].backend.name))
                .min(bound(own, headroom / f64::from(peers.balancers + 1))),
        };
        Some((self.config.max_in_flight).map_or(cap, |max| cap.min(max.get())))
    }
}

impl Member {
    /// Whether it passes its health checks and the operator has not taken it down.
    pub(crate) fn is_up(&self) -> bool {
        matches!(self.status, Status::Up | Status::Readdressed) && self.state != State::Down
    }

    fn obstacle(&self, is_single_owner: bool, ignores_health: bool) -> Option<Obstacle> {
        match (self.state, self.status) {
            (State::Drain, _) => Some(Obstacle::Draining),
            (State::Down, _) => Some(Obstacle::Disabled),
            (_, Status::Down) if !ignores_health || self.is_gone => Some(Obstacle::Down),
            (_, Status::New) => Some(Obstacle::New),
            (_, Status::Readdressed) => Some(Obstacle::Readdressed),
            // A single owner keeps its keys through a restart.
            _ if self.is_terminating && !is_single_owner => Some(Obstacle::Terminating),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests;
