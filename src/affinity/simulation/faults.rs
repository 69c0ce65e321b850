//! What can go wrong, and what operators do.

use super::process::Step;
use super::setup::{Time, Trouble, backend_name};
use super::store::Model;
use super::world::{Event, World};
use crate::affinity::Steering;
use crate::config::State;

impl World {
    /// Each seed leaves out some kinds, so that the others get to act with few excuses.
    pub(super) fn plan_faults(&mut self, until: Time) {
        let kinds: Vec<_> = (0..self.random.usize(1..6))
            .map(|_| self.random.u8(..17))
            .collect();
        let mut time = 2000;
        while time < until - 1000 {
            let (balancer, backend) = (
                self.random.usize(..self.setup.balancers),
                self.random.usize(1..self.setup.backends),
            );
            let trouble = match kinds[self.random.usize(..kinds.len())] {
                0 | 1 => Trouble::BackendDies(backend),
                2 | 3 => Trouble::Removed(backend),
                4 => Trouble::Drained(balancer, backend),
                5 => Trouble::NoRoute(balancer, backend),
                6 => Trouble::Paused(balancer),
                7 => Trouble::Crashed(balancer),
                8 => Trouble::ClockJumps(balancer),
                9 => Trouble::Mute(balancer),
                10 => Trouble::Deaf(balancer),
                11 => Trouble::Stalls,
                12 => Trouble::SlowNetwork,
                13 => Trouble::StoreDown,
                14 => Trouble::StoreRestartsEmpty,
                15 => Trouble::StoreFlushed,
                _ => Trouble::StoreRollsBack,
            };
            let longest = [300, 2000, 9000][self.random.usize(..3)];
            let length = self.random.u64(1..longest).min(until - time);
            self.schedule(time, Event::Begin(trouble, length));
            time += self.random.u64(..5000);
        }
    }

    pub(super) fn begin(&mut self, trouble: Trouble, length: Time) {
        if self.ledger.active().any(|active| active.excludes(trouble)) {
            return;
        }
        match trouble {
            Trouble::BackendDies(backend) => self.is_alive[backend] = false,
            Trouble::Removed(backend) => self.list(backend, false),
            Trouble::Drained(index, _) if !self.is_running(index) => return,
            Trouble::Drained(index, backend) => {
                self.steer(index, backend, Some(State::Drain), None)
            }
            Trouble::NoRoute(index, backend) => self.balancers[index].reaches[backend] = false,
            Trouble::Paused(index) => self.balancers[index].paused_until = self.now + length,
            Trouble::Crashed(index) => self.balancers[index].run = None,
            Trouble::ClockJumps(index) => {
                self.balancers[index].skew = self.random.u64(..=self.setup.skew)
            }
            Trouble::Mute(index) => self.balancers[index].reaches_store = false,
            Trouble::Deaf(index) => self.balancers[index].hears_store = false,
            Trouble::Stalls => {}
            Trouble::SlowNetwork => self.latency = 60,
            Trouble::StoreDown | Trouble::StoreRestartsEmpty => self.store_run = None,
            Trouble::StoreFlushed => self.lose(Model::default()),
            Trouble::StoreRollsBack => self.backup = self.store.clone(),
        }
        self.tell(format!("{trouble:?} for {length}"));
        self.ledger.troubles.push((trouble, self.now..Time::MAX));
        let length = if trouble == Trouble::StoreFlushed {
            0
        } else {
            length
        };
        self.schedule(self.now + length, Event::End(trouble));
    }

    pub(super) fn end(&mut self, trouble: Trouble) {
        match trouble {
            Trouble::BackendDies(backend) => self.is_alive[backend] = true,
            Trouble::Removed(backend) => self.list(backend, true),
            Trouble::Drained(_, backend) => {
                for index in 0..self.balancers.len() {
                    self.steer(index, backend, None, None);
                }
            }
            Trouble::NoRoute(index, backend) => self.balancers[index].reaches[backend] = true,
            Trouble::Crashed(index) => self.start(index),
            Trouble::Mute(index) => self.balancers[index].reaches_store = true,
            Trouble::Deaf(index) => self.balancers[index].hears_store = true,
            Trouble::SlowNetwork => self.latency = 3,
            Trouble::StoreRestartsEmpty => self.lose(Model::default()),
            Trouble::StoreRollsBack => self.lose(self.backup.clone()),
            _ => {}
        }
        if matches!(
            trouble,
            Trouble::StoreDown | Trouble::StoreRestartsEmpty | Trouble::StoreRollsBack
        ) {
            self.store_run = Some(self.serial());
        }
        self.tell(format!("{trouble:?} is over"));
        let troubles = self.ledger.troubles.iter_mut();
        for (_, during) in troubles.filter(|(it, during)| *it == trouble && during.end == Time::MAX)
        {
            during.end = self.now;
        }
    }

    pub(super) fn list(&mut self, backend: usize, is_listed: bool) {
        self.is_listed[backend] = is_listed;
        for index in 0..self.balancers.len() {
            let delay = self.random.u64(..1000);
            self.after(index, delay, Step::Relist);
        }
    }

    pub(super) fn steer(
        &mut self,
        index: usize,
        backend: usize,
        state: Option<State>,
        weight: Option<f64>,
    ) {
        let (steering, now) = (
            Steering {
                state: Some(state),
                weight: Some(weight),
            },
            self.time(index),
        );
        (self.balancers[index].table)
            .node(|node| node.steer(&backend_name(backend), steering, now));
        self.after(index, 0, Step::Publish);
    }

    pub(super) fn is_running(&self, index: usize) -> bool {
        self.balancers[index].run.is_some() && self.balancers[index].paused_until <= self.now
    }

    fn lose(&mut self, left: Model) {
        self.store = self.plant_in_loss(left);
        self.note_loss();
    }
}
