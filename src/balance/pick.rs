//! The walk down a key's preference list.
//!
//! The bound on load is that of Mirrokni, Thorup and Zadimoghaddam, "Consistent Hashing with
//! Bounded Loads", plus a fixed headroom: with few requests in flight, chance alone breaks a
//! purely relative bound.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64;

use super::{Backend, Choice, PeerLoads, Snapshot, Status};
use crate::config::{OnFailure, State};
use crate::ring::Position;

/// One request's question.
#[derive(Clone, Copy)]
pub(crate) struct Ask<'a> {
    pub(crate) position: Position,
    /// The backends that this request has already failed on.
    pub(crate) failed: &'a [Arc<Backend>],
    pub(crate) may_spill: bool,
    /// Whether `hot_headroom` applies.
    pub(crate) is_hot: bool,
    /// A backend on which it has been given a place. It is taken if the request could spill there.
    pub(crate) offer: Option<&'a Arc<Backend>>,
    /// For a new pin: the load that other balancers add.
    pub(crate) peers: Option<&'a PeerLoads>,
    pub(crate) now: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pick {
    pub(crate) member: usize,
    pub(crate) reason: Reason,
    /// The first member that was too busy.
    spilled_from: Option<usize>,
    cap: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    Home,
    Spill,
    /// Home is down, draining or warming up.
    Failover,
    Pinned,
    MissingKey,
    /// A sticky cookie named the backend.
    Cookie,
    /// The pool has no key.
    Load,
}

/// Why a member was passed over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Obstacle {
    Down,
    Disabled,
    /// This request has just failed on it.
    Failed,
    New,
    Readdressed,
    Draining,
    Terminating,
    /// Slow start has not reached this key yet.
    Warming,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Refusal {
    AllDown,
    /// The key's one owner is down, and the pool does not fail over.
    OwnerDown,
    /// The answer hangs on a probe or a look-up that is under way.
    Undecided,
    StoreAway,
    /// The store has lost its pins, and balancers are writing them back.
    Recovering,
    /// The key's owner is out of reach, and other balancers have yet to say whether it is down.
    Disputed,
    /// They have said that it is not.
    OwnerUnreachable,
}

impl Ask<'_> {
    pub(crate) fn new(position: Position, now: Instant) -> Self {
        Self {
            position,
            failed: &[],
            may_spill: true,
            is_hot: false,
            offer: None,
            peers: None,
            now,
        }
    }

    fn is_offered(&self, backend: &Arc<Backend>) -> bool {
        self.offer.is_some_and(|offer| Arc::ptr_eq(offer, backend))
    }

    pub(crate) fn has_failed_on(&self, backend: &Arc<Backend>) -> bool {
        self.failed
            .iter()
            .any(|failed| Arc::ptr_eq(failed, backend))
    }
}

impl Reason {
    pub(crate) const ALL: [Self; 7] = [
        Self::Home,
        Self::Spill,
        Self::Failover,
        Self::Pinned,
        Self::MissingKey,
        Self::Cookie,
        Self::Load,
    ];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Home => "home",
            Self::Spill => "spill",
            Self::Failover => "failover",
            Self::Pinned => "pinned",
            Self::MissingKey => "missing_key",
            Self::Cookie => "cookie",
            Self::Load => "load",
        }
    }
}

