//! Backends from A, AAAA and SRV records.

mod host;
mod records;
mod resolver;
mod srv;
mod turns;

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::sleep;

use self::host::Host;
use self::records::Standing;
use self::resolver::Resolver;
use self::srv::Service;
use super::Found;
use super::backoff::Backoff;
use super::report::{Health, Reporter, Update};
use crate::config::{Dns, DnsQuery};

/// Follows a pool's `dns` section.
pub(super) async fn follow(settings: &Dns, reporter: &Reporter) {
    let resolver = Resolver::new(&settings.nameservers);
    let mut backoff = Backoff::default();
    let mut report = |found, standing: Standing| {
        let pause = standing.pause(&mut backoff);
        reporter.update(Update {
            found,
            current_at: standing.current_at,
            health: standing.error.into(),
            partial: false,
        });
        sleep(pause)
    };
    match &settings.query {
        DnsQuery::Addresses { name, port } => {
            let mut host = Host::new(name, settings.empty_grace);
            loop {
                host.refresh(&resolver).await;
                let backends = |ips: &[_]| ips.iter().map(|&ip| Found::at(ip, *port)).collect();
                report(host.ips().map(backends), host.standing().clone()).await;
            }
        }
        DnsQuery::Srv { name, use_weights } => {
            let mut service = Service::new(name, *use_weights, settings.empty_grace);
            loop {
                service.refresh(&resolver).await;
                report(service.found(), service.standing()).await;
            }
        }
    }
}

/// Follows the host names of static addresses, each at its own pace.
pub(super) async fn follow_hosts(names: &[String], reporter: &Reporter) {
    let resolver = &Resolver::new(&[]);
    let refresh = |index: usize, mut host: Host, mut backoff: Backoff, first: bool| async move {
        if !first {
            sleep(host.standing().pause(&mut backoff)).await;
        }
        host.refresh(resolver).await;
        (index, host, backoff)
    };
    let mut pending: FuturesUnordered<_> = (names.iter().enumerate())
        .map(|(index, name)| (index, Host::new(name, Dns::EMPTY_GRACE)))
        .map(|(index, host)| refresh(index, host, Backoff::default(), true))
        .collect();
    let mut latest: Vec<Option<Host>> = vec![None; names.len()];
    while let Some(first) = pending.next().await {
        // A report costs time in proportion to all the names, so it covers those that end together.
        sleep(Duration::from_millis(10)).await;
        let others = std::iter::from_fn(|| pending.next().now_or_never().flatten());
        let ended: Vec<_> = std::iter::once(first).chain(others).collect();
        let mut failed = false;
        for (index, host, backoff) in ended {
            failed |= host.standing().error.is_some();
            latest[index] = Some(host.clone());
            pending.push(refresh(index, host, backoff, false));
        }
        reporter.update(hosts_update(&latest, failed));
    }
}

/// `failed` says whether a lookup failed just now: an old failure is not counted again.
fn hosts_update(latest: &[Option<Host>], failed: bool) -> Update {
    let hosts = || latest.iter().flatten();
    let standing = Standing::of_all(hosts().map(Host::standing));
    Update {
        found: Some(hosts().filter_map(|host| host.found(0)).collect()),
        current_at: standing.current_at,
        health: match standing.error {
            Some(_) if !failed => Health::Unchanged,
            error => error.into(),
        },
        partial: latest.iter().any(Option::is_none),
    }
}
