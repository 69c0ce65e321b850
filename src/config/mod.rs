//! YAML in, valid types out.
//!
//! Loading is the only way to get a [`Config`], and it checks everything that the text alone can
//! show. The doc comments on fields are the schema's descriptions and the reference in the manual.

mod address;
mod affinity;
mod backend;
mod condition;
mod cookie;
mod discovery;
mod error;
mod foreign;
mod forms;
mod header_edits;
mod health;
mod key;
mod key_rules;
mod pool;
mod pool_rules;
mod presets;
mod ring;
mod route;
mod server;
mod split;
mod standby;
mod store;
mod unwise;
mod values;
mod yaml;

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::{env, fs};

use schemars::JsonSchema;
use serde::Deserialize;

pub(crate) use self::address::Address;
pub(crate) use self::affinity::{Affinity, OnStoreFailure, Rebalance};
pub(crate) use self::backend::State;
pub(crate) use self::cookie::SameSite;
#[cfg(feature = "kubernetes")]
pub(crate) use self::discovery::Kubernetes;
pub(crate) use self::discovery::{Dns, DnsQuery, Identity, Provider};
use self::error::Step;
pub(crate) use self::error::{ConfigError, Field, Problem, problem};
use self::forms::Short;
pub(crate) use self::header_edits::HeaderEdits;
pub(crate) use self::health::{HealthCheck, Probe};
pub(crate) use self::pool::{
    BackendTls, BoundedLoad, FanOut, OnFailure, OnMissingKey, Pool, PoolTimeouts, Protocol,
    WhenAllDown,
};
pub(crate) use self::route::Route;
pub(crate) use self::server::{
    Admin, Limits, Listener, ListenerTls, Log, LogFormat, LogLevel, Shutdown, Timeouts,
};
pub(crate) use self::split::Split;
pub(crate) use self::store::{Store, Topology};
use self::values::Workers;
pub(crate) use self::values::{FilePath, Name, Network, Statuses};
pub(crate) use self::yaml::{Environment, decode, line_of};

/// A configuration file that has been read and found valid.
#[derive(Debug)]
pub(crate) struct Config {
    settings: Settings,
    origin: Origin,
    files: Vec<PathBuf>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, ConfigError> {
        let bytes = read_file(path).map_err(|message| Origin::unread(None, message))?;
        Self::parse(path, &bytes, &|name| env::var(name).ok())
    }

    /// Reads `bytes` as if they were the file at `path`.
    pub(crate) fn parse(
        path: &Path,
        bytes: &[u8],
        environment: Environment<'_>,
    ) -> Result<Self, ConfigError> {
        let text = yaml::decode(bytes).map_err(|message| Origin::unread(Some(path), message))?;
        let origin = Origin {
            path: path.to_owned(),
            text,
        };
        let folder = path.parent().unwrap_or(Path::new(""));
        let (settings, files) = yaml::read::<Settings>(&origin.text, folder, environment)
            .map_err(explain_misplaced)
            .and_then(|read| read.0.check().map(|()| read))
            .map_err(|problem| origin.place(problem))?;
        Ok(Self {
            settings,
            origin,
            files,
        })
    }

    /// The JSON Schema of the file.
    pub(crate) fn schema() -> schemars::Schema {
        schemars::schema_for!(Settings)
    }

    /// The file again, with all that its presets fill in.
    pub(crate) fn written_out(&self) -> Result<String, ConfigError> {
        yaml::written_out(&self.origin.text, &|name| env::var(name).ok())
            .map_err(|problem| self.place(problem))
    }

    /// The certificates, keys and secrets that the configuration names.
    pub(crate) fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// Gives a problem found later, such as an unreadable certificate, its file and line.
    pub(crate) fn place(&self, problem: Problem) -> ConfigError {
        self.origin.place(problem)
    }

    /// Settings that work, but probably not as their author hopes.
    pub(crate) fn warnings(&self) -> Vec<ConfigError> {
        let mut warnings = key_rules::cookie_clashes(self);
        warnings.extend(self.unwise());
        for (name, pool) in &self.pools {
            let of_pool = pool.warnings().into_iter().chain(pool.unwise());
            warnings.extend(of_pool.map(|warning| warning.under(name.as_str()).under("pools")));
            if !self.routes.is_empty() && !self.is_routed(name) {
                warnings.push(problem!(
                    ["pools", name.as_str()],
                    "no route leads to this pool"
                ));
            }
        }
        if let Some(index) = self
            .routes
            .iter()
            .position(Route::matches_all)
            .filter(|&at| at + 1 < self.routes.len())
        {
            warnings.push(problem!(
                ["routes", index],
                "this route matches everything, so the later ones never do"
            ));
        }
        warnings
            .into_iter()
            .map(|warning| self.place(warning))
            .collect()
    }
}

impl Deref for Config {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}

