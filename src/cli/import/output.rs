//! A draft as text that passes `check`. Whatever `check` refuses is taken out and noted, so the
//! readers need not know its rules.

use std::path::Path;

use super::draft::{CLOSED, Draft, Route, Settings, Target};
use super::notes::Notes;
use super::yaml::Yaml;
use crate::config::Config;
use crate::running::Prepared;

pub(super) fn checked(mut draft: Draft, notes: &Notes) -> Result<String, String> {
    loop {
        if draft.pools.is_empty() {
            return Err("nothing to import: found no upstream, proxy_pass or Ingress backend that can be carried over".into());
        }
        drop_needless_routes(&mut draft.routes);
        let Lines(lines) = Lines::of(&draft);
        let text = String::from_iter(lines.iter().map(|(line, _)| format!("{line}\n")));
        let config = Config::parse(Path::new(""), text.as_bytes(), &|_| None);
        let Err(error) = config.and_then(Prepared::new) else {
            return Ok(text);
        };
        let blamed = (error.line_and_cause())
            .and_then(|(line, cause)| Some((lines.get(line.checked_sub(1)?)?.1?, cause)));
        let (part, cause) = blamed.ok_or_else(|| format!("the result would not load{error}"))?;
        take_out(&mut draft, part, cause, notes);
    }
}

/// A closed route is needless if no later one would take its requests, which then get 404.
fn drop_needless_routes(routes: &mut Vec<Route>) {
    let overlap = |early: &Route, late: &Route| match (&early.host, &late.host) {
        (Some(early), Some(late)) => early.ends_with(late.trim_start_matches('*')),
        _ => true,
    };
    for at in (0..routes.len()).rev() {
        let route = &routes[at];
        let is_shadowed =
            (routes[..at].iter()).any(|it| it.host == route.host && it.conditions.is_empty());
        let shields = routes[at + 1..].iter().any(|late| overlap(route, late));
        if is_shadowed || (route.target == Target::Closed && !shields) {
            routes.remove(at);
        }
    }
}

fn take_out(draft: &mut Draft, part: Part, cause: &str, notes: &Notes) {
    let setting = |settings: &mut Settings, at: usize| {
        let (path, item) = settings.0.remove(at);
        (item.origin, format!("the setting `{}`", path.join(".")))
    };
    let (origin, what) = match part {
        Part::Listener(at) => {
            let listener = draft.listeners.remove(at);
            draft.refused_listeners.push(listener.value);
            (listener.origin, "this listener".into())
        }
        Part::Setting(at) => setting(&mut draft.settings, at),
        // Without it, the pool would speak in the clear.
        Part::PoolSetting(pool, at) if draft.pools[pool].settings.0[at].0 == ["tls"] => {
            let (_, tls) = &mut draft.pools[pool].settings.0[at];
            if std::mem::replace(&mut tls.value, Yaml::flag(true)) == Yaml::flag(true) {
                return take_out(draft, Part::Pool(pool), cause, notes);
            }
            (tls.origin.clone(), "the settings of `tls`".into())
        }
        Part::PoolSetting(pool, at) => setting(&mut draft.pools[pool].settings, at),
        Part::Route(at) => (
            draft.routes.remove(at).origin,
            "this route, so later ones get its requests".into(),
        ),
        Part::Backend(pool, at) => {
            let backend = draft.pools[pool].backends.remove(at);
            (backend.origin, "this server, so keys will move".into())
        }
        Part::Pool(at) => {
            let pool = draft.pools.remove(at);
            for route in &mut draft.routes {
                if matches!(&route.target, Target::Pool(it) | Target::Guarded(it) if *it == pool.name)
                {
                    route.target = Target::Closed;
                }
            }
            (pool.origin, format!("the pool `{}`", pool.name))
        }
    };
    notes.left_out(&origin, format!("{what}: {cause}"));
}

/// What to take out if a line is refused.
#[derive(Clone, Copy)]
enum Part {
    Listener(usize),
    Setting(usize),
    Route(usize),
    Pool(usize),
    PoolSetting(usize, usize),
    Backend(usize, usize),
}

