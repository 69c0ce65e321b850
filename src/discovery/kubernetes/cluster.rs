//! A connection to the API server, for one Service.

use std::error::Error;
use std::time::Duration;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{Api, ListParams};
use kube::{Client, Config, Resource};
use tokio::runtime::Handle;

use super::slices::Slices;
use crate::config::Kubernetes;

pub(super) struct Cluster {
    pub(super) client: Client,
    pub(super) namespace: String,
    settings: Kubernetes,
}

pub(super) enum End {
    /// The server no longer has the history since our version. That is routine.
    Expired,
    Failed(String),
}

impl Cluster {
    pub(super) async fn connect(settings: &Kubernetes) -> Result<Self, End> {
        let client = client().await.map_err(End::Failed)?;
        let namespace = match &settings.namespace {
            Some(namespace) => &**namespace,
            None => client.default_namespace(),
        };
        Ok(Self {
            namespace: namespace.to_owned(),
            client,
            settings: settings.clone(),
        })
    }

    pub(super) fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(
        &self,
    ) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// The Service's slices as they are now, and their resource version.
    pub(super) async fn list(&self) -> Result<(Slices, String), End> {
        let mut slices = Slices::new(self.settings.port.as_ref().map(|port| port.as_str()));
        let mut params = ListParams::default().labels(&self.selector()).limit(100);
        loop {
            let page = self.api::<EndpointSlice>().list(&params).await;
            let page = page.map_err(|error| self.explain("list", error))?;
            for slice in page.items {
                slices.insert(slice).map_err(End::Failed)?;
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok((slices, page.metadata.resource_version.unwrap_or_default()));
            }
        }
    }

    pub(super) fn selector(&self) -> String {
        format!("kubernetes.io/service-name={}", &*self.settings.service)
    }

    pub(super) fn explain(&self, verb: &str, error: kube::Error) -> End {
        let cause = match error {
            kube::Error::Api(status) => match status.code {
                410 => return End::Expired,
                403 => format!(
                    "grant the balancer's service account the verbs `list` and `watch` on \
                     `endpointslices` in the API group `discovery.k8s.io`. The API server said: {}",
                    status.message
                ),
                code => format!("the API server answered {code}: {}", status.message),
            },
            error => with_causes(&error),
        };
        let namespace = &self.namespace;
        End::Failed(format!(
            "cannot {verb} EndpointSlices in namespace {namespace}: {cause}"
        ))
    }
}

/// Reads the credentials afresh, which touches files and may run a plugin.
async fn client() -> Result<Client, String> {
    let client = tokio::task::spawn_blocking(|| {
        let config = Handle::current().block_on(Config::infer());
        let mut config = config.map_err(|error| with_causes(&error))?;
        config.default_retry = false;
        Client::try_from(config).map_err(|error| with_causes(&error))
    });
    (client.await.unwrap_or_else(|error| Err(error.to_string())))
        .map_err(|cause| format!("cannot find the Kubernetes cluster: {cause}"))
}

pub(super) fn silent(verb: &str) -> End {
    End::Failed(format!(
        "cannot {verb} EndpointSlices: the API server does not answer"
    ))
}

pub(super) fn with_causes(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

pub(super) const PATIENCE: Duration = Duration::from_secs(15);
