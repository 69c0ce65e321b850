//! What the clients asked, what the backends saw and what was broken when. No balancer writes here.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::payload::Received;

/// How long after a key has moved, or a fault has ended, a balancer may still act on the old state.
pub const WINDOW: Duration = Duration::from_millis(1500);

/// By then both balancers must have a mended backend back, and have closed a silent connection.
pub const LONGEST_FAULT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Records {
    pub calls: Vec<Call>,
    pub visits: Vec<Visit>,
    pub faults: Vec<Fault>,
}

/// Times count from the start of the run.
pub type Time = Duration;

/// One request or WebSocket message, as its client saw it.
#[derive(Clone, Debug)]
pub struct Call {
    pub id: u64,
    pub kind: Kind,
    pub quirk: Option<Quirk>,
    pub client: u64,
    pub over_http2: bool,
    pub pool: Pool,
    pub key: u64,
    pub balancer: usize,
    pub sent: Time,
    pub ended: Time,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Get,
    Put,
    Post,
    Upgrade,
    Message { backend: usize },
}

/// What sets a request apart. None of these may harm another call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    /// Its handler drops the connection.
    Drops,
    /// It logs its client in with NTLM or Negotiate, for as long as the connection lasts.
    LogsIn,
    /// A large upload, which its backend leaves unread for some seconds.
    Unread,
    /// Its target has bytes at which an HTTP/2 backend closes the connection.
    Unescaped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    /// Fails over, and spills.
    Cache,
    /// As `Cache`, with HTTP/2 to the backends and a TCP probe.
    Streams,
    /// Waits for a key's one owner.
    Shards,
    /// Pins its keys.
    Rooms,
    /// As `Rooms`, with HTTP/2 to the backends and a TCP probe.
    Halls,
    /// Fails over and never spills, with a TCP probe.
    Homes,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// `id` is the one that the response says it is for.
    Answered {
        id: u64,
        backend: usize,
        body: Received,
    },
    /// One of the balancer's own errors, with its reason word.
    Refused(u16, String),
    /// The connection or the stream ended before a response.
    Lost(String),
    /// The client left on purpose.
    Abandoned,
    Stuck,
}

/// One arrival of a call at a backend.
#[derive(Clone, Debug)]
pub struct Visit {
    pub id: u64,
    pub backend: usize,
    pub at: Time,
    /// The client that had logged in on this connection.
    pub login: Option<u64>,
    pub body: Option<Received>,
    pub began_answer: Option<Time>,
}

/// It lasts until both balancers have seen its end.
#[derive(Clone, Debug)]
pub struct Fault {
    pub what: Trouble,
    pub from: Time,
    pub until: Time,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    Backend(usize, Ailment),
    Reload,
    /// It comes back empty. These are the balancers that were running.
    StoreRestart([usize; 2]),
    Rollout,
    Crash {
        balancer: usize,
    },
    /// The machine was too busy to run a process in time. Nobody plans this one.
    Stall,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ailment {
    Dies,
    /// Its handlers wait, and it answers probes.
    Hangs,
    /// Its kernel accepts connections, and nothing else happens.
    Freezes,
    /// It resets the connection of each request, and answers probes.
    Resets,
    /// Its open HTTP/2 connections never say another word.
    GoesSilent,
    /// It leaves one new HTTP/2 connection without an answer.
    StallsAHandshake,
    Flaps,
    ChangesAddress,
    /// It is taken out of the pools that fail over, and put back.
    Leaves,
}

impl Records {
    /// What was wrong at some time from `from` to `until`.
    pub fn troubles(&self, from: Time, until: Time) -> impl Iterator<Item = &Fault> {
        let overlaps = move |fault: &&Fault| fault.from <= until && from <= fault.until + WINDOW;
        self.faults.iter().filter(overlaps)
    }
}

impl Pool {
    pub const ALL: [Self; 6] = [
        Self::Cache,
        Self::Streams,
        Self::Shards,
        Self::Rooms,
        Self::Halls,
        Self::Homes,
    ];

    pub fn pins(self) -> bool {
        matches!(self, Self::Rooms | Self::Halls)
    }

    pub fn speaks_http2(self) -> bool {
        matches!(self, Self::Streams | Self::Halls)
    }

    /// Whether its members and their weights never change.
    pub fn is_fixed(self) -> bool {
        matches!(self, Self::Shards | Self::Homes)
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl Ailment {
    pub fn cuts_connections(self) -> bool {
        self.refuses_connections() || self == Self::Resets
    }

    pub fn refuses_connections(self) -> bool {
        matches!(self, Self::Dies | Self::Flaps | Self::ChangesAddress)
    }

    /// Whether the backend itself has failed, and not some of its requests or connections.
    pub fn is_failure(self) -> bool {
        self.refuses_connections() || self == Self::Freezes
    }

    pub fn moves_pins(self) -> bool {
        self.is_failure() || self == Self::Leaves
    }
}

/// The records while they are being written.
#[derive(Clone)]
pub struct Ledger {
    started: Instant,
    records: Arc<Mutex<Records>>,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            records: Arc::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.started.elapsed()
    }

    pub fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock().unwrap()
    }

    pub fn note_fault(&self, what: Trouble, from: Time) {
        let until = self.now();
        self.records().faults.push(Fault { what, from, until });
    }
}
