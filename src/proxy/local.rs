//! What one worker keeps to itself, so that requests share as little as they can with other workers.

use std::cell::{Cell, RefCell, RefMut};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Cache};
use tokio::sync::Notify;

use super::Failure;
use super::budget::Budget;
use crate::balance::Snapshot;
use crate::pool::Pool;
use crate::running::{Balancer, Generation};
use crate::upstream::Links;

/// Reads the latest value at the price of one plain load, while it has not changed.
type Latest<T> = RefCell<Cache<Arc<ArcSwap<T>>, Arc<T>>>;

/// One worker's share of the proxy.
pub(crate) struct Proxy {
    pub(crate) balancer: Arc<Balancer>,
    pub(super) links: Links,
    generation: Latest<Generation>,
    routing: RefCell<Rc<Routing>>,
    is_draining: Cell<bool>,
    drain: Notify,
}

impl Proxy {
    pub(crate) fn new(balancer: Arc<Balancer>) -> Rc<Self> {
        Rc::new(Self {
            links: Links::default(),
            generation: Cache::new(balancer.current.clone()).into(),
            routing: Routing::new(balancer.current.load_full()).into(),
            is_draining: Cell::new(false),
            drain: Notify::new(),
            balancer,
        })
    }

    pub(crate) fn routing(&self) -> Rc<Routing> {
        let (mut generation, mut routing) =
            (self.generation.borrow_mut(), self.routing.borrow_mut());
        let latest = generation.load();
        if !Arc::ptr_eq(latest, &routing.generation) {
            *routing = Routing::new(latest.clone());
        }
        routing.clone()
    }

    /// Lets go of idle connections, and of old snapshots that a quiet worker would keep alive.
    pub(crate) fn sweep(&self) {
        self.links.sweep(Instant::now());
        self.routing()
            .pools
            .iter()
            .for_each(|pool| _ = pool.snapshot().load());
    }

    /// Asks every client connection to end once it is quiet.
    pub(crate) fn start_draining(&self) {
        self.is_draining.set(true);
        self.drain.notify_waiters();
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.get()
    }

    /// Wakes its task when draining starts.
    pub(crate) fn drain_started(&self) -> impl Future<Output = ()> {
        self.drain.notified()
    }
}

/// A generation, with this worker's view of each pool.
pub(crate) struct Routing {
    pub(crate) generation: Arc<Generation>,
    pools: Vec<Rc<LocalPool>>,
}

impl Routing {
    fn new(generation: Arc<Generation>) -> Rc<Self> {
        let local = |pool: &Arc<Pool>| {
            let snapshot = Cache::new(pool.live.snapshot.clone()).into();
            Rc::new(LocalPool {
                pool: pool.clone(),
                snapshot,
                budget: Budget::new(Instant::now()),
            })
        };
        Rc::new(Self {
            pools: generation.pools.iter().map(local).collect(),
            generation,
        })
    }

    /// The pool at this place in the generation's list.
    pub(super) fn pool(&self, index: usize) -> &Rc<LocalPool> {
        &self.pools[index]
    }

    /// The pool that takes a request for which `pool` has had only `failure`, if any does.
    #[cold]
    pub(super) fn fallback(&self, pool: &LocalPool, failure: Failure) -> Option<&Rc<LocalPool>> {
        let name = pool.config.fallback.as_ref()?;
        let has_no_backend = match failure {
            Failure::AllDown => true,
            Failure::OwnerDown => !pool.snapshot().load().has_usable(),
            _ => false,
        };
        if !has_no_backend {
            return None;
        }
        pool.live.stats.local().retries.add("fallback", 1);
        self.pools.get(self.generation.position(name)?)
    }
}

pub(super) struct LocalPool {
    pool: Arc<Pool>,
    snapshot: Latest<Snapshot>,
    pub(super) budget: Budget,
}

impl LocalPool {
    /// The latest snapshot. It must not be held across an await.
    pub(super) fn snapshot(&self) -> CachedSnapshot<'_> {
        CachedSnapshot(self.snapshot.borrow_mut())
    }
}

impl Deref for LocalPool {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}

pub(super) struct CachedSnapshot<'a>(RefMut<'a, Cache<Arc<ArcSwap<Snapshot>>, Arc<Snapshot>>>);

impl CachedSnapshot<'_> {
    pub(super) fn load(&mut self) -> &Snapshot {
        self.0.load()
    }
}
