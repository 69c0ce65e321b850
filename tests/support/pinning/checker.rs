//! Judges a run by the backends' own logs, knowing nothing of the balancer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::support::Backend;

/// A time in which rooms have reason to leave a backend.
pub(crate) struct Cause {
    pub(crate) backend: String,
    pub(crate) during: Range<Instant>,
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Rooms that were on two backends at once, and for how long.
    pub(crate) split: BTreeMap<String, Duration>,
    pub(crate) moved_without_cause: BTreeSet<String>,
    pub(crate) moved_with_cause: BTreeSet<String>,
    pub(crate) longest_overlap: Duration,
    pub(crate) visits: usize,
}

struct Visit<'a> {
    backend: &'a str,
    during: Range<Instant>,
}

impl Findings {
    /// Every room must have been live from its first request on. A backend may take as long as
    /// `noticing` to see a request, or that a connection has been closed.
    pub(crate) fn of(backends: &[Backend], causes: &[Cause], noticing: Duration) -> Self {
        let (mut rooms, now) = (BTreeMap::<String, Vec<Visit>>::new(), Instant::now());
        for backend in backends {
            for seen in backend.seen() {
                let visits = rooms.entry(seen.header("x-key").unwrap().into());
                visits.or_default().push(Visit {
                    backend: &backend.name,
                    during: seen.began..seen.ended.unwrap_or(now),
                });
            }
        }
        let mut findings = Self::default();
        for (room, mut visits) in rooms {
            visits.sort_by_key(|visit| visit.during.start);
            findings.visits += visits.len();
            let (mut from, mut left) = (visits[0].backend, None);
            for visit in &visits {
                let (to, when) = (visit.backend, visit.during.start);
                // What was sent before a move can be seen after it. That counts as overlap.
                if to == from || left.is_some_and(|(old, at)| old == to && when <= at + noticing) {
                    continue;
                }
                let earlier = visits
                    .iter()
                    .filter(|old| old.backend == from && old.during.start <= when + noticing);
                let overlaps = earlier.map(|old| old.during.end.saturating_duration_since(when));
                let overlap = overlaps.max().unwrap_or_default();
                findings.longest_overlap = overlap.max(findings.longest_overlap);
                if overlap > noticing {
                    findings.split.insert(room.clone(), overlap);
                }
                let explains =
                    |cause: &Cause| cause.backend == from && cause.during.contains(&when);
                match causes.iter().any(explains) {
                    true => findings.moved_with_cause.insert(room.clone()),
                    false => findings.moved_without_cause.insert(room.clone()),
                };
                (from, left) = (to, Some((from, when)));
            }
        }
        findings
    }

    #[track_caller]
    pub(crate) fn assert_clean(&self) {
        assert!(self.visits > 0);
        assert!(
            self.split.is_empty() && self.moved_without_cause.is_empty(),
            "{self:?}"
        );
    }
}
