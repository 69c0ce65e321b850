//! `ringbolt status`

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use serde_json::{Value, json};

use super::client::{self, Fleet};
use super::{Outcome, block_on, print_json};
use crate::admin::{BackendView, Health, Overview, PoolView};
use crate::config::State;
use crate::pool::sticking::{Report, Verdict};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    fleet: client::Options,
    /// Show only this pool
    #[arg(long)]
    pool: Option<String>,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    let (mut balancers, mut errors) = (BTreeMap::new(), BTreeMap::new());
    for (peer, answer) in block_on(Fleet::new(arguments.fleet)?.survey())? {
        match answer.map_err(|error| error.to_string()) {
            Ok(overview) => drop(balancers.insert(peer.to_string(), overview)),
            Err(error) => drop(errors.insert(peer.to_string(), error)),
        }
    }
    if let Some(wanted) = &arguments.pool {
        let has_it = |overview: &Overview| overview.pools.contains_key(wanted);
        if !balancers.is_empty() && !balancers.values().any(has_it) {
            return Err(format!("no pool is called `{wanted}`").into());
        }
        for overview in balancers.values_mut() {
            overview.pools.retain(|name, _| name == wanted);
        }
    }

    let disputed = disputed_pools(&balancers);
    if arguments.json {
        print_json(&json!({"balancers": balancers, "errors": errors, "disputed_pools": disputed}))?;
    } else {
        write_text(&mut io::stdout().lock(), &balancers, &disputed)?;
    }
    let errors = errors
        .iter()
        .map(|(peer, error)| format!("{peer}: {error}"));
    super::fail_with(errors.collect())
}

/// The pools whose ring, or whose backends' states, differ from one balancer to another.
fn disputed_pools(balancers: &BTreeMap<String, Overview>) -> Vec<&str> {
    fn stance(pool: &PoolView) -> (&str, BTreeMap<&str, State>) {
        let backends = pool.backends.iter();
        let states = backends.map(|backend| (&*backend.name, backend.state));
        (&pool.fingerprint, states.collect())
    }
    let all = balancers.values().flat_map(|overview| &overview.pools);
    let is_disputed = |&(name, pool): &(&String, &PoolView)| {
        let mut others = balancers.values().map(|other| other.pools.get(name));
        others.any(|other| other.map(stance) != Some(stance(pool)))
    };
    let mut names: Vec<_> = all.filter(is_disputed).map(|(name, _)| &**name).collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn write_text(
    out: &mut impl Write,
    balancers: &BTreeMap<String, Overview>,
    disputed: &[&str],
) -> io::Result<()> {
    for (index, (peer, overview)) in balancers.iter().enumerate() {
        let gap = if index == 0 { "" } else { "\n" };
        let ready = if overview.ready { "ready" } else { "not ready" };
        let uptime = humantime::format_duration(Duration::from_secs(overview.uptime_seconds));
        let version = &overview.version;
        writeln!(out, "{gap}{peer}: {ready}, version {version}, up {uptime}")?;
        for warning in &overview.warnings {
            writeln!(out, "warning: {warning}")?;
        }
        for (name, pool) in &overview.pools {
            write_pool(out, name, pool)?;
        }
    }
    for pool in disputed {
        writeln!(out, "\nwarning: the balancers disagree about pool {pool}")?;
    }
    Ok(())
}

fn write_pool(out: &mut impl Write, name: &str, pool: &PoolView) -> io::Result<()> {
    let layout = pool.ring.get("layout").and_then(Value::as_str);
    writeln!(
        out,
        "\n{name}: {} layout, ring {}, {:.0} requests/s",
        layout.unwrap_or("unknown"),
        pool.fingerprint,
        pool.requests_per_second
    )?;
    if let Some(report) = &pool.sticking {
        write_sticking(out, report)?;
    }
    for warning in &pool.warnings {
        writeln!(out, "  warning: {warning}")?;
    }
    let headings = [
        "BACKEND", "ADDRESS", "STATE", "HEALTH", "WEIGHT", "RING", "TRAFFIC", "LOAD", "PINS",
        "SPILLS", "CAUSE",
    ];
    let mut rows = vec![headings.map(String::from)];
    rows.extend(pool.backends.iter().map(row));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..headings.len()).filter_map(width).collect();
    for row in &rows {
        let cells = row.iter().zip(&widths).enumerate();
        let cells = cells.map(|(column, (cell, &width))| match column {
            4..=9 => format!("  {cell:>width$}"),
            _ => format!("  {cell:width$}"),
        });
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    if (pool.backends.iter()).any(|backend| !backend.overridden.is_empty()) {
        writeln!(out, "  * overridden through the API")?;
    }
    Ok(())
}

fn write_sticking(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let figures = &report.figures;
    let details = match report.verdict {
        Verdict::Unknown => "too few requests lately".into(),
        Verdict::ByLoad => "the pool has no key".into(),
        Verdict::Doubtful | Verdict::No => report.grounds.join(", "),
        Verdict::Yes => {
            let [keyless, away, failed] =
                [figures.keyless, figures.away, figures.failed].map(|share| share * 100.0);
            format!("{keyless:.0}% without a key, {away:.0}% away from home, {failed:.0}% failed")
        }
    };
    writeln!(
        out,
        "  sticking: {} ({details})",
        report.verdict.word().replace('_', " ")
    )?;
    if let Some(preset) = &report.preset {
        writeln!(
            out,
            "  hint: this looks like {preset}; try `preset: {preset}`"
        )?;
    }
    if !report.candidates.is_empty() {
        writeln!(
            out,
            "  hint: these look like ids: {}",
            report.candidates.join(", ")
        )?;
    }
    let moves = report.moves.iter().filter(|(_, count)| **count > 0);
    let moves: Vec<_> = moves
        .map(|(reason, count)| format!("{count} {reason}"))
        .collect();
    match moves.is_empty() {
        true => Ok(()),
        false => writeln!(out, "  moves: {}", moves.join(", ")),
    }
}

fn row(backend: &BackendView) -> [String; 11] {
    let mark = |field| match backend.overridden.iter().any(|name| name == field) {
        true => "*",
        false => "",
    };
    let health = match backend.health {
        Health::Up => "up",
        Health::Down => "down",
        Health::Probing => "probing",
    };
    [
        backend.name.clone(),
        backend.address.clone(),
        format!("{}{}", backend.stage(), mark("state")),
        health.into(),
        format!("{}{}", backend.weight, mark("weight")),
        format!("{:.1}%", backend.ring_share * 100.0),
        format!("{:.1}%", backend.traffic_share * 100.0),
        match backend.cap {
            Some(cap) => format!("{}/{cap}", backend.in_flight),
            None => backend.in_flight.to_string(),
        },
        backend.pins.to_string(),
        backend.spills.to_string(),
        backend.cause.clone(),
    ]
}
