//! Whether this balancer has read the log lately enough to trust its cache.
//!
//! One that cannot reach the store goes on by its cache. One that was paused must first try.

use std::time::{Duration, Instant};

/// Less than the notice of a planned move.
const TERM: Duration = Duration::from_millis(700);
/// An exchange that has taken this long while the process ran is the store's fault.
const SLOW: Duration = Duration::from_millis(200);
/// Ticks that are further apart than this mean that the process was not running.
const PAUSE: Duration = Duration::from_millis(300);
/// The longest that requests wait for a store that does not answer.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Lease {
    pub(super) until: Instant,
    ticked_at: Instant,
    running_since: Instant,
    lapsed_at: Option<Instant>,
}

impl Lease {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            until: now + TERM,
            ticked_at: now,
            running_since: now,
            lapsed_at: None,
        }
    }

    /// `asked_at` is the start of the exchange that is under way.
    pub(super) fn tick(&mut self, is_away: bool, asked_at: Option<Instant>, now: Instant) {
        if now > self.ticked_at + PAUSE {
            (self.running_since, self.lapsed_at) = (now, None);
        }
        self.ticked_at = now;
        let is_excused = match now < self.until {
            true if now == self.running_since => false,
            true => is_away || asked_at.is_some_and(|at| now >= at.max(self.running_since) + SLOW),
            false => now >= *self.lapsed_at.get_or_insert(now) + PATIENCE,
        };
        if is_excused {
            self.renew(now);
        }
    }

    /// An exchange that began before a pause may have failed only because of the pause.
    pub(super) fn exchange_failed(&mut self, asked_at: Instant, now: Instant) {
        if asked_at >= self.running_since {
            self.renew(now);
        }
    }

    pub(super) fn renew(&mut self, from: Instant) {
        (self.until, self.lapsed_at) = (self.until.max(from + TERM), None);
    }

    pub(super) fn revoke(&mut self, now: Instant) {
        self.until = self.until.min(now);
    }
}
