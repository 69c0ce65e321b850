//! When to ping a connection that has gone quiet, and when to give up on it.
//!
//! A gRPC server ends a connection at the fourth ping with no headers or data of its own between
//! them, unless they are five minutes apart. This sends at most two such pings.

use std::time::{Duration, Instant};

/// Moved on by a beat each `timeouts.connect`.
#[derive(Default)]
pub(super) struct Pulse {
    /// Beats since a ping that nothing has followed.
    unanswered: Option<u32>,
    /// Since the backend last sent headers or data.
    pings: u32,
    last_ping: Option<Instant>,
    has_new_request: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Wait,
    Ping,
    Dead,
}

impl Pulse {
    pub(super) const BEATS_TO_DEATH: u32 = 10;

    pub(super) fn note_request(&mut self) {
        self.has_new_request = true;
    }

    /// Headers or data have just arrived.
    pub(super) fn note_answer(&mut self) {
        self.pings = 0;
    }

    /// Whether a ping has gone unanswered for a whole beat.
    pub(super) fn is_faint(&self) -> bool {
        self.unanswered.is_some_and(|beats| beats > 0)
    }

    pub(super) fn beat(&mut self, has_read: bool, has_streams: bool, now: Instant) -> Verdict {
        const POLITE_GAP: Duration = Duration::from_secs(310);
        if has_read {
            self.unanswered = None;
            return Verdict::Wait;
        }
        if let Some(beats) = &mut self.unanswered {
            *beats += 1;
            return match *beats < Self::BEATS_TO_DEATH {
                true => Verdict::Wait,
                false => Verdict::Dead,
            };
        }
        let may_ping = self.pings == 0
            || (self.pings == 1 && self.has_new_request)
            || self.last_ping.is_some_and(|last| now >= last + POLITE_GAP);
        if !(has_streams && may_ping) {
            return Verdict::Wait;
        }
        *self = Self {
            unanswered: Some(0),
            pings: self.pings + 1,
            last_ping: Some(now),
            has_new_request: false,
        };
        Verdict::Ping
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_answers_only_pings_gets_two_and_then_one_in_five_minutes() {
        let (mut pulse, start) = (Pulse::default(), Instant::now());
        let (mut pinged_at, mut has_read) = (Vec::new(), false);
        for second in (0..700).step_by(2) {
            pulse.note_request();
            let verdict = pulse.beat(has_read, true, start + Duration::from_secs(second));
            assert!(verdict != Verdict::Dead && !pulse.is_faint());
            has_read = verdict == Verdict::Ping;
            pinged_at.extend(has_read.then_some(second));
        }
        assert_eq!(pinged_at, [0, 4, 314, 624]);
        pulse.note_answer();
        assert_eq!(pulse.beat(false, false, start), Verdict::Wait);
        assert_eq!(pulse.beat(false, true, start), Verdict::Ping);
    }
}
