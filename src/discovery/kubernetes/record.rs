//! Keeps a `wait` or `reject` pool's members in a ConfigMap, so that every balancer has the same ones.
//!
//! Nothing else in a cluster tells a StatefulSet's last pod being replaced, whose keys must wait for
//! it, from one being added, which must take none before it is ready. Any balancer may write the record.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use k8s_openapi::api::apps::v1 as apps;
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{Api, ApiResource, DynamicObject, Patch, PatchParams};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::info;

use super::cluster::{Cluster, End, PATIENCE, with_causes};
use super::seats::{Pods, Seats, StatefulSet, StatefulSets};
use crate::config::{Identity, Kubernetes};
use crate::discovery::backoff::Backoff;
use crate::discovery::membership::Nominations;
use crate::discovery::report::{Reporter, Update};
use crate::discovery::{Found, Holding};

pub(super) struct Record<'a> {
    settings: &'a Kubernetes,
    holding: Holding,
    reporter: &'a Reporter,
    /// The ConfigMap's name, and this pool's key in it.
    name: String,
    key: String,
    pods: watch::Sender<Option<Pods>>,
    /// Owns the ConfigMap, and so takes it along when it is deleted.
    service: Mutex<Option<OwnerReference>>,
    nominations: Nominations,
    known: Mutex<Known>,
}

enum Known {
    Nothing,
    Seats(Seats),
    /// The cluster refuses the record, so the pool goes by what it has seen.
    Refused,
}

enum Fault {
    /// Another balancer wrote first.
    Conflict,
    Refused(String),
    Failed(String),
}

impl<'a> Record<'a> {
    pub(super) fn new(settings: &'a Kubernetes, holding: Holding, reporter: &'a Reporter) -> Self {
        // Installations that name a pool alike share its members, if they list the same pods.
        let mut key = vec![reporter.pool()];
        key.extend(settings.port.as_ref().map(|port| port.as_str()));
        key.extend((holding.identity == Identity::Address).then_some("addresses"));
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let key = format!("pool.{}", key.join(".")).replace(|c| !is_allowed(c), "_");
        Self {
            settings,
            holding,
            reporter,
            name: format!("ringbolt-members-{}", &*settings.service),
            key: key.chars().take(253).collect(),
            pods: watch::Sender::new(None),
            service: Mutex::new(None),
            nominations: Nominations::default(),
            known: Mutex::new(Known::Nothing),
        }
    }

    /// Takes what the watch has found, and reports it at once with the members as last read.
    pub(super) fn relist(&self, found: Vec<Found>, service: Option<OwnerReference>) {
        *self.service.lock() = service;
        let pods = Some(Pods::new(found, self.holding.identity));
        if *self.pods.borrow() != pods {
            self.pods.send_replace(pods);
            self.publish();
        }
    }

    pub(super) async fn keep(&self) {
        let (mut listings, mut nominations) =
            (self.pods.subscribe(), self.nominations.0.subscribe());
        let (mut cluster, mut complaint, mut backoff) = (None, None, Backoff::default());
        let _ = listings.wait_for(Option::is_some).await;
        loop {
            let Some(pods) = listings.borrow_and_update().clone() else {
                return;
            };
            let nominated = nominations.borrow_and_update().clone();
            let round = timeout(PATIENCE, self.reconcile(&mut cluster, &pods, &nominated)).await;
            let silent = || Fault::Failed("the API server does not answer".into());
            let pause = match round.unwrap_or_else(|_| Err(silent())) {
                Ok(seats) => {
                    if complaint.take().is_some() {
                        info!(pool = self.reporter.pool(), "members are shared again");
                    }
                    backoff = Backoff::default();
                    self.adopt(seats, &pods)
                }
                Err(Fault::Conflict) => Duration::from_millis(fastrand::u64(5..50)),
                Err(Fault::Refused(cause)) => {
                    *self.known.lock() = Known::Refused;
                    self.publish();
                    self.complain(self.advice(&cause), &mut complaint);
                    cluster = None;
                    backoff.pause()
                }
                Err(Fault::Failed(cause)) => {
                    let error = format!("cannot keep ConfigMap {}: {cause}", self.name);
                    if matches!(*self.known.lock(), Known::Nothing) {
                        self.reporter.fail(error);
                    } else {
                        self.complain(error, &mut complaint);
                    }
                    cluster = None;
                    backoff.pause()
                }
            };
            tokio::select! {
                _ = listings.changed() => {}
                _ = nominations.changed() => {}
                () = sleep(pause) => {}
            }
        }
    }

