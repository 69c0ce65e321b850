//! An `upstream` block as a pool.

use std::net::SocketAddr;

use super::scope::Scope;
use super::tree::Directive;
use crate::cli::import::draft::{Item, Pool, Settings};
use crate::cli::import::key::Key;
use crate::cli::import::notes::Notes;
use crate::cli::import::units;
use crate::cli::import::yaml::Yaml;
use crate::ring::Layout;

/// `scope` is that of the location, which can define the variables of the key.
pub(super) fn pool(block: &Directive, scope: &Scope<'_>, notes: &Notes) -> Pool {
    let mut pool = Pool::new(block.handled().word(0), &block.origin);
    let methods = ["hash", "ip_hash", "least_conn", "random"];
    let method = block.block.iter().rfind(|it| methods.contains(&&*it.name));
    let layout = match method {
        Some(method) => placement(method.handled(), scope, &mut pool.settings, notes),
        None => None,
    };
    if method.is_none_or(|it| it.name == "random") {
        notes.differs(
            &block.origin,
            "requests go to a lightly loaded backend, and not in turn or at random",
        );
    }
    if let Some(line) = block.all("sticky").last() {
        sticky(
            line,
            method.is_some_and(|it| it.name.ends_with("hash")),
            &mut pool.settings,
            notes,
        );
    }
    let servers: Vec<_> = block.all("server").map(Directive::handled).collect();
    let heaviest = servers.iter().map(|it| weight(it)).fold(1.0, f64::max);
    // The default layout gives thousands of points to each unit of weight.
    let scale = if layout.is_none() && heaviest > 16.0 {
        heaviest / 16.0
    } else {
        1.0
    };
    pool.backends.extend(
        servers
            .iter()
            .filter_map(|it| backend(it, layout, scale, notes)),
    );
    limit(&servers, &mut pool.settings, notes);
    pool
}

/// Gives the layout, if there is one in which keys stay where nginx has them.
fn placement(
    method: &Directive,
    scope: &Scope<'_>,
    settings: &mut Settings,
    notes: &Notes,
) -> Option<Layout> {
    let (expression, layout) = match &*method.name {
        "ip_hash" => ("$remote_addr", Layout::NginxIpHash),
        "hash" if method.word(1) == "consistent" => (method.word(0), Layout::Nginx),
        "hash" => (method.word(0), Layout::NginxModulo),
        _ => return None,
    };
    let key = Key::of(expression, scope).inspect_err(|why| {
        method.leave_out(
            notes,
            format!("{why}; keys will move, and requests go by load until the pool has a `key`"),
        );
    });
    let key = key.ok()?;
    key.write(settings, &method.origin, notes);
    if let Some(why) = &key.other_bytes {
        notes.keys_move(&method.origin, why);
        settings.set(&["bounded_load"], Yaml::flag(false), &method.origin);
        return None;
    }
    settings.set(
        &["ring"],
        Yaml::map([("layout", Yaml::text(layout.name()))]),
        &method.origin,
    );
    Some(layout)
}

fn backend(server: &Directive, layout: Option<Layout>, scale: f64, notes: &Notes) -> Option<Item> {
    server.leave_out_words(
        1,
        &["weight", "backup", "down", "drain", "max_conns"],
        notes,
    );
    let name = server.word(0);
    let address = units::with_port(name, 80);
    let state = ["down", "drain"]
        .into_iter()
        .find(|state| server.has(state));
    if layout.is_some() && address.parse::<SocketAddr>().is_err() && !name.starts_with("unix:") {
        notes.differs(
            &server.origin,
            format!("`{name}` is one backend; if it has several addresses, keys will move"),
        );
    }
    if matches!(layout, Some(Layout::NginxModulo | Layout::NginxIpHash)) {
        if server.has("backup") {
            server.leave_out(notes, "this layout takes no backups; see `fallback`");
            return None;
        }
        if state.is_some() {
            notes.keys_move(
                &server.origin,
                "those of this server, which Ringbolt shares out by another rule",
            );
        }
    }
    let weight = weight(server) / scale;
    let fields = [
        (name != address).then(|| ("name", Yaml::text(name))),
        Some(("address", Yaml::text(&address))),
        (weight != 1.0).then(|| ("weight", Yaml::number(weight))),
        server.has("backup").then(|| ("backup", Yaml::flag(true))),
        state.map(|state| ("state", Yaml::text(state))),
    ];
    let value = match Vec::from_iter(fields.into_iter().flatten()) {
        only_address if only_address.len() == 1 => Yaml::text(&address),
        fields => Yaml::map(fields),
    };
    Some(Item::new(value, &server.origin))
}

