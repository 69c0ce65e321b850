//! The manual's promises, checked at each request that reaches a backend.
//!
//! The excuses are the manual's reasons for a move and its table of disagreements, and no others.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::ledger::{AFTERMATH, History, Visit};
use super::setup::{IDS, Kind, Time, Trouble, backend_number, digest};
use super::world::World;
use crate::affinity::Digest;

/// What the proxy answers with `key_moved`.
pub(super) const RESTLESS: &str = "the key does not come to rest";

impl World {
    pub(super) fn visited(&mut self, visit: Visit) {
        let Visit {
            key,
            balancer,
            backend,
            epoch,
            ..
        } = visit;
        let what = if visit.is_message {
            "message"
        } else {
            "request"
        };
        self.tell(format!(
            "key-{key}: {what} through {balancer} to app-{backend}, epoch {epoch:?}"
        ));
        self.ledger.visits.push((self.now, visit));
        if !visit.is_pinned || (key >= IDS && !self.ledger.is_known(key)) {
            return self.require(key >= IDS, || format!("key-{key} was served without a pin"));
        }
        self.require(visit.previous != Some(backend), || {
            format!("key-{key} was handed off to its own backend")
        });
        self.check_drain(visit);
        self.check_owner(visit);
        self.check_fence(visit);
    }

    pub(super) fn learned(&mut self, balancer: usize, key: u32, backend: usize) {
        self.tell(format!(
            "key-{key}: learned by {balancer} from app-{backend}"
        ));
        // While the store is away, an id is known only to the balancer that has learned it.
        if self.store.pin(digest(key), self.now).is_some() || !self.ledger.was_disturbed(self.now) {
            self.ledger
                .keys
                .insert(key, History::new(backend, self.now));
        }
    }

    pub(super) fn released(&mut self, key: u32) {
        self.tell(format!("key-{key}: released"));
        self.ledger.releases.push((self.now, key));
    }

    pub(super) fn stored(
        &mut self,
        balancer: usize,
        pin: Digest,
        before: Option<(Arc<str>, u64)>,
        after: Option<(Arc<str>, u64)>,
    ) {
        self.tell(format!(
            "store: {balancer} changes {} from {before:?} to {after:?}",
            &pin.to_hex()[..6]
        ));
        if let Some((name, _)) =
            after.filter(|(name, _)| before.is_none_or(|(old, _)| old != *name))
        {
            self.ledger
                .grants
                .insert((pin, backend_number(&name)), self.now);
        }
    }

    pub(super) fn note_loss(&mut self) {
        let now = self.time(0).at;
        self.ledger.losses.push(self.now);
        for (&key, history) in &mut self.ledger.keys {
            let mut live = self
                .balancers
                .iter()
                .filter(|balancer| balancer.run.is_some());
            if !live.any(|balancer| balancer.table.is_cached(digest(key), now)) {
                history.forgotten_at = Some(self.now);
            }
        }
    }

    pub(super) fn refused(&mut self, balancer: usize, key: u32, began: Time, why: String) {
        self.tell(format!("key-{key}: refused by {balancer}: {why}"));
        let is_harmful = |trouble| {
            !matches!(
                trouble,
                Trouble::ClockJumps(_)
                    | Trouble::SlowNetwork
                    | Trouble::Drained(..)
                    | Trouble::Crashed(_)
            )
        };
        let is_excused = match why == RESTLESS {
            true => self.ledger.had(began, |it| {
                matches!(it, Trouble::Stalls | Trouble::Paused(_))
            }),
            false => self.ledger.had(began, is_harmful),
        };
        self.require(is_excused, || {
            format!("key-{key} was refused for no cause: {why}")
        });
        self.ledger.refusals.push((self.now, balancer, why));
    }

    /// Notes the draining backends that every balancer calls safe to stop, and checks releases.
    pub(super) fn check_drains(&mut self, index: usize) {
        let now = self.time(index).at;
        for backend in 0..self.setup.backends {
            let is_drained = self.balancers.iter().all(|balancer| {
                let (table, member) = (&balancer.table, balancer.members.get(&backend));
                member
                    .filter(|it| it.draining_since.is_some())
                    .is_some_and(|member| {
                        member.backend.in_flight.load(Relaxed) == 0
                            && table.node(|node| node.has_left(member, &table.snapshot.load(), now))
                    })
            });
            if is_drained {
                self.ledger.drained.insert(backend, self.now);
            }
        }
        while let Some(&(time, key)) = self
            .ledger
            .releases
            .first()
            .filter(|(time, _)| time + 3000 < self.now)
        {
            self.ledger.releases.remove(0);
            let is_gone = self.store.pin(digest(key), self.now).is_none();
            let is_excused = self.ledger.was_disturbed(time)
                || self.ledger.had(time, |it| {
                    !matches!(it, Trouble::ClockJumps(_) | Trouble::SlowNetwork)
                });
            self.require(is_gone || is_excused, || {
                format!("key-{key} is back after its release")
            });
        }
    }

