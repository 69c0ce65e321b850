//! Following changes to the configuration and to the files that it names.
//!
//! Contents are polled, since that also sees a mounted folder swapped by symlink, an editor's
//! rename and a network file system.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::task::block_in_place;
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_128;

use crate::config::{self, Config, ConfigError};
use crate::events::Event;
use crate::net;
use crate::running::{Balancer, Generation, Prepared};

pub(crate) struct Watcher {
    path: PathBuf,
    /// The files that were last loaded, each with a digest of what it held, if it could be read.
    seen: Vec<(PathBuf, Option<u128>)>,
}

impl Watcher {
    pub(super) fn new(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            seen: Vec::new(),
        }
    }

    /// Each digest is taken before its file is used, so a change in between causes another reload.
    pub(super) fn load(&mut self) -> Result<Prepared, ConfigError> {
        self.seen = vec![(self.path.clone(), digest(&self.path))];
        let config = Config::load(&self.path)?;
        self.seen.extend(
            config
                .files()
                .iter()
                .map(|file| (file.clone(), digest(file))),
        );
        Prepared::new(config)
    }

    pub(super) async fn run(mut self, balancer: &Balancer, hang_up: &mut Signal) {
        let fixed = Fixed::of(&balancer.current.load().config);
        loop {
            tokio::select! {
                _ = hang_up.recv() => {}
                () = self.changed() => {}
            }
            match block_in_place(|| self.load()) {
                Ok(prepared) => reload(balancer, prepared, &fixed).await,
                Err(error) => {
                    *balancer.reload_error.lock() = Some(error.to_string());
                    balancer.events.record(
                        Event::warning("reload failed, so the old configuration stays")
                            .cause(error),
                    );
                }
            }
        }
    }

    /// Waits for a change that two looks agree on, so that a file is not read half written.
    async fn changed(&self) {
        let loaded: Vec<_> = self.seen.iter().map(|(_, digest)| *digest).collect();
        let mut last = loaded.clone();
        loop {
            sleep(Duration::from_millis(if last == loaded {
                500
            } else {
                200
            }))
            .await;
            let Some(now) = block_in_place(|| self.look()) else {
                continue;
            };
            if now != loaded && now == last {
                return;
            }
            last = now;
        }
    }

    /// Each file's digest. A process that is out of descriptors can tell nothing about them.
    fn look(&self) -> Option<Vec<Option<u128>>> {
        let is_exhausted = || File::open("/").is_err_and(|error| net::is_exhaustion(&error));
        let digests: Vec<_> = self.seen.iter().map(|(file, _)| digest(file)).collect();
        (!digests.contains(&None) || !is_exhausted()).then_some(digests)
    }
}

async fn reload(balancer: &Balancer, mut prepared: Prepared, fixed: &Fixed) {
    let wanted = Fixed::of(&prepared.config);
    let changed: Vec<_> = fixed
        .0
        .iter()
        .zip(&wanted.0)
        .filter(|(was, is)| was != is)
        .map(|((field, _), _)| *field)
        .collect();
    keep_bound_listeners(&mut prepared, &balancer.current.load());
    prepared
        .config
        .warnings()
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    balancer.apply(prepared).await;
    *balancer.reload_error.lock() = None;
    balancer.needs_restart.store(!changed.is_empty(), Relaxed);
    if !changed.is_empty() {
        balancer
            .events
            .record(Event::warning("some changes need a restart").cause(changed.join(", ")));
    }
    balancer
        .events
        .record(Event::info("configuration reloaded"));
}

/// Gives each bound socket the settings for its address, or its old ones if the file has none.
fn keep_bound_listeners(prepared: &mut Prepared, current: &Generation) {
    let mut wanted = std::mem::take(&mut prepared.listeners);
    for bound in &current.listeners {
        let same = wanted
            .iter()
            .position(|listener| listener.config.address.socket == bound.config.address.socket);
        prepared
            .listeners
            .push(same.map_or_else(|| bound.clone(), |index| wanted.remove(index)));
    }
}

/// The settings that cannot change while the process runs, each as text.
struct Fixed([(&'static str, String); 5]);

impl Fixed {
    fn of(config: &Config) -> Self {
        let mut addresses: Vec<_> = config
            .listeners
            .iter()
            .map(|listener| listener.address.socket)
            .collect();
        addresses.sort_unstable();
        Self([
            ("workers", format!("{:?}", config.workers)),
            ("reuse_port", config.reuse_port.to_string()),
            ("the listeners' addresses", format!("{addresses:?}")),
            ("admin.address", config.admin.address.socket.to_string()),
            ("log.format", format!("{:?}", config.log.format)),
        ])
    }
}

/// A pipe has no digest, since reading it would empty it.
fn digest(file: &Path) -> Option<u128> {
    file.is_file()
        .then(|| config::read_file(file).ok())
        .flatten()
        .map(|bytes| xxh3_128(&bytes))
}
