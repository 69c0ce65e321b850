//! Routes, and the requests they match.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::str::FromStr;

use http::header::HeaderName;
use http::request::Parts;
use schemars::JsonSchema;
use serde::Deserialize;

use super::address::is_host_name;
use super::condition::{Condition, Pattern};
use super::forms::Short;
use super::split::Split;
use super::values::{Header, Method, Name, from_text};
use super::{Problem, problem};
use crate::key::path::{self, Segments};
use crate::key::{self, PathPattern};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Route {
    /// A host name without a port, or `*.example.com` for every name under it. Default any.
    host: Option<HostPattern>,
    /// The start of the path, by whole segments. Default any.
    prefix: Option<Prefix>,
    /// A template for the start of the path, as in `key[].path`. Default any.
    path: Option<RoutePath>,
    /// A pattern to find in the decoded path. Default any.
    regex: Option<Pattern>,
    /// The request's method must be one of these. Default any.
    methods: Option<Methods>,
    /// Headers by name, each with its exact value, `{regex: PATTERN}`, or `{present: true}` or `false`.
    #[serde(default, deserialize_with = "by_header_name")]
    #[schemars(with = "BTreeMap<String, Short<Condition>>")]
    headers: Vec<(HeaderName, Short<Condition>)>,
    /// Query parameters by name, in the same forms.
    #[serde(default)]
    query: BTreeMap<String, Short<Condition>>,
    /// The pool that serves a match.
    pool: Option<Name>,
    /// In place of `pool`: divides keys between pools, by the first one's `key`. A pinned key stays in its pool.
    pub(crate) split: Option<Split>,
}

impl Route {
    /// The first of `routes` that matches. `host` comes without its port or final dot.
    pub(crate) fn first_match(
        routes: &[Self],
        head: &Parts,
        host: &[u8],
        path: &Segments<'_>,
    ) -> Option<usize> {
        let joined = OnceCell::new();
        routes.iter().position(|route| {
            route.matches_start(host, path)
                && route.matches_head(head)
                && (route.regex.as_ref())
                    .is_none_or(|regex| regex.is_in(joined.get_or_init(|| path::joined(path))))
        })
    }

    pub(crate) fn pools(&self) -> impl Iterator<Item = &Name> {
        (self.pool.iter()).chain(self.split.iter().flat_map(Split::pools))
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        match (&self.pool, &self.split) {
            (None, None) => Err(problem!(["pool"], "this field is required, or `split`")),
            (Some(_), Some(_)) => Err(problem!(["split"], "cannot be combined with `pool`")),
            _ => Ok(()),
        }
    }

    /// Whether the two match the same requests.
    pub(crate) fn has_conditions_of(&self, other: &Self) -> bool {
        // A compiled pattern has no equality, but it prints as its text.
        let conditions = |route: &Self| {
            format!(
                "{:?}",
                Self {
                    pool: None,
                    split: None,
                    ..route.clone()
                }
            )
        };
        conditions(self) == conditions(other)
    }

    fn matches_head(&self, head: &Parts) -> bool {
        let parameter = |name| key::query::find(head.uri.query()?.as_bytes(), name);
        (self.methods.as_ref()).is_none_or(|Methods(all)| all.iter().any(|it| **it == head.method))
            && (self.headers.iter()).all(|(name, it)| it.holds(key::header(head, name).as_deref()))
            && (self.query.iter()).all(|(name, it)| it.holds(parameter(name).as_deref()))
    }

    fn matches_start(&self, host: &[u8], path: &Segments<'_>) -> bool {
        self.host
            .as_ref()
            .is_none_or(|pattern| pattern.matches(host))
            && self.prefix.as_ref().is_none_or(|Prefix(prefix)| {
                prefix.len() <= path.len()
                    && prefix
                        .iter()
                        .zip(path)
                        .all(|(wanted, found)| **wanted == **found)
            })
            && (self.path.as_ref()).is_none_or(|RoutePath(template)| template.matches(path))
    }

    pub(super) fn matches_all(&self) -> bool {
        self.matches_start(b"", &Segments::new())
            && self.regex.is_none()
            && self.methods.is_none()
            && self.headers.is_empty()
            && self.query.is_empty()
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "Vec<Method>")]
#[schemars(inline)]
struct Methods(Vec<Method>);

impl TryFrom<Vec<Method>> for Methods {
    type Error = &'static str;

    fn try_from(methods: Vec<Method>) -> Result<Self, Self::Error> {
        match methods.is_empty() {
            true => Err("an empty list matches nothing; leave it out to match any method"),
            false => Ok(Self(methods)),
        }
    }
}

fn by_header_name<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<(HeaderName, Short<Condition>)>, D::Error> {
    let written = BTreeMap::<String, Short<Condition>>::deserialize(deserializer)?;
    let named = written.into_iter().map(|(name, condition)| {
        let Header(name) = name.parse().map_err(serde::de::Error::custom)?;
        Ok((name, condition))
    });
    named.collect()
}

#[derive(Clone, Debug)]
struct RoutePath(PathPattern);

impl FromStr for RoutePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        refuse_ambiguous(text)?;
        text.parse().map(Self)
    }
}

from_text!(RoutePath, "string");

#[derive(Clone, Debug)]
enum HostPattern {
    Any,
    Exact(String),
    /// Starts with its dot.
    Suffix(String),
}

impl HostPattern {
    fn matches(&self, host: &[u8]) -> bool {
        match self {
            Self::Any => true,
            Self::Exact(name) => host.eq_ignore_ascii_case(name.as_bytes()),
            Self::Suffix(suffix) => {
                host.len() > suffix.len()
                    && host[host.len() - suffix.len()..].eq_ignore_ascii_case(suffix.as_bytes())
            }
        }
    }
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix('.').unwrap_or(text);
        let is_ip = format!("{name}:1").parse::<std::net::SocketAddr>().is_ok();
        match name.strip_prefix("*.") {
            _ if name == "*" => Ok(Self::Any),
            Some(parent) if is_host_name(parent) => Ok(Self::Suffix(format!(".{parent}"))),
            None if is_ip || is_host_name(name) => Ok(Self::Exact(name.to_owned())),
            _ => Err(format!(
                "expected a host such as example.com or *.example.com, with no scheme or port, found `{text}`"
            )),
        }
    }
}

from_text!(HostPattern, "string");

#[derive(Clone, Debug)]
struct Prefix(Vec<Vec<u8>>);

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(['*', '{']) {
            return Err(format!(
                "`{text}` has a wildcard; a prefix is plain text, and matches everything under it (`path` takes a template)"
            ));
        }
        refuse_ambiguous(text)?;
        Ok(Self(
            path::pattern_segments(text)?
                .into_iter()
                .map(path::decode)
                .collect(),
        ))
    }
}

from_text!(Prefix, "string");

fn refuse_ambiguous(text: &str) -> Result<(), String> {
    match path::any_other_reading(text, |_| true) {
        true => Err(format!(
            "`{text}` has `%2F`, a backslash, `;` or `//`, which servers read in different ways"
        )),
        false => Ok(()),
    }
}
