//! Reads Ingress objects as ingress-nginx does. Services beside them tell the pods' ports.

mod annotations;
mod node;

use std::cmp::Reverse;
use std::path::Path;

use self::annotations::Annotations;
use self::node::{Document, Node};
use super::draft::{Conditions, Draft, Item, Pool, Route, Target, host_rank, is_plain_path};
use super::notes::Notes;
use super::pcre::Pcre;
use super::yaml::Yaml;

pub(super) fn is_manifest(text: &str) -> bool {
    let starts_object = |line: &str| {
        line.trim_start_matches([' ', '-', '{', '"'])
            .starts_with("apiVersion")
    };
    text.trim_start().starts_with('{') || text.lines().any(starts_object)
}

pub(super) fn read(file: &Path, text: &str, notes: &Notes) -> Result<Draft, String> {
    let documents = Document::all(file, text)?;
    let objects: Vec<_> = documents.iter().flat_map(Document::objects).collect();
    let mut reader = Reader {
        services: objects
            .iter()
            .filter(|it| it.get("kind").is("Service"))
            .collect(),
        pattern_hosts: Vec::new(),
        routes: Vec::new(),
        draft: Draft::default(),
        notes,
    };
    let mut ingresses = Vec::new();
    for object in &objects {
        let (kind, annotations) = (object.get("kind"), Annotations::of(object));
        match &*kind.text().unwrap_or_default() {
            "Service" => {}
            "Ingress" if annotations.is_canary() => {
                notes.left_out(&kind.origin(), "this canary Ingress; see a route's `split`")
            }
            "Ingress" => {
                if annotations.makes_patterns() {
                    let rules = object.get("spec").get("rules").items();
                    reader
                        .pattern_hosts
                        .extend(rules.iter().map(|it| it.get("host").text()));
                }
                ingresses.push((object, annotations));
            }
            other => notes.left_out(&kind.origin(), format!("this object of kind `{other}`")),
        }
    }
    for (ingress, annotations) in &ingresses {
        reader.ingress(ingress, annotations);
        annotations.list_unhandled(notes);
    }
    let Reader {
        mut routes,
        mut draft,
        ..
    } = reader;
    routes
        .sort_by_key(|(rank, route)| (host_rank(route.host.as_deref()), route.host.clone(), *rank));
    draft
        .routes
        .extend(routes.into_iter().map(|(_, route)| route));
    if let Some((first, _)) = ingresses.first() {
        draft
            .listeners
            .push(Item::new(Yaml::text("0.0.0.0:8080"), &first.origin()));
    }
    Ok(draft)
}

struct Reader<'a> {
    services: Vec<&'a Node<'a>>,
    pattern_hosts: Vec<Option<String>>,
    routes: Vec<(Rank, Route)>,
    draft: Draft,
    notes: &'a Notes,
}

/// The order of a host's routes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Exact,
    ByLength(Reverse<usize>),
    DefaultBackend,
    Unmatched,
}

