//! A server's locations, in an order in which the first match is nginx's choice.
//!
//! nginx takes an exact location if there is one. Otherwise it enters the longest prefix and looks
//! there. Then, unless that prefix has `^~`, the first pattern that matches wins over it.

use std::cmp::Reverse;

use super::scope::{Scope, location_pattern, modifier_and_path};
use crate::cli::import::draft::{Conditions, is_plain_path};
use crate::cli::import::notes::Notes;
use crate::cli::import::pcre::Pcre;
use crate::cli::import::yaml::Yaml;

/// The last is the server's own scope, for requests that match no location, unless `/` is one.
pub(super) fn in_order<'a>(server: &Scope<'a>, notes: &Notes) -> Vec<(Conditions, Scope<'a>)> {
    let mut order = Order {
        routes: Vec::new(),
        notes,
    };
    order.within(&Prefix::new(server.clone(), "/"), &[]);
    let last = order
        .routes
        .iter()
        .position(|(conditions, _)| conditions.is_empty());
    order.routes.truncate(last.map_or(usize::MAX, |at| at + 1));
    order.routes
}

struct Order<'a, 'n> {
    routes: Vec<(Conditions, Scope<'a>)>,
    notes: &'n Notes,
}

impl<'a> Order<'a, '_> {
    /// Lists all that is under `parent`. The `outer` patterns, of blocks around it, still apply.
    fn within(&mut self, parent: &Prefix<'a>, outer: &[Pattern<'a>]) {
        let (mut prefixes, mut patterns) = (Vec::new(), Vec::new());
        for location in parent.scope.block().all("location") {
            let scope = parent.scope.enter(location);
            match (location_pattern(location), modifier_and_path(location)) {
                (Some(pattern), _) => patterns.extend(self.pattern(scope, &pattern)),
                (_, ("=", path)) => self
                    .routes
                    .push((regex(&format!("^{}$", regex::escape(path))), scope)),
                (_, (_, path)) if path.starts_with('@') => {}
                (_, (_, path)) => prefixes.push(Prefix::new(scope, path)),
            }
        }
        patterns.extend_from_slice(outer);
        prefixes.sort_by_key(|prefix| Reverse(prefix.path.len()));
        let paths: Vec<_> = prefixes.iter().map(|prefix| prefix.path).collect();
        for prefix in &mut prefixes {
            prefix.has_bare_twin = paths
                .iter()
                .any(|&it| Some(it) == prefix.path.strip_suffix('/'));
        }

        // Most prefixes simply yield to the patterns. The rest, and all under them, go first.
        let special: Vec<_> = prefixes
            .iter()
            .filter(|it| it.is_special())
            .map(|it| it.path)
            .collect();
        let (early, late): (Vec<_>, Vec<_>) = (prefixes.into_iter())
            .partition(|prefix| special.iter().any(|path| prefix.path.starts_with(path)));
        for prefix in &early {
            self.within(
                prefix,
                if prefix.stops_patterns() {
                    outer
                } else {
                    &patterns
                },
            );
        }
        for pattern in &patterns {
            let conditions = self.both(parent, pattern);
            self.routes.push((conditions, pattern.scope.clone()));
        }
        for prefix in late.iter().chain([parent]) {
            self.routes
                .push((prefix.conditions(), prefix.scope.clone()));
        }
    }

    fn pattern(&self, scope: Scope<'a>, pattern: &Pcre) -> Option<Pattern<'a>> {
        let location = scope.block();
        let why = match pattern.for_route() {
            Ok(regex) => return Some(Pattern { scope, regex }),
            Err(why) => why,
        };
        // As in `location ~ /\.(?!well-known) { deny all; }`, where too much is safer than nothing.
        let refusals = ["deny", "return", "internal", "auth_basic", "auth_request"];
        let refuses = location
            .block
            .iter()
            .any(|it| refusals.contains(&&*it.name));
        match pattern.without_look_around().for_route() {
            Ok(regex) if refuses => {
                self.notes.differs(
                    &location.origin,
                    format!("the pattern is widened to `{regex}`, since routes cannot look around"),
                );
                Some(Pattern { scope, regex })
            }
            _ => {
                location.leave_out(self.notes, format!("{why}; other routes get its requests"));
                None
            }
        }
    }

    /// A route has one pattern, so the prefix has to match by whole segments.
    fn both(&self, prefix: &Prefix<'_>, pattern: &Pattern<'_>) -> Conditions {
        let start = format!("^{}", regex::escape(prefix.path));
        let rest = pattern.regex.strip_prefix(&start);
        if prefix.path == "/"
            || rest.is_some_and(|it| !it.starts_with(['?', '*', '{']) && !it.contains('|'))
        {
            return regex(&pattern.regex);
        }
        if !prefix.path.ends_with('/') {
            let how = format!(
                "where a pattern applies too, `{}` matches whole segments only",
                prefix.path
            );
            self.notes.differs(&prefix.scope.block().origin, how);
        }
        [
            vec![("prefix", Yaml::text(prefix.path))],
            regex(&pattern.regex),
        ]
        .concat()
    }
}

struct Prefix<'a> {
    scope: Scope<'a>,
    path: &'a str,
    /// Whether `/a` is a location beside this `/a/`.
    has_bare_twin: bool,
}

impl<'a> Prefix<'a> {
    fn new(scope: Scope<'a>, path: &'a str) -> Self {
        Self {
            scope,
            path,
            has_bare_twin: false,
        }
    }

    fn stops_patterns(&self) -> bool {
        self.scope.block().word(0) == "^~"
    }

    fn is_special(&self) -> bool {
        self.stops_patterns() || self.scope.block().all("location").next().is_some()
    }

    fn conditions(&self) -> Conditions {
        // `prefix: /a/` also takes `/a`, which nginx redirects to `/a/` if it proxies that.
        let takes_bare =
            !self.has_bare_twin && self.scope.block().all("proxy_pass").next().is_some();
        match self.path {
            "/" => Vec::new(),
            path if path.ends_with('/') && takes_bare && is_plain_path(path) => {
                vec![("prefix", Yaml::text(path))]
            }
            path => regex(&format!("^{}", regex::escape(path))),
        }
    }
}

#[derive(Clone)]
struct Pattern<'a> {
    scope: Scope<'a>,
    regex: String,
}

fn regex(pattern: &str) -> Conditions {
    vec![("regex", Yaml::text(pattern))]
}
