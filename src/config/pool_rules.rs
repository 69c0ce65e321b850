//! Which of a pool's settings go together.

use super::pool::{OnFailure, OnMissingKey, Pool, Protocol};
use super::store::Topology;
use super::{Dns, DnsQuery, Field, Problem, Provider, problem};
use crate::ring::{Layout, Member, Ring};

impl Pool {
    pub(super) fn check(&self) -> Result<(), Problem> {
        self.check_key()?;
        self.check_members()?;
        self.check_balancing()?;
        self.check_replicas()?;
        self.check_backups()?;
        self.check_header_edits()?;
        self.check_connections()?;
        self.check_store()
            .map_err(|problem| problem.under("affinity"))
    }

    pub(super) fn warnings(&self) -> Vec<Problem> {
        let mut warnings = self.weight_warnings();
        warnings.extend(self.key_warnings());
        let listed = self.backends.len();
        if self.discovery.is_none() && self.replicas().is_some_and(|count| count > listed) {
            warnings.push(problem!(
                ["replicas"],
                "exceeds the number of backends, so each key has only {listed}"
            ));
        }
        warnings
    }

    fn check_header_edits(&self) -> Result<(), Problem> {
        let sections = [
            ("request_headers", &self.request_headers),
            ("response_headers", &self.response_headers),
        ];
        sections.into_iter().try_for_each(|(field, edits)| {
            (edits.iter().try_for_each(|edits| edits.check()))
                .map_err(|problem| problem.under(field))
        })
    }

    fn weight_warnings(&self) -> Vec<Problem> {
        let Layout::Vnodes { vnodes, .. } = self.ring.layout else {
            return Vec::new();
        };
        let weights = || {
            self.backends
                .iter()
                .map(|backend| backend.weight.unwrap_or(1.0))
        };
        let points = |weight: f64| (weight * f64::from(vnodes)).round();
        let mut warnings = Vec::new();
        if let Some((index, weight)) = weights()
            .enumerate()
            .find(|&(_, weight)| weight > 1.0 && points(weight) > 65_536.0)
        {
            warnings.push(problem!(
                ["backends", index, "weight"],
                "a weight of {weight} takes {} points, which costs memory and time; weights are multipliers around 1",
                points(weight)
            ));
        }
        if let Some((index, weight)) = weights()
            .enumerate()
            .find(|&(_, weight)| weight < 1.0 && points(weight) < 40.0)
        {
            warnings.push(problem!(
                ["backends", index, "weight"],
                "a weight of {weight} gives so few points that its share will be rough; raise ring.vnodes"
            ));
        }
        warnings
    }

    fn check_members(&self) -> Result<(), Problem> {
        let layout = self.ring.layout;
        match (&self.discovery, self.backends.is_empty()) {
            (None, true) => {
                return Err(problem!(
                    ["backends"],
                    "list at least one backend, or use `discovery`"
                ));
            }
            (Some(_), false) => {
                return Err(problem!(
                    ["discovery"],
                    "cannot be combined with `backends`"
                ));
            }
            (Some(_), true)
                if matches!(
                    layout,
                    Layout::Tokens { .. }
                        | Layout::Haproxy
                        | Layout::NginxModulo
                        | Layout::NginxIpHash
                ) =>
            {
                return Err(problem!(
                    ["discovery"],
                    "cannot supply what the {} layout needs for each backend",
                    layout.name()
                ));
            }
            _ => {}
        }
        let provider = self.discovery.as_ref().map(|discovery| &discovery.provider);
        if let Some(Provider::Dns(Dns { query, .. })) = provider
            && matches!(
                query,
                DnsQuery::Srv {
                    use_weights: true,
                    ..
                }
            )
            && Ring::check(layout, &[Member::new("a").with_weight(0.5)]).is_err()
        {
            return Err(problem!(
                ["discovery", "dns", "srv_weights"],
                "gives fractional weights, which the {} layout does not take",
                layout.name()
            ));
        }
        let members: Vec<_> = self
            .backends
            .iter()
            .map(|backend| backend.member())
            .collect();
        Ring::check(layout, &members).map_err(|error| {
            let parent = match error.member() {
                Some(index) => Field::default().then("backends").then(index),
                None => Field::default().then("ring"),
            };
            Problem::new(error.field().into_iter().fold(parent, Field::then), &error)
        })
    }

