//! A pool's `health_check` section.

use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;

use http::StatusCode;
use http::uri::{Authority, PathAndQuery};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::forms::Switch;
use super::values::{Statuses, Timeout, from_text};
use super::{Problem, problem};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HealthCheck {
    /// The time between probes, give or take a tenth. Default `2s`.
    pub(crate) interval: Timeout,
    /// How long a probe may take. A suspected backend gets `fall` times as long. Default `1s`.
    pub(crate) timeout: Timeout,
    /// Failures in a row that take a backend out. Default `3`.
    pub(crate) fall: NonZeroU32,
    /// Successes in a row that bring it back. Default `2`.
    pub(crate) rise: NonZeroU32,
    /// Probes with a GET of this path.
    path: Option<ProbePath>,
    /// The port to probe, with the pool's `protocol` and `tls`. Default: the backend's own.
    pub(crate) port: Option<NonZeroU16>,
    /// The statuses that pass, such as `204` or `200-299`. Default `["200-399"]`.
    expect: Option<Vec<Statuses>>,
    /// The statuses by which a backend asks to be drained. Default none.
    drain_on: Vec<Statuses>,
    /// The `Host` of that request. Default: `tls.server_name`, or else the backend's address.
    pub(crate) host: Option<String>,
    /// Probes this service through gRPC's health protocol; `""` is the whole server.
    grpc: Option<String>,
}

impl HealthCheck {
    /// For `deserialize_with`: a path may stand for the whole section.
    pub(super) fn or_path<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Switch<Self>, D::Error> {
        const EXPECTED: &str = "true, false, a path such as /healthz, or a map of settings";
        Switch::or_short(deserializer, EXPECTED, |text| {
            Some(Self {
                path: Some(text.parse().ok()?),
                ..Self::default()
            })
        })
    }

    pub(crate) fn probe(&self) -> Probe<'_> {
        match (&self.path, &self.grpc) {
            (Some(ProbePath(path)), _) => Probe::Http(path),
            (None, Some(service)) => Probe::Grpc(service),
            (None, None) => Probe::Tcp,
        }
    }

    pub(crate) fn expects(&self, status: StatusCode) -> bool {
        match &self.expect {
            Some(expected) => Statuses::include(expected, status),
            None => status.is_success() || status.is_redirection(),
        }
    }

    pub(crate) fn drains_on(&self, status: StatusCode) -> bool {
        Statuses::include(&self.drain_on, status)
    }

    pub(super) fn check(&self, speaks_http2: bool) -> Result<(), Problem> {
        if self.path.is_some() && self.grpc.is_some() {
            return Err(problem!([], "expected at most one of path and grpc"));
        }
        if self.grpc.is_some() && !speaks_http2 {
            return Err(problem!(["grpc"], "needs `protocol: http2` on the pool"));
        }
        if self.expect.is_some() && self.path.is_none() {
            return Err(problem!(["expect"], "needs `path`"));
        }
        if !self.drain_on.is_empty() && self.path.is_none() {
            return Err(problem!(["drain_on"], "needs `path`"));
        }
        let mut statuses = (200..600).filter_map(|code| StatusCode::from_u16(code).ok());
        if !statuses.any(|status| self.expects(status) && !self.drains_on(status)) {
            return Err(problem!(
                ["expect"],
                "needs a status that is not in `drain_on`, or no probe could pass"
            ));
        }
        match &self.host {
            Some(_) if matches!(self.probe(), Probe::Tcp) => {
                Err(problem!(["host"], "needs `path` or `grpc`"))
            }
            Some(host) if host.parse::<Authority>().is_err() => {
                Err(problem!(["host"], "`{host}` is not a host"))
            }
            _ => Ok(()),
        }
    }
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            interval: Timeout::seconds(2),
            timeout: Timeout::seconds(1),
            fall: const { NonZeroU32::new(3).unwrap() },
            rise: const { NonZeroU32::new(2).unwrap() },
            path: None,
            port: None,
            expect: None,
            drain_on: Vec::new(),
            host: None,
            grpc: None,
        }
    }
}

pub(crate) enum Probe<'a> {
    Tcp,
    Http(&'a PathAndQuery),
    Grpc(&'a str),
}

#[derive(Clone, Debug, PartialEq)]
struct ProbePath(PathAndQuery);

impl FromStr for ProbePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = text.parse().ok().filter(|_| text.starts_with('/'));
        path.map(Self)
            .ok_or_else(|| format!("expected a path such as /healthz, found `{text}`"))
    }
}

from_text!(ProbePath, "string");
