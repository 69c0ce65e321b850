//! The number of a key's stay with one backend, and the clock that it comes from.

use std::time::Instant;

use super::time::{Now, UnixMillis, millis};

/// Milliseconds of the fleet's clock, then three digits for the balancer that placed the key. Zero
/// is for a record that has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(pub(crate) u64);

const TAGS: u64 = 1000;
/// In the year 2255. Lua's and JavaScript's numbers hold every epoch up to here exactly.
const LATEST: UnixMillis = 9_000_000_000_000;

impl Epoch {
    pub(super) const NONE: Self = Self(0);

    pub(super) fn parse(text: &str) -> Option<Self> {
        let number = text.parse().ok()?;
        (number <= LATEST * TAGS).then_some(Self(number))
    }

    pub(super) fn time(self) -> UnixMillis {
        self.0 / TAGS
    }

    pub(super) fn is_from(self, balancer: u64) -> bool {
        self != Self::NONE && self.0 % TAGS == balancer % TAGS
    }
}

/// Never goes back, and keeps up with the fastest clock that it has heard of. So a key whose last
/// epoch is forgotten still gets a higher one, from whichever balancer.
pub(super) struct FleetClock {
    balancer: u64,
    set_to: UnixMillis,
    set_at: Instant,
    /// The latest epoch of a pin that was released, maybe within this millisecond.
    released: Epoch,
}

impl FleetClock {
    pub(super) fn new(balancer: u64, now: Now) -> Self {
        Self {
            balancer,
            set_to: now.unix,
            set_at: now.at,
            released: Epoch::NONE,
        }
    }

    pub(super) fn read(&mut self, now: Now) -> UnixMillis {
        self.observe(now.unix, now);
        self.running(now)
    }

    pub(super) fn observe(&mut self, time: UnixMillis, now: Now) {
        if time > self.running(now) && time < LATEST {
            (self.set_to, self.set_at) = (time, now.at);
        }
    }

    pub(super) fn note_released(&mut self, epoch: Epoch) {
        self.released = self.released.max(epoch);
    }

    pub(super) fn epoch_after(&mut self, previous: Epoch, now: Now) -> Epoch {
        let time = self.read(now).max(previous.max(self.released).time() + 1);
        Epoch(time * TAGS + self.balancer % TAGS)
    }

    fn running(&self, now: Now) -> UnixMillis {
        self.set_to + millis(now.at.saturating_duration_since(self.set_at))
    }
}
