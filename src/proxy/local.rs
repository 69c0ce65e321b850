//! What one worker keeps to itself, so that requests share as little as they can with other workers.

use std::cell::{Cell, RefCell, RefMut};
use std::net::IpAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::{ArcSwap, Cache};
use http::HeaderValue;
use tokio::sync::Notify;

use super::Failure;
use super::budget::Budget;
use super::inbound::Inbound;
use super::login::Logins;
use super::tunnel::Tunnel;
use crate::balance::Snapshot;
use crate::balancer::{Balancer, Generation};
use crate::config::Route;
use crate::key::path;
use crate::pool::Pool;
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

    pub(super) fn pool_for(&self, inbound: &Inbound) -> Result<&Rc<LocalPool>, Failure> {
        let routes = &self.generation.config.routes;
        if routes.is_empty() {
            return self
                .pools
                .get(self.generation.entrance)
                .ok_or(Failure::NoRoute);
        }
        let (host, path) = (inbound.host_name(), inbound.head.uri.path());
        let pool_of = |path: &path::Segments<'_>| {
            let route = Route::first_match(routes, &inbound.head, host, path)?;
            self.generation.route_pools.get(route).copied()
        };
        let pool = pool_of(&path::segments(path)).ok_or(Failure::NoRoute)?;
        if path::any_other_reading(path, |other| pool_of(other) != Some(pool)) {
            return Err(Failure::BadRequest(
                "the path is ambiguous: some servers would read it as outside its route",
            ));
        }
        self.pools.get(pool).ok_or(Failure::NoRoute)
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

/// One client connection.
pub(crate) struct Client {
    pub(crate) proxy: Rc<Proxy>,
    /// The peer's address, or the one that it gave by the PROXY protocol.
    pub(super) ip: IpAddr,
    pub(super) ip_header: HeaderValue,
    pub(super) is_tls: bool,
    pub(super) logins: Logins,
    /// Left here by a 101 response, for the connection's task to pick up.
    pub(crate) tunnel: Cell<Option<Box<Tunnel>>>,
}

impl Client {
    pub(crate) fn new(proxy: Rc<Proxy>, ip: IpAddr, is_tls: bool) -> Rc<Self> {
        let ip = ip.to_canonical();
        let ip_header = ip
            .to_string()
            .try_into()
            .expect("an IP address is plain ASCII");
        Rc::new(Self {
            proxy,
            ip,
            ip_header,
            is_tls,
            logins: Logins::default(),
            tunnel: Cell::new(None),
        })
    }
}
