//! What a source has said so far, and the rules for updating and logging it.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::watch;
use tracing::{info, warn};

use super::{Found, MAX_MEMBERS};

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    /// Sorted by name, with distinct names. `None` until the first answer; errors leave it alone.
    pub(crate) found: Option<Arc<[Found]>>,
    /// Whether the first attempt has ended, either way.
    pub(crate) attempted: bool,
    /// When `found` was last known to be current.
    pub(crate) current_at: Option<Instant>,
    pub(crate) errors: u64,
    /// What is wrong now, if anything.
    pub(crate) last_error: Option<String>,
}

/// The writing end of a [`Report`].
pub(super) struct Reporter {
    pool: String,
    sender: watch::Sender<Report>,
}

/// What one step of a source has learnt.
#[derive(Default)]
pub(super) struct Update {
    pub(super) found: Option<Vec<Found>>,
    pub(super) current_at: Option<Instant>,
    pub(super) health: Health,
    /// Parts of the source have yet to be asked, so the first attempt goes on.
    pub(super) partial: bool,
}

#[derive(Default)]
pub(super) enum Health {
    Good,
    Bad(String),
    /// The last verdict stands.
    #[default]
    Unchanged,
}

impl From<Option<String>> for Health {
    fn from(error: Option<String>) -> Self {
        error.map_or(Self::Good, Self::Bad)
    }
}

impl Reporter {
    pub(super) fn new(pool: &str) -> (Self, watch::Receiver<Report>) {
        let (sender, receiver) = watch::channel(Report::default());
        let pool = pool.to_owned();
        (Self { pool, sender }, receiver)
    }

    pub(super) fn update(&self, mut update: Update) {
        if let Some(found) = &mut update.found {
            found.sort_by(|a, b| a.name.cmp(&b.name));
            found.dedup_by(|a, b| a.name == b.name);
            if found.len() > MAX_MEMBERS {
                return self.fail(too_many());
            }
        }
        self.sender.send_if_modified(|report| {
            let mut wake = !update.partial && !report.attempted;
            report.attempted |= wake;
            report.current_at = update.current_at.or(report.current_at);
            if let Some(found) = update.found
                && report.found.as_deref() != Some(&found)
            {
                report.found = Some(found.into());
                wake = true;
            }
            self.record(update.health, report);
            wake
        });
    }

    #[cfg(feature = "kubernetes")]
    pub(super) fn pool(&self) -> &str {
        &self.pool
    }

    /// Logs a fault that leaves the set current.
    #[cfg(feature = "kubernetes")]
    pub(super) fn warn(&self, text: &str) {
        warn!(pool = self.pool, "{}", one_line(text));
    }

    pub(super) fn fail(&self, error: String) {
        self.update(Update {
            health: Health::Bad(error),
            ..Update::default()
        });
    }

    /// Stops a silent source from holding up start-up. Its answer still counts when it comes.
    pub(super) fn end_first_attempt(&self) {
        if !self.sender.borrow().attempted {
            self.fail("no answer yet".into());
        }
    }

    /// Resolves when nobody reads the report any more.
    pub(super) async fn abandoned(&self) {
        self.sender.closed().await;
    }

    fn record(&self, health: Health, report: &mut Report) {
        match health {
            Health::Good => {
                if report.last_error.take().is_some() {
                    info!(pool = self.pool, "discovery works again");
                }
            }
            Health::Bad(error) => {
                let error = one_line(&error);
                if report.last_error.as_ref() != Some(&error) {
                    warn!(pool = self.pool, "discovery failed: {error}");
                }
                report.errors += 1;
                report.last_error = Some(error);
            }
            Health::Unchanged => {}
        }
    }
}

pub(super) fn too_many() -> String {
    format!("found more than {MAX_MEMBERS} backends, which is the most that a pool takes")
}

/// Errors quote servers, and end up in logs and pages.
fn one_line(text: &str) -> String {
    let blank_controls = |c: char| if c.is_control() { ' ' } else { c };
    text.chars().take(600).map(blank_controls).collect()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn hosts(numbers: impl IntoIterator<Item = u32>) -> Update {
        let at = |number| Found::at(Ipv4Addr::from_bits(number).into(), 80);
        Update {
            found: Some(numbers.into_iter().map(at).collect()),
            current_at: Some(Instant::now()),
            health: Health::Good,
            partial: false,
        }
    }

    #[test]
    fn only_the_first_outcome_and_a_changed_set_wake_the_pool() {
        let (reporter, mut receiver) = Reporter::new("app");
        let mut woken = || receiver.borrow_and_update().has_changed();
        reporter.fail("away".into());
        assert!(woken());
        reporter.fail("still away".into());
        assert!(!woken());
        reporter.update(hosts([1, 2]));
        assert!(woken());
        reporter.update(hosts([2, 1, 2]));
        assert!(!woken());
    }

    #[test]
    fn an_error_keeps_the_set_and_an_answer_clears_the_error() {
        let (reporter, receiver) = Reporter::new("app");
        reporter.update(hosts([1]));
        let before = receiver.borrow().clone();
        reporter.fail("two\nlines".into());
        let after = receiver.borrow().clone();
        assert_eq!(after.found, before.found);
        assert_eq!(after.current_at, before.current_at);
        assert_eq!(after.last_error.as_deref(), Some("two lines"));

        reporter.update(hosts([1]));
        assert_eq!(receiver.borrow().last_error, None);
        assert_eq!(receiver.borrow().errors, 1);
    }

    #[test]
    fn a_set_past_the_limit_is_refused_whole() {
        let (reporter, receiver) = Reporter::new("app");
        reporter.update(hosts(0..10_000));
        reporter.update(hosts(0..10_001));
        let report = receiver.borrow().clone();
        assert_eq!(report.found.unwrap().len(), 10_000);
        assert!(report.last_error.unwrap().contains("more than 10000"));
    }
}
