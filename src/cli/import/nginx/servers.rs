//! `server` blocks as routes by host. Ringbolt has one list of routes for all its listeners.

use std::collections::BTreeSet;

use super::listeners::{self, addresses};
use super::scope::Scope;
use super::tree::Directive;
use super::{locations, proxy};
use crate::cli::import::draft::{Draft, Route, Target, host_rank};
use crate::cli::import::notes::Notes;

pub(super) fn read(http: &Scope<'_>, draft: &mut Draft, notes: &Notes) {
    let all: Vec<_> = http.block().all("server").collect();
    let (proxying, others): (Vec<_>, Vec<_>) = all.iter().copied().partition(|it| proxies(it));
    let listening = proxying.iter().flat_map(|it| addresses(it));
    let default = (listening.filter_map(|it| default_at(&it, &all))).min_by_key(|it| !proxies(it));

    // Each host's routes. `None` is any other host.
    let mut sites: Vec<(Option<String>, Vec<Route>)> = Vec::new();
    let mut carried = Vec::new();
    for server in proxying {
        let (scope, pools_before) = (http.enter(server), draft.pools.len());
        let mut routes = Vec::new();
        for (conditions, location) in locations::in_order(&scope, notes) {
            routes.extend(proxy::routes(conditions, &location, draft, notes));
        }
        let mut is_reached = false;
        let is_default = default.is_some_and(|it| std::ptr::eq(it, server));
        let named = hosts(server, notes).into_iter().map(Some);
        for host in named.chain(is_default.then_some(None)) {
            match sites.iter().find(|(other, _)| *other == host) {
                None => sites.push((host, routes.clone())),
                // As when one site is written out for port 80 and again for 443.
                Some((_, earlier)) if are_alike(earlier, &routes) => {}
                Some(_) => {
                    let name = host.unwrap_or_default();
                    notes.left_out(
                        &server.origin,
                        format!("the name `{name}`: an earlier server has it"),
                    );
                    continue;
                }
            }
            is_reached = true;
        }
        let is_like_default =
            |(host, it): &(Option<_>, Vec<_>)| host.is_none() && are_alike(it, &routes);
        if is_reached || sites.iter().any(is_like_default) {
            server.handled();
            carried.push(scope);
        } else {
            draft.pools.truncate(pools_before);
            notes.left_out(&server.origin, "this server: all listeners share the routes, and it has no name of its own; import it from a file of its own");
        }
    }

    // The hosts of a server that only redirects or serves files must not reach the default's pools.
    let listening: BTreeSet<_> = carried
        .iter()
        .flat_map(|it| addresses(it.block()))
        .collect();
    for server in others
        .into_iter()
        .filter(|it| !addresses(it).is_disjoint(&listening))
    {
        for host in hosts(server, notes).into_iter().map(Some) {
            if sites.iter().all(|(other, _)| *other != host) {
                sites.push((host, vec![Route::any(Target::Closed, &server.origin)]));
            }
        }
    }
    write(sites, draft);
    listeners::read(&carried, draft, notes);
}

/// Leaves out a host if the next to match it has the same routes, as the default has for its own names.
fn write(mut sites: Vec<(Option<String>, Vec<Route>)>, draft: &mut Draft) {
    sites.sort_by_key(|(host, _)| host_rank(host.as_deref()));
    for (at, (host, routes)) in sites.iter().enumerate() {
        let covers = |other: &Option<String>| match (host, other) {
            (Some(host), Some(other)) => {
                other.strip_prefix('*').is_some_and(|it| host.ends_with(it))
            }
            _ => true,
        };
        let next = sites[at + 1..].iter().find(|(other, _)| covers(other));
        if !next.is_some_and(|(_, next)| are_alike(routes, next)) {
            draft.routes.extend(routes.iter().map(|route| Route {
                host: host.clone(),
                ..route.clone()
            }));
        }
    }
}

fn are_alike(these: &[Route], those: &[Route]) -> bool {
    let is_like = |(a, b): (&Route, &Route)| a.conditions == b.conditions && a.target == b.target;
    these.len() == those.len() && these.iter().zip(those).all(is_like)
}

/// A `return` in the server itself answers before any location is looked for.
fn proxies(server: &Directive) -> bool {
    fn passes(block: &Directive) -> bool {
        proxy::pass_of(block).is_some() || block.all("location").any(passes)
    }
    server.all("return").next().is_none() && passes(server)
}

fn default_at<'a>(address: &str, servers: &[&'a Directive]) -> Option<&'a Directive> {
    let is_marked = |server: &&Directive| {
        let mut marked = server
            .all("listen")
            .filter(|it| it.has("default_server") || it.has("default"));
        marked.any(|listen| listeners::address(listen) == address)
    };
    let there = || {
        servers
            .iter()
            .copied()
            .filter(|it| addresses(it).contains(address))
    };
    there().find(is_marked).or_else(|| there().next())
}

fn hosts(server: &Directive, notes: &Notes) -> Vec<String> {
    let mut hosts = Vec::new();
    for line in server.all("server_name").map(Directive::handled) {
        for name in &line.words {
            let host = name.to_ascii_lowercase();
            match host.strip_prefix('.') {
                _ if matches!(&*host, "" | "_") => {}
                _ if host.starts_with(['~', '$']) || host.ends_with('*') => notes.left_out(
                    &line.origin,
                    format!("the name `{name}`: a route's host is a name or `*.name`, so the default server gets its requests"),
                ),
                Some(parent) => hosts.extend([parent.to_owned(), format!("*{host}")]),
                None => hosts.push(host),
            }
        }
    }
    hosts
}
