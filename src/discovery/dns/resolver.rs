//! Asks DNS, and tells "no such records" from "no answer".
//!
//! hickory's own search and its combined A and AAAA lookup both hide failures behind other
//! answers, and among several servers it believes the quickest denial. That would turn an outage
//! into a smaller set, so all three are done here.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use tokio::sync::{Mutex, Semaphore};

use super::records::{Answer, Outcome};
use super::turns::first_with_records;

pub(super) struct Resolver {
    /// Empty for the system's settings.
    nameservers: Vec<SocketAddr>,
    setup: Mutex<Option<Arc<Setup>>>,
    lookups: Semaphore,
}

impl Resolver {
    pub(super) fn new(nameservers: &[SocketAddr]) -> Self {
        Self {
            nameservers: nameservers.to_vec(),
            setup: Mutex::new(None),
            lookups: Semaphore::new(CONCURRENT_LOOKUPS),
        }
    }

    /// The A and AAAA records of `name`, which had the addresses `known` until now.
    pub(super) async fn addresses(&self, name: &str, known: &[IpAddr]) -> Outcome<IpAddr> {
        let _turn = self.lookups.acquire().await;
        let setup = self.setup().await?;
        let name = Name::from_ascii(name).map_err(|error| error.to_string())?;
        if let Some(answer) = setup.in_hosts_file(&name) {
            return Ok(answer);
        }
        let lookups = setup.clients.as_ref()?.iter().map(|client| {
            let both = move |name: Name| async move {
                let (v4, v6) = tokio::join!(
                    client.ask(name.clone(), RecordType::A, RData::ip_addr),
                    client.ask(name, RecordType::AAAA, RData::ip_addr),
                );
                both_families(v4, v6, known)
            };
            client.search(name.clone(), both)
        });
        first_with_records(lookups.collect()).await
    }

    /// The SRV records of `name`.
    pub(super) async fn targets(&self, name: &str) -> Outcome<Target> {
        let setup = self.setup().await?;
        let name = Name::from_ascii(name).map_err(|error| error.to_string())?;
        let lookups = setup.clients.as_ref()?.iter().map(|client| {
            let ask = move |name| client.ask(name, RecordType::SRV, Target::read);
            client.search(name.clone(), ask)
        });
        first_with_records(lookups.collect()).await
    }

    async fn setup(&self) -> Result<Arc<Setup>, String> {
        let mut slot = self.setup.lock().await;
        if let Some(setup) = slot.as_ref().filter(|setup| setup.is_fresh()) {
            return Ok(Arc::clone(setup));
        }
        let nameservers = self.nameservers.clone();
        let read = tokio::task::spawn_blocking(move || Setup::read(&nameservers));
        let setup = read.await.map_err(|error| error.to_string())?;
        Ok(Arc::clone(slot.insert(Arc::new(setup))))
    }
}

/// An SRV record.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Target {
    /// In lower case, with its final dot.
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) weight: u16,
}

impl Target {
    fn read(data: &RData) -> Option<Self> {
        let RData::SRV(srv) = data else { return None };
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        // The target `.` says that the service is not offered.
        let usable = !srv.target.is_root() && srv.target.iter().flatten().all(is_plain);
        (usable && srv.port != 0).then(|| Self {
            host: srv.target.to_lowercase().to_ascii(),
            port: srv.port,
            weight: srv.weight,
        })
    }
}

/// The settings in force, which are read again from time to time.
struct Setup {
    hosts: Hosts,
    /// The hosts file works without them.
    clients: Result<Vec<Client>, String>,
    read_at: Instant,
}

impl Setup {
    fn read(nameservers: &[SocketAddr]) -> Self {
        let (hosts, clients) = match nameservers {
            [] => (Hosts::from_system().unwrap_or_default(), Client::system()),
            _ => (
                Hosts::default(),
                Ok(nameservers.iter().map(Client::of).collect()),
            ),
        };
        Self {
            hosts,
            clients: clients.map_err(|error| format!("unusable resolver settings: {error}")),
            read_at: Instant::now(),
        }
    }

