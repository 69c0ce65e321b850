//! `listen`, and the settings that Ringbolt has once for all its listeners.

use std::collections::BTreeSet;

use super::scope::Scope;
use super::tree::Directive;
use crate::cli::import::draft::{Draft, Item};
use crate::cli::import::notes::{Notes, Origin};
use crate::cli::import::units;
use crate::cli::import::yaml::Yaml;

pub(super) fn read(servers: &[Scope<'_>], draft: &mut Draft, notes: &Notes) {
    let mut listeners: Vec<Listener> = Vec::new();
    let everywhere: BTreeSet<_> = servers
        .iter()
        .flat_map(|it| addresses(it.block()))
        .collect();
    for server in servers {
        let block = server.block();
        if addresses(block) != everywhere {
            notes.differs(
                &block.origin,
                "this server's routes apply by host on every listener, and not only on its own",
            );
        }
        let lines = block.all("listen").filter(|it| !it.has("quic"));
        let mut lines: Vec<_> = lines.map(|it| (address(it), it.handled())).collect();
        if lines.is_empty() {
            lines.push((DEFAULT_ADDRESS.into(), block));
        }
        for (mut address, line) in lines {
            line.leave_out_words(
                1,
                &[
                    "ssl",
                    "http2",
                    "default_server",
                    "default",
                    "proxy_protocol",
                ],
                notes,
            );
            // Ringbolt's `[::]` serves IPv4 too.
            if everywhere.contains(&address.replace("0.0.0.0:", "[::]:")) {
                address = address.replace("0.0.0.0:", "[::]:");
            }
            let at = listeners
                .iter()
                .position(|it| it.address == address)
                .unwrap_or_else(|| {
                    listeners.push(Listener::new(address, &line.origin));
                    listeners.len() - 1
                });
            listeners[at].add(line, server);
        }
        (server.find("http2").iter()).for_each(|line| _ = line.handled());
    }
    // Of two that overlap, `check` refuses the later.
    listeners
        .sort_by_key(|it| !it.address.starts_with("[::]:") && !it.address.starts_with("0.0.0.0:"));
    draft
        .listeners
        .extend(listeners.into_iter().map(Listener::item));
    trusted_proxies(servers, draft, notes);
    body_limit(servers, draft);
}

pub(super) fn addresses(server: &Directive) -> BTreeSet<String> {
    let listed: BTreeSet<_> = server.all("listen").map(address).collect();
    match listed.is_empty() {
        true => [DEFAULT_ADDRESS.into()].into(),
        false => listed,
    }
}

pub(super) fn address(listen: &Directive) -> String {
    let written = match listen.word(0) {
        port if port.parse::<u16>().is_ok() => format!("*:{port}"),
        other => units::with_port(other, 80),
    };
    written
        .replace("*:", "0.0.0.0:")
        .replace("localhost:", "127.0.0.1:")
}

struct Listener {
    address: String,
    origin: Origin,
    is_tls: bool,
    has_proxy_protocol: bool,
    certificates: Vec<Yaml>,
}

impl Listener {
    fn new(address: String, origin: &Origin) -> Self {
        Self {
            address,
            origin: origin.clone(),
            is_tls: false,
            has_proxy_protocol: false,
            certificates: Vec::new(),
        }
    }

    /// One server's `ssl` holds for all at that address.
    fn add(&mut self, line: &Directive, server: &Scope<'_>) {
        self.is_tls |=
            line.has("ssl") || server.find("ssl").is_some_and(|it| it.handled().has("on"));
        self.has_proxy_protocol |= line.has("proxy_protocol");
        let keys = server.inherited("ssl_certificate_key");
        for (cert, key) in server.inherited("ssl_certificate").into_iter().zip(keys) {
            let pair = Yaml::map(
                [("cert", cert), ("key", key)].map(|(field, it)| (field, it.handled().path())),
            );
            if !self.certificates.contains(&pair) {
                let at = if line.has("default_server") {
                    0
                } else {
                    self.certificates.len()
                };
                self.certificates.insert(at, pair);
            }
        }
    }

    fn item(self) -> Item {
        let address = Yaml::text(&self.address);
        let tls = Yaml::map([("certificates", Yaml::list(self.certificates))]);
        let value = match self.is_tls || self.has_proxy_protocol {
            true => Yaml::map(
                [
                    Some(("address", address)),
                    self.has_proxy_protocol
                        .then(|| ("proxy_protocol", Yaml::flag(true))),
                    self.is_tls.then_some(("tls", tls)),
                ]
                .into_iter()
                .flatten(),
            ),
            false => address,
        };
        Item::new(value, &self.origin)
    }
}

/// The directives of this name that hold in the servers, if they say the same in each.
fn common<'a>(servers: &[Scope<'a>], name: &'static str) -> Vec<&'a Directive> {
    let said =
        |server: &Scope<'a>| Vec::from_iter(server.inherited(name).iter().map(|it| &it.words));
    match servers
        .windows(2)
        .all(|pair| said(&pair[0]) == said(&pair[1]))
    {
        true => servers.iter().flat_map(|it| it.inherited(name)).collect(),
        false => Vec::new(),
    }
}

fn trusted_proxies(servers: &[Scope<'_>], draft: &mut Draft, notes: &Notes) {
    let (sources, headers) = (
        common(servers, "set_real_ip_from"),
        common(servers, "real_ip_header"),
    );
    let (Some(first), Some(header)) = (sources.first(), headers.first()) else {
        return;
    };
    if header.word(0).eq_ignore_ascii_case("x-forwarded-for") {
        let recursion = common(servers, "real_ip_recursive");
        if !recursion.iter().all(|it| it.handled().has("on")) || recursion.is_empty() {
            notes.differs(
                &header.origin,
                "trusted addresses in the header are skipped, as with `real_ip_recursive on`",
            );
        }
    } else if !header.has("proxy_protocol") {
        return;
    }
    headers.iter().for_each(|line| _ = line.handled());
    let networks: BTreeSet<_> = sources.iter().map(|it| it.handled().word(0)).collect();
    let networks = Yaml::list(networks.into_iter().map(Yaml::text));
    draft
        .settings
        .set(&["trusted_proxies"], networks, &first.origin);
}

/// A limit that some location sets for itself cannot be the limit of all.
fn body_limit(servers: &[Scope<'_>], draft: &mut Draft) {
    const NAME: &str = "client_max_body_size";
    fn is_set_within(block: &Directive) -> bool {
        (block.all("location")).any(|it| it.all(NAME).next().is_some() || is_set_within(it))
    }
    if servers.iter().any(|server| is_set_within(server.block())) {
        return;
    }
    for line in common(servers, NAME) {
        match units::size(line.word(0)) {
            Some(size) => {
                draft
                    .settings
                    .set(&["limits", "request_body"], size, &line.handled().origin)
            }
            // No limit is the default.
            None if line.has("0") => _ = line.handled(),
            None => {}
        }
    }
}

const DEFAULT_ADDRESS: &str = "0.0.0.0:80";
