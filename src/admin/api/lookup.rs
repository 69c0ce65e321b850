//! `GET pools/{pool}/lookup`: where a key would go now, and why. It changes nothing.

use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;

use super::{Query, splits};
use crate::admin::Lane;
use crate::admin::reply::{Rejection, Reply, json};
use crate::affinity::Digest;
use crate::balance::{Ask, Obstacle, Reason, Refusal, Snapshot};
use crate::config::{OnFailure, OnStoreFailure, State};
use crate::pool::Pool;
use crate::running::Generation;

#[derive(Serialize)]
struct Lookup {
    key: String,
    /// The part of the key that was hashed.
    hashed: String,
    position: String,
    /// How far round the circle the position lies.
    fraction: f64,
    partition: Option<u32>,
    /// If the pool is part of a split: the pool that has the key.
    split_pool: Option<String>,
    home: Option<String>,
    preference: Vec<String>,
    #[serde(flatten)]
    destination: Destination,
}

#[derive(Serialize)]
pub(super) struct Destination {
    pub(super) backend: Option<String>,
    /// Why it goes there, or why it has nowhere to go.
    reason: &'static str,
    pin: Option<String>,
    passed_over: Vec<PassedOver>,
}

#[derive(Serialize)]
struct PassedOver {
    backend: String,
    reason: &'static str,
}

pub(super) async fn explain(
    generation: &Generation,
    pool: Arc<Pool>,
    query: &Query,
    lane: &Lane,
) -> Result<Reply, Rejection> {
    query.allow(&["key"])?;
    let key = query.value("key").filter(|key| !key.is_empty());
    let key = key.ok_or_else(|| Rejection::bad_request("name a key, as in lookup?key=alice"))?;
    let (key, pin) = (key.to_vec(), pin_of(&pool, key).await);
    let split_pool = splits::pool_of(generation, &pool, &key).await;
    lane.run(move || {
        json(&Lookup {
            split_pool,
            ..describe(&pool, &key, pin)
        })
    })
    .await
}

/// The backend that `key` is pinned to. This may have to ask the store.
pub(super) async fn pin_of(pool: &Pool, key: &[u8]) -> Option<Arc<str>> {
    let pins = pool.pins.as_ref()?;
    let digest = Digest::of(pool.live.snapshot.load().ring.hashed_part(key));
    pins.owner(digest).await
}

fn describe(pool: &Pool, key: &[u8], pin: Option<Arc<str>>) -> Lookup {
    const LISTED: usize = 32;
    let snapshot = pool.live.snapshot.load_full();
    let destination = Destination::of(pool, &snapshot, key, pin);
    let (ring, position) = (&snapshot.ring, snapshot.ring.position(key));
    let preference = match snapshot.config.replicas() {
        Some(count) => ring.replicas(position, count),
        None => (snapshot.live_ring().preference(position))
            .chain(snapshot.backups_for(position))
            .take(LISTED.max(destination.passed_over.len() + 1))
            .collect(),
    };
    let name = |index: usize| ring.members()[index].name.clone();
    Lookup {
        key: String::from_utf8_lossy(key).into(),
        hashed: String::from_utf8_lossy(ring.hashed_part(key)).into(),
        position: position.to_string(),
        fraction: position.fraction(),
        split_pool: None,
        partition: ring.partition(position),
        home: ring.home(position).map(name),
        preference: preference.into_iter().map(name).collect(),
        destination,
    }
}

impl Destination {
    pub(super) fn of(pool: &Pool, snapshot: &Snapshot, key: &[u8], pin: Option<Arc<str>>) -> Self {
        let (ring, config) = (&snapshot.ring, &snapshot.config);
        let store = pool.pins.as_ref().and_then(|pins| pins.store_health());
        let is_store_away = matches!(store, Some((false, _)));
        let mut ask = Ask::new(ring.position(key), Instant::now());
        ask.may_spill = !is_store_away;

        // A pin to a backend that is not listed here is one that another balancer has made.
        let kept = pin.as_deref().map(|name| {
            let index = snapshot.index_of(name);
            let verdict = index.map_or(Ok(()), |index| snapshot.can_keep(index, &[]));
            verdict.map(|()| (name.to_owned(), Reason::Pinned))
        });
        let is_disputed = || {
            let down = (pin.as_deref()).filter(|&name| {
                snapshot
                    .member(name)
                    .is_some_and(|it| it.state != State::Down)
            });
            (pool.pins.as_ref().zip(down)).is_some_and(|(pins, name)| pins.is_disputed(name))
        };
        let may_move = config.on_failure == OnFailure::Next;
        let name = |index: usize| ring.members()[index].name.clone();
        let mut passed_over = Vec::new();
        let outcome = match kept {
            Some(kept) if !(may_move && kept == Err(Refusal::OwnerDown)) => kept,
            Some(_) if is_disputed() => Err(Refusal::OwnerUnreachable),
            _ if is_store_away && config.on_store_failure() == OnStoreFailure::Reject => {
                Err(Refusal::StoreAway)
            }
            _ => snapshot
                .explain(&ask, |index, obstacle| {
                    passed_over.push(PassedOver {
                        backend: name(index),
                        reason: obstacle_word(obstacle),
                    });
                })
                .map(|pick| (name(pick.member), pick.reason)),
        };
        Self {
            reason: match &outcome {
                Ok((_, reason)) => reason.word(),
                Err(refusal) => refusal_word(*refusal),
            },
            backend: outcome.ok().map(|(backend, _)| backend),
            pin: pin.as_deref().map(str::to_owned),
            passed_over,
        }
    }
}

fn obstacle_word(obstacle: Obstacle) -> &'static str {
    match obstacle {
        Obstacle::Down | Obstacle::Failed => "down",
        Obstacle::Disabled => "disabled",
        Obstacle::New | Obstacle::Readdressed => "probing",
        Obstacle::Draining => "draining",
        Obstacle::Terminating => "terminating",
        Obstacle::Warming => "warming",
        Obstacle::Full => "full",
    }
}

fn refusal_word(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::AllDown => "all_down",
        Refusal::OwnerDown => "owner_down",
        Refusal::Undecided => "undecided",
        Refusal::Disputed | Refusal::OwnerUnreachable => "owner_unreachable",
        Refusal::StoreAway | Refusal::Recovering => "store_away",
    }
}