/// Ringbolt's configuration file.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Ringbolt configuration", extend("patternProperties" = { "^x-": true }))]
pub(crate) struct Settings {
    /// Threads that serve requests. Default `auto`: the CPUs this process may use, cgroup quota included.
    #[serde(default)]
    pub(crate) workers: Workers,
    /// Lets a new process bind the same ports while this one drains. Default `false`.
    #[serde(default)]
    pub(crate) reuse_port: bool,
    /// Where clients connect: each an address, or a map with `address`.
    pub(crate) listeners: Vec<Short<Listener>>,
    /// The port for metrics, probes, the API and the status page.
    #[serde(default)]
    pub(crate) admin: Admin,
    /// CIDR blocks whose `X-Forwarded-*` and PROXY protocol headers are believed. Default none.
    #[serde(default)]
    pub(crate) trusted_proxies: Vec<Network>,
    /// Limits on a client's silence.
    #[serde(default)]
    pub(crate) timeouts: Timeouts,
    /// Limits on what clients may use.
    #[serde(default)]
    pub(crate) limits: Limits,
    /// Keeps the letter case of header names between HTTP/1 peers, at some cost in speed. Default `false`.
    #[serde(default)]
    pub(crate) preserve_header_case: bool,
    /// What happens on SIGTERM.
    #[serde(default)]
    pub(crate) shutdown: Shutdown,
    /// What is logged.
    #[serde(default)]
    pub(crate) log: Log,
    /// Which pool serves a request. The first match wins. Optional with a single pool and its fallbacks.
    #[serde(default)]
    pub(crate) routes: Vec<Route>,
    /// Groups of backends, by name.
    #[schemars(with = "BTreeMap<String, Pool>")]
    pub(crate) pools: BTreeMap<Name, Pool>,
}

impl Settings {
    fn check(&self) -> Result<(), Problem> {
        server::check(self)?;
        if self.pools.is_empty() {
            return Err(problem!(["pools"], "at least one pool is required"));
        }
        for (name, pool) in &self.pools {
            pool.check()
                .and_then(|()| server::check_no_loop(&self.listeners, pool))
                .map_err(|problem| problem.under(name.as_str()).under("pools"))?;
        }
        self.check_fallbacks()?;
        if self.routes.is_empty() && self.only_entrance().is_none() {
            return Err(problem!(
                ["routes"],
                "required with several pools, to say which one serves a request"
            ));
        }
        for (index, route) in self.routes.iter().enumerate() {
            route
                .check()
                .map_err(|problem| problem.under(index).under("routes"))?;
            if let Some(pool) = route.pools().find(|pool| !self.pools.contains_key(*pool)) {
                let known: Vec<_> = self.pools.keys().map(|name| name.as_str()).collect();
                let field = if route.split.is_some() {
                    "split"
                } else {
                    "pool"
                };
                return Err(problem!(
                    ["routes", index, field],
                    "no pool is called `{pool}`; there are: {}",
                    known.join(", ")
                ));
            }
        }
        Ok(())
    }
}

/// Says so if an unknown field at the top level is one of a pool's.
fn explain_misplaced(problem: Problem) -> Problem {
    let has =
        |schema: schemars::Schema, name: &str| schema.as_value()["properties"][name].is_object();
    match problem.field.steps() {
        [Step::Name(name)]
            if has(schemars::schema_for!(Pool), name) && !has(Config::schema(), name) =>
        {
            Problem::new(
                problem.field,
                "this field belongs in a pool, under `pools.NAME`",
            )
        }
        _ => problem,
    }
}

/// Reads a file of at most 16 MiB: the configuration, or one that it names.
pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    const LIMIT: u64 = 16 << 20;
    let mut bytes = Vec::new();
    match fs::File::open(path).and_then(|file| file.take(LIMIT + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 <= LIMIT => Ok(bytes),
        Ok(_) => Err(format!("{} is larger than 16 MiB", path.display())),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

/// Reads a token, a password or a PEM file, without the blanks and line end around it.
pub(crate) fn read_secret(path: &Path) -> Result<String, String> {
    let text = yaml::decode(&read_file(path)?)
        .map_err(|message| format!("{}: {message}", path.display()))?;
    match text.trim() {
        "" => Err(format!("{} is empty", path.display())),
        secret => Ok(secret.to_owned()),
    }
}

/// The text that a configuration came from, kept to find lines in.
struct Origin {
    path: PathBuf,
    text: String,
}

impl Origin {
    fn place(&self, problem: Problem) -> ConfigError {
        ConfigError {
            file: Some(self.path.clone()),
            line: yaml::line_of(&self.text, &problem.field),
            problem,
        }
    }

    fn unread(path: Option<&Path>, message: String) -> ConfigError {
        ConfigError {
            file: path.map(Path::to_owned),
            line: None,
            problem: problem!([], "{message}"),
        }
    }
}

/// Leaves out the text, which may hold a password.
impl std::fmt::Debug for Origin {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.fmt(out)
    }
}
