//! The process: sockets, workers, reload and shutdown.
//!
//! Each worker is a thread with a runtime of its own, and serves its connections from start to end.
//! Everything else, such as probes, discovery and the admin port, runs on the caller's runtime.

mod connection;
mod half_close;
mod handshake;
mod http1;
mod http2;
mod listener;
mod reload;
mod tail;
mod ticket;
mod worker;

use std::io;
use std::net::SocketAddr;
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

pub(crate) use self::reload::Watcher;
use self::worker::Workers;
use crate::admin;
use crate::events::Event;
use crate::log::{Flush, Logs};
use crate::running::{Balancer, Prepared};
use crate::task::OwnedTask;

pub(crate) struct Server {
    /// With any port 0 replaced by the one that was given.
    pub(crate) listeners: Vec<SocketAddr>,
    pub(crate) admin: SocketAddr,
    pub(crate) balancer: Arc<Balancer>,
    workers: Workers,
    stop: [Signal; 2],
    hang_up: Signal,
    _admin_task: OwnedTask,
    _flush: Flush,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot listen on {address} ({field}): {}", listener::explain(.source))]
    Bind {
        field: String,
        address: SocketAddr,
        source: io::Error,
    },
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

impl Server {
    pub(crate) async fn start(prepared: Prepared) -> Result<Self, StartError> {
        // Soft limits as low as 1,024 are common, and a proxy needs two descriptors for a request.
        let _ = rlimit::increase_nofile_limit(1 << 20);
        let stop = [
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ];
        let hang_up = signal(SignalKind::hangup())?;

        let config = &prepared.config;
        let bind = |field: String, address| {
            listener::bind(address, config.reuse_port).map_err(|source| StartError::Bind {
                field,
                address,
                source,
            })
        };
        let sockets = config
            .listeners
            .iter()
            .enumerate()
            .map(|(index, listener)| bind(format!("listeners[{index}]"), listener.address.socket));
        let sockets = sockets.collect::<Result<Vec<_>, _>>()?;
        let admin_socket =
            TcpListener::from_std(bind("admin.address".into(), config.admin.address.socket)?)?;
        let listeners = sockets
            .iter()
            .map(|socket| socket.local_addr())
            .collect::<io::Result<Vec<_>>>()?;
        let admin = admin_socket.local_addr()?;
        let count = config
            .workers
            .unwrap_or_else(|| thread::available_parallelism().map_or(1, NonZero::get));

        let (logs, flush) = Logs::start(config.log);
        tracing::info!(
            version = env!("CARGO_PKG_VERSION"),
            workers = count,
            "starting"
        );
        config
            .warnings()
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        let balancer = Balancer::start(prepared, logs).await;
        let workers = Workers::spawn(count, sockets, &balancer)?;
        let admin_task = OwnedTask::spawn(admin::serve(admin_socket, balancer.clone()));
        listeners
            .iter()
            .for_each(|address| tracing::info!(%address, "listening"));
        tracing::info!(address = %admin, "admin listening");
        Ok(Self {
            listeners,
            admin,
            balancer,
            workers,
            stop,
            hang_up,
            _admin_task: admin_task,
            _flush: flush,
        })
    }

    /// Serves until a signal says to stop, then drains. With a `watcher` it also reloads.
    pub(crate) async fn run(mut self, watcher: Option<Watcher>) {
        let balancer = &self.balancer;
        let operate = async {
            let becoming_ready = async {
                until(|| {
                    balancer
                        .current
                        .load()
                        .pools
                        .iter()
                        .all(|pool| pool.is_settled())
                })
                .await;
                balancer.has_started.store(true, Relaxed);
                balancer.events.record(Event::info("ready"));
            };
            let reloading = async {
                match watcher {
                    Some(watcher) => watcher.run(balancer, &mut self.hang_up).await,
                    None => std::future::pending().await,
                }
            };
            tokio::join!(becoming_ready, reloading)
        };
        tokio::select! {
            () = any_of(&mut self.stop) => {}
            _ = operate => {}
        }
        tokio::select! {
            () = shut_down(balancer, &self.workers) => {}
            () = any_of(&mut self.stop) => tracing::warn!("stopping at once on a second signal"),
        }
    }

    /// Serves the file at `path`, and follows its changes.
    pub(crate) async fn serve_file(
        path: &Path,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let mut watcher = Watcher::new(path);
        Self::start(watcher.load()?).await?.run(Some(watcher)).await;
        Ok(())
    }
}

async fn shut_down(balancer: &Balancer, workers: &Workers) {
    let shutdown = balancer.current.load().config.shutdown;
    balancer.is_stopping.store(true, Relaxed);
    balancer.events.record(Event::info("shutting down"));
    let drained = timeout(*shutdown.grace, async {
        sleep(*shutdown.delay).await;
        workers.drain().await;
        // Copies of a fanned-out request can outlast their client's connection.
        let is_idle =
            |pool: &Arc<crate::pool::Pool>| pool.live.snapshot.load().in_flight.load(Relaxed) == 0;
        until(|| {
            balancer.connections.open.load(Relaxed) == 0
                && balancer.current.load().pools.iter().all(is_idle)
        })
        .await;
    });
    match drained.await {
        Ok(()) => tracing::info!("drained"),
        Err(_) => tracing::warn!(
            connections = balancer.connections.open.load(Relaxed),
            "the grace period is over; closing what is left"
        ),
    }
}

async fn until(condition: impl Fn() -> bool) {
    while !condition() {
        sleep(Duration::from_millis(5)).await;
    }
}

async fn any_of([first, second]: &mut [Signal; 2]) {
    tokio::select! {
        _ = first.recv() => {}
        _ = second.recv() => {}
    }
}
