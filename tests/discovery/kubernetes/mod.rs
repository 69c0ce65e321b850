//! `discovery.kubernetes`, for the Service `shop/app`, under faults that a real API server cannot be
//! made to show on cue. `tests/deploy/cluster` has the rest.

mod api_faults;
mod api_server;

use serde_json::{Value, json};
use tempfile::TempDir;

use self::api_server::ApiServer;
use crate::pools::*;
use crate::support::*;

const APP: &str = "kubernetes: {service: app}";

impl ApiServer {
    /// A server with one slice, `main`, in which the pods are ready.
    async fn with(pods: &[Backend]) -> Self {
        let api = Self::start().await;
        api.put(slice("main", pods.iter().map(ready)));
        api
    }

    /// Starts a balancer that can find no other cluster. The arguments are those of [`discovering`].
    async fn balancer(&self, discovery: &str, settings: &str) -> Ringbolt {
        let mut command = command();
        command.env_clear().env("KUBECONFIG", self.kubeconfig());
        let config = discovering(discovery, settings);
        Ringbolt::start_with(command, TempDir::new().unwrap(), &config).await
    }
}

/// A slice as the EndpointSlice controller writes it, with the port `http` at [`PORT`].
fn slice(name: &str, endpoints: impl IntoIterator<Item = Value>) -> Value {
    let endpoints = Vec::from_iter(endpoints);
    json!({
        "metadata": {
            "name": name,
            "namespace": "shop",
            "labels": {"kubernetes.io/service-name": "app"},
        },
        "addressType": "IPv4",
        "ports": [{"name": "http", "port": *PORT, "protocol": "TCP"}],
        // Go writes an empty list as null.
        "endpoints": (!endpoints.is_empty()).then_some(endpoints),
    })
}

fn ready(pod: &Backend) -> Value {
    json!({
        "addresses": [pod.address.ip()],
        "targetRef": {"kind": "Pod", "namespace": "shop", "name": pod.name},
    })
}
