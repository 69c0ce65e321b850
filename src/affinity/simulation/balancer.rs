//! One balancer: the real table, driven as `tasks`, the proxy and the pool's controller drive it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::ledger::Visit;
use super::process::{Balancer, Call, Caller, Handle, Pending, Reply, Step, Waiter};
use super::promises::RESTLESS;
use super::setup::{Bug, Errand, IDS, Kind, Time, backend_name, backend_number, digest, key_text};
use super::world::{Event, World};
use crate::affinity::rules::{
    Delay, Exchanged, Fault, Now, Outcome, Query, Request, Routed, Stored,
};
use crate::affinity::table::Table;
use crate::balance::{Ask, Backend, Member, Override, Reason, Refusal, Snapshot, Status};
use crate::config::{Address, State};
use crate::endpoint::Endpoint;
use crate::ring;

const STORE_TIMEOUT: Time = 250;
const PROBE_INTERVAL: Time = 2000;
const WAIT: Time = 10_000;

/// The process and its pool.
impl World {
    pub(super) fn start(&mut self, index: usize) {
        let (run, skew) = (self.serial(), self.random.u64(..=self.setup.skew));
        let snapshot = Arc::new(ArcSwap::from_pointee(Snapshot::unsettled(
            self.config.clone(),
        )));
        let now = self.time_with(skew);
        let balancer = Balancer {
            run: Some(run),
            table: Table::new(snapshot, &mut self.random, now),
            members: BTreeMap::new(),
            paused_until: 0,
            skew,
            reaches_store: true,
            hears_store: true,
            reaches: vec![true; self.setup.backends],
            connection: None,
            sent_until: 0,
            calls: BTreeMap::new(),
            next_exchange: Some(run),
            sweep_calls: 0,
            requests: BTreeMap::new(),
            cuts: Rc::default(),
            ran_at: self.now,
        };
        balancer.table.node(|node| node.change_store(true, now));
        match self.balancers.get_mut(index) {
            Some(old) => *old = balancer,
            None => self.balancers.push(balancer),
        }
        for step in [
            Step::Relist,
            Step::Exchange(run),
            Step::Tick,
            Step::Sweep,
            Step::HealthCheck,
        ] {
            let delay = self.random.u64(..20);
            self.after(index, delay, step);
        }
    }

    pub(super) fn after(&mut self, index: usize, delay: Time, step: Step) {
        if let Some(run) = self.balancers[index].run {
            self.schedule(self.now + delay, Event::At(index, run, step));
        }
    }

    pub(super) fn time(&self, index: usize) -> Now {
        self.time_with(self.balancers[index].skew)
    }

    fn time_with(&self, skew: Time) -> Now {
        Now {
            at: self.origin + Duration::from_millis(self.now),
            unix: 1_800_000_000_000 + self.now + skew,
        }
    }

