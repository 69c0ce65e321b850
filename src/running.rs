//! The running balancer's state, as workers and the admin port share it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustls::ServerConfig;

use crate::config::{self, Config, ConfigError, Problem, problem};
use crate::events::Events;
use crate::log::Logs;
use crate::pool::{self, Pool};
use crate::stats::{PerThread, RequestStats, Tally};
use crate::tls::{self, PemFiles};

pub(crate) struct Balancer {
    /// Tells this process from any other, including an earlier one at the same address.
    pub(crate) instance: u64,
    pub(crate) started: Instant,
    pub(crate) current: Arc<ArcSwap<Generation>>,
    pub(crate) events: Arc<Events>,
    pub(crate) logs: Logs,
    /// Requests that reached no pool.
    pub(crate) unrouted: PerThread<RequestStats>,
    pub(crate) connections: Connections,
    /// Set once, when every pool has first settled.
    pub(crate) has_started: AtomicBool,
    pub(crate) is_stopping: AtomicBool,
    /// Why the last reload failed, if it did.
    pub(crate) reload_error: Mutex<Option<String>>,
    /// Whether the file has changes that only a restart can apply.
    pub(crate) needs_restart: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Connections {
    pub(crate) open: AtomicU64,
    pub(crate) accepted: AtomicU64,
    pub(crate) refused: Mutex<Tally<&'static str>>,
}

/// One version of the configuration, ready to serve. A reload replaces it whole.
pub(crate) struct Generation {
    pub(crate) config: Config,
    /// In the order of their names.
    pub(crate) pools: Vec<Arc<Pool>>,
    /// For each route, the places in `pools` of its pool or its split's.
    pub(crate) route_pools: Vec<Vec<usize>>,
    /// The place of the pool that serves when there are no routes.
    pub(crate) entrance: usize,
    /// One for each socket that the process has bound.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) admin_token: Option<String>,
    /// Each certificate file, with its expiry since the Unix epoch.
    pub(crate) certificate_expiries: Vec<(PathBuf, Duration)>,
}

#[derive(Clone)]
pub(crate) struct Listener {
    pub(crate) config: config::Listener,
    pub(crate) tls: Option<Arc<ServerConfig>>,
}

/// A configuration with every file that it names read and checked. Nothing can fail after this.
pub(crate) struct Prepared {
    pub(crate) config: Config,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) admin_token: Option<String>,
    pools: Vec<pool::Prepared>,
    files: PemFiles,
}

impl Balancer {
    pub(crate) async fn start(prepared: Prepared, logs: Logs) -> Arc<Self> {
        let events = Arc::default();
        Arc::new(Self {
            instance: ahash::RandomState::new().hash_one(std::process::id()),
            started: Instant::now(),
            current: Arc::new(ArcSwap::from_pointee(prepared.start(None, &events).await)),
            events,
            logs,
            unrouted: PerThread::default(),
            connections: Connections::default(),
            has_started: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
            reload_error: Mutex::default(),
            needs_restart: AtomicBool::new(false),
        })
    }

    pub(crate) async fn apply(&self, prepared: Prepared) {
        self.logs.set_level(prepared.config.log.level);
        let next = prepared
            .start(Some(&self.current.load_full()), &self.events)
            .await;
        self.current.store(Arc::new(next));
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.has_started.load(Relaxed) && !self.is_stopping.load(Relaxed)
    }
}

impl Generation {
    pub(crate) fn pool(&self, name: &str) -> Option<&Arc<Pool>> {
        self.position(name).map(|index| &self.pools[index])
    }

    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        position(&self.pools, name)
    }
}

impl Prepared {
    pub(crate) fn new(config: Config) -> Result<Self, ConfigError> {
        let mut files = PemFiles::default();
        let read = |files: &mut PemFiles| -> Result<_, Problem> {
            let mut listeners = Vec::new();
            for (index, listener) in config.listeners.iter().enumerate() {
                let tls = listener
                    .tls()
                    .map(|tls| tls::server_config(tls, files))
                    .transpose();
                let tls =
                    tls.map_err(|problem| problem.under("tls").under(index).under("listeners"))?;
                listeners.push(Listener {
                    config: config::Listener::clone(listener),
                    tls,
                });
            }
            let mut pools = Vec::new();
            for (name, pool) in &config.pools {
                let prepared = pool::Prepared::new(pool, config.preserve_header_case, files);
                pools
                    .push(prepared.map_err(|problem| problem.under(name.as_str()).under("pools"))?);
            }
            let token = config
                .admin
                .token_file
                .as_deref()
                .map(config::read_secret)
                .transpose();
            Ok((
                listeners,
                pools,
                token.map_err(|cause| problem!(["admin", "token_file"], "{cause}"))?,
            ))
        };
        let (listeners, pools, admin_token) =
            read(&mut files).map_err(|problem| config.place(problem))?;
        Ok(Self {
            config,
            listeners,
            admin_token,
            pools,
            files,
        })
    }

    async fn start(self, previous: Option<&Generation>, events: &Arc<Events>) -> Generation {
        let Self {
            config,
            listeners,
            admin_token,
            pools,
            files,
        } = self;
        let starting = config
            .pools
            .keys()
            .zip(pools)
            .map(async |(name, prepared)| {
                let previous = previous.and_then(|previous| previous.pool(name));
                Arc::new(Pool::start(name, prepared, previous.map(|pool| &**pool), events).await)
            });
        let pools = futures_util::future::join_all(starting).await;
        let route_pools = config
            .routes
            .iter()
            .map(|route| {
                route
                    .pools()
                    .filter_map(|name| position(&pools, name))
                    .collect()
            })
            .collect();
        let entrance = config.only_entrance();
        Generation {
            entrance: entrance
                .and_then(|name| position(&pools, name))
                .unwrap_or(0),
            config,
            pools,
            route_pools,
            listeners,
            admin_token,
            certificate_expiries: files.expiries,
        }
    }
}

fn position(pools: &[Arc<Pool>], name: &str) -> Option<usize> {
    pools
        .binary_search_by(|pool| (*pool.live.name).cmp(name))
        .ok()
}