    /// Once all troubles are over: every balancer serves every key, from one backend, whose writes
    /// are accepted. Then the pins expire, and nothing is left.
    pub(super) fn check_calm(&mut self, keys: u32) {
        let (first, balancers) = (self.ledger.visits.len(), self.balancers.len());
        for (key, balancer) in (0..keys).flat_map(|key| (0..balancers).map(move |it| (key, it))) {
            self.send(self.now + 100, balancer, key, Kind::Request);
        }
        self.run_for(2500);
        let served = self.ledger.visits[first..]
            .iter()
            .filter(|(time, it)| !it.is_message && time - it.waited == self.now - 2400);
        let served = served.count();
        self.require(served >= keys as usize * balancers, || {
            format!("only {served} requests were served in the calm")
        });
        if self.setup.idle < 5000 {
            self.run_for(2 * self.setup.idle + 5000);
            let members = self
                .balancers
                .iter()
                .flat_map(|balancer| balancer.members.values());
            let left: u32 = members
                .map(|it| it.backend.pins.load(Relaxed) + it.backend.in_flight.load(Relaxed))
                .sum();
            let stored = self
                .store
                .pins
                .values()
                .filter(|(_, until)| self.now < *until)
                .count();
            self.require(left == 0 && stored == 0, || {
                format!("{left} pins and requests are left, and {stored} stored pins")
            });
        }
    }

    /// A draining backend gets no new key, and once it is safe to stop it gets nothing.
    fn check_drain(
        &mut self,
        Visit {
            key,
            backend,
            is_placed,
            is_message,
            waited,
            ..
        }: Visit,
    ) {
        let mut troubles = self.ledger.troubles.iter();
        let drain = troubles.find(|(it, during)| {
            matches!(it, Trouble::Drained(_, it) if *it == backend) && during.end == Time::MAX
        });
        let Some(began) = drain
            .map(|(_, during)| during.start)
            .filter(|&began| !self.ledger.was_disturbed(began))
        else {
            return;
        };
        let is_new = is_placed && !is_message && self.now - waited > began + 600;
        self.require(!is_new, || {
            format!("app-{backend} drains, and got the new key-{key}")
        });
        let is_stopped = self
            .ledger
            .drained
            .get(&backend)
            .is_some_and(|&time| time > began);
        // Pins stay with a backend that is past its time while no other can take them.
        let has_no_choice = self.ledger.had(self.now, |it| {
            matches!(
                it,
                Trouble::BackendDies(_) | Trouble::NoRoute(..) | Trouble::Stalls
            )
        });
        self.require(!is_stopped || has_no_choice, || {
            format!("app-{backend} was safe to stop, and got key-{key}")
        });
    }

    /// A key reaches another backend only for a reason, and then no longer reaches its old one.
    fn check_owner(&mut self, visit: Visit) {
        let (
            Visit {
                key,
                balancer,
                backend,
                ..
            },
            now,
        ) = (visit, self.now);
        let mut history = self
            .ledger
            .keys
            .remove(&key)
            .unwrap_or(History::new(backend, now));
        let is_cut_off = self.ledger.was_away(now, Some(balancer));
        // A balancer that wakes passes on what its open streams have queued.
        let is_waking = visit.is_message
            && self
                .ledger
                .had(now + AFTERMATH - 1000, |it| it == Trouble::Paused(balancer));
        let is_former = self.granted_at(key, backend) < history.granted_at;
        if backend != history.owner
            && !(is_former && (is_cut_off || is_waking || self.is_catching_up(&history, backend)))
        {
            let is_rebalanced = self.setup.rebalances
                && !is_learned(key, &history)
                && !history.is_rebalanced
                && !is_former;
            let has_cause =
                (!is_former && self.may_leave(key, &history)) || self.is_in_window(&history);
            let owner = history.owner;
            self.require(has_cause || is_rebalanced, || match is_former {
                true => {
                    format!("key-{key} reached app-{backend} after it had moved to app-{owner}")
                }
                false => format!("key-{key} moved from app-{owner} to app-{backend} for no reason"),
            });
            history = History {
                moves: history.moves + 1,
                former: Some(owner),
                is_rebalanced: !has_cause,
                fence: history.fence,
                forgotten_at: history.forgotten_at,
                ..History::new(backend, now)
            };
        }
        if backend == history.owner {
            // A removal places the key anew, even if its backend is back and gets it again.
            history.is_rebalanced &=
                !(self.ledger).had(history.renewed_at, |it| it == Trouble::Removed(backend));
            (history.used_at, history.granted_at) = (now, self.granted_at(key, backend));
            if !is_cut_off && !is_waking {
                history.renewed_at = now;
            }
        }
        self.ledger.keys.insert(key, history);
    }