    pub(super) fn take_step(&mut self, index: usize, step: Step) {
        let now = self.time(index);
        let balancer = &mut self.balancers[index];
        match step {
            Step::Accept(errand) => self.accept(index, errand),
            Step::Route(id) => self.route(index, id),
            Step::Continue(id) => self.carry_on(index, id),
            Step::Exchange(timer) if balancer.next_exchange == Some(timer) => self.exchange(index),
            Step::Exchange(_) => {}
            Step::Connected(exchange) => {
                let is_linked = balancer.reaches_store && balancer.hears_store;
                balancer.connection = self.store_run.filter(|_| is_linked);
                self.call(index, Call::Exchange(exchange), Caller::Exchange);
            }
            Step::Reply(id, reply) => self.replied(index, id, Some(reply)),
            Step::Timeout(id) => self.replied(index, id, None),
            Step::Answer(query, waiter, reply) => self.answer(index, &query, waiter, reply),
            Step::Tick => {
                balancer.ran_at = self.now;
                self.tick(index);
                self.check_drains(index);
                self.after(index, 100, Step::Tick);
            }
            Step::Sweep => {
                if balancer.sweep_calls == 0 {
                    let mut queries = balancer.table.sweep(now);
                    queries.retain(|_| self.setup.bug != Some(Bug::NeverRenews));
                    balancer.sweep_calls = queries.len();
                    queries
                        .into_iter()
                        .for_each(|query| self.ask(index, query, Waiter::Sweep));
                }
                self.after(index, 100, Step::Sweep);
            }
            Step::Probed(backend, has_passed) => {
                balancer
                    .table
                    .node(|node| node.probed(&backend_name(backend), has_passed));
                if !has_passed {
                    self.see(index, backend, Status::Down);
                }
                self.tick(index);
            }
            Step::HealthCheck => {
                (0..self.setup.backends)
                    .for_each(|backend| self.see(index, backend, self.status(index, backend)));
                let delay = self.random.u64(PROBE_INTERVAL - 200..PROBE_INTERVAL + 200);
                self.after(index, delay, Step::HealthCheck);
            }
            Step::Relist => self.relist(index),
            Step::Publish => self.publish(index),
        }
        for id in self.balancers[index].cuts.take() {
            let is_stream = |it: &Pending| matches!(it.errand.kind, Kind::Stream(_));
            if self.balancers[index]
                .requests
                .get(&id)
                .is_some_and(is_stream)
                && self.setup.bug != Some(Bug::CutsNothing)
            {
                self.finish(index, id);
            }
        }
        let balancer = &self.balancers[index];
        if let Some(timer) = balancer.next_exchange.filter(|_| balancer.table.has_news()) {
            self.after(index, 5, Step::Exchange(timer));
        }
    }

    fn status(&self, index: usize, backend: usize) -> Status {
        match self.is_alive[backend] && self.balancers[index].reaches[backend] {
            true => Status::Up,
            false => Status::Down,
        }
    }

    fn see(&mut self, index: usize, backend: usize, status: Status) {
        let member = self.balancers[index].members.get_mut(&backend);
        if member.is_some_and(|member| std::mem::replace(&mut member.status, status) != status) {
            self.publish(index);
        }
    }

    fn relist(&mut self, index: usize) {
        let now = self.time(index);
        for backend in 0..self.setup.backends {
            let status = self.status(index, backend);
            let Balancer { table, members, .. } = &mut self.balancers[index];
            if self.is_listed[backend] {
                let address = Address::new(&backend_name(backend), 80);
                members.entry(backend).or_insert_with(|| Member {
                    backend: Backend::new(
                        &address.host,
                        &address,
                        &table.snapshot.load().in_flight,
                    ),
                    endpoint: Endpoint::new(address, Vec::new(), Arc::default()),
                    state: State::Active,
                    overridden: Override::default(),
                    status,
                    cause: "".into(),
                    is_terminating: false,
                    is_gone: false,
                    draining_since: None,
                    warming_since: None,
                });
            } else if let Some(member) = members.remove(&backend) {
                table.node(|node| node.note_removed(&member.backend.name, now));
            }
        }
        self.publish(index);
    }

    fn publish(&mut self, index: usize) {
        let now = self.time(index).at;
        let Balancer { table, members, .. } = &mut self.balancers[index];
        if members.is_empty() {
            return;
        }
        let (mut overrides, revision) = table.node(|node| node.overrides());
        overrides.retain(|_| self.setup.bug != Some(Bug::ForgetsOverrides) || index == 0);
        for (name, overridden) in overrides {
            if let Some(member) = members.get_mut(&backend_number(&name)) {
                (member.overridden, member.state) =
                    (overridden, overridden.state.unwrap_or_default());
                member.draining_since =
                    (member.state == State::Drain).then(|| member.draining_since.unwrap_or(now));
            }
        }
        let listed = members.values().map(|member| ring::Member {
            weight: member.overridden.weight.unwrap_or(1.0),
            ..ring::Member::new(&*member.backend.name)
        });
        let (last, listed) = (table.snapshot.load(), listed.collect::<Vec<_>>());
        let ring = match last.ring.members() == listed {
            true => last.ring.clone(),
            false => Arc::new(self.config.build_ring(listed).unwrap()),
        };
        let members = ring
            .members()
            .iter()
            .map(|it| members[&backend_number(&it.name)].clone());
        let next = last.succeed(
            self.config.clone(),
            Arc::default(),
            ring.clone(),
            members.collect(),
            now,
        );
        table.snapshot.store(Arc::new(next));
        table.node(|node| node.overrides_applied(revision));
    }

