//! The API under `/api/v1/`. Each resource has a file.

mod arcs;
mod events;
mod hot_keys;
mod lookup;
pub(super) mod overview;
mod query;
mod splits;
mod steer;
mod what_if;

use std::sync::Arc;

use http::{Method, Request};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;

use self::overview::{Overview, PoolView};
use self::query::Query;
use super::reply::{self, Rejection, Reply, json};
use super::{Access, Admin};
use crate::pool::Pool;
use crate::running::Generation;

pub(super) const PREFIX: &str = "/api/v1/";

pub(super) async fn answer(
    admin: &Admin,
    generation: Arc<Generation>,
    access: Access,
    request: Request<Incoming>,
) -> Result<Reply, Rejection> {
    let (head, body) = request.into_parts();
    let segments: Vec<_> = head.uri.path()[PREFIX.len()..]
        .split('/')
        .map(|segment| percent_decode_str(segment).decode_utf8_lossy())
        .collect();
    let segments: Vec<&str> = segments.iter().map(|segment| &**segment).collect();
    if let ["pools", pool, "backends", backend] = segments[..] {
        reply::allow(&head.method, Method::PATCH)?;
        access.may_write()?;
        let pool = find_pool(&generation, pool)?;
        return json(&steer::apply(&pool, backend, body).await?);
    }

    reply::allow(&head.method, Method::GET)?;
    let query = Query::new(head.uri.query().unwrap_or_default());
    let (balancer, reads, scans) = (admin.balancer.clone(), &admin.reads, &admin.ring_scans);
    let (pool, resource) = match segments[..] {
        ["pools"] => return reads.run(move || json(&Overview::of(&balancer))).await,
        ["events"] => return json(&events::list(&balancer.events)),
        ["pools", pool, ref resource @ ..] => (find_pool(&generation, pool)?, resource),
        _ => return Err(Rejection::no_such_path()),
    };
    let ring = pool.live.snapshot.load().ring.clone();
    match resource {
        [] => {
            reads
                .run(move || json(&PoolView::of(&generation, &pool)))
                .await
        }
        ["lookup"] => lookup::explain(&generation, pool, &query, reads).await,
        ["hot-keys"] => hot_keys::list(pool, &query, access, reads).await,
        ["ring"] => scans.run(move || json(&arcs::draw(&ring, &query)?)).await,
        ["what-if"] => {
            (scans.run(move || json(&what_if::compare(&ring, &pool.config, &query)?))).await
        }
        _ => Err(Rejection::no_such_path()),
    }
}

fn find_pool(generation: &Generation, name: &str) -> Result<Arc<Pool>, Rejection> {
    generation.pool(name).cloned().ok_or_else(|| {
        let pools = generation.pools.iter();
        let known: Vec<_> = pools.map(|pool| &*pool.live.name).collect();
        let known = known.join(", ");
        Rejection::not_found(format!("no pool is called `{name}`; there are: {known}"))
    })
}
