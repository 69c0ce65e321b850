//! What a change of a route's `split` does to its keys.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use super::text::Percent;
use crate::config::{Config, Route};
use crate::ring::diff::sample_keys;

#[derive(Serialize)]
pub(super) struct SplitChange<'a> {
    /// Its place among the new file's routes.
    pub(super) route: usize,
    pub(super) moved: f64,
    transfers: Vec<Transfer<'a>>,
}

#[derive(Serialize)]
struct Transfer<'a> {
    from: &'a str,
    to: &'a str,
    share: f64,
}

/// Routes match by their conditions. One that has a `pool` on one side is a split with all in that pool.
pub(super) fn between<'a>(old: &'a Config, new: &'a Config) -> Vec<SplitChange<'a>> {
    let pool_of = |route: &'a Route, key: &str| {
        let drawn = route
            .split
            .as_ref()
            .map_or(0, |split| split.draw(key.as_bytes()));
        route.pools().nth(drawn).map(|name| name.as_str())
    };
    let change = |(index, after): (usize, &'a Route)| {
        let before = old.routes.iter().find(|it| it.has_conditions_of(after));
        after.split.as_ref().or_else(|| before?.split.as_ref())?;
        let (mut counts, total) = (BTreeMap::new(), sample_keys().len() as f64);
        for key in sample_keys() {
            let from = match before {
                Some(before) => pool_of(before, &key)?,
                None => old.only_entrance().filter(|_| old.routes.is_empty())?,
            };
            *counts.entry((from, pool_of(after, &key)?)).or_insert(0.0) += 1.0 / total;
        }
        let moving = counts.into_iter().filter(|((from, to), _)| from != to);
        let transfers: Vec<_> = moving
            .map(|((from, to), share)| Transfer { from, to, share })
            .collect();
        Some(SplitChange {
            route: index,
            moved: transfers.iter().fold(0.0, |sum, it| sum + it.share),
            transfers,
        })
    };
    new.routes.iter().enumerate().filter_map(change).collect()
}

impl SplitChange<'_> {
    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (route, moved) = (self.route, Percent(self.moved));
        writeln!(
            out,
            "\nroutes[{route}]: {moved} of keys change pools (from a sample; pinned keys stay)"
        )?;
        self.transfers
            .iter()
            .try_for_each(|Transfer { from, to, share }| {
                writeln!(out, "  {} from {from} to {to}", Percent(*share))
            })
    }
}
