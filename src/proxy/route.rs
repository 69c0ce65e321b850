//! Which pool serves a request.

use std::rc::Rc;

use super::inbound::Inbound;
use super::local::{LocalPool, Routing};
use super::{Failure, cookies, identity};
use crate::config::{Route, Split};
use crate::key::path;
use crate::net::Activity;
use crate::pool::split;
use crate::upstream::Upload;

pub(super) enum Destination<'a> {
    Pool(&'a Rc<LocalPool>),
    /// With the places of its pools.
    Split(&'a Split, &'a [usize]),
}

pub(super) fn find<'a>(
    routing: &'a Routing,
    inbound: &Inbound,
) -> Result<Destination<'a>, Failure> {
    let (generation, routes) = (&routing.generation, &routing.generation.config.routes);
    if routes.is_empty() {
        return Ok(Destination::Pool(routing.pool(generation.entrance)));
    }
    let (host, path) = (inbound.host_name(), inbound.head.uri.path());
    let route_of =
        |path: &path::Segments<'_>| Route::first_match(routes, &inbound.head, host, path);
    let route = route_of(&path::segments(path)).ok_or(Failure::NoRoute)?;
    let pools = &generation.route_pools[route];
    if path::any_other_reading(path, |other| {
        route_of(other).is_none_or(|other| generation.route_pools[other] != *pools)
    }) {
        return Err(Failure::BadRequest(
            "the path is ambiguous: some servers would read it as outside its route",
        ));
    }
    Ok(match &routes[route].split {
        Some(split) => Destination::Split(split, pools),
        None => Destination::Pool(routing.pool(pools[0])),
    })
}

/// The pool of a split in which the request's session already lives, or else the one that its key draws.
pub(super) async fn divide<'a>(
    routing: &'a Routing,
    (split, places): (&Split, &[usize]),
    inbound: &Inbound,
    upload: Option<&Upload>,
    activity: &Activity,
) -> Result<&'a Rc<LocalPool>, Failure> {
    let pools: Vec<_> = places.iter().map(|&place| routing.pool(place)).collect();
    if let Some(pool) = (pools.iter()).find(|pool| cookies::named_backend(inbound, pool).is_some())
    {
        return Ok(pool);
    }
    activity.patience.set(*pools[0].config.timeouts.stream_idle);
    let mut keys = Vec::new();
    for (index, pool) in pools.iter().enumerate() {
        keys.push(match index == 0 || pool.pins.is_some() {
            true => identity::find_key(inbound, pool, upload, activity).await?,
            false => None,
        });
    }
    // If the pool issues this key in a cookie, it will draw the same pool again.
    let dividing = (keys[0].as_ref())
        .map(|(key, _)| &**key)
        .or_else(|| Some(inbound.spare_key()?.as_bytes()));
    let sides: Vec<_> = (pools.iter().zip(&keys))
        .map(|(pool, key)| {
            let pinned = key.as_ref().filter(|(_, source)| source.is_pinned);
            (&****pool, pinned.map(|(key, _)| &**key))
        })
        .collect();
    Ok(pools[split::choose(split, dividing.unwrap_or_default(), &sides).await])
}
