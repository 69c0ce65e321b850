//! A pool's live members and their state.
//!
//! One task, the controller, owns all that changes. It publishes each new state as a snapshot,
//! which workers read without a lock.

mod controller;
mod entry;
mod listing;
mod roster;
pub(crate) mod split;
pub(crate) mod sticking;
mod traffic;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};

use self::controller::{Command, Controller};
use self::traffic::Traffic;
pub(crate) use self::traffic::{Flow, Presence};
pub(crate) use crate::affinity::Steering;
use crate::affinity::{Pins, StoreClient};
use crate::balance::{Backend, Member, Queue, Snapshot};
use crate::config::{self, Problem, problem};
use crate::discovery::Report;
use crate::endpoint::Transport;
use crate::events::Events;
use crate::health::STRIKES;
use crate::key::StickyValues;
use crate::stats::{PerThread, RequestStats};
use crate::tls::{ClientTls, PemFiles};

/// A pool under one version of the configuration. The controller ends with the last of them.
pub(crate) struct Pool {
    pub(crate) config: Arc<config::Pool>,
    pub(crate) pins: Option<Arc<Pins>>,
    pub(crate) sticky: Option<StickyValues>,
    pub(crate) live: Arc<Live>,
    commands: mpsc::Sender<Command>,
}

/// The part of a pool that outlasts reloads.
pub(crate) struct Live {
    pub(crate) name: Arc<str>,
    pub(crate) started: Instant,
    pub(crate) snapshot: Arc<ArcSwap<Snapshot>>,
    pub(crate) stats: Arc<PerThread<RequestStats>>,
    pub(crate) traffic: Arc<Traffic>,
    /// Requests that are held until a backend returns, or has a place.
    pub(crate) waiting: AtomicU32,
    pub(crate) queue: Arc<Queue>,
    /// Notified after each new snapshot.
    pub(crate) changed: Notify,
    /// False while the members make no valid ring, and the last one stays in use.
    pub(crate) is_ring_current: AtomicBool,
    discovery: Mutex<Option<watch::Receiver<Report>>>,
    struck: Notify,
    warned_at: Mutex<Option<Instant>>,
}

/// A pool's settings, with the files that they name read.
pub(crate) struct Prepared {
    config: Arc<config::Pool>,
    transport: Arc<Transport>,
    store: Option<StoreClient>,
    sticky: Option<StickyValues>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SteeringError {
    #[error("the pool has no such backend")]
    NoSuchBackend,
    #[error("{0}")]
    Refused(String),
}

impl Prepared {
    pub(crate) fn new(
        config: &config::Pool,
        preserve_header_case: bool,
        files: &mut PemFiles,
    ) -> Result<Self, Problem> {
        let tls = config
            .tls()
            .map(|tls| ClientTls::new(tls, files))
            .transpose();
        let store = config
            .affinity()
            .and_then(|affinity| affinity.store.as_deref())
            .map(StoreClient::new)
            .transpose();
        let sticky = config.sticky_cookie().map(|cookie| {
            let secret = cookie.secret_file.as_deref().map(config::read_secret);
            Ok(StickyValues::new(&secret.transpose()?.unwrap_or_default()))
        });
        Ok(Self {
            sticky: (sticky.transpose())
                .map_err(|cause: String| problem!(["sticky_cookie", "secret_file"], "{cause}"))?,
            config: Arc::new(config.clone()),
            transport: Arc::new(Transport {
                protocol: config.protocol,
                tls: tls.map_err(|problem| problem.under("tls"))?,
                preserve_header_case,
            }),
            store: store.map_err(|problem| problem.under("store").under("affinity"))?,
        })
    }
}

impl Pool {
    /// Starts a pool, or carries on from `previous` with new settings.
    pub(crate) async fn start(
        name: &str,
        prepared: Prepared,
        previous: Option<&Self>,
        events: &Arc<Events>,
    ) -> Self {
        let Prepared {
            config,
            transport,
            store,
            sticky,
        } = prepared;
        let (live, commands) = match previous {
            Some(previous) => (previous.live.clone(), previous.commands.clone()),
            None => {
                let live = Arc::new(Live::new(name, config.clone()));
                let commands = Controller::spawn(live.clone(), config.clone(), events.clone());
                (live, commands)
            }
        };
        let pins = config.affinity().map(|_| {
            let kept = previous.and_then(|previous| previous.pins.clone());
            let pins = kept.unwrap_or_else(|| {
                Pins::start(live.name.clone(), live.snapshot.clone(), events.clone())
            });
            pins.use_store(store);
            pins
        });
        let (done, applied) = oneshot::channel();
        let command = Command::Configure {
            config: config.clone(),
            transport,
            pins: pins.clone(),
            done,
        };
        // A new pool holds its requests until it has settled, so there is nothing to wait for.
        if commands.send(command).await.is_ok() && previous.is_some() {
            let _ = applied.await;
        }
        Self {
            config,
            pins,
            sticky,
            live,
            commands,
        }
    }

