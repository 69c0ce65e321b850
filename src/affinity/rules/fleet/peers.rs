//! The other balancers, as their reports in the store describe them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::affinity::rules::overrides::Order;
use crate::affinity::rules::time::UnixMillis;

/// A balancer whose report has not changed for this long has stopped. Each reader times that by
/// its own clock.
const LIFETIME: Duration = Duration::from_secs(2);
const MAX_PEERS: usize = 1024;

/// Maps go by a backend's name. Later releases may add fields.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    pub(crate) clock: UnixMillis,
    /// The identity of the log for which it has written its pins back.
    pub(super) restored: String,
    /// Whether it knows that all the others have, too.
    pub(super) is_recovered: bool,
    pub(super) votes: BTreeMap<String, Vote>,
    pub(super) in_flight: BTreeMap<String, u32>,
    /// Milliseconds until its last stored pin expires, where `pinned:` does not say so.
    pub(super) pinned_for: BTreeMap<String, u32>,
    pub(crate) weights: BTreeMap<String, Weight>,
    pub(crate) overrides: BTreeMap<String, Order>,
}

/// What a balancer says of a backend that some balancer cannot use.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Vote {
    Up,
    Down,
    Unlisted,
    /// It does not list the backend, follows pins to it, and cannot reach it.
    Asks,
}

/// What rebalancing evens out.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Weight {
    pub(crate) idle: u32,
    pub(crate) streams: u32,
    /// How many keys of each kind the balancer has ready to move.
    pub(crate) movable_idle: u32,
    pub(crate) movable_busy: u32,
}

#[derive(Default)]
pub(crate) struct Peers(BTreeMap<u64, Peer>);

struct Peer {
    number: u64,
    heard_at: Instant,
    report: Report,
}

impl Report {
    /// Whether its balancer cannot use the backend.
    pub(crate) fn doubts(&self, backend: &str) -> bool {
        matches!(self.votes.get(backend), Some(Vote::Down | Vote::Asks))
    }

    pub(super) fn to_line(&self, id: u64, number: u64) -> String {
        let rest = serde_json::to_string(self).unwrap_or_default();
        format!("{id} {number} {rest}")
    }
}

impl Weight {
    pub(crate) fn plus(self, other: &Self) -> Self {
        Self {
            idle: self.idle.saturating_add(other.idle),
            streams: self.streams.saturating_add(other.streams),
            movable_idle: self.movable_idle.saturating_add(other.movable_idle),
            movable_busy: self.movable_busy.saturating_add(other.movable_busy),
        }
    }
}

impl Peers {
    pub(crate) fn reports(&self) -> impl Iterator<Item = &Report> {
        self.0.values().map(|peer| &peer.report)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = u64> {
        self.0.keys().copied()
    }

    /// A balancer that is missing from `lines` is kept for its lifetime: the store may have lost it.
    pub(super) fn hear(&mut self, lines: &str, now: Instant) {
        for line in lines.lines() {
            let mut parts = line.splitn(3, ' ');
            let mut number = || parts.next()?.parse::<u64>().ok();
            let Some((id, number)) = number().zip(number()) else {
                continue;
            };
            let is_news = match self.0.get(&id) {
                Some(peer) => number > peer.number,
                None => self.0.len() < MAX_PEERS,
            };
            if is_news {
                let report = parts.next().and_then(|it| serde_json::from_str(it).ok());
                let peer = Peer {
                    number,
                    heard_at: now,
                    report: report.unwrap_or_default(),
                };
                self.0.insert(id, peer);
            }
        }
    }

    /// Silence says nothing of a balancer while the store was out of reach.
    pub(super) fn excuse(&mut self, now: Instant) {
        self.0.values_mut().for_each(|peer| peer.heard_at = now);
    }

    /// Removes the balancers that had stopped by `asked_at`. Returns how each one's line starts,
    /// and its last report.
    pub(super) fn take_dead(&mut self, asked_at: Instant) -> Vec<(String, Report)> {
        let dead = (self.0).extract_if(.., |_, peer| asked_at >= peer.heard_at + LIFETIME);
        dead.map(|(id, peer)| (format!("{id} {}", peer.number), peer.report))
            .collect()
    }
}
