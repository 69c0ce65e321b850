//! Which backends have pins in the store. Without this a draining backend could look empty while
//! the store has pins to it that no running balancer has cached.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::affinity::rules::protocol::Mark;
use crate::affinity::rules::time::millis;
use crate::balance::Snapshot;

/// A mark cannot be shortened. So where pins can be released it is kept this short and renewed,
/// and the full time goes in the report, for the others to take over if this balancer stops.
const SHORT_MARK: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Occupancy {
    backends: BTreeMap<Arc<str>, Occupied>,
    /// Draining backends that have no mark.
    pub(super) vacant: BTreeSet<Arc<str>>,
}

/// When the last stored pin to a backend expires.
struct Occupied {
    cached_until: Instant,
    uncached_until: Instant,
    marked_until: Instant,
}

impl Occupancy {
    pub(crate) fn note(
        &mut self,
        backend: &Arc<str>,
        life: Duration,
        is_cached: bool,
        now: Instant,
    ) {
        let occupied = self.backends.entry(backend.clone()).or_insert(Occupied {
            cached_until: now,
            uncached_until: now,
            marked_until: now,
        });
        let until = match is_cached {
            true => &mut occupied.cached_until,
            false => &mut occupied.uncached_until,
        };
        *until = (now + life).max(*until);
    }

    pub(super) fn mark_again(&mut self, now: Instant) {
        (self.backends.values_mut()).for_each(|occupied| occupied.marked_until = now);
    }

    pub(super) fn report(&self, snapshot: &Snapshot, now: Instant) -> BTreeMap<String, u32> {
        let backends = self.backends.iter().filter(|_| can_release(snapshot));
        let lives = backends.map(|(name, occupied)| {
            let left = millis(occupied.until().saturating_duration_since(now));
            (name.to_string(), left.try_into().unwrap_or(u32::MAX))
        });
        lives.collect()
    }

    pub(crate) fn marks(&mut self, snapshot: &Snapshot, now: Instant) -> Vec<Mark> {
        let (mut marks, is_short) = (Vec::new(), can_release(snapshot));
        self.backends.retain(|name, occupied| {
            let member = snapshot.member(name).filter(|_| is_short);
            if member.is_some_and(|member| member.backend.pins.load(Relaxed) == 0) {
                occupied.cached_until = now;
            }
            let left = occupied.until().saturating_duration_since(now);
            // A little extra saves marking it again for each new pin.
            let (needed, life) = match is_short {
                true => (
                    left.min(SHORT_MARK - Duration::from_secs(1)),
                    left.min(SHORT_MARK),
                ),
                false => (left, left.mul_f32(1.05)),
            };
            if !left.is_zero() && occupied.marked_until < now + needed {
                occupied.marked_until = now + life;
                let backend = name.clone();
                marks.push(Mark { backend, life });
            }
            !left.is_zero()
        });
        let is_draining = |name: &str| {
            snapshot
                .member(name)
                .is_some_and(|it| it.draining_since.is_some())
        };
        self.vacant.retain(|name| is_draining(name));
        let draining = snapshot
            .members
            .iter()
            .filter(|it| it.draining_since.is_some());
        marks.extend(draining.map(|member| Mark {
            backend: member.backend.name.clone(),
            life: Duration::ZERO,
        }));
        marks
    }

    pub(crate) fn marked(&mut self, mark: Mark, has_pins: bool) {
        match has_pins {
            true => self.vacant.remove(&mark.backend),
            false => self.vacant.insert(mark.backend),
        };
    }
}

impl Occupied {
    fn until(&self) -> Instant {
        self.cached_until.max(self.uncached_until)
    }
}

fn can_release(snapshot: &Snapshot) -> bool {
    (snapshot.config.affinity()).is_some_and(|affinity| affinity.release.is_some())
}