impl Reader<'_> {
    fn ingress(&mut self, ingress: &Node<'_>, annotations: &Annotations<'_>) {
        let spec = ingress.get("spec");
        for name in spec.names() {
            let what = match name {
                "rules" | "defaultBackend" | "backend" | "ingressClassName" => continue,
                "tls" => "`tls`: mount its Secret, and name the files in a listener's `tls`".into(),
                other => format!("`{other}`"),
            };
            self.notes.left_out(&spec.get(name).origin(), what);
        }
        let default = ["defaultBackend", "backend"]
            .map(|name| spec.get(name))
            .into_iter()
            .find(Node::exists);
        let default = default
            .map(|it| Route::any(self.target(ingress, annotations, &it, None), &it.origin()));
        let rules = spec.get("rules").items();
        if rules.is_empty() {
            self.routes
                .extend(default.clone().map(|it| (Rank::DefaultBackend, it)));
        }
        for rule in rules {
            let host = rule.get("host").text().filter(|it| !it.is_empty());
            if host.as_ref().is_some_and(|it| it.starts_with('*')) {
                self.notes.differs(
                    &rule.get("host").origin(),
                    "the wildcard matches names at any depth",
                );
            }
            let mut routes = vec![(Rank::Unmatched, Route::any(Target::Closed, &rule.origin()))];
            routes.extend(default.clone().map(|it| (Rank::DefaultBackend, it)));
            let has_patterns = self.pattern_hosts.contains(&host);
            for entry in rule.get("http").get("paths").items() {
                let path = entry
                    .get("path")
                    .text()
                    .filter(|it| !it.is_empty())
                    .unwrap_or("/".into());
                let (rank, conditions) = match matching(&path, &entry.get("pathType"), has_patterns)
                {
                    Ok(matching) => matching,
                    Err(why) => {
                        self.notes.left_out(
                            &entry.origin(),
                            format!("this path: {why}; other routes get its requests"),
                        );
                        continue;
                    }
                };
                let cookie_path = (!has_patterns).then_some(&*path);
                let target = self.target(ingress, annotations, &entry.get("backend"), cookie_path);
                routes.push((
                    rank,
                    Route {
                        conditions,
                        ..Route::any(target, &entry.origin())
                    },
                ));
            }
            for (rank, route) in routes {
                self.add(
                    rank,
                    Route {
                        host: host.clone(),
                        ..route
                    },
                );
            }
        }
    }

    fn add(&mut self, rank: Rank, route: Route) {
        let mut rivals = self
            .routes
            .iter()
            .filter(|(it, _)| *it == rank)
            .map(|(_, route)| route);
        match rivals.find(|it| it.host == route.host && it.conditions == route.conditions) {
            Some(rival) if rival.target == route.target => {}
            Some(_) => self.notes.left_out(
                &route.origin,
                "this path: an earlier rule for its host has it",
            ),
            None => self.routes.push((rank, route)),
        }
    }

    fn target(
        &mut self,
        ingress: &Node<'_>,
        annotations: &Annotations<'_>,
        backend: &Node<'_>,
        path: Option<&str>,
    ) -> Target {
        let service = backend.get("service");
        let Some(name) = service
            .get("name")
            .text()
            .or(backend.get("serviceName").text())
        else {
            self.notes
                .left_out(&backend.origin(), "this backend: it is no Service");
            return Target::Closed;
        };
        let port = service.get("port");
        let port = [
            port.get("name"),
            port.get("number"),
            backend.get("servicePort"),
        ]
        .into_iter()
        .find(Node::exists);
        let namespace = ingress.get("metadata").get("namespace").text();
        let port = port.and_then(|port| self.pod_port(&name, &namespace, &port));
        let fields = [
            ("service", Some(name.clone())),
            ("namespace", namespace),
            ("port", port),
        ];
        let value = |text: String| {
            text.parse::<u16>()
                .map_or_else(|_| Yaml::text(&text), Yaml::number)
        };
        let fields = fields
            .into_iter()
            .filter_map(|(field, text)| Some((field, value(text?))));
        let mut pool = Pool::new(&name, &backend.origin());
        pool.settings.set(
            &["discovery", "kubernetes"],
            Yaml::map(fields),
            &backend.origin(),
        );
        annotations.write(path, &mut pool.settings, self.notes);
        let name = self.draft.add_pool(pool);
        match annotations.guard(self.notes) {
            true => Target::Guarded(name),
            false => Target::Pool(name),
        }
    }

    /// An Ingress gives the Service's own number, and discovery takes a name or the pods' number.
    fn pod_port(
        &self,
        service: &str,
        namespace: &Option<String>,
        port: &Node<'_>,
    ) -> Option<String> {
        let written = port.text()?;
        if written.parse::<u16>().is_err() {
            return Some(written);
        }
        let services = self.services.iter().filter(|it| {
            let metadata = it.get("metadata");
            metadata.get("name").is(service) && metadata.get("namespace").text() == *namespace
        });
        let mut ports = services.flat_map(|it| it.get("spec").get("ports").items());
        match ports.find(|it| it.get("port").is(&written)) {
            // A port without a name is the Service's only one.
            Some(found) => found.get("name").text(),
            None => {
                let why = format!(
                    "port {written}: the input has no such port of Service `{service}`; if it has several, set `discovery.kubernetes.port`"
                );
                self.notes.left_out(&port.origin(), why);
                None
            }
        }
    }
}

fn matching(path: &str, kind: &Node<'_>, is_pattern: bool) -> Result<(Rank, Conditions), String> {
    let by_length = Rank::ByLength(Reverse(path.len()));
    let literal = regex::escape(path);
    let (rank, regex) = if is_pattern && path != "/" {
        (by_length, Pcre::new(&format!("^{path}"), true).for_route()?)
    } else if kind.is("Exact") && !is_pattern {
        (Rank::Exact, format!("^{literal}$"))
    } else if path == "/" {
        return Ok((by_length, Vec::new()));
    } else if kind.is("Prefix") && is_plain_path(path) {
        return Ok((by_length, vec![("prefix", Yaml::text(path))]));
    } else if kind.is("Prefix") {
        (
            by_length,
            format!("^{}(/|$)", literal.trim_end_matches('/')),
        )
    } else {
        (by_length, format!("^{literal}"))
    };
    Ok((rank, vec![("regex", Yaml::text(&regex))]))
}