    fn check_balancing(&self) -> Result<(), Problem> {
        const TWO_OWNERS: &str = "would give a key two backends, which `wait` and `reject` forbid; remove it or add `affinity`";
        if self
            .bounded_load()
            .is_some_and(|bound| !(1.0..=1000.0).contains(&bound.factor))
        {
            return Err(problem!(
                ["bounded_load", "factor"],
                "must be from 1 to 1000; 1.25 allows 25% over a fair share"
            ));
        }
        if self.is_single_owner() && self.bounded_load().is_some() {
            return Err(problem!(["bounded_load"], "{TWO_OWNERS}"));
        }
        if self.is_single_owner() && !self.slow_start.is_zero() {
            return Err(problem!(["slow_start"], "{TWO_OWNERS}"));
        }
        if self.retry_on.iter().any(|statuses| *statuses.start() < 400) {
            return Err(problem!(["retry_on"], "takes statuses from 400 to 599"));
        }
        if !self.retry_on.is_empty()
            && self.on_missing_key != OnMissingKey::LeastLoaded
            && (self.is_single_owner() || self.pins_every_key())
        {
            return Err(problem!(
                ["retry_on"],
                "could never apply: every request of this pool has a key that must stay with its backend"
            ));
        }
        let layout = self.ring.layout;
        if layout.rebuilds_on_failure() {
            let refused = [
                ("on_failure", self.on_failure != OnFailure::Next),
                ("replicas", self.replicas.is_some()),
            ];
            if let Some(&(field, _)) = refused.iter().find(|(_, is_set)| *is_set) {
                return Err(problem!(
                    [field],
                    "the {} layout is rebuilt when a backend fails, so it cannot honour this",
                    layout.name()
                ));
            }
        }
        Ok(())
    }

    fn check_replicas(&self) -> Result<(), Problem> {
        let Some(replicas) = self.replicas else {
            return match self.fan_out.is_empty() {
                true => Ok(()),
                false => Err(problem!(["fan_out"], "needs `replicas`")),
            };
        };
        if replicas.get() > 64 {
            return Err(problem!(["replicas"], "must be at most 64"));
        }
        if self.affinity().is_some() {
            return Err(problem!(["replicas"], "cannot be combined with `affinity`"));
        }
        if self.max_in_flight.is_some() && !self.fan_out.is_empty() {
            return Err(problem!(
                ["max_in_flight"],
                "cannot be combined with `fan_out`, which must reach every replica"
            ));
        }
        let mut covered = Vec::new();
        for (index, rule) in self.fan_out.iter().enumerate() {
            if rule.quorum > replicas {
                return Err(problem!(
                    ["fan_out", index, "quorum"],
                    "cannot exceed replicas ({replicas})"
                ));
            }
            if self.discovery.is_none() && rule.quorum.get() as usize > self.backends.len() {
                return Err(problem!(
                    ["fan_out", index, "quorum"],
                    "cannot exceed the number of backends"
                ));
            }
            if rule.methods.is_empty() {
                return Err(problem!(
                    ["fan_out", index, "methods"],
                    "at least one method is required"
                ));
            }
            for method in &rule.methods {
                if covered.contains(&method) {
                    return Err(problem!(
                        ["fan_out", index, "methods"],
                        "{} is listed twice",
                        **method
                    ));
                }
                covered.push(method);
            }
        }
        Ok(())
    }

    fn check_connections(&self) -> Result<(), Problem> {
        if let Some(check) = self.health_check() {
            (check.check(self.protocol == Protocol::Http2))
                .map_err(|problem| problem.under("health_check"))?;
            let has_socket = (self.backends.iter()).any(|it| it.address.unix_path().is_some());
            if check.port.is_some() && has_socket {
                return Err(problem!(
                    ["health_check", "port"],
                    "a unix socket has no other port"
                ));
            }
        }
        if self
            .tls()
            .is_some_and(|tls| tls.cert.is_some() != tls.key.is_some())
        {
            return Err(problem!(["tls"], "`cert` and `key` go together"));
        }
        let secure = self.tls().is_some();
        match self
            .backends
            .iter()
            .position(|backend| backend.address.secure == Some(!secure))
        {
            Some(index) if secure => Err(problem!(
                ["backends", index],
                "this address says http://, but the pool has `tls`"
            )),
            Some(index) => Err(problem!(
                ["backends", index],
                "an https:// address needs `tls: true` on the pool"
            )),
            None => Ok(()),
        }
    }

    fn check_store(&self) -> Result<(), Problem> {
        let Some(affinity) = self.affinity() else {
            return Ok(());
        };
        let Some(store) = &affinity.store else {
            return match affinity.on_store_failure {
                Some(_) => Err(problem!(["on_store_failure"], "needs `store`")),
                None => Ok(()),
            };
        };
        if store.password.is_some() && store.password_file.is_some() {
            return Err(problem!(
                ["store"],
                "expected at most one of password and password_file"
            ));
        }
        if store.ca.is_some() && !store.url.tls {
            return Err(problem!(["store", "ca"], "needs a rediss:// URL"));
        }
        if store.sentinel_password.is_some()
            && !matches!(store.url.topology, Topology::Sentinel { .. })
        {
            return Err(problem!(
                ["store", "sentinel_password"],
                "needs a redis+sentinel:// URL"
            ));
        }
        Ok(())
    }
}
