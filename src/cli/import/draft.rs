//! A configuration in the making, in which each line remembers where it came from.

use super::notes::Origin;
use super::yaml::Yaml;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) listeners: Vec<Item>,
    /// Listeners that `check` refused. They are printed as comments.
    pub(super) refused_listeners: Vec<Yaml>,
    pub(super) settings: Settings,
    pub(super) routes: Vec<Route>,
    pub(super) pools: Vec<Pool>,
}

impl Draft {
    /// Adds `pool` under a free name like its own, unless its equal is there, and gives that name.
    pub(super) fn add_pool(&mut self, mut pool: Pool) -> String {
        if let Some(equal) = self.pools.iter().find(|other| other.is_like(&pool)) {
            return equal.name.clone();
        }
        let words = pool
            .source
            .split(|c: char| !c.is_ascii_alphanumeric() && !"_.".contains(c));
        let stem = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-");
        let stem = &stem[stem.len().saturating_sub(60)..];
        let is_taken = |name: &str| {
            name.is_empty() || name == CLOSED || self.pools.iter().any(|it| it.name == name)
        };
        pool.name = stem.to_owned();
        let mut number = 1;
        while is_taken(&pool.name) {
            number += 1;
            pool.name = format!("{stem}-{number}");
        }
        let name = pool.name.clone();
        self.pools.push(pool);
        name
    }
}

/// The pool that answers 503, for requests that must not fall through to a later route.
pub(super) const CLOSED: &str = "not-imported";

pub(super) struct Pool {
    pub(super) name: String,
    /// What the input calls it.
    source: String,
    pub(super) origin: Origin,
    pub(super) settings: Settings,
    pub(super) backends: Vec<Item>,
}

impl Pool {
    pub(super) fn new(source: &str, origin: &Origin) -> Self {
        Self {
            name: String::new(),
            source: source.to_owned(),
            origin: origin.clone(),
            settings: Settings::default(),
            backends: Vec::new(),
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        (&self.source, &self.settings, &self.backends)
            == (&other.source, &other.settings, &other.backends)
    }
}

/// Values by the path of their field. Those of one section stand together.
#[derive(Default, PartialEq)]
pub(super) struct Settings(pub(super) Vec<(Vec<String>, Item)>);

impl Settings {
    pub(super) fn set(&mut self, path: &[&str], value: Yaml, origin: &Origin) {
        self.0.retain(|(other, _)| other != path);
        let shared = |other: &[String]| other.iter().zip(path).take_while(|(a, b)| a == *b).count();
        let nearest = (0..self.0.len()).max_by_key(|&at| shared(&self.0[at].0));
        let path = path.iter().map(|&name| name.to_owned()).collect();
        (self.0).insert(
            nearest.map_or(0, |at| at + 1),
            (path, Item::new(value, origin)),
        );
    }
}

pub(super) struct Item {
    pub(super) value: Yaml,
    pub(super) origin: Origin,
}

impl Item {
    pub(super) fn new(value: Yaml, origin: &Origin) -> Self {
        let origin = origin.clone();
        Self { value, origin }
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

#[derive(Clone)]
pub(super) struct Route {
    pub(super) host: Option<String>,
    pub(super) conditions: Conditions,
    pub(super) target: Target,
    pub(super) origin: Origin,
}

pub(super) type Conditions = Vec<(&'static str, Yaml)>;

#[derive(Clone, PartialEq)]
pub(super) enum Target {
    Pool(String),
    /// It would be this pool, but for access rules that Ringbolt cannot apply.
    Guarded(String),
    Closed,
}

impl Route {
    /// Takes every request that reaches it.
    pub(super) fn any(target: Target, origin: &Origin) -> Self {
        Self {
            host: None,
            conditions: Vec::new(),
            target,
            origin: origin.clone(),
        }
    }
}

/// Sorts hosts as nginx tries them: names, then wildcards from the longest, then the default.
pub(super) fn host_rank(host: Option<&str>) -> (u8, isize) {
    match host {
        Some(host) if host.starts_with('*') => (1, -(host.len() as isize)),
        Some(_) => (0, 0),
        None => (2, 0),
    }
}

/// Whether a route's `prefix` reads `path` as plain text.
pub(super) fn is_plain_path(path: &str) -> bool {
    path.starts_with('/')
        && !path.contains(['*', '{', '%', '?', '#', ';', '\\'])
        && !path.contains("//")
}
