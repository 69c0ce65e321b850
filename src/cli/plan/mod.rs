//! `ringbolt plan`

mod change;
mod json;
mod side;
mod splits;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use self::change::{Change, Named};
use self::splits::SplitChange;
use self::text::Percent;
use super::Outcome;
use super::lookup::keys::KeyList;
use super::lookup::members::Members;
use crate::config::Config;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The configuration in use
    old: PathBuf,
    /// The configuration that would replace it
    new: PathBuf,
    /// Compare only this pool
    #[arg(long)]
    pool: Option<String>,
    /// List the keys in this file that move; one key a line, or `-` for standard input
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Fail if over this percentage of any pool's keys would move
    #[arg(long, value_name = "PCT", value_parser = parse_percentage, allow_negative_numbers = true)]
    max_moved: Option<f64>,
    /// Print JSON, with shares as fractions
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    members: Members,
}

/// What happens to each pool, by name.
type Plan<'a> = BTreeMap<&'a str, Change<'a>>;

pub(super) fn run(arguments: Arguments) -> Outcome {
    let (old, new) = (Config::load(&arguments.old)?, Config::load(&arguments.new)?);
    let mut plan = Plan::new();
    for (name, before, after) in pair_pools(&old, &new, arguments.pool.as_deref())? {
        plan.insert(name, Change::between(before, after, &arguments.members)?);
    }
    if let Some(path) = &arguments.keys {
        let mut list = KeyList::open(path)?;
        plan.values_mut().for_each(Change::expect_keys);
        while let Some(key) = list.next_key()? {
            plan.values_mut().for_each(|change| change.try_key(&key));
        }
    }

    let splits = splits::between(&old, &new);
    let mut out = BufWriter::new(io::stdout().lock());
    let written = match arguments.json {
        true => json::write(&mut out, &plan, &splits),
        false => text::write(&mut out, &plan)
            .and_then(|()| splits.iter().try_for_each(|it| it.write(&mut out))),
    };
    let written = written.and_then(|()| out.flush());
    // A closed pipe counts as success, so it must not hide the verdict.
    if let Some(limit) = arguments.max_moved {
        enforce(&plan, &splits, limit)?;
    }
    Ok(written?)
}

type Pair<'a> = (&'a str, Option<Named<'a>>, Option<Named<'a>>);

/// Matches pools by name. If each file has just one, they match whatever they are called.
fn pair_pools<'a>(old: &'a Config, new: &'a Config, only: Option<&str>) -> Outcome<Vec<Pair<'a>>> {
    let [old, new]: [Vec<Named<'a>>; 2] = [old, new].map(|config| {
        let pools = config.pools.iter();
        pools.map(|(name, pool)| (name.as_str(), pool)).collect()
    });
    let mut pairs: Vec<Pair<'a>> = if let (&[old], &[new]) = (&old[..], &new[..]) {
        vec![(new.0, Some(old), Some(new))]
    } else {
        let names: BTreeSet<_> = old.iter().chain(&new).map(|pool| pool.0).collect();
        let find = |pools: &[Named<'a>], name| pools.iter().copied().find(|pool| pool.0 == name);
        let pair = |name| (name, find(&old, name), find(&new, name));
        names.into_iter().map(pair).collect()
    };
    if let Some(only) = only {
        let known: Vec<_> = pairs.iter().map(|&(name, ..)| name).collect();
        if !known.contains(&only) {
            let known = known.join(", ");
            return Err(format!("no pool is called `{only}`; there are: {known}").into());
        }
        pairs.retain(|&(name, ..)| name == only);
    }
    Ok(pairs)
}

fn enforce(plan: &Plan<'_>, splits: &[SplitChange<'_>], limit: f64) -> Outcome {
    let of_pools = (plan.iter()).map(|(name, change)| (change.moved(), format!("pool `{name}`")));
    let of_splits = (splits.iter()).map(|split| (split.moved, format!("routes[{}]", split.route)));
    // A sum of arcs that is exactly at the limit may round to just above it.
    let over: Vec<_> = (of_pools.chain(of_splits))
        .filter(|(moved, _)| moved * 100.0 > limit * (1.0 + 1e-9))
        .map(|(moved, what)| format!("{} of {what}", Percent(moved)))
        .collect();
    match over.is_empty() {
        true => Ok(()),
        false => Err(format!(
            "over --max-moved {limit}%: {} would move",
            over.join(" and ")
        )
        .into()),
    }
}

fn parse_percentage(text: &str) -> Result<f64, &'static str> {
    let number = text.strip_suffix('%').unwrap_or(text).trim().parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or("expected a percentage from 0 to 100, such as 10 or 2.5%")
}
