//! This balancer's dealings with the others, through one exchange with the store four times a second.
//!
//! An exchange logs the pins that have moved here, reads those that have moved elsewhere, and swaps
//! reports: health, load, overrides and the time.

mod lease;
mod occupancy;
mod peers;
mod votes;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use self::lease::Lease;
use self::occupancy::Occupancy;
use self::peers::Peers;
pub(super) use self::peers::{Report, Weight};
pub(crate) use self::votes::Probe;
pub(super) use self::votes::Ruling;
use self::votes::Votes;
use super::digest::Digest;
use super::pin::Standing;
use super::protocol::{Cursor, Exchange, Exchanged, Fault, LOG_LENGTH};
use super::time::Now;
use super::unlisted::Unlisted;
use crate::balance::{PeerLoads, Snapshot};

const PERIOD: Duration = Duration::from_millis(250);
/// While a vote is open, new keys are arriving or the store is being refilled.
const SHORT_PERIOD: Duration = Duration::from_millis(50);
/// The time that other balancers get to read a planned move in the log: three periods.
pub(super) const NOTICE: Duration = Duration::from_millis(750);
/// After a longer silence, the store may have let pins expire that are still in use here.
const GAP: Duration = Duration::from_millis(1500);
/// The time that balancers which this one has never heard of get to find an emptied store.
const ROLL_CALL: Duration = Duration::from_secs(1);

pub(crate) struct Fleet {
    pub(super) peers: Peers,
    pub(super) loads: PeerLoads,
    pub(super) occupancy: Occupancy,
    id: u64,
    link: Link,
    lease: Lease,
    votes: Votes,
    cursor: Cursor,
    /// How many exchanges it has begun.
    count: u64,
    pending: Option<Pending>,
    answered_at: Instant,
    /// Whether the next exchange should start at once.
    has_news: bool,
    placed_at: Option<Instant>,
    dead: Vec<String>,
    unlogged: Vec<Digest>,
    /// How many moves have been announced, and how many were in the log at recent times.
    announced: u64,
    logged: VecDeque<(u64, Instant)>,
    /// Whether the pins that are cached here are in the store, as far as it has lost any.
    is_restored: bool,
    /// Until every balancer's are: the earliest time at which that can be known.
    recovery: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Untried,
    Up,
    Away,
}

struct Pending {
    asked_at: Instant,
    moves: usize,
    announced: u64,
}

/// What an exchange has shown about cached pins. The driver passes it to the shards, and then
/// calls [`Fleet::caught_up`].
pub(crate) struct News {
    pub(crate) changed: Vec<Digest>,
    /// What becomes of every pin.
    pub(crate) doubt: Option<Standing>,
    pub(crate) asked_at: Instant,
}

