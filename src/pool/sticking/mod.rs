//! Is it sticking? A wrong key breaks sessions while every backend is healthy, so this watches for its signs.
//!
//! It reads the counters that requests keep anyway. Only a request that has no key or has failed is
//! looked into, and at most a few dozen of those a second.

mod hints;
mod learned;
mod verdict;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Instant;

use http::request::Parts;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::hints::Hints;
use self::learned::Learned;
pub(crate) use self::verdict::Verdict;
use self::verdict::{Expectation, Figures, judge};
use crate::balance::Reason;
use crate::config;
use crate::key::{Place, Source};
use crate::stats::RequestStats;

#[derive(Default)]
pub(crate) struct Sticking {
    samples_taken: AtomicU32,
    awaits_ids: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    hints: Hints,
    learned: Learned,
    ever: Counts<u64>,
    lately: Counts<f64>,
}

/// Keyless, away, refused by Ringbolt, learned and unreturned.
type Counts<T> = [T; 5];

#[derive(Deserialize, Serialize)]
pub(crate) struct Report {
    pub(crate) verdict: Verdict,
    /// What is wrong, as phrases.
    pub(crate) grounds: Vec<String>,
    #[serde(flatten)]
    pub(crate) figures: Figures,
    /// Key sources that the troubled requests carry, as the file would spell them.
    pub(crate) candidates: Vec<String>,
    /// A preset that would fit them.
    pub(crate) preset: Option<String>,
    /// Pins moved since the start, by reason.
    pub(crate) moves: BTreeMap<String, u64>,
}

impl Sticking {
    /// Takes note of a request that had no key, or that failed.
    #[cold]
    pub(crate) fn note_trouble(&self, head: &Parts) {
        const SAMPLES_A_SECOND: u32 = 32;
        let take = |taken| (taken < SAMPLES_A_SECOND).then_some(taken + 1);
        if self
            .samples_taken
            .try_update(Relaxed, Relaxed, take)
            .is_ok()
        {
            self.state.lock().hints.sample(head);
        }
    }

    pub(crate) fn note_learned(&self, id: &[u8]) {
        self.state.lock().learned.follow(id, Instant::now());
        self.awaits_ids.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn note_key(&self, key: &[u8]) {
        if self.awaits_ids.load(Relaxed) {
            let learned = &mut self.state.lock().learned;
            learned.note_key(key);
            self.awaits_ids.store(learned.is_waiting(), Relaxed);
        }
    }

    /// How many followed ids have had time to come back since the start, and how many did not.
    pub(crate) fn learned_ids(&self) -> (u64, u64) {
        let [.., learned, unreturned] = self.state.lock().ever;
        (learned, unreturned)
    }

    /// Brings the counts up to `stats`, and fades them by `factor`. It is called each second.
    pub(super) fn advance(&self, stats: &RequestStats, factor: f64, now: Instant) {
        let decided = |reasons: [Reason; 2]| {
            let wanted = stats
                .decisions
                .iter()
                .filter(|(word, _)| reasons.iter().any(|it| it.word() == *word));
            wanted.map(|(_, count)| count).sum()
        };
        let State {
            hints,
            learned,
            ever,
            lately,
        } = &mut *self.state.lock();
        let (due, unreturned) = learned.settle(now);
        let counts = [
            decided([Reason::MissingKey, Reason::Load]),
            decided([Reason::Spill, Reason::Failover]),
            stats
                .unserved
                .iter()
                .filter(|&(status, _)| status != 499)
                .map(|(_, count)| count)
                .sum(),
            ever[3] + due,
            ever[4] + unreturned,
        ];
        for ((lately, ever), count) in lately.iter_mut().zip(ever).zip(counts) {
            *lately = (*lately + (count - *ever) as f64) * factor;
            *ever = count;
        }
        hints.fade(factor);
        self.samples_taken.store(0, Relaxed);
        self.awaits_ids.store(learned.is_waiting(), Relaxed);
    }

    /// `served` and `failed` count what the backends have answered lately, as of the last advance.
    pub(super) fn report(&self, config: &config::Pool, served: f64, failed: f64) -> Report {
        let state = self.state.lock();
        let [keyless, away, refused, learned, unreturned] = state.lately;
        let requests = served + refused;
        // A request is counted as keyless when it begins, and among all when it ends.
        let share = |part: f64, whole: f64| {
            if whole > 0.0 {
                (part / whole).min(1.0)
            } else {
                0.0
            }
        };
        let figures = Figures {
            requests,
            keyless: share(keyless, requests),
            away: share(away, requests),
            failed: share(failed + refused, requests),
            learned,
            unreturned: share(unreturned, learned),
        };
        let expects = Expectation {
            has_key: !config.key.is_empty(),
            has_cookie: config.own_cookie().is_some(),
            starts_keyless: !config.learn().is_empty() || config.preset().is_some(),
        };
        let preset = state
            .hints
            .preset()
            .filter(|&name| config.preset() != Some(name));
        let (verdict, grounds) = judge(&figures, expects, preset.is_some());
        let is_troubled = !grounds.is_empty();
        let mut candidates = if is_troubled {
            state.hints.sources()
        } else {
            Vec::new()
        };
        candidates.retain(|written| {
            !config
                .key
                .iter()
                .any(|source| is_written_as(source, written))
        });
        Report {
            preset: preset.filter(|_| is_troubled).map(String::from),
            moves: BTreeMap::new(),
            verdict,
            grounds,
            figures,
            candidates,
        }
    }
}

fn is_written_as(source: &Source, written: &str) -> bool {
    match (&source.place, written.split_once(": ")) {
        (Place::Header(name), Some(("header", other))) => name == other,
        (Place::Cookie(name), Some(("cookie", other)))
        | (Place::Query(name), Some(("query", other))) => name == other,
        _ => false,
    }
}
