//! The task that turns configuration, discovery and probes into snapshots.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio::task::block_in_place;
use tokio::time::sleep_until;

use super::entry::Probed;
use super::roster::Roster;
use super::{Live, Steering, SteeringError, listing};
use crate::affinity::Pins;
use crate::balance::{Member, Override, Snapshot, Status};
use crate::config;
use crate::discovery::{self, Report, Source};
use crate::endpoint::Transport;
use crate::events::{Event, Events};
use crate::ring::Ring;

pub(super) enum Command {
    Configure {
        config: Arc<config::Pool>,
        transport: Arc<Transport>,
        pins: Option<Arc<Pins>>,
        done: Done,
    },
    Steer {
        backend: String,
        steering: Steering,
        done: Done,
    },
}

/// Answered once a snapshot shows the command's effect.
type Done = oneshot::Sender<Result<(), SteeringError>>;

pub(super) struct Controller {
    live: Arc<Live>,
    events: Arc<Events>,
    config: Arc<config::Pool>,
    transport: Arc<Transport>,
    pins: Option<Arc<Pins>>,
    roster: Roster,
    discovery: Option<(Source, watch::Receiver<Report>)>,
    reports: mpsc::Sender<Probed>,
    /// Whether the first listing has come, or failed.
    is_listed: bool,
    /// Since when there has been something to publish.
    changed_at: Option<Instant>,
    unanswered: Vec<Done>,
}

impl Controller {
    pub(super) fn spawn(
        live: Arc<Live>,
        config: Arc<config::Pool>,
        events: Arc<Events>,
    ) -> mpsc::Sender<Command> {
        let (commands, command_queue) = mpsc::channel(16);
        let (reports, report_queue) = mpsc::channel(256);
        let controller = Self {
            live,
            events,
            config,
            transport: Arc::default(),
            pins: None,
            roster: Roster::default(),
            discovery: None,
            reports,
            is_listed: false,
            changed_at: None,
            unanswered: Vec::new(),
        };
        tokio::spawn(controller.run(command_queue, report_queue));
        commands
    }