struct Lines(Vec<(String, Option<Part>)>);

impl Lines {
    fn of(draft: &Draft) -> Self {
        let mut lines = Self(Vec::new());
        lines.listeners(draft);
        lines.settings(&draft.settings, 0, Part::Setting);
        lines.routes(draft);
        lines.pools(draft);
        lines
    }

    fn listeners(&mut self, draft: &Draft) {
        self.add("listeners:", None);
        for (at, listener) in draft.listeners.iter().enumerate() {
            self.add(format!("  - {}", listener.value), Part::Listener(at));
        }
        if draft.listeners.is_empty() {
            // A backend on the same port would make a loop.
            let backends = || draft.pools.iter().flat_map(|pool| &pool.backends);
            let is_free = |port: &u32| {
                backends().all(|it| !it.value.to_string().contains(&format!(":{port}")))
            };
            let port = (8080..).find(is_free).unwrap_or_default();
            self.add(
                format!("  - '127.0.0.1:{port}'   # no listener was carried over"),
                None,
            );
        }
        for listener in &draft.refused_listeners {
            self.add(format!("  # - {listener}"), None);
        }
    }

    fn routes(&mut self, draft: &Draft) {
        self.add("routes:", None);
        for (at, route) in draft.routes.iter().enumerate() {
            let (pool, remark) = match &route.target {
                Target::Pool(name) => (&**name, String::new()),
                Target::Guarded(name) => (CLOSED, format!("   # `{name}`, behind access rules")),
                Target::Closed => (CLOSED, String::new()),
            };
            let host = route.host.iter().map(|host| ("host", Yaml::text(host)));
            let fields = host.chain(route.conditions.clone());
            let fields = Yaml::map(fields.chain([("pool", Yaml::text(pool))]));
            self.add(format!("  - {fields}{remark}"), Part::Route(at));
        }
        if draft.routes.is_empty() {
            self.add(format!("  - {{pool: {CLOSED}}}"), None);
        }
    }

    fn pools(&mut self, draft: &Draft) {
        self.add("pools:", None);
        for (at, pool) in draft.pools.iter().enumerate() {
            self.add(format!("  {}:", Yaml::text(&pool.name)), Part::Pool(at));
            self.settings(&pool.settings, 2, |index| Part::PoolSetting(at, index));
            if !pool.backends.is_empty() {
                self.add("    backends:", Part::Pool(at));
            }
            for (index, backend) in pool.backends.iter().enumerate() {
                self.add(
                    format!("      - {}", backend.value),
                    Part::Backend(at, index),
                );
            }
        }
        let is_closed = |route: &Route| !matches!(route.target, Target::Pool(_));
        if draft.routes.is_empty() || draft.routes.iter().any(is_closed) {
            self.add(
                "  # Answers 503. To serve these requests, list the old proxy here.",
                None,
            );
            self.add(format!("  {CLOSED}:"), None);
            self.add(
                "    backends: [{name: none, address: '127.0.0.1:9', state: down}]",
                None,
            );
            self.add("    health_check: false", None);
        }
    }

    fn settings(&mut self, settings: &Settings, depth: usize, part: impl Fn(usize) -> Part) {
        let mut previous: &[String] = &[];
        for (at, (path, item)) in settings.0.iter().enumerate() {
            let shared = path
                .iter()
                .zip(previous)
                .take_while(|(a, b)| a == b)
                .count();
            for (level, name) in path.iter().enumerate().skip(shared) {
                let mut line = format!("{}{}:", "  ".repeat(depth + level), Yaml::text(name));
                if level + 1 == path.len() {
                    line += &format!(" {}", item.value);
                }
                self.add(line, part(at));
            }
            previous = path;
        }
    }

    fn add(&mut self, line: impl Into<String>, part: impl Into<Option<Part>>) {
        self.0.push((line.into(), part.into()));
    }
}
