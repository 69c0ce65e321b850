//! Where a location sends its requests.

use super::scope::Scope;
use super::tree::Directive;
use super::{headers, upstream};
use crate::cli::import::draft::{Conditions, Draft, Item, Pool, Route, Target};
use crate::cli::import::notes::Notes;
use crate::cli::import::units;
use crate::cli::import::variables::{Definition, Map, Test, Variables, header_of, lone_variable};
use crate::cli::import::yaml::Yaml;

/// One route, or several if a map chooses the upstream.
pub(super) fn routes(
    conditions: Conditions,
    scope: &Scope<'_>,
    draft: &mut Draft,
    notes: &Notes,
) -> Vec<Route> {
    let location = scope.block();
    let route = |more: Conditions, target| Route {
        conditions: [conditions.clone(), more].concat(),
        ..Route::any(target, &location.origin)
    };
    let serving = after_files(scope, notes).unwrap_or_else(|| scope.clone());
    let is_served = location
        .all("return")
        .chain(location.all("internal"))
        .next()
        .is_none();
    let Some(pass) = pass_of(serving.block()).filter(|_| is_served) else {
        // One that holds other locations is not left out whole.
        if location.all("location").next().is_some() {
            location.handled();
        }
        return vec![route(Vec::new(), Target::Closed)];
    };
    location.handled();
    serving.block().handled();
    let (scheme, rest) = pass
        .handled()
        .word(0)
        .split_once("://")
        .unwrap_or(("", pass.word(0)));
    let (authority, uri) = split_uri(rest);
    if !matches!(uri, "" | "$request_uri") && (location.words.last().is_none_or(|path| path != uri))
    {
        notes.differs(
            &pass.origin,
            format!(
                "the backend gets the client's path, and not `{uri}` in place of the location's"
            ),
        );
    }
    let is_guarded = is_guarded(scope, notes) | is_guarded(&serving, notes);
    let choices = choices(authority, &serving).unwrap_or_else(|why| {
        pass.leave_out(notes, why);
        Vec::new()
    });
    let mut routes = Vec::new();
    for (more, authority) in choices {
        let target =
            match pool(pass, scheme, &authority, &serving, notes).map(|it| draft.add_pool(it)) {
                Some(name) if is_guarded => Target::Guarded(name),
                Some(name) => Target::Pool(name),
                None => Target::Closed,
            };
        routes.push(route(more, target));
    }
    if routes
        .last()
        .is_none_or(|last| last.conditions != conditions)
    {
        routes.push(route(Vec::new(), Target::Closed));
    }
    routes
}

pub(super) fn pass_of(block: &Directive) -> Option<&Directive> {
    block.all("proxy_pass").chain(block.all("grpc_pass")).next()
}

/// The named location of `try_files $uri @app`, if it proxies.
fn after_files<'a>(scope: &Scope<'a>, notes: &Notes) -> Option<Scope<'a>> {
    let try_files = scope
        .block()
        .all("try_files")
        .find(|_| pass_of(scope.block()).is_none())?;
    let name = try_files.words.last().filter(|it| it.starts_with('@'))?;
    let server = scope.in_server();
    let named = server
        .block()
        .all("location")
        .find(|it| it.word(0) == name && pass_of(it).is_some())?;
    notes.differs(
        &try_files.handled().origin,
        format!("no file is served, and every request goes where `{name}` sends it"),
    );
    Some(server.enter(named))
}

fn split_uri(target: &str) -> (&str, &str) {
    if let Some(path) = target.strip_prefix("unix:") {
        let (path, uri) = path.split_once(':').unwrap_or((path, ""));
        return (&target[.."unix:".len() + path.len()], uri);
    }
    let starts = ["/", "$request_uri", "$uri"]
        .into_iter()
        .filter_map(|it| target.find(it));
    target.split_at(starts.min().unwrap_or(target.len()))
}

/// Ringbolt has no access rules, and opening what they guard would be worse than refusing it.
fn is_guarded(scope: &Scope<'_>, notes: &Notes) -> bool {
    let names = [
        "deny",
        "auth_basic",
        "auth_request",
        "auth_jwt",
        "ssl_verify_client",
        "access_by_lua_block",
        "access_by_lua_file",
    ];
    let mut guards: Vec<_> = names
        .into_iter()
        .flat_map(|name| scope.inherited(name))
        .collect();
    guards.extend(scope.block().all("limit_except"));
    guards.retain(|guard| !guard.has("off") && !guard.word(0).starts_with("optional"));
    for guard in &guards {
        guard.leave_out(
            notes,
            "Ringbolt has no access rules, so the routes that this guards answer 503",
        );
    }
    !guards.is_empty()
}

