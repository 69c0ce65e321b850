//! `ringbolt lookup`

mod body;
pub(super) mod keys;
pub(super) mod members;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::Serialize;

use self::body::Bodies;
use self::keys::{JsonKey, KeyList};
use self::members::Members;
use super::Outcome;
use crate::balance::{Ask, Snapshot};
use crate::config::{Config, Pool};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The configuration file [default: ringbolt.yaml]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The pool; optional if the file has only one, or one `split`
    #[arg(long)]
    pool: Option<String>,
    /// Print a JSON object a line, with the key's position and preference list
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    members: Members,
    #[command(flatten)]
    bodies: Bodies,
    /// The keys; read from standard input, one a line, if there are none
    #[arg(
        value_name = "KEY",
        allow_negative_numbers = true,
        conflicts_with = "body"
    )]
    keys: Vec<OsString>,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    if arguments.keys.iter().any(|key| key.is_empty()) {
        return Err("an empty key has no backend; its requests follow `on_missing_key`".into());
    }
    let config = Config::load(&super::file::named_or_usual(arguments.config.clone())?)?;
    let mut splits = config
        .routes
        .iter()
        .filter_map(|route| route.split.as_ref());
    let split = splits
        .next()
        .filter(|_| splits.next().is_none() && arguments.pool.is_none());
    let pools = match split {
        Some(split) => split
            .pools()
            .map(|name| (name.as_str(), &config.pools[name]))
            .collect(),
        None => vec![choose_pool(&config, arguments.pool.as_deref())?],
    };
    let mut snapshots = Vec::new();
    for &(name, pool) in &pools {
        let snapshot = Snapshot::offline(pool, arguments.members.of(name, pool)?);
        snapshots.push(snapshot.map_err(|error| format!("pool `{name}`: {error}"))?);
    }

    let write = |out: &mut dyn Write, key: &[u8]| {
        let drawn = split.map(|split| split.draw(snapshots[0].ring.hashed_part(key)));
        let (snapshot, pool) = (&snapshots[drawn.unwrap_or(0)], drawn.map(|at| pools[at].0));
        match arguments.json {
            true => write_json(out, snapshot, pool, key),
            false => write_line(out, snapshot, pool, key),
        }
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let (first_pool, backends) = (pools[0].1, snapshots[0].members.len());
    if let Some((key, account)) = arguments.bodies.key(&config, first_pool, backends)? {
        write(&mut out, &key)?;
        out.flush()?;
        eprintln!("{account}");
        return Ok(());
    }
    for key in &arguments.keys {
        write(&mut out, key.as_bytes())?;
    }
    if arguments.keys.is_empty() {
        let mut list = KeyList::open(Path::new("-"))?;
        while let Some(key) = list.next_key()? {
            write(&mut out, &key)?;
            if list.would_wait() {
                out.flush()?;
            }
        }
    }
    Ok(out.flush()?)
}

fn choose_pool<'a>(config: &'a Config, wanted: Option<&str>) -> Outcome<(&'a str, &'a Pool)> {
    let mut pools = (config.pools.iter()).map(|(name, pool)| (name.as_str(), pool));
    let names: Vec<_> = pools.clone().map(|(name, _)| name).collect();
    let only = names.first().copied().filter(|_| names.len() == 1);
    let wanted = (wanted.or(only))
        .ok_or_else(|| format!("choose a pool with --pool: {}", names.join(", ")))?;
    let unknown = || {
        format!(
            "no pool is called `{wanted}`; there are: {}",
            names.join(", ")
        )
    };
    Ok(pools
        .find(|(name, _)| *name == wanted)
        .ok_or_else(unknown)?)
}

fn write_line(
    out: &mut dyn Write,
    snapshot: &Snapshot,
    pool: Option<&str>,
    key: &[u8],
) -> io::Result<()> {
    out.write_all(key)?;
    write!(out, "\t{}", backend(snapshot, key).unwrap_or("-"))?;
    pool.iter().try_for_each(|pool| write!(out, "\t{pool}"))?;
    writeln!(out)
}

fn write_json(
    out: &mut dyn Write,
    snapshot: &Snapshot,
    pool: Option<&str>,
    key: &[u8],
) -> io::Result<()> {
    #[derive(Serialize)]
    struct Answer<'a> {
        #[serde(flatten)]
        key: JsonKey,
        #[serde(skip_serializing_if = "Option::is_none")]
        pool: Option<&'a str>,
        backend: Option<&'a str>,
        home: Option<&'a str>,
        /// Text, since many JSON readers round numbers this large.
        position: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        partition: Option<u32>,
        preference: Vec<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        replicas: Option<Vec<&'a str>>,
    }

    let (ring, position) = (&snapshot.ring, snapshot.ring.position(key));
    let name = |member: usize| ring.members()[member].name.as_str();
    let replicas = |count| ring.replicas(position, count).into_iter().map(name);
    let answer = Answer {
        key: JsonKey::new(key),
        pool,
        backend: backend(snapshot, key),
        home: ring.home(position).map(name),
        position: position.to_string(),
        partition: ring.partition(position),
        preference: snapshot
            .live_ring()
            .preference(position)
            .chain(snapshot.backups_for(position))
            .map(name)
            .collect(),
        replicas: (snapshot.config.replicas()).map(|count| replicas(count).collect()),
    };
    serde_json::to_writer(&mut *out, &answer)?;
    writeln!(out)
}

/// `None` if the key's requests would be refused.
fn backend<'a>(snapshot: &'a Snapshot, key: &[u8]) -> Option<&'a str> {
    let ask = Ask::new(snapshot.ring.position(key), Instant::now());
    let pick = snapshot.pick(&ask).ok()?;
    Some(&snapshot.members[pick.member].backend.name)
}
