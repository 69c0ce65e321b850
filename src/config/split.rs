//! A route's `split`: its pools, and the one that a key draws.
//!
//! Each pool draws a cost from the key and its own name, and divides it by its weight. The lowest
//! wins, so raising one pool's weight moves keys only to that pool, and no ring plays a part. Like
//! a layout, this never changes.

use schemars::JsonSchema;
use serde::Deserialize;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::values::Name;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "Vec<Share>")]
#[schemars(inline)]
pub(crate) struct Split(Vec<Share>);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Share {
    /// A pool's name.
    pool: Name,
    /// Its part of the sum of the weights is its part of the keys. At `0` it keeps only its pinned keys.
    weight: f64,
}

impl Split {
    pub(crate) fn pools(&self) -> impl Iterator<Item = &Name> + Clone {
        self.0.iter().map(|share| &share.pool)
    }

    /// Each pool with its part of the keys.
    pub(crate) fn shares(&self) -> impl Iterator<Item = (&Name, f64)> {
        let sum: f64 = self.0.iter().map(|share| share.weight).sum();
        self.0.iter().map(move |it| (&it.pool, it.weight / sum))
    }

    /// The place in the list of the pool that `key` draws.
    pub(crate) fn draw(&self, key: &[u8]) -> usize {
        let cost = |share: &Share| {
            let bits = xxh3_64_with_seed(key, xxh3_64(share.pool.as_bytes())) >> 12;
            -((bits as f64 + 0.5) / (1_u64 << 52) as f64).ln() / share.weight
        };
        let costs = self.0.iter().map(cost).enumerate();
        costs
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .map_or(0, |(index, _)| index)
    }
}

impl TryFrom<Vec<Share>> for Split {
    type Error = &'static str;

    fn try_from(shares: Vec<Share>) -> Result<Self, Self::Error> {
        let is_repeated = |(index, share): (usize, &Share)| {
            shares[..index].iter().any(|it| it.pool == share.pool)
        };
        if !(2..=16).contains(&shares.len()) || shares.iter().enumerate().any(is_repeated) {
            return Err("expected from 2 to 16 different pools");
        }
        if !shares
            .iter()
            .all(|it| it.weight.is_sign_positive() && it.weight <= 1e9)
            || shares.iter().all(|it| it.weight == 0.0)
        {
            return Err("weights go from 0 to a billion, and one must be above 0");
        }
        Ok(Self(shares))
    }
}
