//! What carries out the rules' actions: timers, calls to the store, and probes.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{Notify, watch};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::rules::{Fault, Mark, Node, Now, Outcome, Probe, Query, Stored, Write};
use super::store::Store;
use super::table::Table;
use crate::balance::Snapshot;
use crate::events::{Event, Events};
use crate::health;
use crate::net::Cutoff;

const TICK: Duration = Duration::from_millis(100);
/// Few enough calls at once to leave the connection free for requests' own.
const BATCH: usize = 128;

pub(super) struct Driver {
    pub(super) pool: Arc<str>,
    pub(super) table: Table<Arc<Cutoff>>,
    pub(super) store: ArcSwapOption<Store>,
    /// Tells the pool that the overrides have changed, or that the store has first been tried.
    pub(super) changed: Notify,
    /// The revision of the overrides that the last exchange carried, or tried to.
    pub(super) shared: watch::Sender<u64>,
    news: Notify,
    events: Arc<Events>,
}

/// Tells the rules of a call whose caller has left, since the store may carry it out all the same.
struct Unanswered<'a>(Option<(&'a Driver, &'a Query)>);

impl Driver {
    pub(super) fn new(
        pool: Arc<str>,
        snapshot: Arc<ArcSwap<Snapshot>>,
        events: Arc<Events>,
    ) -> Self {
        Self {
            pool,
            table: Table::new(snapshot, &mut fastrand::Rng::with_seed(seed()), now()),
            store: ArcSwapOption::empty(),
            changed: Notify::new(),
            shared: watch::Sender::new(0),
            news: Notify::new(),
            events,
        }
    }

    pub(super) async fn sweep(self: Arc<Self>) {
        let mut clock = interval(TICK);
        clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            clock.tick().await;
            self.resolve_all(self.table.sweep(now())).await;
            self.pass_news();
        }
    }

    pub(super) async fn sync(self: Arc<Self>, store: Arc<Store>) {
        let follow_master = async {
            loop {
                sleep(Duration::from_secs(1)).await;
                store.check_master().await;
            }
        };
        let tick = async {
            loop {
                sleep(TICK).await;
                self.tick();
            }
        };
        tokio::join!(self.keep_exchanging(&store), follow_master, tick);
    }

    /// Makes the call, and any that must follow it.
    pub(super) async fn resolve(&self, mut query: Query) -> Outcome {
        let mut has_placed = false;
        loop {
            let mut unanswered = Unanswered(Some((self, &query)));
            let reply = self.call(&query.write).await;
            unanswered.0 = None;
            drop(unanswered);
            let (outcome, next) = self.table.answer(&query, reply, now());
            self.pass_news();
            has_placed |= outcome == Outcome::Placed;
            match next {
                Some(next) => query = next,
                None if has_placed && outcome == Outcome::Checked => return Outcome::Placed,
                None => return outcome,
            }
        }
    }

    pub(super) async fn resolve_all(&self, queries: impl IntoIterator<Item = Query>) {
        stream::iter(queries)
            .for_each_concurrent(BATCH, |query| self.resolve(query).map(|_| ()))
            .await;
    }

    pub(super) async fn call(&self, write: &Write) -> Result<Stored, Fault> {
        let store = self.store.load_full().ok_or(Fault::Call)?;
        store.write(write).await
    }

    pub(super) fn pass_news(&self) {
        if self.table.has_news() {
            self.news.notify_one();
        }
    }

    async fn keep_exchanging(self: &Arc<Self>, store: &Arc<Store>) {
        /// Lets a burst of moves share one exchange.
        const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
        let (table, mut was_up) = (&self.table, None);
        let begin = |node: &mut Node| {
            let exchange = node.exchange(&table.snapshot.load(), now())?;
            Some((exchange, node.overrides_revision()))
        };
        while let Some((exchange, carried)) = table.node(begin) {
            if !store.is_up() {
                // A request's call may have failed, and the store be back by now.
                if was_up == Some(true) {
                    was_up = Some(false);
                    self.record_link(store, false);
                }
                table.node(|node| node.disconnected(now()));
                store.connect().await;
            }
            let reply = store.exchange(&exchange).await;
            self.shared.send_replace(carried);
            let (is_up, revision) = (reply.is_ok(), table.node(|node| node.overrides_revision()));
            let checks = table.exchanged(reply, now());
            if was_up.is_none() || revision != table.node(|node| node.overrides_revision()) {
                self.changed.notify_one();
            }
            if was_up.replace(is_up) != Some(is_up) {
                self.record_link(store, is_up);
            }
            self.tick();
            let (marks, pause) =
                table.node(|node| node.after_exchange(&table.snapshot.load(), now()));
            if !checks.is_empty() || !marks.is_empty() {
                let (driver, store) = (self.clone(), store.clone());
                tokio::spawn(async move {
                    tokio::join!(driver.resolve_all(checks), driver.mark(&store, marks))
                });
            }
            sleep(SHORTEST_PAUSE).await;
            let news = async {
                while !table.has_news() {
                    self.news.notified().await;
                }
            };
            let _ = timeout(pause.saturating_sub(SHORTEST_PAUSE), news).await;
        }
    }

    fn record_link(&self, store: &Store, is_up: bool) {
        let event = match is_up {
            true => Event::info("store connected"),
            false => Event::warning("store away").cause(store.last_error()),
        };
        self.events.record(event.pool(&self.pool));
    }

    async fn mark(&self, store: &Store, marks: Vec<Mark>) {
        let mark = async |mark| {
            let reply = store.mark(&mark).await;
            self.table.node(|node| node.marked(mark, reply, now()));
        };
        stream::iter(marks).for_each_concurrent(BATCH, mark).await;
    }

    fn tick(self: &Arc<Self>) {
        let snapshot = self.table.snapshot.load();
        for Probe { backend, endpoint } in self.table.node(|node| node.tick(&snapshot, now())) {
            let (driver, check) = (self.clone(), snapshot.config.health_check());
            tokio::spawn(async move {
                let has_passed = health::is_serving(&endpoint, check.as_ref()).await;
                driver.table.node(|node| node.probed(&backend, has_passed));
                driver.tick();
            });
        }
        let outcomes = (self.table).node(|node| Some(node.fleet.as_mut()?.take_outcomes()));
        for (backend, is_down) in outcomes.into_iter().flatten() {
            let event = Event::warning(match is_down {
                true => "backend down for most balancers",
                false => "backend out of reach here, and up for other balancers",
            });
            self.events.record(event.pool(&self.pool).backend(&backend));
        }
        self.pass_news();
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some((driver, query)) = self.0 {
            driver.table.answer(query, Err(Fault::Call), now());
            driver.pass_news();
        }
    }
}

pub(super) fn now() -> Now {
    let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Now {
        at: Instant::now(),
        unix: unix.as_millis() as u64,
    }
}

/// From the system's source, so that balancers which start together differ.
fn seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ())
}
