//! A pool's settings, with the defaults that depend on one another.

use std::num::NonZeroU32;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::affinity::{Affinity, OnStoreFailure};
use super::backend::Backend;
use super::cookie::{SetCookie, StickyCookie};
use super::discovery::Discovery;
use super::forms::{OneOrList, Short, Switch, SwitchOrShort, one_or_list};
use super::header_edits::HeaderEdits;
use super::health::HealthCheck;
use super::key::KeySource;
use super::presets::Preset;
use super::ring::Placement;
use super::values::{FilePath, Header, Method, Name, Span, Statuses, Timeout};
use crate::key::learn::Learn;
use crate::key::{Place, Source};
use crate::ring::{Layout, Member, Ring, RingError};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pool {
    /// Fills in the settings that an application needs. The pool's own fields win.
    pub(super) preset: Option<Preset>,
    /// Where to find the routing key: one source, or a list whose first non-empty value wins. Default none: requests go by load.
    #[serde(default, deserialize_with = "one_or_list")]
    #[schemars(with = "OneOrList<Short<KeySource>>")]
    pub(crate) key: Vec<Source>,
    /// What a request without a key gets: a lightly loaded backend, 400, or a new cookie for the first cookie source. Default `least_loaded`.
    #[serde(default)]
    pub(crate) on_missing_key: OnMissingKey,
    /// Keeps a client on its backend with a cookie that names it. `sticky_cookie: true` takes every default. Default off.
    #[serde(default)]
    sticky_cookie: Switch<StickyCookie>,
    /// The attributes of the cookie that `sticky_cookie` or `issue_cookie` sets.
    pub(crate) set_cookie: Option<SetCookie>,
    /// The backends, each an address or a map with `address`.
    #[serde(default)]
    pub(crate) backends: Vec<Short<Backend>>,
    /// Finds the backends, in place of `backends`.
    pub(crate) discovery: Option<Discovery>,
    /// How keys are placed.
    #[serde(default)]
    pub(crate) ring: Placement,
    /// Spills requests from an overloaded backend to the key's next one. `bounded_load: false` turns it off. On by default, except in the layouts of other proxies and in `wait` and `reject` pools without `affinity`.
    #[serde(default)]
    pub(super) bounded_load: Switch<BoundedLoad>,
    /// When a key's backend is down: use its next one, wait for it, or answer 503. Default `next`.
    #[serde(default)]
    pub(crate) on_failure: OnFailure,
    /// Statuses, such as `503`, on which an idempotent request tries the next backend once. Never for a pinned key. Default none.
    #[serde(default)]
    pub(crate) retry_on: Vec<Statuses>,
    /// When every backend is down: answer 503, or ignore health. Default `reject`.
    #[serde(default)]
    pub(crate) when_all_down: WhenAllDown,
    /// Another pool, which serves while this one has no usable backend. Default none.
    pub(crate) fallback: Option<Name>,
    /// The most requests that one balancer has open on each backend. More spill where they may, or queue. Default: no limit.
    pub(crate) max_in_flight: Option<NonZeroU32>,
    /// How long a joining or recovered backend takes to receive all its keys. Default `0s`.
    #[serde(default)]
    pub(crate) slow_start: Span,
    /// How long after a key has moved its requests carry `Ringbolt-Previous-Backend`. Default `0s`.
    #[serde(default)]
    pub(crate) handoff: Span,
    /// Confines a key to the first so many backends of its preference list. Default: any backend.
    pub(super) replicas: Option<NonZeroU32>,
    /// Sends requests to all of a key's `replicas`.
    #[serde(default)]
    pub(crate) fan_out: Vec<FanOut>,
    /// Pins live keys to their backends. `affinity: true` takes every default. Default off.
    #[serde(default)]
    affinity: Switch<Affinity>,
    /// Probes the backends: `false`, a path such as `/healthz`, or a map. Default on, with a TCP connect.
    #[serde(default, deserialize_with = "HealthCheck::or_path")]
    #[schemars(with = "SwitchOrShort<HealthCheck>")]
    health_check: Switch<HealthCheck>,
    /// What is spoken to backends. Default `http1`.
    #[serde(default)]
    pub(crate) protocol: Protocol,
    /// Connects to backends over TLS, and verifies them. `tls: true` takes every default. Default off.
    #[serde(default)]
    tls: Switch<BackendTls>,
    /// Limits on a backend's silence.
    #[serde(default)]
    pub(crate) timeouts: PoolTimeouts,
    /// Changes to the headers that backends get.
    pub(crate) request_headers: Option<HeaderEdits>,
    /// Changes to the headers of their responses.
    pub(crate) response_headers: Option<HeaderEdits>,
    /// Names the backend in a `Ringbolt-Backend` response header. Default `false`.
    #[serde(default)]
    pub(crate) expose_backend: bool,
}

impl Pool {
    /// The ring that this pool's settings make of `members`.
    pub(crate) fn build_ring(&self, members: Vec<Member>) -> Result<Ring, RingError> {
        let ring = Ring::new(self.ring.layout, members)?;
        Ok(self.without_backups(ring.with_hash_tags(self.ring.hash_tags)))
    }

    /// As [`Pool::build_ring`], starting from an earlier ring if that has the same layout.
    pub(crate) fn rebuild_ring(
        &self,
        last: &Ring,
        members: Vec<Member>,
    ) -> Result<Ring, RingError> {
        if last.layout() != self.ring.layout {
            return self.build_ring(members);
        }
        let ring = last.with_members(members)?;
        Ok(self.without_backups(ring.with_hash_tags(self.ring.hash_tags)))
    }

