//! The backends that the file and discovery name, in one form.

use std::net::SocketAddr;

use ahash::{AHashMap, AHashSet};

use crate::config::{self, Address, Identity, OnFailure, Provider, State};
use crate::discovery::{Condition, Found, Holding, Membership, Report, Source};
use crate::ring;

pub(super) struct Listed {
    pub(super) member: ring::Member,
    pub(super) address: Address,
    pub(super) sockets: Vec<SocketAddr>,
    pub(super) state: State,
    pub(super) presence: Presence,
    pub(super) membership: Membership,
    /// Its host name has had no answer, which is not the same as having no records.
    is_unanswered: bool,
}

impl Listed {
    pub(super) fn is_recorded(&self) -> bool {
        self.membership != Membership::Unrecorded
    }

    pub(super) fn is_candidate(&self) -> bool {
        matches!(self.membership, Membership::Candidate(_))
    }

    /// Whether it is on the ring before it has been seen up. A source's first listing may name a
    /// backend that has just failed, whose keys older balancers hold for it.
    pub(super) fn joins_unseen(&self, config: &config::Pool, is_first_listing: bool) -> bool {
        let was_ready = self.presence != Presence::NotReady;
        config.discovery.is_none() || (is_first_listing && was_ready && holds_keys(config))
    }

    /// Whether it is on the ring, given whether this process takes it for a member.
    pub(super) fn is_member(&self, has_joined: bool, is_up: bool) -> bool {
        // A pod that is stopping was ready once, whether or not this process saw it so.
        let has_served = is_up || self.presence == Presence::Terminating;
        match &self.membership {
            Membership::Unrecorded => has_joined || has_served,
            Membership::Member => true,
            Membership::Candidate(nominations) => {
                if has_served {
                    nominations.add(&self.member.name);
                }
                false
            }
        }
    }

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
        let is_recorded =
            holds_keys(config) && matches!(discovery.provider, Provider::Kubernetes(_));
        let holding = is_recorded.then(|| Holding {
            identity: discovery.identity,
            forget_after: config.forget_after(),
        });
        return Some(Source::Provider(discovery.provider.clone(), holding));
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
        Some(discovery) => Some(discovered(
            report.found.as_ref()?,
            discovery.identity,
            holds_keys(config),
        )),
        None => Some(written(config, report)),
    }
}

/// Whether a member's keys wait for it while it is down.
fn holds_keys(config: &config::Pool) -> bool {
    config.on_failure != OnFailure::Next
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
            membership: Membership::Unrecorded,
        }
    });
    listed.collect()
}

fn discovered(found: &[Found], identity: Identity, holds_keys: bool) -> Vec<Listed> {
    let mut listed: Vec<_> = found
        .iter()
        .filter(|found| !found.ips.is_empty() || (holds_keys && identity == Identity::Name))
        .map(|found| {
            let sockets = sockets(found, found.port);
            let mut member = ring::Member::new(found.name_by(identity));
            member.weight = found.weight;
            member.zone.clone_from(&found.zone);
            let presence = match found.condition {
                _ if sockets.is_empty() => Presence::Unresolved,
                Condition::Gone => Presence::Vanished,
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
                membership: found.membership.clone(),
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
