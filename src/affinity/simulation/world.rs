//! The simulated installation: its clock, its network, its store and its clients.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::balancer::{Balancer, Call, Reply, Step};
use super::faults::Trouble;
use super::planted::Bug;
use super::promises::Ledger;
use super::store::Model;
use crate::affinity::rules::Digest;
use crate::config::{self, Config};

/// Milliseconds.
pub(super) type Time = u64;

#[derive(Clone, Debug)]
pub(super) struct Setup {
    pub(super) balancers: usize,
    pub(super) backends: usize,
    /// How many of them are listed at first, if not all.
    pub(super) listed: Option<usize>,
    pub(super) fails_over: bool,
    /// `on_store_failure: reject`, which a pool that fences or does not fail over has anyway.
    pub(super) is_strict: bool,
    pub(super) fences: bool,
    pub(super) rebalances: bool,
    pub(super) idle: Time,
    pub(super) drain_timeout: Time,
    /// How far the balancers' wall clocks may differ.
    pub(super) skew: Time,
    /// How often an open stream reaches its backend.
    pub(super) message_period: Time,
    pub(super) bug: Option<Bug>,
}

pub(super) struct World {
    pub(super) setup: Setup,
    pub(super) config: Arc<config::Pool>,
    pub(super) random: fastrand::Rng,
    pub(super) now: Time,
    pub(super) origin: Instant,
    pub(super) balancers: Vec<Balancer>,
    pub(super) is_alive: Vec<bool>,
    pub(super) is_listed: Vec<bool>,
    pub(super) store: Model,
    /// Counts the store's restarts, each of which breaks every connection. `None` while it is down.
    pub(super) store_run: Option<u64>,
    pub(super) backup: Model,
    /// The longest that a message takes.
    pub(super) latency: Time,
    pub(super) ledger: Ledger,
    pub(super) story: Vec<String>,
    queue: BTreeMap<(Time, u64), Event>,
    serial: u64,
}

pub(super) enum Event {
    /// Something for one run of a balancer to do, once it is not paused.
    At(usize, u64, Step),
    /// A call from one run of a balancer reaches the store.
    Call(usize, u64, u64, Call),
    Client(usize, Errand),
    Begin(Trouble, Time),
    End(Trouble),
}

/// What a client wants.
#[derive(Clone, Copy, Debug)]
pub(super) struct Errand {
    pub(super) key: u32,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Request,
    /// A WebSocket that is kept open until this time, and reopened if it is cut.
    Stream(Time),
    /// A request whose response makes the key.
    Learn,
    Release,
}

/// Keys from here on are ids that backends make.
pub(super) const IDS: u32 = 1 << 20;

impl Default for Setup {
    fn default() -> Self {
        Self {
            balancers: 3,
            backends: 4,
            listed: None,
            fails_over: true,
            is_strict: false,
            fences: false,
            rebalances: false,
            idle: 600_000,
            drain_timeout: 600_000,
            skew: 0,
            message_period: 200,
            bug: None,
        }
    }
}

impl World {
    pub(super) fn new(seed: u64, mut setup: Setup) -> Self {
        setup.is_strict |= setup.fences || !setup.fails_over;
        let Setup {
            fences,
            rebalances,
            idle,
            drain_timeout,
            ..
        } = setup;
        let config = pool_with(&format!(
            "on_failure: {}, handoff: 10s, affinity: {{store: 'redis://store', on_store_failure: {}, fencing: {fences}, \
             rebalance: {rebalances}, idle: {idle}ms, drain_timeout: {drain_timeout}ms, release: {{methods: [DELETE]}}}}",
            if setup.fails_over { "next" } else { "reject" },
            if setup.is_strict { "reject" } else { "home" },
        ));
        let listed = setup.listed.unwrap_or(setup.backends);
        let mut world = Self {
            config: Arc::new(config),
            random: fastrand::Rng::with_seed(seed),
            now: 0,
            origin: Instant::now(),
            balancers: Vec::new(),
            is_alive: vec![true; setup.backends],
            is_listed: (0..setup.backends)
                .map(|backend| backend < listed)
                .collect(),
            store: Model::default(),
            store_run: Some(0),
            backup: Model::default(),
            latency: 3,
            ledger: Ledger::default(),
            story: Vec::new(),
            queue: BTreeMap::new(),
            serial: 0,
            setup,
        };
        (0..world.setup.balancers).for_each(|index| world.start(index));
        world
    }

