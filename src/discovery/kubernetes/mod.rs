//! Backends from a Service's EndpointSlices: list, then watch.
//!
//! kube's `watcher` hides reconnections and bookmarks, which are the only signs that a quiet
//! Service is still being followed. So the loop is here, on kube's `Api`.

mod cluster;
mod record;
mod seats;
mod slices;

use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{WatchEvent, WatchParams};
use tokio::time::{sleep, timeout, timeout_at};

use self::cluster::{Cluster, End, PATIENCE, silent};
use self::record::Record;
use self::slices::Slices;
use super::Holding;
use super::backoff::Backoff;
use super::report::{Health, Reporter, Update};
use crate::config::Kubernetes;

pub(super) async fn follow(settings: &Kubernetes, holding: Option<Holding>, reporter: &Reporter) {
    let record = holding.map(|holding| Record::new(settings, holding, reporter));
    let sessions = async {
        let mut backoff = Backoff::default();
        loop {
            let Err(end) = Session::run(settings, record.as_ref(), reporter, &mut backoff).await;
            if let End::Failed(error) = end {
                reporter.fail(error);
            }
            sleep(backoff.pause()).await;
        }
    };
    match &record {
        Some(record) => tokio::join!(record.keep(), sessions).0,
        None => sessions.await,
    }
}

/// One list, and the watches that continue it.
struct Session<'a> {
    cluster: Cluster,
    settings: &'a Kubernetes,
    record: Option<&'a Record<'a>>,
    reporter: &'a Reporter,
    slices: Slices,
    /// The resource version from which the next watch starts.
    version: String,
}

impl<'a> Session<'a> {
    async fn run(
        settings: &'a Kubernetes,
        record: Option<&'a Record<'a>>,
        reporter: &'a Reporter,
        backoff: &mut Backoff,
    ) -> Result<std::convert::Infallible, End> {
        let cluster = Cluster::connect(settings).await?;
        let listed = timeout(PATIENCE, cluster.list()).await;
        let (slices, version) = listed.map_err(|_| silent("list"))??;
        let mut session = Self {
            cluster,
            settings,
            record,
            reporter,
            slices,
            version,
        };
        // An earlier error stands until a watch works too, or the log would flap when only
        // watching fails.
        session.publish(Health::Unchanged);
        loop {
            if !session.watch(backoff).await? {
                sleep(backoff.pause()).await;
            }
        }
    }

    /// Follows one watch to its end, and says whether it lasted.
    async fn watch(&mut self, backoff: &mut Backoff) -> Result<bool, End> {
        let params = WatchParams::default()
            .labels(&self.cluster.selector())
            .timeout(WATCH_SECONDS);
        let version = self.version.clone();
        let api = self.cluster.api::<EndpointSlice>();
        let events = timeout(PATIENCE, api.watch(&params, &version)).await;
        let events = events.map_err(|_| silent("watch"))?;
        let mut events = pin!(events.map_err(|error| self.cluster.explain("watch", error))?);

        // A server refuses a watch with an error event after its 200, so wait before trusting it.
        let start = tokio::time::Instant::now();
        let mut trusted = false;
        loop {
            let deadline = match trusted {
                true => start + Duration::from_secs(WATCH_SECONDS.into()) + PATIENCE,
                false => start + Duration::from_secs(1),
            };
            match timeout_at(deadline, events.next()).await {
                Ok(Some(event)) => {
                    self.apply(event.map_err(|error| self.cluster.explain("watch", error))?)?;
                }
                Ok(None) => return Ok(trusted),
                Err(_) if trusted => return Err(silent("watch")),
                Err(_) => {
                    trusted = true;
                    *backoff = Backoff::default();
                }
            }
            self.publish(Health::Good);
        }
    }

    fn apply(&mut self, event: WatchEvent<EndpointSlice>) -> Result<(), End> {
        let version = match event {
            WatchEvent::Added(mut slice) | WatchEvent::Modified(mut slice) => {
                let version = slice.metadata.resource_version.take();
                self.slices.insert(slice).map_err(End::Failed)?;
                version
            }
            WatchEvent::Deleted(slice) => {
                self.slices.remove(&slice);
                slice.metadata.resource_version
            }
            WatchEvent::Bookmark(bookmark) => Some(bookmark.metadata.resource_version),
            WatchEvent::Error(status) => {
                return Err(self.cluster.explain("watch", kube::Error::Api(status)));
            }
        };
        if let Some(version) = version {
            self.version = version;
        }
        Ok(())
    }

    fn publish(&self, mut health: Health) {
        let service = format!(
            "Service {}/{}",
            self.cluster.namespace, &*self.settings.service
        );
        if self.slices.is_empty() {
            health = Health::Bad(format!("{service} has no EndpointSlices; does it exist?"));
        }
        let mut found = match self.slices.found() {
            Ok(found) => Some(found),
            Err(problem) => return self.reporter.fail(format!("{service} {problem}")),
        };
        if let Some(record) = self.record {
            record.relist(found.take().unwrap_or_default(), self.slices.service());
        }
        self.reporter.update(Update {
            partial: found.is_none(),
            found,
            current_at: Some(Instant::now()),
            health,
        });
    }
}

/// The server ends each watch after this long, so that a dead connection shows.
const WATCH_SECONDS: u32 = 30;
