//! Whether a backend is up, from probes and from real traffic.
//!
//! [`Health`] is pure, and told the time. `monitor` and `probe` do the I/O.
//!
//! Only a failed connect or probe is evidence about a backend. Whatever else befalls a request may
//! be that request's own doing, so it only has the monitor ask the backend.

mod monitor;
mod probe;

use std::time::{Duration, Instant};

pub(crate) use self::monitor::{Finding, Monitor, is_serving};
pub(crate) use self::probe::{Miss, Pass};
use crate::balance::Status;
use crate::config::HealthCheck;

/// Failed connects in a row that eject a backend.
pub(crate) const STRIKES: u32 = 3;

#[derive(Debug)]
pub(crate) struct Health {
    /// What the probes say.
    verdict: Status,
    /// Whether the next probe alone decides.
    is_fresh: bool,
    passes: u32,
    failures: u32,
    /// Whether it was suspected, and has not answered since.
    pub(crate) is_unanswering: bool,
    /// Whether nothing at all came of the last probe or question.
    pub(crate) is_silent: bool,
    ejected_until: Option<Instant>,
    /// Ejections that followed closely on one another, and when the last of them was due to end.
    recent_ejections: Option<(u32, Instant)>,
}

impl Health {
    pub(crate) fn new() -> Self {
        Self {
            verdict: Status::New,
            is_fresh: true,
            passes: 0,
            failures: 0,
            is_unanswering: false,
            is_silent: false,
            ejected_until: None,
            recent_ejections: None,
        }
    }

    pub(crate) fn status(&self) -> Status {
        if self.ejected_until.is_some() || self.is_unanswering {
            Status::Down
        } else {
            self.verdict
        }
    }

    pub(crate) fn ejected_until(&self) -> Option<Instant> {
        self.ejected_until
    }

    /// Forgets what was known, since it was about another address or an earlier process.
    pub(crate) fn start_afresh(&mut self, shown: Status) {
        let verdict = if shown == Status::Up {
            Status::Readdressed
        } else {
            shown
        };
        *self = Self {
            verdict,
            ..Self::new()
        };
    }

    /// For a pool without probes.
    pub(crate) fn assume_up(&mut self) {
        (self.verdict, self.is_fresh) = (Status::Up, false);
    }

    pub(crate) fn probed(&mut self, passed: bool, check: &HealthCheck) {
        (self.passes, self.failures) = match passed {
            true => (self.passes.saturating_add(1), 0),
            false => (0, self.failures.saturating_add(1)),
        };
        if std::mem::take(&mut self.is_fresh) {
            self.verdict = if passed { Status::Up } else { Status::Down };
        } else if self.passes >= check.rise.get() {
            // Probes that never saw the fault cannot vouch for a backend that keeps being ejected.
            let is_first = self.recent_ejections.is_none_or(|(count, _)| count == 1);
            if is_first || self.verdict == Status::Down {
                self.ejected_until = None;
            }
            self.verdict = Status::Up;
        } else if self.failures >= check.fall.get() || (!passed && self.ejected_until.is_some()) {
            self.verdict = Status::Down;
        }
    }

    /// Takes the backend out, for twice as long as the last time if that was recent.
    pub(crate) fn eject(&mut self, now: Instant) -> Duration {
        const FIRST: Duration = Duration::from_secs(10);
        const LONGEST: Duration = Duration::from_secs(300);
        let earlier = self
            .recent_ejections
            .filter(|&(_, ended)| now < ended + LONGEST)
            .map_or(0, |(count, _)| count);
        let period = FIRST.saturating_mul(1 << earlier.min(16)).min(LONGEST);
        self.ejected_until = Some(now + period);
        self.recent_ejections = Some((earlier.saturating_add(1), now + period));
        self.passes = 0;
        period
    }

    /// Whether it is out on the word of requests, and may still serve some of them.
    pub(crate) fn is_ejected(&self) -> bool {
        self.ejected_until.is_some() || (self.is_unanswering && !self.is_silent)
    }

    /// Ends an ejection that has run its time, or that must give way because nothing else is up.
    pub(crate) fn readmit(&mut self) {
        self.ejected_until = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(probes: &[bool], mut health: Health) -> Health {
        probes
            .iter()
            .for_each(|&passed| health.probed(passed, &HealthCheck::default()));
        health
    }

    fn up() -> Health {
        after(&[true], Health::new())
    }

    #[test]
    fn the_first_probe_alone_decides() {
        assert_eq!(Health::new().status(), Status::New);
        assert_eq!(up().status(), Status::Up);
        assert_eq!(after(&[false], Health::new()).status(), Status::Down);
    }

    #[test]
    fn falling_and_rising_need_unbroken_runs() {
        assert_eq!(
            after(&[false, false, true, false, false], up()).status(),
            Status::Up
        );
        assert_eq!(
            after(&[false, false, false, true, false, true], up()).status(),
            Status::Down
        );
        assert_eq!(
            after(&[false, false, false, true, true], up()).status(),
            Status::Up
        );
    }

    #[test]
    fn a_new_address_is_judged_by_one_probe() {
        let mut health = up();
        health.start_afresh(Status::Up);
        assert_eq!(health.status(), Status::Readdressed);
        assert_eq!(after(&[false], health).status(), Status::Down);
    }

    #[test]
    fn ejections_double_up_to_five_minutes_and_are_then_forgotten() {
        let (mut health, mut now) = (up(), Instant::now());
        let periods = [(); 7].map(|()| {
            let period = health.eject(now);
            now += period;
            period.as_secs()
        });
        assert_eq!(periods, [10, 20, 40, 80, 160, 300, 300]);
        assert_eq!(health.eject(now + Duration::from_secs(300)).as_secs(), 10);
    }

    #[test]
    fn passing_probes_end_only_a_first_ejection() {
        let (mut health, now) = (up(), Instant::now());
        health.eject(now);
        let mut health = after(&[true, true], health);
        assert_eq!(health.status(), Status::Up);
        health.eject(now);
        assert_eq!(after(&[true; 9], health).status(), Status::Down);
    }

    #[test]
    fn probes_that_saw_the_fault_end_any_ejection() {
        let (mut health, now) = (up(), Instant::now());
        health.eject(now);
        health.eject(now);
        assert_eq!(after(&[false, true, true], health).status(), Status::Up);
    }
}