    fn granted_at(&self, key: u32, backend: usize) -> Option<Time> {
        self.ledger.grants.get(&(digest(key), backend)).copied()
    }

    fn may_leave(&self, key: u32, history: &History) -> bool {
        let (ledger, setup, owner, since) =
            (&self.ledger, &self.setup, history.owner, history.renewed_at);
        // The last quarter of its use may not have reached the store.
        let has_expired = self.now >= history.used_at + setup.idle
            || (ledger.was_disturbed(since)
                && self.now + setup.idle / 4 + 1000 >= since + setup.idle);
        let is_overdue = ledger.troubles.iter().any(|(trouble, during)| {
            matches!(trouble, Trouble::Drained(_, it) if *it == owner)
                && during.start + setup.drain_timeout <= self.now + setup.skew
                && during.end.saturating_add(AFTERMATH) >= since
        });
        let is_learned = is_learned(key, history);
        let is_removed = ledger.had(since, |it| it == Trouble::Removed(owner))
            && !(is_learned && setup.fails_over);
        has_expired || is_overdue || is_removed || (!is_learned && self.has_failed(owner, since))
    }

    /// Whether most of the live balancers could have seen the backend down.
    fn has_failed(&self, backend: usize, since: Time) -> bool {
        let had = |is_such: &dyn Fn(Trouble) -> bool| self.ledger.had(since, is_such);
        let (mut down, mut up) = (0, 0);
        for index in 0..self.balancers.len() {
            match had(&|it| it == Trouble::NoRoute(index, backend)) {
                true => down += 1,
                false => up += u32::from(!had(&|it| it.isolates() == Some(index))),
            }
        }
        self.setup.fails_over && (down > up || had(&|it| it == Trouble::BackendDies(backend)))
    }

    /// After a move for `failure` nobody waits for the others to hear.
    fn is_catching_up(&self, history: &History, backend: usize) -> bool {
        let window = match self.ledger.had(history.since, |it| {
            it.isolates().is_some() || it == Trouble::Stalls
        }) {
            true => AFTERMATH,
            false => 700,
        };
        self.now < history.since + window && self.has_failed(backend, history.since)
    }

    /// The store is away, or has lost the pin.
    fn is_in_window(&self, history: &History) -> bool {
        let (ledger, since) = (&self.ledger, history.renewed_at);
        let loss = ledger
            .losses
            .iter()
            .find(|&&time| time + AFTERMATH >= since);
        if !self.setup.is_strict {
            return loss.is_some() || ledger.was_away(since, None);
        }
        // A balancer that is out of touch at the time cannot write its pins back, and one that has
        // yet to hear of a move may write back the old one.
        let is_unrestored = |&loss: &Time| {
            ledger.had(loss, |it| it.isolates().is_some() || it == Trouble::Stalls)
                || history.since.abs_diff(loss) < AFTERMATH && history.former.is_some()
        };
        history
            .forgotten_at
            .is_some_and(|time| time + AFTERMATH >= since)
            || loss.is_some_and(is_unrestored)
    }

    /// No former owner's write is accepted, and the present owner's is.
    fn check_fence(
        &mut self,
        Visit {
            key,
            backend,
            epoch,
            is_message,
            ..
        }: Visit,
    ) {
        self.require(epoch.is_some() == self.setup.fences, || {
            format!("key-{key} has the epoch {epoch:?}")
        });
        let granted_at = self.granted_at(key, backend);
        let (Some(epoch), Some(history)) = (epoch, self.ledger.keys.get_mut(&key)) else {
            return;
        };
        let (highest, writer, writers_grant) = history.fence.unwrap_or((epoch, backend, None));
        if epoch >= highest {
            history.fence = Some((epoch, backend, granted_at));
        }
        if writer == backend {
            return;
        }
        let is_former = granted_at < writers_grant;
        self.require(epoch != highest, || {
            format!("key-{key} has one epoch on two backends")
        });
        self.require(epoch < highest || !is_former, || {
            format!("key-{key}: app-{backend} overwrote its successor app-{writer}")
        });
        let is_owner = self
            .store
            .pin(digest(key), self.now)
            .is_some_and(|pin| backend_number(&pin.name) == backend);
        let is_settled = !is_message
            && !self
                .ledger
                .was_disturbed(self.now.saturating_sub(AFTERMATH));
        self.require(epoch > highest || !is_owner || !is_settled, || {
            format!("key-{key}: its owner app-{backend} is fenced out")
        });
    }

    fn require(&mut self, holds: bool, broken: impl FnOnce() -> String) {
        if !holds {
            let broken = broken();
            self.tell(format!("BROKEN: {broken}"));
            self.ledger
                .broken
                .push(format!("at {} ms, {broken}", self.now));
        }
    }
}

/// An id that has left its maker is an ordinary key.
fn is_learned(key: u32, history: &History) -> bool {
    key >= IDS && history.former.is_none()
}