/// What is no weight is 0, which `check` refuses.
fn weight(server: &Directive) -> f64 {
    let weight = server.parameter("weight").map_or(Ok(1_u32), str::parse);
    weight.unwrap_or_default().into()
}

fn limit(servers: &[&Directive], settings: &mut Settings, notes: &Notes) {
    let of = |server: &Directive| {
        server
            .parameter("max_conns")?
            .parse::<u32>()
            .ok()
            .filter(|&it| it > 0)
    };
    let limits = servers
        .iter()
        .filter_map(|server| Some((of(server)?, server)));
    if let Some((lowest, server)) = limits.min_by_key(|(limit, _)| *limit) {
        settings.set(&["max_in_flight"], Yaml::number(lowest), &server.origin);
        let how = format!(
            "`max_conns={lowest}` holds for every backend of the pool, and further requests for a key wait for its backend"
        );
        notes.differs(&server.origin, how);
    }
}

/// nginx's own `sticky cookie` and `sticky learn`, and the `sticky` of the older outside module.
fn sticky(line: &Directive, has_key: bool, settings: &mut Settings, notes: &Notes) {
    let (name, first_option) = match line.word(0) {
        "cookie" => (line.word(1), 2),
        "learn" if !has_key => return learn(line, settings, notes),
        "learn" | "route" => return,
        _ => (line.parameter("name").unwrap_or("route"), 0),
    };
    let origin = &line.handled().origin;
    notes.keys_move(
        origin,
        "Ringbolt's cookie has other values, so each client is placed once more",
    );
    line.leave_out_words(
        first_option,
        &[
            "name", "expires", "domain", "path", "samesite", "httponly", "secure",
        ],
        notes,
    );
    settings.set(
        &["sticky_cookie"],
        Yaml::map([("name", Yaml::text(name))]),
        origin,
    );
    let age = |text| units::duration(if text == "max" { "10y" } else { text });
    let attributes = [
        ("max_age", line.parameter("expires").map(age)),
        ("domain", line.parameter("domain").map(Yaml::text)),
        ("path", line.parameter("path").map(Yaml::text)),
        ("same_site", line.parameter("samesite").map(Yaml::text)),
        ("secure", line.has("secure").then(|| Yaml::flag(true))),
        ("http_only", Some(Yaml::flag(line.has("httponly")))),
    ];
    for (field, value) in attributes {
        if let Some(value) = value {
            settings.set(&["set_cookie", field], value, origin);
        }
    }
}

fn learn(line: &Directive, settings: &mut Settings, notes: &Notes) {
    let created = line.parameter("create").unwrap_or_default();
    let looked_up = line.parameter("lookup").unwrap_or_default();
    let learned = match created
        .strip_prefix("$upstream_")
        .and_then(|it| it.split_once('_'))
    {
        Some(("http", header)) => ("header", Yaml::text(&header.replace('_', "-"))),
        Some(("cookie", cookie)) => ("cookie", Yaml::text(cookie)),
        _ => return,
    };
    let Ok(key) = Key::of(looked_up, &()) else {
        return;
    };
    let origin = &line.handled().origin;
    notes.keys_move(
        origin,
        "the sessions that nginx has learned are not carried over",
    );
    if learned.0 == "cookie" {
        notes.differs(
            origin,
            "the cookie's name must be in the letter case that the application uses",
        );
    }
    for (at, word) in line.words.iter().enumerate() {
        let name = word.split('=').next();
        if matches!(name, Some("create" | "lookup"))
            && line.words[..at]
                .iter()
                .any(|it| it.split('=').next() == name)
        {
            notes.left_out(origin, format!("`{word}` of `sticky`"));
        }
    }
    line.leave_out_words(1, &["create", "lookup", "timeout"], notes);
    key.write(settings, origin, notes);
    let idle = units::duration(line.parameter("timeout").unwrap_or("10m"));
    settings.set(
        &["affinity"],
        Yaml::map([("learn", Yaml::map([learned])), ("idle", idle)]),
        origin,
    );
}
