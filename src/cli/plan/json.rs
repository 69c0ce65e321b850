//! A plan as JSON for programs.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::Plan;
use super::change::{Change, Comparison};
use super::splits::SplitChange;
use crate::cli::lookup::keys::JsonKey;
use crate::ring::diff::Method;

pub(super) fn write(
    out: &mut impl Write,
    plan: &Plan<'_>,
    splits: &[SplitChange<'_>],
) -> io::Result<()> {
    let pools = plan.iter().map(|(name, change)| (*name, Pool::new(change)));
    let document = Document {
        pools: pools.collect(),
        splits,
    };
    serde_json::to_writer_pretty(&mut *out, &document)?;
    writeln!(out)
}

#[derive(Serialize)]
struct Document<'a> {
    pools: BTreeMap<&'a str, Pool<'a>>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    splits: &'a [SplitChange<'a>],
}

#[derive(Serialize)]
struct Pool<'a> {
    moved: f64,
    method: &'static str,
    notes: &'a [String],
    #[serde(flatten)]
    figures: Option<Figures<'a>>,
}

impl<'a> Pool<'a> {
    fn new(change: &'a Change<'_>) -> Self {
        let (method, figures) = match change {
            Change::Added => ("added", None),
            Change::Removed => ("removed", None),
            Change::Alike { .. } => ("unchanged", None),
            Change::Compared(comparison) => match comparison.diff.method {
                Method::Exact => ("exact", Some(Figures::new(comparison))),
                Method::Sampled { .. } => ("sampled", Some(Figures::new(comparison))),
            },
        };
        Self {
            moved: change.moved(),
            notes: change.notes(),
            method,
            figures,
        }
    }
}

#[derive(Serialize)]
struct Figures<'a> {
    minimum: f64,
    modulo: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    replicas_changed: Option<f64>,
    shares: Vec<Share<'a>>,
    transfers: Vec<Transfer<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<Keys<'a>>,
}

impl<'a> Figures<'a> {
    fn new(comparison: &'a Comparison<'_>) -> Self {
        let moved_key = |key: &[u8]| {
            let ([from, to], key) = (comparison.owners(key), JsonKey::new(key));
            MovedKey { key, from, to }
        };
        let shares = comparison.diff.shares.iter().map(|share| Share {
            backend: &share.name,
            before: share.before,
            after: share.after,
        });
        let transfers = comparison.diff.transfers.iter().map(|transfer| Transfer {
            from: transfer.from.as_deref(),
            to: transfer.to.as_deref(),
            share: transfer.share,
        });
        Self {
            minimum: comparison.diff.minimum,
            modulo: comparison.diff.modulo,
            replicas_changed: comparison.replicas_changed,
            shares: shares.collect(),
            transfers: transfers.collect(),
            keys: comparison.listed.as_ref().map(|listed| Keys {
                listed: listed.count,
                moved: listed.moved.iter().map(|key| moved_key(key)).collect(),
            }),
        }
    }
}

#[derive(Serialize)]
struct Share<'a> {
    backend: &'a str,
    before: f64,
    after: f64,
}

#[derive(Serialize)]
struct Transfer<'a> {
    from: Option<&'a str>,
    to: Option<&'a str>,
    share: f64,
}

#[derive(Serialize)]
struct Keys<'a> {
    listed: u64,
    moved: Vec<MovedKey<'a>>,
}

#[derive(Serialize)]
struct MovedKey<'a> {
    #[serde(flatten)]
    key: JsonKey,
    from: Option<&'a str>,
    to: Option<&'a str>,
}
