//! A pool's pins, as requests, the pool and the admin API use them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::rules::{Delay, Digest, Node, Progress, Query, Request, Routed, Steering};
use super::store::{Store, StoreClient};
use super::table::{Cut, Slot};
use super::tasks::{Driver, now};
use crate::balance::{Backend, Choice, Member, Override, Snapshot};
use crate::events::Events;
use crate::net::Cutoff;
use crate::stats::Tally;
use crate::task::OwnedTask;

/// They outlast reloads, and a change of store.
pub(crate) struct Pins {
    driver: Arc<Driver>,
    _sweep: OwnedTask,
    sync: Mutex<Option<OwnedTask>>,
}

/// Where a request with a key goes.
pub(crate) struct Pinned<'a> {
    pub(crate) choice: Choice<'a>,
    /// With what fires when the key moves. A key that is served without a pin has none.
    pub(crate) hold: Option<(Hold, Arc<Cutoff>)>,
    /// For `Ringbolt-Epoch`.
    pub(crate) epoch: Option<u64>,
}

/// Keeps a pin alive while a request or a stream is open.
pub(crate) struct Hold(Slot<Arc<Cutoff>>);

impl Pins {
    pub(crate) fn start(
        pool: Arc<str>,
        snapshot: Arc<ArcSwap<Snapshot>>,
        events: Arc<Events>,
    ) -> Arc<Self> {
        let driver = Arc::new(Driver::new(pool, snapshot, events));
        Arc::new(Self {
            _sweep: OwnedTask::spawn(driver.clone().sweep()),
            sync: Mutex::default(),
            driver,
        })
    }

    /// Changes stores if `client` differs from the present one. All pins are copied to the new one.
    pub(crate) fn use_store(&self, client: Option<StoreClient>) {
        let (driver, mut sync) = (&self.driver, self.sync.lock());
        if driver.store.load().as_ref().map(|store| &store.client) == client.as_ref() {
            return;
        }
        *sync = None;
        let store = client.map(|client| Arc::new(Store::new(client, &driver.pool)));
        (driver.table).node(|node| node.change_store(store.is_some(), now()));
        driver.store.store(store.clone());
        *sync = store.map(|store| OwnedTask::spawn(driver.clone().sync(store)));
    }

