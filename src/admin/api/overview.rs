//! `GET pools`: every pool and backend as it stands. The commands read these same types back.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::splits::{self, Share};
use crate::balance::{Backend, Snapshot, Status};
use crate::config::{BoundedLoad, OnFailure, State};
use crate::pool::{Flow, Pool, sticking};
use crate::ring::{self, Layout, Ring};
use crate::running::{Balancer, Generation};

#[derive(Deserialize, Serialize)]
pub(crate) struct Overview {
    pub(crate) version: String,
    /// Different in every process.
    pub(crate) instance: String,
    pub(crate) uptime_seconds: u64,
    pub(crate) ready: bool,
    /// What an operator should know about the whole process.
    pub(crate) warnings: Vec<String>,
    pub(crate) pools: BTreeMap<String, PoolView>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct PoolView {
    /// As the file spells it.
    pub(crate) ring: Value,
    pub(crate) points: usize,
    pub(crate) fingerprint: String,
    /// False until the first members are known and probed.
    pub(crate) settled: bool,
    pub(crate) warnings: Vec<String>,
    /// Whether the members are discovered, rather than listed in the file.
    pub(crate) discovery: bool,
    on_failure: OnFailure,
    bounded_load: Option<BoundedLoad>,
    replicas: Option<usize>,
    affinity: bool,
    fallback: Option<String>,
    split: Option<Vec<Share>>,
    max_in_flight: Option<u32>,
    in_flight: u32,
    waiting: u32,
    pub(crate) requests_per_second: f64,
    /// Absent from the answers of earlier releases.
    pub(crate) sticking: Option<sticking::Report>,
    /// In the ring's order.
    pub(crate) backends: Vec<BackendView>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct BackendView {
    pub(crate) name: String,
    pub(crate) address: String,
    pub(crate) weight: f64,
    zone: Option<String>,
    pub(crate) state: State,
    /// Absent from the answers of earlier releases.
    #[serde(default)]
    backup: bool,
    /// In decimal, since many readers of JSON round a number this large.
    tokens: Vec<String>,
    slots: Vec<String>,
    id: Option<u32>,
    /// Which of `state` and `weight` come from the API rather than from the file.
    pub(crate) overridden: Vec<String>,
    pub(crate) health: Health,
    pub(crate) cause: String,
    terminating: bool,
    takes_new_keys: bool,
    pub(crate) drained: bool,
    pub(crate) ring_share: f64,
    pub(crate) traffic_share: f64,
    requests_per_second: f64,
    pub(crate) in_flight: u32,
    pub(crate) cap: Option<u32>,
    pub(crate) tunnels: u32,
    pub(crate) pins: u32,
    pub(crate) spills: u64,
    /// The share of its recent responses in each class, such as `5xx`, that has any.
    #[serde(default)]
    pub(crate) statuses: BTreeMap<String, f64>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Health {
    Up,
    Down,
    Probing,
}

impl Overview {
    pub(super) fn of(balancer: &Balancer) -> Self {
        let warnings = [
            (balancer.is_stopping.load(Relaxed)).then(|| "it is shutting down".into()),
            balancer.reload_error.lock().as_ref().map(|error| {
                format!("the last reload failed, so the old configuration is in use: {error}")
            }),
            (balancer.needs_restart.load(Relaxed))
                .then(|| "the configuration has changes that need a restart".into()),
        ];
        let generation = balancer.current.load_full();
        let pools = generation.pools.iter();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            instance: format!("{:016x}", balancer.instance),
            uptime_seconds: balancer.started.elapsed().as_secs(),
            ready: balancer.is_ready(),
            warnings: warnings.into_iter().flatten().collect(),
            pools: pools
                .map(|pool| (pool.live.name.to_string(), PoolView::of(&generation, pool)))
                .collect(),
        }
    }
}

impl PoolView {
    pub(super) fn of(generation: &Generation, pool: &Pool) -> Self {
        let snapshot = pool.live.snapshot.load_full();
        let (config, ring) = (&snapshot.config, &snapshot.ring);
        let flows = pool.live.traffic.by_member(&snapshot);
        let backend = |(index, &flow)| BackendView::new(pool, &snapshot, index, flow);
        Self {
            ring: ring_settings(ring),
            points: ring.points(),
            fingerprint: format!("{:016x}", ring.fingerprint()),
            settled: snapshot.is_settled,
            warnings: warnings(pool),
            discovery: config.discovery.is_some(),
            on_failure: config.on_failure,
            bounded_load: config.bounded_load(),
            replicas: config.replicas(),
            affinity: config.affinity().is_some(),
            fallback: config.fallback.as_ref().map(ToString::to_string),
            split: splits::shares(generation, pool),
            max_in_flight: config.max_in_flight.map(u32::from),
            in_flight: snapshot.in_flight.load(Relaxed),
            waiting: pool.live.waiting.load(Relaxed),
            requests_per_second: flows.iter().fold(0.0, |sum, flow| sum + flow.per_second),
            sticking: Some(pool.sticking()),
            backends: flows.iter().enumerate().map(backend).collect(),
        }
    }

    /// Whether the ring alone keeps each key on one backend.
    pub(crate) fn is_single_owner(&self) -> bool {
        self.on_failure != OnFailure::Next && !self.affinity
    }

    pub(crate) fn backend(&self, name: &str) -> Option<&BackendView> {
        self.backends.iter().find(|backend| backend.name == name)
    }

    /// What it takes to build the same ring elsewhere.
    pub(crate) fn members(&self) -> Result<Vec<(ring::Member, State)>, String> {
        let member = |backend: &BackendView| match backend.member() {
            Some(member) => Ok((member, backend.state)),
            None => Err(format!("`{}` has unreadable tokens or slots", backend.name)),
        };
        self.backends.iter().map(member).collect()
    }
}

impl BackendView {
    pub(super) fn of(pool: &Pool, name: &str) -> Option<Self> {
        let snapshot = pool.live.snapshot.load_full();
        let index = snapshot.index_of(name)?;
        let flow = pool.live.traffic.by_member(&snapshot)[index];
        Some(Self::new(pool, &snapshot, index, flow))
    }

    fn new(pool: &Pool, snapshot: &Snapshot, index: usize, flow: Flow) -> Self {
        let (member, placed) = (&snapshot.members[index], &snapshot.ring.members()[index]);
        let (backend, is_usable) = (&member.backend, snapshot.is_usable(index));
        let overridden = [
            member.overridden.state.map(|_| "state".into()),
            member.overridden.weight.map(|_| "weight".into()),
        ];
        let slots = placed.slots.iter();
        Self {
            name: placed.name.clone(),
            address: member.endpoint.address.to_string(),
            weight: placed.weight,
            zone: placed.zone.clone(),
            state: member.state,
            backup: snapshot.is_backup(index),
            tokens: placed.tokens.iter().map(i128::to_string).collect(),
            slots: slots
                .map(|range| format!("{}-{}", range.start(), range.end()))
                .collect(),
            id: placed.id,
            overridden: overridden.into_iter().flatten().collect(),
            health: match member.status {
                Status::Up => Health::Up,
                Status::Down => Health::Down,
                Status::New | Status::Readdressed => Health::Probing,
            },
            cause: member.cause.to_string(),
            terminating: member.is_terminating,
            takes_new_keys: is_usable,
            drained: pool.is_drained(member, Instant::now()),
            ring_share: snapshot.ring.shares()[index],
            traffic_share: flow.share,
            requests_per_second: flow.per_second,
            in_flight: backend.in_flight.load(Relaxed),
            cap: (snapshot.cap(index))
                .or(snapshot.config.max_in_flight.map(u32::from))
                .filter(|_| is_usable),
            tunnels: backend.tunnels.load(Relaxed),
            pins: backend.pins.load(Relaxed),
            spills: backend.spills.load(Relaxed),
            statuses: statuses(pool, backend),
        }
    }

    /// Its state in one word, with how far any drain has come.
    pub(crate) fn stage(&self) -> &'static str {
        match self.state {
            State::Down => "disabled",
            _ if self.drained => "drained",
            State::Drain => "draining",
            State::Active if self.terminating => "terminating",
            State::Active if self.backup && !self.takes_new_keys => "standby",
            State::Active => "active",
        }
    }

    fn member(&self) -> Option<ring::Member> {
        let range = |text: &String| {
            let (first, last) = text.split_once('-')?;
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        let tokens = self.tokens.iter().map(|token| token.parse().ok());
        let mut member = ring::Member::new(&self.name).with_weight(self.weight);
        member.tokens = tokens.collect::<Option<_>>()?;
        member.slots = self.slots.iter().map(range).collect::<Option<_>>()?;
        (member.zone, member.id) = (self.zone.clone(), self.id);
        Some(member)
    }
}

fn statuses(pool: &Pool, backend: &Backend) -> BTreeMap<String, f64> {
    let [answered @ .., _] = pool.live.traffic.classes(backend);
    let total: f64 = answered.iter().sum();
    let seen = (2..).zip(answered).filter(|&(_, count)| count > 0.0);
    seen.map(|(class, count)| (format!("{class}xx"), count / total))
        .collect()
}

fn ring_settings(ring: &Ring) -> Value {
    let mut settings = match ring.layout() {
        Layout::Vnodes { vnodes, hash } => json!({"vnodes": vnodes, "hash": hash.name()}),
        Layout::Tokens { space, hash } => json!({"space": space, "hash": hash.name()}),
        Layout::Partitions { partitions, hash } => {
            json!({"partitions": partitions, "hash": hash.name()})
        }
        _ => json!({}),
    };
    settings["layout"] = ring.layout().name().into();
    settings["hash_tags"] = ring.hash_tags().into();
    settings
}

fn warnings(pool: &Pool) -> Vec<String> {
    let discovery = pool.live.discovery().and_then(|report| report.last_error);
    let store = pool.pins.as_ref().and_then(|pins| pins.store_error());
    let snapshot = pool.live.snapshot.load();
    let is_out = snapshot.is_settled && !snapshot.has_usable();
    let is_on_backups =
        (0..snapshot.members.len()).any(|at| snapshot.is_backup(at) && snapshot.is_usable(at));
    let warnings = [
        is_on_backups.then(|| "only backups are usable, so they take its keys".into()),
        (pool.config.fallback.as_ref().filter(|_| is_out))
            .map(|name| format!("no backend is usable, so requests fall back to pool {name}")),
        (!pool.live.is_ring_current.load(Relaxed))
            .then(|| "the members make no valid ring, so the last one is in use".into()),
        discovery.map(|error| format!("discovery is failing: {error}")),
        store.map(|error| format!("the store of pins is away: {error}")),
    ];
    warnings.into_iter().flatten().collect()
}