    async fn run(
        mut self,
        mut commands: mpsc::Receiver<Command>,
        mut reports: mpsc::Receiver<Probed>,
    ) {
        let live = self.live.clone();
        let mut due = None;
        loop {
            let mut probes = Vec::new();
            let has_changed = tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => self.obey(command),
                    None => return,
                },
                _ = reports.recv_many(&mut probes, 256) => self.roster.probed(probes, &self.config),
                () = changed(&mut self.discovery) => {
                    self.relist();
                    true
                }
                () = live.struck.notified() => self.roster.eject_struck(&self.config, Instant::now()),
                () = fleet_changed(self.pins.as_deref()) => true,
                () = reached(due) => true,
            };
            if has_changed {
                due = self.settle(Instant::now()).await;
            }
        }
    }

    fn obey(&mut self, command: Command) -> bool {
        match command {
            Command::Configure {
                config,
                transport,
                pins,
                done,
            } => {
                if transport != self.transport {
                    self.transport = transport;
                }
                (self.config, self.pins) = (config, pins);
                self.watch(listing::source(&self.config));
                self.relist();
                self.clear_unfit_weights();
                self.unanswered.push(done);
            }
            Command::Steer {
                backend,
                steering,
                done,
            } => match self.steer(&backend, steering) {
                Ok(()) => {
                    self.pins
                        .iter()
                        .for_each(|pins| pins.steer(&backend, steering));
                    self.unanswered.push(done);
                }
                Err(error) => {
                    let _ = done.send(Err(error));
                    return false;
                }
            },
        }
        true
    }

    fn watch(&mut self, source: Option<Source>) {
        if source.as_ref() != self.discovery.as_ref().map(|(watched, _)| watched) {
            self.discovery =
                source.map(|source| (source.clone(), discovery::watch(&self.live.name, source)));
            *self.live.discovery.lock() =
                self.discovery.as_ref().map(|(_, reports)| reports.clone());
        }
    }

    fn relist(&mut self) {
        let report = self
            .discovery
            .as_mut()
            .map(|(_, reports)| reports.borrow_and_update().clone())
            .unwrap_or_default();
        let listing = listing::list(&self.config, &report);
        self.is_listed |= listing.is_some() || report.attempted;
        if let Some(listing) = listing {
            let in_flight = self.live.snapshot.load().in_flight.clone();
            self.roster.relist(
                listing,
                &self.config,
                &self.transport,
                &in_flight,
                Instant::now(),
            );
        }
        self.roster.keep_monitoring(&self.config, &self.reports);
    }

    /// An override that suited the old settings must not keep the new ones from making a ring.
    fn clear_unfit_weights(&mut self) {
        let members = self.roster.ring_members();
        let Err(error) = Ring::check(self.config.ring.layout, &members) else {
            return;
        };
        for member in &members {
            let entry = self.roster.get_mut(&member.name);
            if entry.is_some_and(|entry| entry.overridden.weight.take().is_some()) {
                let cleared = Steering {
                    state: None,
                    weight: Some(None),
                };
                self.pins
                    .iter()
                    .for_each(|pins| pins.steer(&member.name, cleared));
                let event = Event::warning("weight override cleared").cause(&error);
                self.events
                    .record(event.pool(&self.live.name).backend(&member.name));
            }
        }
    }

    fn steer(&mut self, name: &str, steering: Steering) -> Result<(), SteeringError> {
        let mut members = self.roster.ring_members();
        let member = members.iter_mut().find(|member| member.name == name);
        let (member, entry) = member
            .zip(self.roster.get_mut(name))
            .ok_or(SteeringError::NoSuchBackend)?;
        let wanted = Override {
            state: steering.state.unwrap_or(entry.overridden.state),
            weight: steering.weight.unwrap_or(entry.overridden.weight),
        };
        if wanted.weight != entry.overridden.weight {
            member.weight = wanted.weight.unwrap_or(entry.listed.member.weight);
            Ring::check(self.config.ring.layout, &members)
                .map_err(|error| SteeringError::Refused(error.to_string()))?;
        }
        entry.overridden = wanted;
        Ok(())
    }

    /// Takes over what has been set through any balancer. Returns its revision.
    fn adopt_overrides(&mut self) -> u64 {
        let (overrides, revision) = self
            .pins
            .as_ref()
            .map(|pins| pins.overrides())
            .unwrap_or_default();
        for (name, wanted) in overrides {
            let Some(entry) = self.roster.get_mut(&name) else {
                continue;
            };
            entry.overridden.state = wanted.state;
            if entry.overridden.weight != wanted.weight {
                let (state, weight) = (None, Some(wanted.weight));
                // One that makes no ring of this balancer's list is tried again with the next list.
                let _ = self.steer(&name, Steering { state, weight });
            }
        }
        revision
    }

    /// Publishes what has changed, unless first probes are about to change it again. Returns when
    /// to look next.
    async fn settle(&mut self, now: Instant) -> Option<Instant> {
        self.roster.advance(&self.config, now);
        let last = self.live.snapshot.load_full();
        // Waiting lets backends that arrive together join in one step, and already up. Requests
        // are held only at the start; later they go on by the last snapshot.
        let patience = if last.is_settled {
            Duration::from_millis(250)
        } else {
            Duration::from_secs(10)
        };
        let give_up = *self.changed_at.get_or_insert(now) + patience;
        let lacks_overrides =
            !last.is_settled && self.pins.as_ref().is_some_and(|pins| !pins.is_settled());
        if (self.roster.is_undecided() || !self.is_listed || lacks_overrides) && now < give_up {
            return Some(give_up);
        }
        self.changed_at = None;
        let revision = self.adopt_overrides();
        let next = Arc::new(self.next_snapshot(&last, now).await);
        if let Some(pins) = &self.pins {
            let removed = last
                .members
                .iter()
                .filter(|member| next.index_of(&member.backend.name).is_none());
            removed.for_each(|member| pins.note_removed(&member.backend.name));
        }
        self.live.snapshot.store(next.clone());
        self.pins
            .iter()
            .for_each(|pins| pins.overrides_applied(revision));
        self.live.changed.notify_waiters();
        // Only now, so that a request which gives up on a backend cannot pick it again.
        self.roster.publish_outages();
        self.announce(&last, &next);
        self.unanswered
            .drain(..)
            .for_each(|done| drop(done.send(Ok(()))));
        let due = [self.roster.next_due(&self.config), next.history_expires()];
        due.into_iter().flatten().min()
    }

    async fn next_snapshot(&self, last: &Snapshot, now: Instant) -> Snapshot {
        let ring = self.next_ring(last).await;
        let members = ring.members().iter().filter_map(|member| {
            let before = last
                .index_of(&member.name)
                .map(|index| &last.members[index]);
            match self.roster.get(&member.name) {
                Some(entry) => Some(entry.member(before, last.members.is_empty(), now)),
                // Only a ring that could not be replaced has members that the roster lacks.
                None => before.map(|before| Member {
                    status: Status::Down,
                    cause: "removed".into(),
                    is_gone: true,
                    ..before.clone()
                }),
            }
        });
        let members = members.collect();
        last.succeed(
            self.config.clone(),
            self.transport.clone(),
            ring,
            members,
            now,
        )
    }

    async fn next_ring(&self, last: &Snapshot) -> Arc<Ring> {
        let members = self.roster.ring_members();
        let was_current = self.live.is_ring_current.swap(true, Relaxed);
        if was_current
            && last.is_settled
            && last.config.ring == self.config.ring
            && last.config.backup_names() == self.config.backup_names()
            && last.ring.members() == members
        {
            return last.ring.clone();
        }
        // Each build takes a thread and scratch memory, so hundreds of pools must take turns.
        static BUILDS: Semaphore = Semaphore::const_new(2);
        let _turn = BUILDS.acquire().await;
        // The fingerprint is worked out here too, so that no scrape has to.
        let config = &self.config;
        let build = || {
            config
                .rebuild_ring(&last.ring, members.clone())
                .inspect(|ring| _ = ring.fingerprint())
        };
        // Once there is a ring, requests are being served, and they come first.
        let built = block_in_place(|| match last.is_settled {
            true => crate::task::at_low_priority(build),
            false => build(),
        });
        built.map(Arc::new).unwrap_or_else(|error| {
            self.live.is_ring_current.store(false, Relaxed);
            if was_current {
                self.events.record(
                    Event::warning("cannot build the ring, so the last one stays")
                        .pool(&self.live.name)
                        .cause(error),
                );
            }
            last.ring.clone()
        })
    }

    fn announce(&self, last: &Snapshot, next: &Snapshot) {
        let record = |event: Event, member: &Member| {
            self.events
                .record(event.pool(&self.live.name).backend(&member.backend.name))
        };
        for (index, member) in next.members.iter().enumerate() {
            let before = last.index_of(&member.backend.name);
            if before.is_none() && last.is_settled {
                record(Event::info("backend added"), member);
            }
            let weight = next.ring.members()[index].weight;
            if before.is_some_and(|before| last.ring.members()[before].weight != weight) {
                record(
                    Event::info("backend reweighted").cause(format!("its weight is now {weight}")),
                    member,
                );
            }
            let before = before.map(|before| &last.members[before]);
            match (before.map(|before| before.status), member.status) {
                (Some(Status::Down), Status::Down) => {}
                (_, Status::Down) => {
                    record(Event::warning("backend down").cause(&member.cause), member)
                }
                (Some(Status::Down | Status::New), Status::Up) => {
                    record(Event::info("backend up").cause(&member.cause), member)
                }
                _ => {}
            }
            let stance = |member: &Member| {
                (
                    member.state == config::State::Down,
                    member.draining_since.is_some(),
                )
            };
            if before.map_or((false, false), stance) != stance(member) {
                let what = match stance(member) {
                    (true, _) => "backend disabled",
                    (_, true) => "backend draining",
                    _ => "backend no longer draining or disabled",
                };
                record(Event::info(what), member);
            }
        }
        for member in last
            .members
            .iter()
            .filter(|member| next.index_of(&member.backend.name).is_none())
        {
            record(Event::info("backend removed"), member);
        }
    }
}

async fn changed(discovery: &mut Option<(Source, watch::Receiver<Report>)>) {
    if let Some((_, reports)) = discovery
        && reports.changed().await.is_ok()
    {
        return;
    }
    pending().await
}

async fn fleet_changed(pins: Option<&Pins>) {
    match pins {
        Some(pins) => pins.changed().await,
        None => pending().await,
    }
}

async fn reached(due: Option<Instant>) {
    match due {
        Some(due) => sleep_until(due.into()).await,
        None => pending().await,
    }
}
