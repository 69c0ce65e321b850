//! Settings of the process as a whole.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::address::BindAddress;
use super::forms::{Short, Shorthand, Switch};
use super::values::{FilePath, Size, Span, Timeout};
use super::{Pool, Problem, Settings, problem};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listener {
    /// The IP address and port to bind. It serves HTTP/1.1 and HTTP/2.
    pub(crate) address: BindAddress,
    /// Requires a PROXY protocol header, v1 or v2, from a peer in `trusted_proxies`. Default `false`.
    #[serde(default)]
    pub(crate) proxy_protocol: bool,
    /// Serves HTTPS.
    #[serde(default)]
    tls: Switch<ListenerTls>,
}

impl Listener {
    pub(crate) fn tls(&self) -> Option<&ListenerTls> {
        self.tls.on()
    }
}

impl Shorthand for Listener {
    const EXPECTED: &str = "an address, or a map with `address`";

    fn from_text(text: &str) -> Result<Self, String> {
        Ok(Self {
            address: text.parse()?,
            proxy_protocol: false,
            tls: Switch::Unset,
        })
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ListenerTls {
    /// Chosen by SNI. The first serves clients that name no host, or an unknown one.
    pub(crate) certificates: Vec<Certificate>,
    /// A PEM file of authorities. Clients must show a certificate that one of them signed.
    pub(crate) client_ca: Option<FilePath>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Certificate {
    /// A PEM file with the certificate, then its chain.
    pub(crate) cert: FilePath,
    /// A PEM file with the private key.
    pub(crate) key: FilePath,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Admin {
    /// The IP address and port to bind. Default `127.0.0.1:9180`.
    pub(crate) address: BindAddress,
    /// A file with the bearer token. Without one, writes are refused and only loopback clients can read the API.
    pub(crate) token_file: Option<FilePath>,
}

impl Default for Admin {
    fn default() -> Self {
        let socket = SocketAddr::from((Ipv4Addr::LOCALHOST, 9180));
        Self {
            address: BindAddress {
                socket,
                secure: None,
            },
            token_file: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Timeouts {
    /// How long a client has for its handshake and first request head, and for each later head. Default `10s`.
    pub(crate) request_head: Timeout,
    /// How long a connection may sit between requests. Default `90s`.
    pub(crate) idle: Timeout,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            request_head: Timeout::seconds(10),
            idle: Timeout::seconds(90),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    /// The largest request head, from 1KiB to 256KiB; 431 above it. Default `64KiB`.
    pub(crate) request_head: Size,
    /// The largest request body; 413 above it. Default none.
    pub(crate) request_body: Option<Size>,
    /// Open client connections, over all listeners; 503 above it. Default `100000`.
    pub(crate) connections: NonZeroU32,
    /// Requests that one pool may hold while a backend is away or full; 503 above it. Default `1024`.
    pub(crate) waiting_requests: u32,
    /// The largest request body that `fan_out` buffers; 413 above it. Default `1MiB`.
    pub(crate) fan_out_body: Size,
    /// How much of a request's body is searched for its key; past it the key is missing. Default `4MiB`.
    pub(crate) key_body: Size,
    /// The memory for all bodies that are held to find a key; past it their keys are missing. Default `128MiB`.
    pub(crate) held_bodies: Size,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_head: Size(64 << 10),
            request_body: None,
            connections: const { NonZeroU32::new(100_000).unwrap() },
            waiting_requests: 1024,
            fan_out_body: Size(1 << 20),
            key_body: Size(4 << 20),
            held_bodies: Size(128 << 20),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Shutdown {
    /// How long listeners stay open after readiness has begun to fail. Default `0s`.
    pub(crate) delay: Span,
    /// The process exits this long after the signal at the latest. It includes `delay`. Default `30s`.
    pub(crate) grace: Span,
}

impl Default for Shutdown {
    fn default() -> Self {
        Self {
            delay: Span::default(),
            grace: Span::seconds(30),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Log {
    /// The least severe level written to standard error. Default `info`.
    pub(crate) level: LogLevel,
    /// The format of both logs. Default `text`.
    pub(crate) format: LogFormat,
    /// Writes a line for each request to standard output. Default `false`.
    pub(crate) access: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

pub(super) fn check(settings: &Settings) -> Result<(), Problem> {
    if settings.listeners.is_empty() {
        return Err(problem!(["listeners"], "at least one listener is required"));
    }
    for index in 0..settings.listeners.len() {
        check_listener(settings, index)
            .map_err(|problem| problem.under(index).under("listeners"))?;
    }
    if settings.admin.address.secure == Some(true) {
        return Err(problem!(
            ["admin", "address"],
            "the admin port serves plain HTTP only"
        ));
    }
    if !(1 << 10..=256 << 10).contains(&*settings.limits.request_head) {
        return Err(problem!(
            ["limits", "request_head"],
            "must be from 1KiB to 256KiB"
        ));
    }
    let Shutdown { delay, grace } = settings.shutdown;
    if !delay.is_zero() && *delay >= *grace {
        return Err(problem!(
            ["shutdown", "delay"],
            "must be shorter than shutdown.grace ({:?}), which includes it",
            *grace
        ));
    }
    Ok(())
}

fn check_listener(settings: &Settings, index: usize) -> Result<(), Problem> {
    let listener = &settings.listeners[index];
    let socket = listener.address.socket;
    let collides = |other: SocketAddr| covers(socket, other) || covers(other, socket);
    if let Some(earlier) = settings.listeners[..index]
        .iter()
        .position(|other| collides(other.address.socket))
    {
        return Err(problem!(
            ["address"],
            "{socket} is already taken by listeners[{earlier}]"
        ));
    }
    if collides(settings.admin.address.socket) {
        return Err(problem!(
            ["address"],
            "{socket} is already taken by admin.address"
        ));
    }
    if listener
        .address
        .secure
        .is_some_and(|secure| secure != listener.tls().is_some())
    {
        return Err(problem!(
            ["address"],
            "the scheme must be https with `tls`, and http without it"
        ));
    }
    if listener.proxy_protocol && settings.trusted_proxies.is_empty() {
        return Err(problem!(
            ["proxy_protocol"],
            "needs trusted_proxies, which names the peers that may send it"
        ));
    }
    if listener
        .tls()
        .is_some_and(|tls| tls.certificates.is_empty())
    {
        return Err(problem!(
            ["tls", "certificates"],
            "at least one certificate is required"
        ));
    }
    Ok(())
}

/// A request to one of the balancer's own listeners would come round until descriptors run out.
pub(super) fn check_no_loop(listeners: &[Short<Listener>], pool: &Pool) -> Result<(), Problem> {
    for (index, backend) in pool.backends.iter().enumerate() {
        let Some(target) = backend.address.socket_or_localhost() else {
            continue;
        };
        let ip = target.ip().to_canonical();
        let is_local = |bound: IpAddr| bound == ip || ip.is_loopback() || ip.is_unspecified();
        let mut bound = listeners.iter().map(|listener| listener.address.socket);
        if let Some(own) = bound.position(|bound| covers(bound, target) && is_local(bound.ip())) {
            return Err(problem!(
                ["backends", index],
                "{} is this balancer's own listeners[{own}], so requests would loop",
                backend.address
            ));
        }
    }
    Ok(())
}

/// Whether a socket at `bound` takes the connections to `other`. `[::]` serves IPv4 too.
fn covers(bound: SocketAddr, other: SocketAddr) -> bool {
    let (ip, other_ip) = (bound.ip().to_canonical(), other.ip().to_canonical());
    let is_wildcard = ip.is_unspecified() && (ip.is_ipv6() || other_ip.is_ipv4());
    (ip == other_ip || is_wildcard) && bound.port() == other.port() && bound.port() != 0
}
