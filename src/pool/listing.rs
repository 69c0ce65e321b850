//! The backends that the file and discovery name, in one form.

use std::net::SocketAddr;

use ahash::{AHashMap, AHashSet};

use crate::config::{self, Address, Identity, State};
use crate::discovery::{Condition, Found, Report, Source};
use crate::ring;

pub(super) struct Listed {
    pub(super) member: ring::Member,
    pub(super) address: Address,
    pub(super) sockets: Vec<SocketAddr>,
    pub(super) state: State,
    pub(super) presence: Presence,
    /// Its host name has had no answer, which is not the same as having no records.
    is_unanswered: bool,
}

impl Listed {
    /// A reload can start a new watch, which does not know what the old one had resolved.
    pub(super) fn fill_in_from(&mut self, before: &Self) {
        if self.is_unanswered && self.address == before.address && !before.sockets.is_empty() {
            (self.sockets, self.presence) = (before.sockets.clone(), Presence::Ready);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Presence {
    Ready,
    Terminating,
    NotReady,
    /// Its host name is being looked up for the first time.
    Resolving,
    Unresolved,
    /// Discovery no longer names it.
    Vanished,
}

/// What must be watched to list the pool's backends.
pub(super) fn source(config: &config::Pool) -> Option<Source> {
    if let Some(discovery) = &config.discovery {
        return Some(Source::Provider(discovery.provider.clone()));
    }
    let named = config
        .backends
        .iter()
        .map(|backend| &backend.address)
        .filter(|address| address.socket().is_none() && address.unix_path().is_none());
    let mut hosts: Vec<_> = named.map(|address| address.host.clone()).collect();
    hosts.sort_unstable();
    hosts.dedup();
    (!hosts.is_empty()).then_some(Source::Hosts(hosts))
}

/// `None` while discovery has found nothing yet, which is not the same as finding no backends.
pub(super) fn list(config: &config::Pool, report: &Report) -> Option<Vec<Listed>> {
    match &config.discovery {
        Some(discovery) => Some(discovered(report.found.as_ref()?, discovery.identity)),
        None => Some(written(config, report)),
    }
}

fn written(config: &config::Pool, report: &Report) -> Vec<Listed> {
    let found = report.found.as_deref().unwrap_or_default();
    let hosts: AHashMap<_, _> = found
        .iter()
        .map(|found| (found.host.as_str(), found))
        .collect();
    let listed = config.backends.iter().map(|backend| {
        let address = backend.address.clone();
        let answer = match address.socket() {
            Some(socket) => Some(vec![socket]),
            None => (hosts.get(address.host.as_str())).map(|found| sockets(found, address.port)),
        };
        let presence = match answer.as_deref() {
            _ if address.unix_path().is_some() => Presence::Ready,
            Some([_, ..]) => Presence::Ready,
            None if !report.attempted => Presence::Resolving,
            _ => Presence::Unresolved,
        };
        Listed {
            member: backend.member(),
            address,
            is_unanswered: answer.is_none(),
            sockets: answer.unwrap_or_default(),
            state: backend.state,
            presence,
        }
    });
    listed.collect()
}

fn discovered(found: &[Found], identity: Identity) -> Vec<Listed> {
    let mut listed: Vec<_> = found
        .iter()
        .map(|found| {
            let sockets = sockets(found, found.port);
            let mut member = ring::Member::new(match (identity, sockets.first()) {
                (Identity::Address, Some(socket)) => socket.to_string(),
                _ => found.name.clone(),
            });
            member.weight = found.weight;
            member.zone.clone_from(&found.zone);
            let presence = match found.condition {
                Condition::Ready => Presence::Ready,
                Condition::NotReady => Presence::NotReady,
                Condition::Terminating => Presence::Terminating,
            };
            Listed {
                member,
                address: Address::new(&found.host, found.port),
                sockets,
                state: State::Active,
                presence,
                is_unanswered: false,
            }
        })
        .collect();

    // A new pod can have the address of one that is still listed as stopping.
    listed.sort_by_key(|listed| listed.presence != Presence::Ready);
    let mut names = AHashSet::new();
    listed.retain(|listed| names.insert(listed.member.name.clone()));
    listed
}

fn sockets(found: &Found, port: u16) -> Vec<SocketAddr> {
    found
        .ips
        .iter()
        .map(|&ip| SocketAddr::new(ip, port))
        .collect()
}