/// The upstreams that `authority` can stand for, each with the conditions that choose it.
fn choices(authority: &str, scope: &Scope<'_>) -> Result<Vec<(Conditions, String)>, String> {
    let definition = lone_variable(authority).and_then(|name| scope.definition(name));
    let choices = match definition {
        Some(Definition::Expression(value)) => vec![(Vec::new(), value)],
        Some(Definition::Map(Map { input, entries })) => {
            let choice = |(test, value)| Ok((conditions(&input, &test)?, value));
            entries
                .into_iter()
                .map(choice)
                .collect::<Result<_, String>>()?
        }
        _ => vec![(Vec::new(), authority.to_owned())],
    };
    match choices
        .iter()
        .find(|(_, authority)| authority.contains(['$', '/']) && !authority.starts_with("unix:"))
    {
        Some((_, authority)) => Err(format!(
            "no route can choose an upstream as `{authority}` does"
        )),
        None => Ok(choices),
    }
}

fn conditions(input: &str, test: &Test) -> Result<Conditions, String> {
    let regex = |regex: &str| Yaml::map([("regex", Yaml::text(regex))]);
    let value = match test {
        Test::Default => return Ok(Vec::new()),
        Test::Empty => Yaml::map([("present", Yaml::flag(false))]),
        // A map ignores letter case.
        Test::Equals(text) => regex(&format!("(?i)^{}$", regex::escape(text))),
        Test::Matches(pattern) => regex(&pattern.for_route()?),
    };
    let variable = lone_variable(input).unwrap_or_default();
    Ok(vec![
        match (header_of(variable), variable.strip_prefix("arg_"), test) {
            (Some(header), ..) => ("headers", Yaml::map([(&*header, value)])),
            (_, Some(parameter), _) => ("query", Yaml::map([(parameter, value)])),
            (.., Test::Equals(method)) if variable == "request_method" => (
                "methods",
                Yaml::list([Yaml::text(&method.to_ascii_uppercase())]),
            ),
            _ => return Err(format!("no route can choose by `{input}` as its map does")),
        },
    ])
}

fn pool(
    pass: &Directive,
    scheme: &str,
    authority: &str,
    scope: &Scope<'_>,
    notes: &Notes,
) -> Option<Pool> {
    let is_grpc = pass.name == "grpc_pass";
    let is_tls = matches!(scheme, "https" | "grpcs");
    if !is_tls && !is_grpc && scheme != "http" {
        pass.leave_out(notes, "expected http:// or https://");
        return None;
    }
    let mut upstreams = scope.http().all("upstream");
    let mut pool = match upstreams.find(|it| it.word(0).eq_ignore_ascii_case(authority)) {
        Some(block) => upstream::pool(block, scope, notes),
        None => {
            let mut pool = Pool::new(authority, &pass.origin);
            let address = units::with_port(authority, if is_tls { 443 } else { 80 });
            pool.backends
                .push(Item::new(Yaml::text(&address), &pass.origin));
            pool
        }
    };
    let own = |proxy, grpc| {
        scope
            .find(if is_grpc { grpc } else { proxy })
            .map(Directive::handled)
    };
    if is_grpc {
        pool.settings
            .set(&["protocol"], Yaml::text("http2"), &pass.origin);
    }
    if is_tls {
        if !own("proxy_ssl_verify", "grpc_ssl_verify").is_some_and(|it| it.has("on")) {
            notes.differs(
                &pass.origin,
                "Ringbolt verifies the backends' certificates; see `tls.ca` and `tls.server_name`",
            );
        }
        let name = own("proxy_ssl_name", "grpc_ssl_name");
        if let Some(name) = name.filter(|it| it.word(0).contains('$')) {
            name.leave_out(notes, "it has a variable");
        }
        let fields = [
            name.filter(|it| !it.word(0).contains('$'))
                .map(|it| ("server_name", Yaml::text(it.word(0)))),
            own(
                "proxy_ssl_trusted_certificate",
                "grpc_ssl_trusted_certificate",
            )
            .map(|it| ("ca", it.path())),
            own("proxy_ssl_certificate", "grpc_ssl_certificate").map(|it| ("cert", it.path())),
            own("proxy_ssl_certificate_key", "grpc_ssl_certificate_key")
                .map(|it| ("key", it.path())),
        ];
        pool.settings.set(
            &["tls"],
            Yaml::map(fields.into_iter().flatten()),
            &pass.origin,
        );
    }
    let read = own("proxy_read_timeout", "grpc_read_timeout");
    let connect = own("proxy_connect_timeout", "grpc_connect_timeout");
    for (field, line) in [
        ("connect", connect),
        ("response", read),
        ("stream_idle", read),
    ] {
        if let Some(line) = line {
            pool.settings.set(
                &["timeouts", field],
                units::duration(line.word(0)),
                &line.origin,
            );
        }
    }
    for (name, word) in AS_RINGBOLT_DOES {
        scope
            .find(name)
            .filter(|it| it.has(word))
            .map(Directive::handled);
    }
    headers::read(pass, authority, scope, &mut pool.settings, notes);
    Some(pool)
}

const AS_RINGBOLT_DOES: [(&str, &str); 5] = [
    ("proxy_http_version", "1.1"),
    ("proxy_buffering", "off"),
    ("proxy_request_buffering", "off"),
    ("proxy_redirect", "off"),
    ("proxy_ssl_server_name", "on"),
];