    pub(crate) fn bounded_load(&self) -> Option<BoundedLoad> {
        let of_other_proxy = matches!(
            self.ring.layout,
            Layout::Nginx
                | Layout::NginxModulo
                | Layout::NginxIpHash
                | Layout::Haproxy
                | Layout::EnvoyRing
                | Layout::EnvoyMaglev
        );
        match self.bounded_load {
            Switch::On(bound) => Some(bound),
            Switch::Unset if !of_other_proxy && !self.is_single_owner() => {
                Some(BoundedLoad::default())
            }
            Switch::Unset | Switch::Off => None,
        }
    }

    pub(crate) fn has_hot_headroom(&self) -> bool {
        (self.bounded_load.on()).is_some_and(|bound| bound.hot_headroom.is_some())
    }

    /// Whether the ring alone must keep each key on one backend, with no pins to help.
    pub(crate) fn is_single_owner(&self) -> bool {
        self.on_failure != OnFailure::Next && self.affinity().is_none()
    }

    pub(crate) fn replicas(&self) -> Option<usize> {
        self.replicas.map(|count| count.get() as usize)
    }

    pub(crate) fn affinity(&self) -> Option<&Affinity> {
        self.affinity.on()
    }

    pub(crate) fn on_store_failure(&self) -> OnStoreFailure {
        let chosen = self
            .affinity()
            .and_then(|affinity| affinity.on_store_failure);
        chosen.unwrap_or(match self.on_failure {
            OnFailure::Next if !self.affinity().is_some_and(|it| it.fencing) => {
                OnStoreFailure::Home
            }
            _ => OnStoreFailure::Reject,
        })
    }

    pub(crate) fn forget_after(&self) -> Duration {
        match self
            .discovery
            .as_ref()
            .map(|discovery| discovery.forget_after)
        {
            Some(Some(chosen)) => *chosen,
            Some(None) if self.on_failure != OnFailure::Next => Duration::from_secs(300),
            _ => Duration::ZERO,
        }
    }

    pub(crate) fn health_check(&self) -> Option<HealthCheck> {
        match &self.health_check {
            Switch::On(check) => Some(check.clone()),
            Switch::Unset => Some(HealthCheck::default()),
            Switch::Off => None,
        }
    }

    pub(crate) fn tls(&self) -> Option<&BackendTls> {
        self.tls.on()
    }

    pub(crate) fn preset(&self) -> Option<&'static str> {
        self.preset.map(Preset::name)
    }

    pub(crate) fn learn(&self) -> &[Learn] {
        self.affinity().map_or(&[], |affinity| &affinity.learn)
    }

    pub(crate) fn sticky_cookie(&self) -> Option<&StickyCookie> {
        self.sticky_cookie.on()
    }

    /// The name of the cookie that the pool sets, if it sets one.
    pub(crate) fn own_cookie(&self) -> Option<&str> {
        match self.on_missing_key {
            OnMissingKey::IssueCookie => self.cookie_source().map(|(_, name)| name),
            _ => self.sticky_cookie().map(StickyCookie::name),
        }
    }

    /// The first cookie source and its name, which `issue_cookie` sets.
    pub(crate) fn cookie_source(&self) -> Option<(&Source, &str)> {
        self.key.iter().find_map(|source| match &source.place {
            Place::Cookie(name) => Some((source, name.as_str())),
            _ => None,
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OnMissingKey {
    #[default]
    LeastLoaded,
    Reject,
    IssueCookie,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OnFailure {
    #[default]
    Next,
    Wait,
    Reject,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WhenAllDown {
    #[default]
    Reject,
    TryAnyway,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Protocol {
    #[default]
    Http1,
    Http2,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct BoundedLoad {
    /// How many times its fair share of the requests in flight a backend may hold. At least 1. Default `1.25`.
    pub(crate) factor: f64,
    /// Requests allowed on top of that, so that chance alone spills nothing. Default `8`.
    pub(crate) headroom: u32,
    /// The headroom for a key that has a request open and over a backend's share of recent requests. `0` keeps the bound from fading with more balancers. Default: `headroom`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hot_headroom: Option<u32>,
}

impl Default for BoundedLoad {
    fn default() -> Self {
        Self {
            factor: 1.25,
            headroom: 8,
            hot_headroom: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct FanOut {
    /// The methods that this rule covers.
    pub(crate) methods: Vec<Method>,
    /// How many replicas must answer with a status under 500.
    pub(crate) quorum: NonZeroU32,
    /// A response header with an integer version. The quorum's highest one is the answer.
    pub(crate) newest_by: Option<Header>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct BackendTls {
    /// A PEM file of authorities that sign the backends' certificates. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// The name to send in SNI and to verify. Default: the host of each backend's address.
    pub(crate) server_name: Option<String>,
    /// A PEM file with a client certificate to show.
    pub(crate) cert: Option<FilePath>,
    /// A PEM file with its private key.
    pub(crate) key: Option<FilePath>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PoolTimeouts {
    /// How long a connection may take to open, TLS included. Default `2s`.
    pub(crate) connect: Timeout,
    /// How long a backend has to begin its response once it has the whole request. Default `5m`.
    pub(crate) response: Timeout,
    /// How long a body or a tunnel may go without a byte in either direction. Default `1h`.
    pub(crate) stream_idle: Timeout,
    /// How long an idle backend connection is kept. Keep it under the backend's own limit; `0s` reuses none. Default `4s`.
    pub(crate) keep_alive: Span,
    /// How long `on_failure: wait` or `max_in_flight` holds a request. Default `10s`.
    pub(crate) wait: Timeout,
}

impl Default for PoolTimeouts {
    fn default() -> Self {
        Self {
            connect: Timeout::seconds(2),
            response: Timeout::seconds(300),
            stream_idle: Timeout::seconds(3600),
            keep_alive: Span::seconds(4),
            wait: Timeout::seconds(10),
        }
    }
}