    fn tick(&mut self, index: usize) {
        let (table, now) = (&self.balancers[index].table, self.time(index));
        for probe in table.node(|node| node.tick(&table.snapshot.load(), now)) {
            let (backend, delay) = (backend_number(&probe.backend), self.random.u64(1..10));
            self.after(
                index,
                delay,
                Step::Probed(backend, self.status(index, backend) == Status::Up),
            );
        }
    }
}

/// Its side of the store.
impl World {
    fn exchange(&mut self, index: usize) {
        let now = self.time(index);
        let Balancer {
            table,
            connection,
            next_exchange,
            ..
        } = &mut self.balancers[index];
        *next_exchange = None;
        let exchange = table
            .node(|node| node.exchange(&table.snapshot.load(), now))
            .unwrap();
        if connection.is_some() {
            return self.call(index, Call::Exchange(exchange), Caller::Exchange);
        }
        table.node(|node| node.disconnected(now));
        let delay = self.random.u64(1..=3 * self.latency);
        self.after(index, delay, Step::Connected(exchange));
    }

    fn ask(&mut self, index: usize, query: Query, waiter: Waiter) {
        self.call(
            index,
            Call::Write(query.write.clone()),
            Caller::Query(Box::new(query), waiter),
        );
    }

    fn call(&mut self, index: usize, call: Call, caller: Caller) {
        let (id, arrival) = (self.serial(), self.now + self.random.u64(1..=self.latency));
        let balancer = &mut self.balancers[index];
        balancer.calls.insert(id, caller);
        if balancer.connection.is_none() || balancer.connection != self.store_run {
            return self.after(index, 0, Step::Timeout(id));
        }
        balancer.sent_until = balancer.sent_until.max(arrival);
        let arrival = balancer.sent_until;
        if let Some(run) = balancer.run.filter(|_| balancer.reaches_store) {
            self.schedule(arrival, Event::Call(index, run, id, call));
        }
        self.after(index, STORE_TIMEOUT, Step::Timeout(id));
    }

    fn replied(&mut self, index: usize, id: u64, reply: Option<Reply>) {
        let now = self.time(index);
        let balancer = &mut self.balancers[index];
        let Some(caller) = balancer.calls.remove(&id) else {
            return;
        };
        balancer.connection.take_if(|_| reply.is_none());
        match (caller, reply) {
            (Caller::Query(query, waiter @ Waiter::Request(_)), Some(Reply::Write(reply)))
                if self.ledger.has_stalls() && self.random.u8(..4) == 0 =>
            {
                let delay = self.random.u64(..1500);
                self.after(index, delay, Step::Answer(query, waiter, reply));
            }
            (Caller::Query(query, waiter), Some(Reply::Write(reply))) => {
                self.answer(index, &query, waiter, reply)
            }
            (Caller::Query(query, waiter), _) => {
                self.answer(index, &query, waiter, Err(Fault::Away))
            }
            (Caller::Mark(mark), Some(Reply::Mark(reply))) => {
                balancer.table.node(|node| node.marked(mark, reply, now))
            }
            (Caller::Mark(mark), _) => balancer
                .table
                .node(|node| node.marked(mark, Err(Fault::Away), now)),
            (Caller::Exchange, Some(Reply::Exchange(reply))) => self.exchanged(index, reply),
            (Caller::Exchange, _) => self.exchanged(index, Err(Fault::Away)),
        }
    }

