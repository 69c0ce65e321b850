//! What can be asked of the store, and what it answers. Each call is atomic.

use std::sync::Arc;
use std::time::Duration;

use super::digest::Digest;
use super::record::Record;

/// A stored pin outlives every cached copy by this much, which covers the time until a renewal.
pub(super) const MARGIN: Duration = Duration::from_secs(3);
pub(crate) const LOG_LENGTH: usize = 8192;

/// Reads, claims, renews, moves or deletes one pin.
#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub(crate) digest: Digest,
    pub(crate) record: Option<Record>,
    /// `record` takes the place of a pin to this backend, unless that has a later epoch.
    pub(crate) replaces: Option<Arc<str>>,
    /// Whether `record` is stored if the key has no pin.
    pub(crate) creates: bool,
    /// Whether a pin to `replaces` is removed.
    pub(crate) deletes: bool,
    /// The least time to live of the pin that stands, unless `record` is for another backend.
    pub(crate) life: Duration,
    /// The log's identity. If there is no pin and the log is another, the store has been emptied.
    pub(crate) log: Arc<str>,
}

/// The pin that stands after a write, and its time to live.
pub(crate) type Stored = Option<(Record, Duration)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// The store does not answer.
    Away,
    /// Only this call has failed, or its caller has left.
    Call,
    /// The key's value is no record. Perhaps a newer release wrote it, so it is left alone.
    Unreadable,
    /// The store has lost its data, and nothing was written.
    Emptied,
}

/// Adds to the log of moves, leaves a report for the other balancers, and reads both.
#[derive(Clone, Debug)]
pub(crate) struct Exchange {
    pub(crate) cursor: Cursor,
    /// The log's identity, if it has none or has been rolled back.
    pub(crate) fresh_log: String,
    pub(crate) moves: Vec<Digest>,
    /// One line: the balancer's id, a space, the report's number, a space and the rest.
    pub(crate) report: String,
    /// The id and number of each report whose balancer has stopped.
    pub(crate) dead: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Cursor {
    pub(crate) log: Arc<str>,
    /// How many moves have been logged.
    pub(crate) moves: u64,
    /// How many exchanges there have been. If this falls, the store has been rolled back.
    pub(crate) exchanges: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Exchanged {
    pub(crate) cursor: Cursor,
    /// Those since the given cursor, or `None` if some are lost.
    pub(crate) moves: Option<Vec<Digest>>,
    /// The other balancers', one on each line.
    pub(crate) reports: String,
}

/// Says that a backend has pins for `life` at least, and asks whether it has any.
#[derive(Clone, Debug)]
pub(crate) struct Mark {
    pub(crate) backend: Arc<str>,
    pub(crate) life: Duration,
}