    /// `progress` is `None` at a request's first try, and is kept for its later ones.
    pub(crate) fn route<'a>(
        &self,
        snapshot: &'a Snapshot,
        mut request: Request<'_>,
        progress: &mut Option<Box<Progress>>,
    ) -> Result<Pinned<'a>, Delay> {
        let (table, cutoff) = (&self.driver.table, Arc::<Cutoff>::default());
        // The request may have begun before a pause, and the cache is trusted only for a time.
        if request.affinity.store.is_some() {
            request.ask.now = Instant::now();
        }
        let followed = match progress {
            None => table.follow(snapshot, &request, || cutoff.clone()),
            Some(_) => None,
        };
        let routed = match followed {
            Some(routed) => routed,
            None => self.route_with_thought(snapshot, &request, progress, &cutoff)?,
        };
        Ok(Pinned {
            choice: routed.choice,
            hold: (routed.stream).map(|stream| (Hold(table.slot(request.digest, stream)), cutoff)),
            epoch: routed.epoch,
        })
    }

    pub(crate) async fn ask(&self, query: Query, progress: &mut Progress) {
        progress.note(self.driver.resolve(query).await);
    }

    /// Pins an id that `backend` has just handed out, and returns whether it had no pin. An id that
    /// is pinned already stays put.
    pub(crate) async fn learn(&self, id: &[u8], backend: &Arc<Backend>) -> bool {
        let digest = self.digest(id);
        let learned = (self.driver.table).life(digest, now(), |life| life.learn(digest, backend));
        let Some(query) = learned.flatten() else {
            return false;
        };
        self.driver.resolve_all(query).await;
        true
    }

    /// Ends a key's pin to `backend`, here and for every balancer.
    pub(crate) async fn release(&self, key: &[u8], backend: &Backend) {
        let digest = self.digest(key);
        let query = (self.driver.table).life(digest, now(), |life| life.release(digest, backend));
        self.driver.resolve_all(query.flatten()).await;
    }

    /// Whether this process holds a live pin for the key.
    pub(crate) fn is_cached(&self, digest: Digest) -> bool {
        self.driver.table.is_cached(digest, Instant::now())
    }

    /// The backend that a key is pinned to, moving nothing. It asks the store if it has to.
    pub(crate) async fn owner(&self, digest: Digest) -> Option<Arc<str>> {
        let table = &self.driver.table;
        let query = match table.life(digest, now(), |life| life.owner(digest))? {
            Ok(owner) => return owner,
            Err(query) => query,
        };
        let (record, _) = self.driver.call(&query.write).await.ok()??;
        table.life(digest, now(), |life| life.stored_owner(&record))?
    }

    /// Whether the pins of a backend that is down here stay, since other balancers do not agree.
    pub(crate) fn is_disputed(&self, backend: &str) -> bool {
        self.driver.table.node(|node| node.is_disputed(backend))
    }

    /// Whether any store has been tried once.
    pub(crate) fn is_settled(&self) -> bool {
        (self.driver.table).node(|node| node.fleet.as_ref().is_none_or(|it| it.has_been_tried()))
    }

    /// Moves by cause, and how many requests have found the table full.
    pub(crate) fn counts(&self) -> (Tally<&'static str>, u64) {
        (self.driver.table).node(|node| (node.moves.clone(), node.refused))
    }

    /// Whether the store is up and how many calls to it have failed, if there is one.
    pub(crate) fn store_health(&self) -> Option<(bool, u64)> {
        let store = self.driver.store.load_full()?;
        let is_up = (self.driver.table).node(|node| node.is_store_up());
        Some((is_up && store.is_up(), store.errors()))
    }

    /// Why the store is away, if it is.
    pub(crate) fn store_error(&self) -> Option<String> {
        let store = self
            .driver
            .store
            .load_full()
            .filter(|store| !store.is_up())?;
        Some(match store.last_error() {
            error if error.is_empty() => "not connected yet".into(),
            error => error,
        })
    }

    /// Whether no key is pinned to a draining member, here or on any other balancer.
    pub(crate) fn has_left(&self, member: &Member, now: Instant) -> bool {
        let table = &self.driver.table;
        table.node(|node| node.has_left(member, &table.snapshot.load(), now))
    }

    /// Stops following other balancers' older pins to a backend that has been removed here.
    pub(crate) fn note_removed(&self, name: &Arc<str>) {
        (self.driver.table).node(|node| node.note_removed(name, now()));
    }

    /// Passes an override on to the other balancers.
    pub(crate) fn steer(&self, backend: &str, steering: Steering) {
        (self.driver.table).node(|node| node.steer(backend, steering, now()));
        self.driver.pass_news();
    }

    /// Returns once the store has every override that was set here, or is away.
    pub(crate) async fn overrides_shared(&self) {
        /// For a store that is replaced meanwhile, or has a very long `timeout`.
        const PATIENCE: Duration = Duration::from_secs(3);
        let revision = |node: &mut Node| node.is_store_up().then(|| node.overrides_revision());
        if let Some(revision) = self.driver.table.node(revision) {
            let mut shared = self.driver.shared.subscribe();
            let _ = timeout(PATIENCE, shared.wait_for(|&shared| shared >= revision)).await;
        }
    }

    /// The fleet's overrides. No key is placed until their revision has come back to
    /// [`Self::overrides_applied`].
    pub(crate) fn overrides(&self) -> (Vec<(String, Override)>, u64) {
        self.driver.table.node(|node| node.overrides())
    }

    pub(crate) fn overrides_applied(&self, revision: u64) {
        (self.driver.table).node(|node| node.overrides_applied(revision));
    }

    /// Returns when the overrides have changed, or the store has first been tried.
    pub(crate) async fn changed(&self) {
        self.driver.changed.notified().await;
    }

    #[cold]
    fn route_with_thought<'a>(
        &self,
        snapshot: &'a Snapshot,
        request: &Request<'_>,
        kept: &mut Option<Box<Progress>>,
        cutoff: &Arc<Cutoff>,
    ) -> Result<Routed<'a>, Delay> {
        let mut progress = kept.take().map(|kept| *kept).unwrap_or_default();
        let routed =
            (self.driver.table).route(snapshot, request, &mut progress, || cutoff.clone(), now());
        self.driver.pass_news();
        routed.inspect_err(|_| *kept = Some(Box::new(progress)))
    }

    fn digest(&self, key: &[u8]) -> Digest {
        Digest::of(self.driver.table.snapshot.load().ring.hashed_part(key))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.close(Instant::now());
    }
}

impl Cut for Arc<Cutoff> {
    fn cut(&self) {
        self.fire();
    }
}