    fn exchanged(&mut self, index: usize, reply: Result<Exchanged, Fault>) {
        let (table, now) = (&self.balancers[index].table, self.time(index));
        let revision = table.node(|node| node.overrides_revision());
        let checks = table.exchanged(reply, now);
        if revision != table.node(|node| node.overrides_revision()) {
            self.after(index, 10, Step::Publish);
        }
        self.tick(index);
        let table = &self.balancers[index].table;
        let (marks, pause) = table.node(|node| node.after_exchange(&table.snapshot.load(), now));
        checks
            .into_iter()
            .for_each(|query| self.ask(index, query, Waiter::Nobody));
        for mark in marks {
            self.call(index, Call::Mark(mark.clone()), Caller::Mark(mark));
        }
        let timer = self.serial();
        self.balancers[index].next_exchange = Some(timer);
        self.after(index, pause.as_millis() as Time, Step::Exchange(timer));
    }

    fn answer(
        &mut self,
        index: usize,
        query: &Query,
        waiter: Waiter,
        reply: Result<Stored, Fault>,
    ) {
        let now = self.time(index);
        let balancer = &mut self.balancers[index];
        let (outcome, next) = balancer.table.answer(query, reply, now);
        if let Waiter::Request(id) = waiter
            && let Some(progress) = balancer
                .requests
                .get_mut(&id)
                .and_then(|it| it.progress.as_mut())
        {
            progress.note(outcome);
        }
        match (next, waiter) {
            (Some(next), _) => self.ask(index, next, waiter),
            (None, Waiter::Request(id)) => self.route(index, id),
            (None, Waiter::Learner(key, backend)) => self.learned(index, key, backend),
            (None, Waiter::Releaser(key)) if outcome != Outcome::Failed => self.released(key),
            (None, Waiter::Sweep) => balancer.sweep_calls -= 1,
            (None, _) => {}
        }
    }
}

/// Its requests.
impl World {
    fn accept(&mut self, index: usize, errand: Errand) {
        let (Errand { key, kind }, now) = (errand, self.time(index));
        if kind == Kind::Learn {
            let snapshot = self.balancers[index].table.snapshot.load_full();
            let ask = Ask::new(
                snapshot.ring.position(&self.random.u64(..).to_be_bytes()),
                now.at,
            );
            let Ok(choice) = snapshot.choose_least_loaded(&ask) else {
                return;
            };
            let (maker, digest) = (&choice.load.backend, digest(key));
            let learned = self.balancers[index]
                .table
                .life(digest, now, |life| life.learn(digest, maker));
            return match learned.flatten().flatten() {
                Some(query) => self.ask(
                    index,
                    query,
                    Waiter::Learner(key, backend_number(&maker.name)),
                ),
                None => self.learned(index, key, backend_number(&maker.name)),
            };
        }
        if key >= IDS && !self.ledger.is_known(key) {
            return;
        }
        let (id, began) = (self.serial(), self.now);
        let pending = Pending {
            errand,
            began,
            progress: None,
            calls: 0,
            failed: Vec::new(),
            open: None,
        };
        self.balancers[index].requests.insert(id, pending);
        self.route(index, id);
    }

    fn route(&mut self, index: usize, id: u64) {
        let (now, asked_at) = (self.time(index), self.time_for_request(index));
        let Balancer {
            table,
            requests,
            cuts,
            ..
        } = &mut self.balancers[index];
        let (snapshot, pending) = (table.snapshot.load_full(), requests.get_mut(&id).unwrap());
        let Errand { key, .. } = pending.errand;
        let request = Request {
            digest: digest(key),
            ask: Ask {
                failed: &pending.failed,
                ..Ask::new(snapshot.ring.position(key_text(key).as_bytes()), asked_at)
            },
            affinity: self.config.affinity().unwrap(),
            is_issued: false,
        };
        let handle = || Handle(id, cuts.clone());
        let followed = pending
            .progress
            .is_none()
            .then(|| table.follow(&snapshot, &request, handle));
        let routed = followed.flatten().map_or_else(
            || {
                table.route(
                    &snapshot,
                    &request,
                    pending.progress.get_or_insert_default(),
                    handle,
                    now,
                )
            },
            Ok,
        );
        let calls = std::mem::take(&mut pending.calls);
        let (began, may_wait) = (pending.began, self.now < pending.began + WAIT);
        let why = match routed {
            Ok(routed) => return self.forward(index, id, routed),
            Err(Delay::Store(query)) if calls < 8 => {
                pending.calls = calls + 1;
                return self.ask(index, *query, Waiter::Request(id));
            }
            Err(Delay::Until(time)) if may_wait => {
                return self.after(index, (time - now.at).as_millis() as Time, Step::Route(id));
            }
            Err(Delay::Refused(
                refusal @ (Refusal::Undecided | Refusal::Recovering | Refusal::Disputed),
            )) if may_wait => {
                pending.failed.retain(|_| refusal != Refusal::Disputed);
                return self.after(index, 100, Step::Route(id));
            }
            Err(Delay::Refused(refusal)) => format!("{refusal:?}"),
            Err(_) => RESTLESS.into(),
        };
        self.refused(index, key, began, why);
        self.finish(index, id);
    }