impl Snapshot {
    /// Picks a backend and counts the request on it.
    pub(crate) fn choose(&self, ask: &Ask<'_>) -> Result<Choice<'_>, Refusal> {
        loop {
            let pick = self.pick(ask)?;
            let member = &self.members[pick.member];
            let Some(load) = member.backend.admit_below(pick.cap) else {
                continue;
            };
            self.count_spill(&pick);
            return Ok(Choice {
                load,
                endpoint: Cow::Borrowed(&member.endpoint),
                reason: pick.reason,
                home: (pick.reason != Reason::Home)
                    .then(|| self.home_backend(ask.position))
                    .flatten(),
                previous: self.previous_owner(ask, &pick),
            });
        }
    }

    /// Says where a request would go, and changes nothing.
    pub(crate) fn pick(&self, ask: &Ask<'_>) -> Result<Pick, Refusal> {
        self.explain(ask, |_, _| {})
    }

    /// As [`Self::pick`], and tells `passed_over` of each member that was not taken.
    pub(crate) fn explain(
        &self,
        ask: &Ask<'_>,
        mut passed_over: impl FnMut(usize, Obstacle),
    ) -> Result<Pick, Refusal> {
        if !self.is_settled {
            return Err(Refusal::Undecided);
        }
        match self.config.replicas() {
            Some(count) => self.walk(
                self.ring.replicas(ask.position, count).into_iter(),
                ask,
                passed_over,
            ),
            None => {
                let list = self.live_ring().preference(ask.position);
                match self.walk(list, ask, &mut passed_over) {
                    Err(Refusal::AllDown) if self.backups.is_some() => {
                        self.walk_backups(ask, &mut passed_over)
                    }
                    outcome => outcome,
                }
            }
        }
    }

    /// The backends that a request could spill to, or be sent to if it has no key.
    pub(crate) fn candidates(&self, ask: &Ask<'_>, has_key: bool) -> Vec<Arc<Backend>> {
        let mut list = match self.config.replicas().filter(|_| has_key) {
            Some(count) => self.ring.replicas(ask.position, count),
            None => self.live_ring().preference(ask.position).collect(),
        };
        let may_serve = |&index: &usize| {
            use Obstacle::{Terminating, Warming};
            matches!(
                self.obstacle(index, ask),
                None | Some(Warming | Terminating)
            )
        };
        if !list.iter().any(may_serve) {
            list = self.backups_for(ask.position).collect();
        }
        // Slow start goes by the key, and a request without one has none to go by.
        let can_take = |&index: &usize| match self.obstacle(index, ask) {
            Some(Obstacle::Warming) => !has_key,
            obstacle => obstacle.is_none(),
        };
        let backend = |index: usize| self.members[index].backend.clone();
        list.into_iter().filter(can_take).map(backend).collect()
    }

    /// For a request without a key: the least loaded of a few usable members.
    ///
    /// They are met from a random `position`, so idle backends share such requests by weight.
    pub(crate) fn choose_least_loaded(&self, ask: &Ask<'_>) -> Result<Choice<'_>, Refusal> {
        let offered = ask.offer.and_then(|offer| self.index_of(&offer.name));
        let Some(index) = offered
            .filter(|&index| self.obstacles[index].is_none())
            .or_else(|| self.least_loaded(|| self.live_ring().preference(ask.position), ask))
            .or_else(|| self.least_loaded(|| self.backups_for(ask.position), ask))
        else {
            let is_undecided = !self.is_settled
                || self
                    .members
                    .iter()
                    .any(|member| matches!(member.status, Status::New | Status::Readdressed));
            return Err(if is_undecided {
                Refusal::Undecided
            } else {
                Refusal::AllDown
            });
        };
        Ok(self.choose_member(index, Reason::MissingKey))
    }

    /// Counts a request on a member that something other than the ring has named.
    pub(crate) fn choose_member(&self, index: usize, reason: Reason) -> Choice<'_> {
        let member = &self.members[index];
        Choice {
            load: member.backend.admit(),
            endpoint: Cow::Borrowed(&member.endpoint),
            reason,
            home: None,
            previous: None,
        }
    }

    /// Whether a member can serve a key that is already its own. Load and draining do not matter.
    pub(crate) fn can_keep(&self, index: usize, failed: &[Arc<Backend>]) -> Result<(), Refusal> {
        let member = &self.members[index];
        let has_failed = failed.iter().any(|it| Arc::ptr_eq(it, &member.backend));
        match member.status {
            _ if member.state == State::Down || has_failed => Err(Refusal::OwnerDown),
            Status::Down if !self.ignores_health || member.is_gone => Err(Refusal::OwnerDown),
            Status::New | Status::Readdressed => Err(Refusal::Undecided),
            Status::Up | Status::Down => Ok(()),
        }
    }

    pub(crate) fn home_backend(&self, position: Position) -> Option<&Backend> {
        self.ring
            .home(position)
            .map(|home| &*self.members[home].backend)
    }

    fn count_spill(&self, pick: &Pick) {
        if let Some(busy) = pick.spilled_from.filter(|&busy| busy != pick.member) {
            self.members[busy].backend.spills.fetch_add(1, Relaxed);
        }
    }

    fn least_loaded<I>(&self, list: impl Fn() -> I, ask: &Ask<'_>) -> Option<usize>
    where
        I: Iterator<Item = usize>,
    {
        const SAMPLE: usize = 16;
        let candidates =
            |obstacle| list().filter(move |&index| self.obstacle(index, ask) == obstacle);
        let mut lightest = None;
        for index in candidates(None).take(SAMPLE) {
            lightest = Some(self.lighter(lightest, index, ask));
            if self.members[index].backend.in_flight.load(Relaxed) == 0 {
                break;
            }
        }
        let mut last_resorts = [Obstacle::Warming, Obstacle::Terminating].into_iter();
        lightest.or_else(|| last_resorts.find_map(|kind| candidates(Some(kind)).next()))
    }

    #[cold]
    fn walk_backups(
        &self,
        ask: &Ask<'_>,
        passed_over: &mut dyn FnMut(usize, Obstacle),
    ) -> Result<Pick, Refusal> {
        let mut pick = self.walk(self.backups_for(ask.position), ask, passed_over)?;
        if pick.reason == Reason::Home {
            pick.reason = Reason::Failover;
        }
        Ok(pick)
    }

    fn walk(
        &self,
        list: impl Iterator<Item = usize>,
        ask: &Ask<'_>,
        mut passed_over: impl FnMut(usize, Obstacle),
    ) -> Result<Pick, Refusal> {
        let mut home = self
            .rebuilt
            .as_ref()
            .and_then(|_| self.ring.home(ask.position));
        let (mut spilled_from, mut lightest, mut warming, mut terminating) =
            (None, None, None, None);
        let mut refusal = Refusal::AllDown;
        let mut found = None;
        for index in list {
            home.get_or_insert(index);
            let cap = self
                .cap_for(index, ask.is_hot, ask.peers)
                .filter(|_| ask.may_spill)
                .unwrap_or(u32::MAX);
            // With an offer, every other backend counts as full: its places may be spoken for.
            let is_full = || {
                self.members[index].backend.in_flight.load(Relaxed) >= cap
                    || (ask.offer.is_some() && cap != u32::MAX)
            };
            let Some(obstacle) = self
                .obstacle(index, ask)
                .or_else(|| is_full().then_some(Obstacle::Full))
            else {
                found = Some((index, cap));
                break;
            };
            passed_over(index, obstacle);
            // Until the walk has passed a member that could serve, this one is the key's owner.
            let is_owner = lightest.is_none() && warming.is_none();
            let holds_keys = is_owner && self.config.on_failure != OnFailure::Next;
            match obstacle {
                Obstacle::Down | Obstacle::Disabled | Obstacle::Failed if holds_keys => {
                    return Err(Refusal::OwnerDown);
                }
                Obstacle::New if holds_keys => return Err(Refusal::Undecided),
                Obstacle::Readdressed if is_owner => return Err(Refusal::Undecided),
                Obstacle::New | Obstacle::Readdressed => refusal = Refusal::Undecided,
                Obstacle::Warming => warming = warming.or(Some(index)),
                Obstacle::Terminating => terminating = terminating.or(Some(index)),
                Obstacle::Full if ask.is_offered(&self.members[index].backend) => {
                    found = Some((index, u32::MAX));
                    break;
                }
                Obstacle::Full => {
                    spilled_from = spilled_from.or(Some(index));
                    lightest = Some(self.lighter(lightest, index, ask));
                }
                Obstacle::Down | Obstacle::Disabled | Obstacle::Failed | Obstacle::Draining => {}
            }
        }
        let last_resort = lightest
            .or(warming)
            .or(terminating)
            .map(|index| (index, u32::MAX));
        let (member, cap) = found.or(last_resort).ok_or(refusal)?;
        let reason = match spilled_from {
            _ if Some(member) == home => Reason::Home,
            Some(busy) if busy != member => Reason::Spill,
            _ => Reason::Failover,
        };
        Ok(Pick {
            member,
            reason,
            spilled_from,
            cap,
        })
    }

    fn obstacle(&self, index: usize, ask: &Ask<'_>) -> Option<Obstacle> {
        let member = &self.members[index];
        match self.obstacles[index] {
            None | Some(Obstacle::Terminating) if ask.has_failed_on(&member.backend) => {
                Some(Obstacle::Failed)
            }
            None => member
                .warming_since
                .is_some_and(|since| !self.has_warmed(since, ask))
                .then_some(Obstacle::Warming),
            obstacle => obstacle,
        }
    }

    /// Each key has one moment in the slow start, the same on every backend, so it moves once
    /// even when several backends join together.
    fn has_warmed(&self, since: Instant, ask: &Ask<'_>) -> bool {
        let (elapsed, period) = (
            ask.now.saturating_duration_since(since),
            *self.config.slow_start,
        );
        let moment = || xxh3_64(&ask.position.value().to_le_bytes()) as f64 / u64::MAX as f64;
        elapsed >= period || moment() < elapsed.div_duration_f64(period)
    }

    fn lighter(&self, best: Option<usize>, other: usize, ask: &Ask<'_>) -> usize {
        let load = |index: usize| {
            let backend = &self.members[index].backend;
            let elsewhere = ask.peers.map_or(0, |peers| peers.on(&backend.name));
            (f64::from(backend.in_flight.load(Relaxed)) + f64::from(elsewhere)) / self.shares[index]
        };
        best.filter(|&best| load(best) <= load(other))
            .unwrap_or(other)
    }
}
