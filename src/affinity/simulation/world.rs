//! The simulated installation: its clock, its network, its store and its clients.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::ledger::Ledger;
use super::process::{Balancer, Call, Reply, Step};
use super::setup::{Bug, Errand, IDS, Kind, Setup, Time, Trouble, pool_with};
use super::store::Model;
use crate::config;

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

    /// Half a minute of traffic under random faults, then calm.
    pub(super) fn after_random_run(seed: u64, bug: Option<Bug>) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let setup = Setup {
            balancers: random.usize(2..=4),
            backends: random.usize(3..=5),
            fails_over: random.u8(..3) > 0,
            is_strict: random.u8(..3) > 0,
            fences: random.bool(),
            rebalances: random.u8(..5) == 0,
            idle: [2_000, 8_000, 60_000][random.usize(..3)],
            drain_timeout: [0, 3_000, 600_000][random.usize(..3)],
            skew: [0, 200, 20_000][random.usize(..3)],
            bug,
            ..Setup::default()
        };
        let mut world = Self::new(seed, setup);
        world.plan_faults(30_000);
        world.plan_traffic(24, 40_000);
        world.run_until(40_000);
        world.check_calm(24);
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
