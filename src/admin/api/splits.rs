//! What the API says about the splits that a pool is part of.

use serde::{Deserialize, Serialize};

use crate::config::Split;
use crate::pool::{Pool, split};
use crate::running::Generation;

#[derive(Deserialize, Serialize)]
pub(super) struct Share {
    pool: String,
    share: f64,
}

/// The shares of the first split that names `pool`.
pub(super) fn shares(generation: &Generation, pool: &Pool) -> Option<Vec<Share>> {
    let shares = first_with(generation, pool)?.0.shares();
    Some(
        shares
            .map(|(pool, share)| Share {
                pool: pool.to_string(),
                share,
            })
            .collect(),
    )
}

/// The pool to which that split sends `key`.
pub(super) async fn pool_of(generation: &Generation, pool: &Pool, key: &[u8]) -> Option<String> {
    let (split, places) = first_with(generation, pool)?;
    let sides: Vec<_> = places
        .iter()
        .map(|&place| (&*generation.pools[place], Some(key)))
        .collect();
    Some(
        sides[split::choose(split, key, &sides).await]
            .0
            .live
            .name
            .to_string(),
    )
}

fn first_with<'a>(generation: &'a Generation, pool: &Pool) -> Option<(&'a Split, &'a [usize])> {
    let mut routes = generation.config.routes.iter().zip(&generation.route_pools);
    routes.find_map(|(route, places)| {
        let split = route.split.as_ref()?;
        (split.pools().any(|name| **name == *pool.live.name)).then_some((split, &places[..]))
    })
}
