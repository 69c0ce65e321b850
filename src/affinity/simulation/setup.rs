//! What a run is made of: its settings, its clients' errands and its troubles.

use std::path::Path;

use crate::affinity::Digest;
use crate::config::{self, Config};

/// Milliseconds.
pub(super) type Time = u64;

#[derive(Clone, Debug)]
pub(super) struct Setup {
    pub(super) balancers: usize,
    pub(super) backends: usize,
    /// How many of them are listed at first, if not all.
    pub(super) listed: Option<usize>,
    pub(super) fails_over: bool,
    /// `on_store_failure: reject`, which a pool that fences or does not fail over has anyway.
    pub(super) is_strict: bool,
    pub(super) fences: bool,
    pub(super) rebalances: bool,
    pub(super) idle: Time,
    pub(super) drain_timeout: Time,
    /// How far the balancers' wall clocks may differ.
    pub(super) skew: Time,
    /// How often an open stream reaches its backend.
    pub(super) message_period: Time,
    pub(super) bug: Option<Bug>,
}

/// What a client wants.
#[derive(Clone, Copy, Debug)]
pub(super) struct Errand {
    pub(super) key: u32,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Request,
    /// A WebSocket that is kept open until this time, and reopened if it is cut.
    Stream(Time),
    /// A request whose response makes the key.
    Learn,
    Release,
}

/// Keys from here on are ids that backends make.
pub(super) const IDS: u32 = 1 << 20;

impl Default for Setup {
    fn default() -> Self {
        Self {
            balancers: 3,
            backends: 4,
            listed: None,
            fails_over: true,
            is_strict: false,
            fences: false,
            rebalances: false,
            idle: 600_000,
            drain_timeout: 600_000,
            skew: 0,
            message_period: 200,
            bug: None,
        }
    }
}

pub(super) fn key_text(key: u32) -> String {
    format!("key-{key}")
}

pub(super) fn digest(key: u32) -> Digest {
    Digest::of(key_text(key).as_bytes())
}

pub(super) fn backend_name(backend: usize) -> String {
    format!("app-{backend}")
}

pub(super) fn backend_number(name: &str) -> usize {
    name["app-".len()..].parse().unwrap()
}

pub(super) fn pool_with(settings: &str) -> config::Pool {
    let text = format!(
        "{{listeners: [{{address: '127.0.0.1:0'}}], pools: {{p: {{key: [{{header: k}}], backends: ['b:1'], {settings}}}}}}}"
    );
    let config = Config::parse(Path::new("simulation"), text.as_bytes(), &|_| None).unwrap();
    config.pools["p"].clone()
}

/// Numbers are a balancer's, then a backend's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Trouble {
    BackendDies(usize),
    /// From the list, which each balancer hears at its own time.
    Removed(usize),
    Drained(usize, usize),
    NoRoute(usize, usize),
    Paused(usize),
    Crashed(usize),
    ClockJumps(usize),
    /// Its calls do not reach the store.
    Mute(usize),
    /// Its calls reach the store, and the replies are lost.
    Deaf(usize),
    /// Workers get to the store's replies late.
    Stalls,
    SlowNetwork,
    StoreDown,
    StoreRestartsEmpty,
    /// No connection breaks.
    StoreFlushed,
    StoreRollsBack,
}

impl Trouble {
    pub(super) fn is_of_the_store(self) -> bool {
        matches!(
            self,
            Self::StoreDown | Self::StoreRestartsEmpty | Self::StoreFlushed | Self::StoreRollsBack
        )
    }

    /// The balancer that it takes out of the fleet.
    pub(super) fn isolates(self) -> Option<usize> {
        match self {
            Self::Paused(index) | Self::Crashed(index) | Self::Mute(index) | Self::Deaf(index) => {
                Some(index)
            }
            _ => None,
        }
    }

    pub(super) fn excludes(self, other: Self) -> bool {
        let drained = |trouble| match trouble {
            Self::Drained(_, backend) | Self::Removed(backend) => Some(backend),
            _ => None,
        };
        self == other
            || (self.is_of_the_store() && other.is_of_the_store())
            || (drained(self).is_some() && drained(self) == drained(other))
    }
}

/// See `planted`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bug {
    /// A claim takes the place of whatever pin there is.
    ClaimsOverwrite,
    IgnoresTheLog,
    CutsNothing,
    NeverRenews,
    /// No balancer hears another's votes.
    DecidesAlone,
    /// A request that was queued during a pause goes by the time before it.
    TrustsAfterAPause,
    /// The store loses pins and keeps the log, so nobody writes them back.
    MissesALoss,
    ForgetsOverrides,
    OneEpoch,
}