    fn forward(&mut self, index: usize, id: u64, routed: Routed<'_>) {
        let Routed {
            choice,
            stream,
            epoch,
        } = routed;
        let (backend, now) = (backend_number(&choice.load.backend.name), self.time(index));
        let is_reached = self.status(index, backend) == Status::Up;
        let Balancer {
            table, requests, ..
        } = &mut self.balancers[index];
        let pending = requests.get_mut(&id).unwrap();
        let Errand { key, kind } = pending.errand;
        let slot = stream.map(|stream| table.slot(digest(key), stream));
        pending.progress = None;
        if !is_reached {
            slot.inspect(|slot| slot.close(now.at));
            pending.failed.push(choice.load.backend.clone());
            self.see(index, backend, Status::Down);
            return self.after(index, 3, Step::Route(id));
        }
        let visit = Visit {
            key,
            balancer: index,
            backend,
            epoch: epoch.map(|epoch| {
                if self.setup.bug == Some(Bug::OneEpoch) {
                    1
                } else {
                    epoch
                }
            }),
            previous: choice
                .previous
                .map(|it| backend_number(it.to_str().unwrap().split(';').next().unwrap())),
            is_pinned: slot.is_some(),
            is_placed: choice.reason != Reason::Pinned,
            is_message: false,
            waited: self.now - pending.began,
        };
        pending.open = Some((visit, choice.load, slot));
        self.visited(visit);
        let delay = if matches!(kind, Kind::Stream(_)) {
            200
        } else {
            self.random.u64(1..40)
        };
        self.after(index, delay, Step::Continue(id));
    }

    fn carry_on(&mut self, index: usize, id: u64) {
        let (balancer, now) = (&self.balancers[index], self.time(index));
        let Some(Pending {
            errand,
            open: Some((visit, load, _)),
            ..
        }) = balancer.requests.get(&id)
        else {
            return;
        };
        match errand.kind {
            Kind::Stream(until)
                if self.now < until && self.status(index, visit.backend) == Status::Up =>
            {
                self.visited(Visit {
                    is_message: true,
                    ..*visit
                });
                return self.after(index, self.setup.message_period, Step::Continue(id));
            }
            Kind::Release if visit.is_pinned => {
                let (key, digest) = (errand.key, digest(errand.key));
                let query = balancer
                    .table
                    .life(digest, now, |life| life.release(digest, &load.backend));
                self.ledger.forget(key);
                self.ask(index, query.flatten().unwrap(), Waiter::Releaser(key));
            }
            _ => {}
        }
        self.finish(index, id);
    }

    fn finish(&mut self, index: usize, id: u64) {
        let pending = self.balancers[index].requests.remove(&id).unwrap();
        if let Some((_, _, Some(slot))) = &pending.open {
            slot.close(self.time(index).at);
        }
        if matches!(pending.errand.kind, Kind::Stream(until) if self.now + 500 < until) {
            let time = self.now + self.random.u64(50..500);
            self.send_anywhere(time, pending.errand.key, pending.errand.kind);
        }
    }
}
