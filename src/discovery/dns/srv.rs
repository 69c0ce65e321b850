//! An SRV name and the addresses of its targets, over time.

use std::collections::BTreeMap;
use std::iter;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::host::Host;
use super::records::{Records, Standing};
use super::resolver::{Resolver, Target};
use crate::discovery::{Found, is_name};

pub(super) struct Service {
    name: String,
    use_weights: bool,
    empty_grace: Duration,
    targets: Records<Target>,
    /// By the target's absolute name. A DNS message's 64 KiB bound their number.
    hosts: BTreeMap<String, Host>,
}

impl Service {
    pub(super) fn new(name: &str, use_weights: bool, empty_grace: Duration) -> Self {
        Self {
            name: name.to_owned(),
            use_weights,
            empty_grace,
            targets: Records::new(empty_grace),
            hosts: BTreeMap::new(),
        }
    }

    pub(super) async fn refresh(&mut self, resolver: &Resolver) {
        let outcome = resolver.targets(&self.name).await;
        let answered = outcome.is_ok();
        self.targets.record(&self.name, outcome, Instant::now());
        if !answered {
            return;
        }
        let mut before = std::mem::take(&mut self.hosts);
        for Target { host, .. } in self.targets.accepted().unwrap_or_default() {
            self.hosts.entry(host.clone()).or_insert_with(|| {
                (before.remove(host)).unwrap_or_else(|| Host::new(host, self.empty_grace))
            });
        }
        // The additional section is no substitute: servers cut it short without saying so.
        join_all(self.hosts.values_mut().map(|host| host.refresh(resolver))).await;
    }

    pub(super) fn found(&self) -> Option<Vec<Found>> {
        let targets = self.targets.accepted()?;
        // Targets of which none can be looked up are an outage, not an empty set.
        if !targets.is_empty() && self.hosts.values().all(|host| host.ips().is_none()) {
            return None;
        }
        let heaviest = targets.iter().map(|target| target.weight).max();
        let mut found = Vec::new();
        for of_host in targets.chunk_by(|a, b| a.host == b.host) {
            let has_one_port = of_host.iter().all(|target| target.port == of_host[0].port);
            for Target { host, port, weight } in of_host {
                let backend = self.hosts.get(host).and_then(|host| host.found(*port));
                let mut backend = backend.unwrap_or_else(|| Found::host(host, *port, Vec::new()));
                backend.host = host.trim_end_matches('.').to_owned();
                backend.name = match has_one_port {
                    true => backend.host.clone(),
                    false => format!("{}:{port}", backend.host),
                };
                if !is_name(&backend.name) {
                    let Some(socket) = backend.socket() else {
                        continue;
                    };
                    backend.name = socket.to_string();
                }
                if let Some(heaviest @ 1..) = heaviest.filter(|_| self.use_weights) {
                    backend.weight = (f64::from(*weight) / f64::from(heaviest)).max(LIGHTEST);
                }
                found.push(backend);
            }
        }
        Some(found)
    }

    pub(super) fn standing(&self) -> Standing {
        let hosts = self.hosts.values().map(Host::standing);
        Standing::of_all(iter::once(self.targets.standing()).chain(hosts))
    }
}

/// RFC 2782 gives a record of weight 0 a very small share, rather than none.
const LIGHTEST: f64 = 0.01;