    /// A few keys get most of the requests, so that the others' pins go idle and expire.
    pub(super) fn plan_traffic(&mut self, keys: u32, until: Time) {
        let (mut time, mut id) = (0, IDS);
        while time < until {
            time += self.random.u64(..80);
            let key = self.random.u32(..keys).min(self.random.u32(..keys));
            match self.random.u8(..100) {
                0..4 => {
                    let end = until.min(time + self.random.u64(..15_000));
                    self.send_anywhere(time, key, Kind::Stream(end));
                }
                4..6 if time + 10_000 < until => {
                    id += 1;
                    let mut later = time;
                    for kind in [
                        Kind::Learn,
                        Kind::Request,
                        Kind::Request,
                        Kind::Request,
                        Kind::Release,
                    ] {
                        self.send_anywhere(later, id, kind);
                        later += self.random.u64(600..1500);
                    }
                }
                _ => self.send_anywhere(time, key, Kind::Request),
            }
        }
    }

    pub(super) fn send(&mut self, time: Time, balancer: usize, key: u32, kind: Kind) {
        self.schedule(time, Event::Client(balancer, Errand { key, kind }));
    }

    pub(super) fn send_anywhere(&mut self, time: Time, key: u32, kind: Kind) {
        let balancer = self.random.usize(..self.balancers.len());
        self.send(time, balancer, key, kind);
    }

    pub(super) fn schedule(&mut self, time: Time, event: Event) {
        let serial = self.serial();
        self.queue.insert((time.max(self.now), serial), event);
    }

    pub(super) fn serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn tell(&mut self, line: String) {
        self.story.push(format!("{:>6} {line}", self.now));
    }

    pub(super) fn run_for(&mut self, time: Time) {
        self.run_until(self.now + time);
    }

    pub(super) fn run_until(&mut self, end: Time) {
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), event) = next.remove_entry();
            self.now = time;
            match event {
                Event::At(index, run, _) if self.balancers[index].run != Some(run) => {}
                // What has piled up during a pause runs in any order.
                Event::At(index, ..) if time < self.balancers[index].paused_until => {
                    let later = self.balancers[index].paused_until + self.random.u64(..4);
                    self.schedule(later, event);
                }
                Event::At(index, _, step) => self.take_step(index, step),
                Event::Call(index, run, id, call) => self.serve(index, run, id, call),
                Event::Client(index, errand) => self.after(index, 0, Step::Accept(errand)),
                Event::Begin(trouble, length) => self.begin(trouble, length),
                Event::End(trouble) => self.end(trouble),
            }
        }
        self.now = end;
    }

    fn serve(&mut self, index: usize, run: u64, id: u64, mut call: Call) {
        if self.store_run.is_none() {
            return;
        }
        self.plant_in_call(&mut call);
        let mut reply = match &call {
            Call::Exchange(exchange) => Reply::Exchange(Ok(self.store.exchange(exchange))),
            Call::Mark(mark) => Reply::Mark(Ok(self.store.mark(mark, self.now))),
            Call::Write(write) => {
                let state = |world: &Self| {
                    world
                        .store
                        .pin(write.digest, world.now)
                        .map(|it| (it.name.clone(), it.epoch.0))
                };
                let before = state(self);
                let reply = self.store.write(write, self.now);
                let after = state(self);
                if after != before {
                    self.stored(index, write.digest, before, after);
                }
                Reply::Write(reply)
            }
        };
        self.plant_in_reply(&mut reply);
        if self.balancers[index].hears_store {
            let time = self.now + self.random.u64(1..=self.latency);
            self.schedule(time, Event::At(index, run, Step::Reply(id, reply)));
        }
    }
}

pub(super) fn key_text(key: u32) -> String {
    format!("key-{key}")
}

pub(super) fn digest(key: u32) -> Digest {
    Digest::of(key_text(key).as_bytes())
}

pub(super) fn backend_name(backend: usize) -> String {
    format!("app-{backend}")
}

pub(super) fn backend_number(name: &str) -> usize {
    name["app-".len()..].parse().unwrap()
}

pub(super) fn pool_with(settings: &str) -> config::Pool {
    let text = format!(
        "{{listeners: [{{address: '127.0.0.1:0'}}], pools: {{p: {{key: [{{header: k}}], backends: ['b:1'], {settings}}}}}}}"
    );
    let config = Config::parse(Path::new("simulation"), text.as_bytes(), &|_| None).unwrap();
    config.pools["p"].clone()
}