    fn is_fresh(&self) -> bool {
        self.clients.is_ok() && self.read_at.elapsed() < Duration::from_secs(20)
    }

    fn in_hosts_file(&self, name: &Name) -> Option<Answer<IpAddr>> {
        let records: Vec<_> = [RecordType::A, RecordType::AAAA]
            .into_iter()
            .filter_map(|kind| (self.hosts).lookup_static_host(&Query::query(name.clone(), kind)))
            .flat_map(|lookup| read_answer(&lookup, RData::ip_addr).records)
            .collect();
        (!records.is_empty()).then(|| Answer {
            records,
            ..Answer::default()
        })
    }
}

/// Asks one name server.
struct Client {
    server: NameServerConfig,
    timeout: Duration,
    search: Vec<Name>,
    ndots: usize,
}

impl Client {
    fn system() -> Result<Vec<Self>, NetError> {
        let (config, options) = system_conf::read_system_conf()?;
        let (_, search, servers) = config.into_parts();
        let client = |server| Self {
            server,
            timeout: options.timeout.max(PATIENCE),
            search: search.clone(),
            ndots: options.ndots,
        };
        Ok(servers.into_iter().map(client).collect())
    }

    fn of(address: &SocketAddr) -> Self {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        for connection in &mut server.connections {
            connection.port = address.port();
        }
        Self {
            server,
            timeout: PATIENCE,
            search: Vec::new(),
            ndots: 0,
        }
    }

    /// Each query has its own, since a resolver keeps its TCP connection open, and a small server
    /// answers nobody else meanwhile.
    fn resolver(&self) -> Result<TokioResolver, NetError> {
        let config = ResolverConfig::from_name_servers(vec![self.server.clone()]);
        let mut options = ResolverOpts::default();
        options.timeout = self.timeout;
        // A datagram is sent again within the timeout, and callers retry after it.
        options.attempts = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.cache_size = 0;
        TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
            .with_options(options)
            .build()
    }

    /// The first candidate with records wins. There are none only if every candidate says so.
    async fn search<T, F>(&self, name: Name, ask: impl Fn(Name) -> F) -> Outcome<T>
    where
        F: Future<Output = Result<Answer<T>, NetError>>,
    {
        let mut failure = None;
        for candidate in candidates(name, &self.search, self.ndots) {
            match ask(candidate).await {
                Ok(answer) if answer.records.is_empty() => {}
                Ok(answer) => return Ok(answer),
                // The server spoke, and may know the other domains better.
                Err(error @ NetError::Dns(_)) => failure = failure.or(Some(error)),
                Err(error) => return Err(error.to_string()),
            }
        }
        failure.map_or_else(|| Ok(Answer::default()), |error| Err(error.to_string()))
    }

    async fn ask<T>(
        &self,
        name: Name,
        kind: RecordType,
        read: fn(&RData) -> Option<T>,
    ) -> Result<Answer<T>, NetError> {
        match self.resolver()?.lookup(name, kind).await {
            Ok(lookup) => Ok(read_answer(&lookup, read)),
            Err(error) if error.is_no_records_found() => Ok(Answer::default()),
            Err(error) => Err(error),
        }
    }
}

fn read_answer<T>(lookup: &Lookup, read: fn(&RData) -> Option<T>) -> Answer<T> {
    let answers = || lookup.answers().iter();
    let ttl = answers().map(|record| record.ttl).min().unwrap_or(0);
    Answer {
        records: answers().filter_map(|record| read(&record.data)).collect(),
        ttl: Duration::from_secs(ttl.into()),
    }
}

