//! `GET pools/{pool}/what-if`: what a change of members would move. It changes nothing.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::Query;
use super::arcs::Frame;
use crate::admin::Rejection;
use crate::config::Pool;
use crate::ring::diff::{Diff, ShareChange, Transfer, moved_arcs};
use crate::ring::{Layout, Member, Ring};

pub(super) fn compare(old: &Ring, config: &Pool, query: &Query) -> Result<Value, Rejection> {
    const LISTED_TRANSFERS: usize = 100;
    query.allow(&["add", "remove", "reweight", "weight", "tokens", "arcs"])?;
    let frame = Frame::new(query)?;
    let new = config.without_backups(build(old, query).map_err(Rejection::bad_request)?);

    let diff = Diff::between(old, &new);
    let gained = || {
        let arcs = moved_arcs(old, &new).into_iter().flatten();
        arcs.filter_map(|arc| Some((arc.first.fraction(), arc.share(), arc.to?)))
    };
    let share = |share: &ShareChange| json!({"backend": share.name, "before": share.before, "after": share.after});
    let transfer = |part: &Transfer| json!({"from": part.from, "to": part.to, "share": part.share});
    Ok(json!({
        "moved": diff.moved,
        "minimum": diff.minimum,
        "modulo": diff.modulo,
        "shares": diff.shares.iter().map(share).collect::<Value>(),
        "transfers": diff.transfers.iter().take(LISTED_TRANSFERS).map(transfer).collect::<Value>(),
        "moving": frame.draw(&new, gained),
    }))
}

fn build(old: &Ring, query: &Query) -> Result<Ring, String> {
    let (layout, members) = (old.layout(), edit(old.members().to_vec(), query)?);
    Ring::check(layout, &members).map_err(|error| error.to_string())?;
    // A process that has been given the memory for a small ring must not be asked for a large one.
    let usual = effort(layout, old.members());
    if effort(layout, &members).max(usual) > (2.0 * usual).clamp(1e6, 4.2e6) {
        return Err("that ring is too large to try on a live balancer; use `ringbolt plan`".into());
    }
    old.with_members(members).map_err(|error| error.to_string())
}

/// Applies the changes in order. A `weight` or `tokens` is about the backend named before it.
fn edit(mut members: Vec<Member>, query: &Query) -> Result<Vec<Member>, String> {
    const MAX_PARAMETERS: usize = 256;
    if query.0.len() > MAX_PARAMETERS {
        return Err(format!("expected at most {MAX_PARAMETERS} parameters"));
    }
    let changes = query.0.iter().filter(|(name, _)| name != "arcs");
    let changes = changes.map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value)));
    let mut changes = changes.peekable();
    if changes.peek().is_none() {
        return Err("name a change: add=NAME, remove=NAME or reweight=NAME&weight=2".into());
    }
    while let Some((change, name)) = changes.next() {
        let mut detail = |wanted| Some(changes.next_if(|(found, _)| *found == wanted)?.1);
        let known = members.iter().position(|member| member.name == name);
        match (change, known) {
            ("add", None) => {
                let mut member = Member::new(name);
                member.weight = detail("weight").map_or(Ok(1.0), weight)?;
                member.tokens = detail("tokens").map_or(Ok(Vec::new()), tokens)?;
                members.push(member);
            }
            ("remove", Some(index)) => drop(members.remove(index)),
            ("reweight", Some(index)) => {
                let text = detail("weight").ok_or("`reweight` needs a `weight` after it")?;
                members[index].weight = weight(text)?;
            }
            ("add", Some(_)) => {
                return Err(format!("the pool has a backend called `{name}` already"));
            }
            ("remove" | "reweight", None) => {
                return Err(format!("the pool has no backend called `{name}`"));
            }
            _ => return Err(format!("`{change}` must follow the `add` that it is about")),
        }
    }
    Ok(members)
}

fn weight(text: Cow<'_, str>) -> Result<f64, String> {
    let weight = text.trim().parse();
    weight.map_err(|_| format!("`weight` is `{text}`; expected a number"))
}

fn tokens(text: Cow<'_, str>) -> Result<Vec<i128>, String> {
    let tokens = text.split(',').map(|token| token.trim().parse());
    let tokens = tokens.collect::<Result<_, _>>();
    tokens.map_err(|_| format!("`tokens` is `{text}`; expected whole numbers and commas"))
}

/// Roughly what building the ring takes, in points hashed and sorted.
fn effort(layout: Layout, members: &[Member]) -> f64 {
    let weights = || members.iter().map(|member| member.weight);
    let (count, weight) = (members.len() as f64, weights().sum::<f64>());
    // Scoring one member for one partition is far less work than placing a point.
    let rendezvous = |partitions: f64| partitions * (1.0 + count / 16.0);
    match layout {
        Layout::Vnodes { vnodes, .. } => weight * f64::from(vnodes),
        Layout::Partitions { partitions, .. } => rendezvous(partitions.into()),
        Layout::RedisSlots => rendezvous(16_384.0),
        Layout::Nginx => weight * 160.0,
        Layout::NginxModulo | Layout::NginxIpHash => 32_768.0,
        Layout::Haproxy => weight * 16.0,
        Layout::EnvoyRing => weight / weights().fold(f64::INFINITY, f64::min),
        // Every member is visited in every round, and the heaviest decides how many there are.
        Layout::EnvoyMaglev => rendezvous(65_537.0 * weights().fold(0.0, f64::max) / weight),
        Layout::Ketama => count * 160.0,
        Layout::Tokens { .. } => members
            .iter()
            .map(|member| member.tokens.len() as f64)
            .sum(),
    }
}