    /// Reads the record, and writes it if it is out of date.
    async fn reconcile(
        &self,
        cluster: &mut Option<Cluster>,
        pods: &Pods,
        nominated: &BTreeSet<String>,
    ) -> Result<Seats, Fault> {
        let cluster = match cluster {
            Some(cluster) => cluster,
            None => cluster.insert(Cluster::connect(self.settings).await?),
        };
        let api: Api<ConfigMap> = cluster.api();
        let map = match api.get(&self.name).await {
            Err(kube::Error::Api(status)) if status.code == 404 => None,
            map => Some(map?),
        };
        let stored =
            (map.as_ref()).and_then(|map| Seats::parse(map.data.as_ref()?.get(&self.key)?));
        // A record that was deleted is written back.
        let last = stored.clone().unwrap_or_else(|| match &*self.known.lock() {
            Known::Seats(seats) => seats.clone(),
            _ => Seats::default(),
        });
        let stored = stored.unwrap_or_default();
        if self.next(cluster, &last, pods, nominated).await? == stored {
            return Ok(stored);
        }

        let map = match map {
            Some(map) => map,
            None => self.create(&api).await?,
        };

        // A watch can lag. A list made after the record was read cannot undo what another balancer wrote.
        let (slices, _) = cluster.list().await?;
        let found = slices.found().map_err(Fault::Failed)?;
        let pods = Pods::new(found, self.holding.identity);
        let next = self.next(cluster, &last, &pods, nominated).await?;
        if next != stored {
            let change = Patch::Merge(json!({
                "metadata": {"resourceVersion": map.metadata.resource_version},
                "data": {&self.key: json!(next).to_string()},
            }));
            (api.patch(&self.name, &PatchParams::default(), &change)).await?;
        }
        Ok(next)
    }

    /// Applies an empty ConfigMap: RBAC can limit that to one name, which it cannot for a POST.
    async fn create(&self, api: &Api<ConfigMap>) -> Result<ConfigMap, Fault> {
        let owners = Vec::from_iter(self.service.lock().clone());
        let metadata = json!({"name": self.name, "ownerReferences": owners});
        let empty = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata});
        let params = PatchParams::apply("ringbolt");
        let map = api.patch(&self.name, &params, &Patch::Apply(empty)).await?;
        match map.data {
            Some(_) => Err(Fault::Conflict),
            None => Ok(map),
        }
    }

    async fn next(
        &self,
        cluster: &Cluster,
        last: &Seats,
        pods: &Pods,
        nominated: &BTreeSet<String>,
    ) -> Result<Seats, Fault> {
        let resource = ApiResource::erase::<apps::StatefulSet>(&());
        let api: Api<DynamicObject> =
            Api::namespaced_with(cluster.client.clone(), &cluster.namespace, &resource);
        let mut sets = StatefulSets::new();
        for name in last.sets_in_question(pods) {
            match api.get(name).await {
                Err(kube::Error::Api(status)) if status.code == 404 => {}
                set => drop(sets.insert(name.to_owned(), stateful_set(&set?.data["spec"]))),
            }
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ok(match last.is_empty() {
            true => Seats::first(pods, &sets),
            false => last.next(pods, nominated, &sets, self.holding.forget_after, now),
        })
    }

    /// Returns when to read again.
    fn adopt(&self, seats: Seats, pods: &Pods) -> Duration {
        let pause = match seats.match_up_with(pods) {
            true => AT_REST,
            false => IN_FLUX,
        };
        if let Some(latest) = &*self.pods.borrow() {
            self.nominations.0.send_if_modified(|names| {
                names.retain(|name| seats.is_candidate(name, latest));
                false
            });
        }
        *self.known.lock() = Known::Seats(seats);
        self.publish();
        pause
    }

    fn publish(&self) {
        let found = match (&*self.known.lock(), &*self.pods.borrow()) {
            (Known::Nothing, _) | (_, None) => return,
            (Known::Seats(seats), Some(pods)) => seats.found(pods, &self.nominations),
            (Known::Refused, Some(pods)) => pods.unrecorded(),
        };
        self.reporter.update(Update {
            found: Some(found),
            ..Update::default()
        });
    }

    fn advice(&self, cause: &str) -> String {
        format!(
            "members are not shared, so a balancer that starts while a pod is away gives its keys to others: \
             grant the balancer's service account `get`, `create` and `patch` on the ConfigMap `{}`, and `get` on \
             `statefulsets` in the API group `apps`. The API server said: {cause}",
            self.name
        )
    }

    fn complain(&self, text: String, last: &mut Option<String>) {
        if last.as_ref() != Some(&text) {
            self.reporter.warn(&text);
            *last = Some(text);
        }
    }
}

impl From<kube::Error> for Fault {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => match status.code {
                409 => Self::Conflict,
                401 | 408 | 429 | 500.. => Self::Failed(status.message),
                _ => Self::Refused(status.message),
            },
            error => Self::Failed(with_causes(&error)),
        }
    }
}

impl From<End> for Fault {
    fn from(end: End) -> Self {
        match end {
            End::Expired => Self::Conflict,
            End::Failed(cause) => Self::Failed(cause),
        }
    }
}

fn stateful_set(spec: &Value) -> StatefulSet {
    let start = spec["ordinals"]["start"].as_u64().unwrap_or(0);
    StatefulSet {
        ordinals: start..start.saturating_add(spec["replicas"].as_u64().unwrap_or(1)),
        is_ordered: spec["podManagementPolicy"] != "Parallel",
    }
}

/// The record changes only while pods and members differ, so it needs no watch.
const IN_FLUX: Duration = Duration::from_millis(500);
const AT_REST: Duration = Duration::from_secs(10);