/// The absolute names to try, in the order of resolv.conf(5).
fn candidates(mut name: Name, search: &[Name], ndots: usize) -> Vec<Name> {
    if name.is_fqdn() {
        return vec![name];
    }
    let within = |domain| name.clone().append_domain(domain).ok();
    let mut names: Vec<_> = search.iter().filter_map(within).collect();
    let comes_first = usize::from(name.num_labels()) > ndots || name.is_localhost();
    name.set_fqdn(true);
    names.insert(if comes_first { 0 } else { names.len() }, name);
    names
}

/// Some servers fail every query for a family that they lack. So a family's failure is overlooked
/// if the other has records and no known address would be lost by it.
fn both_families(
    v4: Result<Answer<IpAddr>, NetError>,
    v6: Result<Answer<IpAddr>, NetError>,
    known: &[IpAddr],
) -> Result<Answer<IpAddr>, NetError> {
    let suffices = |answer: &Answer<IpAddr>, family: fn(&IpAddr) -> bool| {
        !answer.records.is_empty() && known.iter().all(family)
    };
    match (v4, v6) {
        (Ok(mut v4), Ok(v6)) => {
            v4.records.extend(v6.records);
            v4.ttl = v4.ttl.min(v6.ttl);
            Ok(v4)
        }
        (Ok(v4), Err(_)) if suffices(&v4, IpAddr::is_ipv4) => Ok(v4),
        (Err(_), Ok(v6)) if suffices(&v6, IpAddr::is_ipv6) => Ok(v6),
        (Err(error), _) | (_, Err(error)) => Err(error),
    }
}

/// As long as the C library waits by default.
const PATIENCE: Duration = Duration::from_secs(5);

/// Each takes two sockets for each server that it asks.
const CONCURRENT_LOOKUPS: usize = 32;

#[cfg(test)]
mod tests {
    use hickory_resolver::net::DnsError;
    use hickory_resolver::proto::op::ResponseCode;

    use super::*;

    fn name(text: &str) -> Name {
        Name::from_ascii(text).unwrap()
    }

    fn answer(ips: &[&str]) -> Result<Answer<IpAddr>, NetError> {
        Ok(Answer {
            records: ips.iter().map(|ip| ip.parse().unwrap()).collect(),
            ..Answer::default()
        })
    }

    #[test]
    fn search_domains_come_first_for_names_with_few_dots() {
        let search = [name("ns.svc.test"), name("svc.test")];
        let tried = |text, ndots| {
            let names = candidates(name(text), &search, ndots);
            names.iter().map(Name::to_ascii).collect::<Vec<_>>()
        };
        assert_eq!(
            tried("a.b", 2),
            ["a.b.ns.svc.test.", "a.b.svc.test.", "a.b."]
        );
        assert_eq!(
            tried("a.b", 1),
            ["a.b.", "a.b.ns.svc.test.", "a.b.svc.test."]
        );
        assert_eq!(tried("a.b.", 5), ["a.b."]);
    }

    #[tokio::test]
    async fn a_failure_in_one_search_domain_is_not_an_empty_answer() {
        let mut client = Client::of(&"127.0.0.1:1".parse().unwrap());
        (client.search, client.ndots) = (vec![name("svc.test")], 5);
        let ask = |candidate: Name| async move {
            match candidate == name("app.svc.test.") {
                true => Err(DnsError::ResponseCode(ResponseCode::ServFail).into()),
                false => answer(&[]),
            }
        };
        assert!(client.search(name("app"), ask).await.is_err());
        assert!(client.search(name("other"), ask).await.is_ok());
    }

    #[test]
    fn a_failed_family_is_overlooked_only_if_nothing_is_lost() {
        let accepted = |v4: &[&str], known: &[&str]| {
            let known = answer(known).unwrap().records;
            both_families(answer(v4), Err(NetError::Timeout), &known).is_ok()
        };
        assert!(accepted(&["127.0.0.1"], &[]));
        assert!(accepted(&["127.0.0.1"], &["127.0.0.2"]));
        assert!(!accepted(&["127.0.0.1"], &["127.0.0.1", "::1"]));
        assert!(!accepted(&[], &[]));
    }
}