    /// Whether the first members have been found and probed, and any store has been tried.
    pub(crate) fn is_settled(&self) -> bool {
        self.live.snapshot.load().is_settled
            && self.pins.as_ref().is_none_or(|pins| pins.is_settled())
    }

    /// Overrides a backend's state or weight, and returns once requests see it and any store has it.
    pub(crate) async fn steer(
        &self,
        backend: &str,
        steering: Steering,
    ) -> Result<(), SteeringError> {
        let (done, applied) = oneshot::channel();
        let _ = self
            .commands
            .send(Command::Steer {
                backend: backend.to_owned(),
                steering,
                done,
            })
            .await;
        applied
            .await
            .unwrap_or_else(|_| Err(SteeringError::Refused("the pool is being removed".into())))?;
        if let Some(pins) = &self.pins {
            pins.overrides_shared().await;
        }
        Ok(())
    }

    pub(crate) fn sticking(&self) -> sticking::Report {
        let mut report = self.live.traffic.sticking_report();
        if let Some(pins) = &self.pins {
            let (moves, _) = pins.counts();
            (report.moves).extend(moves.iter().map(|(reason, count)| (reason.into(), count)));
        }
        report
    }

    /// Whether a draining backend is safe to stop: nothing is open on it, and no key is pinned to it.
    pub(crate) fn is_drained(&self, member: &Member, now: Instant) -> bool {
        let backend = &member.backend;
        member.draining_since.is_some()
            && backend.in_flight.load(Relaxed) == 0
            && backend.tunnels.load(Relaxed) == 0
            && self
                .pins
                .as_ref()
                .is_none_or(|pins| pins.has_left(member, now))
    }
}

impl Live {
    fn new(name: &str, config: Arc<config::Pool>) -> Self {
        let snapshot = Arc::new(ArcSwap::from_pointee(Snapshot::unsettled(config)));
        let stats = Arc::<PerThread<_>>::default();
        Self {
            name: name.into(),
            started: Instant::now(),
            traffic: Traffic::start(snapshot.clone(), stats.clone()),
            snapshot,
            stats,
            waiting: AtomicU32::new(0),
            queue: Arc::default(),
            changed: Notify::new(),
            is_ring_current: AtomicBool::new(true),
            discovery: Mutex::default(),
            struck: Notify::new(),
            warned_at: Mutex::default(),
        }
    }

    /// What discovery last said, if the pool has any or has host names to resolve.
    pub(crate) fn discovery(&self) -> Option<Report> {
        self.discovery
            .lock()
            .as_ref()
            .map(|reports| reports.borrow().clone())
    }

    /// Whether a failed request may log a warning, as one in every 10 s may.
    pub(crate) fn take_warning(&self) -> bool {
        let mut warned_at = self.warned_at.lock();
        let is_due = warned_at.is_none_or(|at| at.elapsed() >= Duration::from_secs(10));
        if is_due {
            *warned_at = Some(Instant::now());
        }
        is_due
    }

    /// Counts a failed connect against `backend`.
    pub(crate) fn strike(&self, backend: &Backend) {
        if backend.strikes.fetch_add(1, Relaxed) >= STRIKES - 1 {
            self.struck.notify_one();
        }
    }
}
