//! Finds backends in DNS and Kubernetes, and reports what the source says.
//!
//! What becomes of a backend that appears, changes or vanishes is for its pool to decide.

mod backoff;
mod dns;
#[cfg(feature = "kubernetes")]
mod kubernetes;
mod membership;
mod report;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::sync::watch::Receiver;

pub(crate) use self::membership::Membership;
pub(crate) use self::report::Report;
use self::report::Reporter;
use crate::config::{Identity, Provider};

/// Where to look.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    /// The distinct host names of a pool's static addresses. Never empty.
    Hosts(Vec<String>),
    Provider(Provider, Option<Holding>),
}

/// How a pool holds keys for a backend that is away, as `wait` and `reject` pools do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Holding {
    pub(crate) identity: Identity,
    pub(crate) forget_after: Duration,
}

/// Follows `source` until every receiver is dropped.
///
/// Receivers are woken when the set changes and when the first attempt ends. The report's other
/// fields change quietly.
pub(crate) fn watch(pool: &str, source: Source) -> Receiver<Report> {
    let (reporter, receiver) = Reporter::new(pool);
    tokio::spawn(async move {
        let first_attempt = async {
            tokio::time::sleep(FIRST_ATTEMPT).await;
            reporter.end_first_attempt();
            reporter.abandoned().await;
        };
        tokio::select! {
            () = follow(source, &reporter) => {}
            () = first_attempt => {}
            () = reporter.abandoned() => {}
        }
    });
    receiver
}

async fn follow(source: Source, reporter: &Reporter) {
    match source {
        Source::Hosts(names) => dns::follow_hosts(&names, reporter).await,
        Source::Provider(Provider::Dns(settings), _) => dns::follow(&settings, reporter).await,
        #[cfg(feature = "kubernetes")]
        Source::Provider(Provider::Kubernetes(settings), holding) => {
            kubernetes::follow(&settings, holding, reporter).await;
        }
        #[cfg(not(feature = "kubernetes"))]
        Source::Provider(Provider::Kubernetes(_), _) => {
            reporter.fail("this binary was built without the `kubernetes` feature".into());
        }
    }
}

/// A backend as its source describes it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Found {
    /// The pod, SRV target or host name, else `ip:port`. Printable, and at most 255 bytes.
    pub(crate) name: String,
    /// The SRV target or host name, else the first IP as text.
    pub(crate) host: String,
    /// Zero for [`Source::Hosts`].
    pub(crate) port: u16,
    /// IPv4 before IPv6, each in ascending order. Empty for an SRV target with no known address, and
    /// for one of [`Source::Hosts`] that has no records; one that has had no answer is not found at all.
    pub(crate) ips: Vec<IpAddr>,
    pub(crate) weight: f64,
    pub(crate) zone: Option<String>,
    pub(crate) condition: Condition,
    pub(crate) membership: Membership,
}

impl Found {
    /// Its name on the ring.
    pub(crate) fn name_by(&self, identity: Identity) -> String {
        match (identity, self.socket()) {
            (Identity::Address, Some(socket)) => socket.to_string(),
            _ => self.name.clone(),
        }
    }

    fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(*self.ips.first()?, self.port))
    }

    /// A ready backend of which only the address is known.
    fn at(ip: IpAddr, port: u16) -> Self {
        Self {
            name: SocketAddr::new(ip, port).to_string(),
            ..Self::host(&ip.to_string(), port, vec![ip])
        }
    }

    /// A ready backend named after its host.
    fn host(host: &str, port: u16, ips: Vec<IpAddr>) -> Self {
        Self {
            name: host.to_owned(),
            host: host.to_owned(),
            port,
            ips,
            weight: 1.0,
            zone: None,
            condition: Condition::Ready,
            membership: Membership::Unrecorded,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "kubernetes"), allow(dead_code))]
pub(crate) enum Condition {
    Ready,
    NotReady,
    /// Terminating, but still serving.
    Terminating,
    /// No longer listed, but still a member.
    Gone,
}

/// Whether text from a source is fit to name a backend or a zone.
fn is_name(text: &str) -> bool {
    (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

pub(crate) const MAX_MEMBERS: usize = 10_000;
/// How long start-up waits for a source that does not answer.
const FIRST_ATTEMPT: Duration = Duration::from_millis(4500);