impl Fleet {
    pub(super) fn new(id: u64, now: Instant) -> Self {
        Self {
            peers: Peers::default(),
            loads: PeerLoads::default(),
            occupancy: Occupancy::default(),
            id,
            link: Link::Untried,
            lease: Lease::new(now),
            votes: Votes::default(),
            cursor: Cursor::default(),
            count: 0,
            pending: None,
            answered_at: now,
            has_news: false,
            placed_at: None,
            dead: Vec::new(),
            unlogged: Vec::new(),
            announced: 0,
            logged: VecDeque::new(),
            is_restored: false,
            recovery: Some(now),
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.link == Link::Up
    }

    pub(crate) fn has_been_tried(&self) -> bool {
        self.link != Link::Untried
    }

    /// Cached pins may be followed before this time.
    pub(crate) fn trusted_until(&self) -> Instant {
        self.lease.until
    }

    /// Whether an exchange should start now, and not wait for [`Self::pause`].
    pub(crate) fn has_news(&self) -> bool {
        self.has_news && self.is_up()
    }

    /// From the end of one exchange to the start of the next.
    pub(crate) fn pause(&self, now: Instant) -> Duration {
        let is_placing = self.placed_at.is_some_and(|at| now < at + PERIOD);
        let is_awaited = is_placing || self.votes.is_urgent(now) || self.recovery.is_some();
        let is_shared = self.loads.balancers > 0;
        match self.link {
            _ if now >= self.lease.until => SHORT_PERIOD,
            Link::Up if is_shared && is_awaited => SHORT_PERIOD,
            _ => PERIOD,
        }
    }

    pub(crate) fn failed(&mut self, fault: Fault, now: Instant) {
        match fault {
            Fault::Away => self.link = Link::Away,
            Fault::Emptied => {
                self.lease.revoke(now);
                self.has_news = true;
            }
            Fault::Call | Fault::Unreadable => {}
        }
    }

    pub(crate) fn caught_up(&mut self, asked_at: Instant) {
        self.lease.renew(asked_at);
    }

    pub(super) fn log(&self) -> Arc<str> {
        self.cursor.log.clone()
    }

    /// Whether some balancer may have pins that the store has lost.
    pub(super) fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub(super) fn note_restored(&mut self) {
        (self.is_restored, self.has_news) = (true, true);
    }

    pub(super) fn note_placement(&mut self, now: Instant) {
        let is_first = self
            .placed_at
            .replace(now)
            .is_none_or(|at| now >= at + PERIOD);
        self.has_news |= is_first && self.loads.balancers > 0;
    }

    pub(super) fn hurry(&mut self) {
        self.has_news = true;
    }

    /// Queues a key for the log, and returns the announcement's number.
    pub(super) fn announce(&mut self, digest: Digest) -> u64 {
        // One more than the log holds is a gap, which makes every balancer check everything.
        if self.unlogged.len() <= 2 * LOG_LENGTH + 1 {
            self.unlogged.push(digest);
        }
        self.has_news = true;
        self.announced += 1;
        self.announced
    }

    /// A time by which the announcement was in the log.
    pub(super) fn logged_by(&self, announcement: u64) -> Option<Instant> {
        let mut logged = self.logged.iter();
        logged.find_map(|&(count, at)| (count >= announcement).then_some(at))
    }

    pub(super) fn is_vacant(&self, backend: &str) -> bool {
        let has_pins = |report: &Report| report.pinned_for.contains_key(backend);
        self.is_up()
            && self.occupancy.vacant.contains(backend)
            && !self.peers.reports().any(has_pins)
    }

    pub(super) fn accuse(&mut self, backend: &str, now: Instant) {
        self.has_news |= self.votes.accuse(backend, now);
    }

    pub(super) fn ruling(&self, backend: &str, is_listed: bool) -> Ruling {
        (self.votes).ruling(backend, is_listed, &self.peers, self.answered_at)
    }

    pub(crate) fn take_outcomes(&mut self) -> Vec<(String, bool)> {
        self.votes.take_outcomes(&self.peers)
    }

    pub(super) fn probed(&mut self, backend: &str, has_passed: bool) {
        self.votes.probed(backend, has_passed);
    }

    pub(super) fn tick(
        &mut self,
        snapshot: &Snapshot,
        unlisted: &Unlisted,
        now: Now,
    ) -> Vec<Probe> {
        self.tick_lease(now.at);
        let before = std::mem::take(&mut self.votes.own);
        let probes = self.votes.review(snapshot, unlisted, &self.peers, now);
        self.has_news |= before != self.votes.own;
        probes
    }

    /// `report` has what the fleet itself does not know.
    pub(super) fn exchange(&mut self, report: Report, snapshot: &Snapshot, now: Now) -> Exchange {
        self.tick_lease(now.at);
        (self.count, self.has_news) = (self.count + 1, false);
        self.pending = Some(Pending {
            asked_at: now.at,
            moves: self.unlogged.len(),
            announced: self.announced,
        });
        let in_flight = snapshot.members.iter().filter_map(|member| {
            let count = member.backend.in_flight.load(Relaxed);
            (count > 0).then(|| (member.backend.name.to_string(), count))
        });
        let report = Report {
            restored: if self.is_restored {
                self.cursor.log.to_string()
            } else {
                String::new()
            },
            is_recovered: self.recovery.is_none(),
            votes: self.votes.own.clone(),
            in_flight: in_flight.collect(),
            pinned_for: self.occupancy.report(snapshot, now.at),
            ..report
        };
        Exchange {
            cursor: self.cursor.clone(),
            fresh_log: format!("{:x}-{:x}", self.id, self.count),
            moves: self.unlogged.clone(),
            report: report.to_line(self.id, self.count),
            dead: std::mem::take(&mut self.dead),
        }
    }

    pub(super) fn exchanged(
        &mut self,
        reply: Result<Exchanged, Fault>,
        now: Instant,
    ) -> Option<News> {
        self.tick_lease(now);
        let Pending {
            asked_at,
            moves,
            announced,
        } = self.pending.take()?;
        let Ok(reply) = reply else {
            self.link = Link::Away;
            self.lease.exchange_failed(asked_at, now);
            return None;
        };
        self.unlogged.drain(..moves);
        while self
            .logged
            .pop_front_if(|(_, at)| now > *at + 2 * NOTICE)
            .is_some()
        {}
        self.logged.push_back((announced, now));

        let is_lost = reply.cursor.log != self.cursor.log;
        let is_after_gap = self.link != Link::Up || now > self.answered_at + GAP;
        if is_lost || is_after_gap {
            self.peers.excuse(now);
            self.occupancy.mark_again(now);
        }
        if is_lost {
            (self.is_restored, self.recovery) = (false, Some(now + ROLL_CALL));
        }
        let doubts = [
            is_lost.then_some(Standing::Lost),
            (self.link != Link::Up || reply.moves.is_none()).then_some(Standing::Doubted),
            // A balancer may have stopped between a move and its announcement.
            (self.hear(&reply.reports, asked_at, now) || is_after_gap)
                .then_some(Standing::Unchecked),
        ];
        (self.link, self.cursor, self.answered_at) = (Link::Up, reply.cursor, asked_at);
        self.review_recovery(asked_at);
        let mut changed = reply.moves.unwrap_or_default();
        changed.sort_unstable();
        changed.dedup();
        Some(News {
            changed,
            doubt: doubts.into_iter().flatten().max(),
            asked_at,
        })
    }

    /// Returns whether a balancer has stopped.
    fn hear(&mut self, reports: &str, asked_at: Instant, now: Instant) -> bool {
        self.peers.hear(reports, now);
        for (line, report) in self.peers.take_dead(asked_at) {
            self.dead.push(line);
            for (backend, left) in report.pinned_for {
                let left = Duration::from_millis(left.into());
                self.occupancy.note(&backend.into(), left, false, now);
            }
        }
        self.loads = PeerLoads::sum(self.peers.reports().map(|report| &report.in_flight));
        !self.dead.is_empty()
    }

    fn review_recovery(&mut self, asked_at: Instant) {
        let is_restored = |report: &Report| report.restored == *self.cursor.log;
        let is_witness = |report: &Report| is_restored(report) && report.is_recovered;
        // A newcomer need not wait for a roll call that another balancer has held.
        let is_over = self.recovery.is_some_and(|earliest| {
            self.peers.reports().any(is_witness)
                || (asked_at >= earliest && self.peers.reports().all(is_restored))
        });
        if is_over && self.is_restored {
            self.recovery = None;
        }
    }

    fn tick_lease(&mut self, now: Instant) {
        let asked_at = self.pending.as_ref().map(|pending| pending.asked_at);
        self.lease.tick(!self.is_up(), asked_at, now);
    }
}
