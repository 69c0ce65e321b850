//! A pool's recent traffic, by key and by backend. A request's weight halves every ten seconds.

mod crowding;
mod hot_keys;
mod sketch;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::sleep;

use self::crowding::Crowding;
pub(crate) use self::crowding::Presence;
use self::hot_keys::HotKeys;
use self::sketch::{Counter, FADED};
use super::sticking::{Report, Sticking};
use crate::balance::{Backend, Snapshot};
use crate::key::prefixes::PrefixCounts;
use crate::stats::{PerThread, RequestStats};

pub(crate) struct Traffic {
    snapshot: Arc<ArcSwap<Snapshot>>,
    keys: HotKeys,
    pub(crate) sticking: Sticking,
    stats: Arc<PerThread<RequestStats>>,
    pub(crate) prefixes: Mutex<PrefixCounts>,
    crowding: Arc<Crowding>,
    /// As of the last decay.
    past: ArcSwap<Past>,
}

/// Recent requests of one key or one backend.
#[derive(Clone, Copy)]
pub(crate) struct Flow {
    /// Of the pool's, from 0 to 1.
    pub(crate) share: f64,
    pub(crate) per_second: f64,
}

struct Past {
    until: Instant,
    /// The time that the counts cover, decayed as they are.
    seconds: f64,
    backends: AHashMap<Arc<str>, Served>,
}

#[derive(Clone, Copy, Default)]
struct Served {
    ever: Classes<u64>,
    lately: Classes<f64>,
}

/// Responses by the class of their status: 2xx, 3xx, 4xx and 5xx, then requests whose client left.
/// An upgrade counts as 2xx.
pub(crate) type Classes<T> = [T; 5];

impl Traffic {
    pub(super) fn start(
        snapshot: Arc<ArcSwap<Snapshot>>,
        stats: Arc<PerThread<RequestStats>>,
    ) -> Arc<Self> {
        let traffic = Arc::new(Self {
            snapshot,
            keys: HotKeys::default(),
            sticking: Sticking::default(),
            stats,
            prefixes: Mutex::default(),
            crowding: Arc::default(),
            past: ArcSwap::from_pointee(Past {
                until: Instant::now(),
                seconds: 0.0,
                backends: AHashMap::new(),
            }),
        });
        tokio::spawn(decay_while_alive(Arc::downgrade(&traffic)));
        traffic
    }

    /// Takes note of one request. Keys that share a `{tag}` share a backend, so they count as one.
    #[inline]
    pub(crate) fn observe(&self, key: Option<&[u8]>) {
        if let Some(stride) = self.keys.draw() {
            let hashed = key.map(|key| self.snapshot.load().ring.hashed_part(key));
            self.keys.count(hashed, stride);
        }
    }

    /// Counts a request as open, in a pool that treats hot keys apart.
    pub(crate) fn enter(&self, key: &[u8]) -> Presence {
        let snapshot = self.snapshot.load();
        (self.crowding).enter(snapshot.ring.hashed_part(key), snapshot.members.len())
    }

    /// The `count` busiest keys, busiest first.
    pub(crate) fn hot_keys(&self, count: usize) -> Vec<(Counter, Flow)> {
        let (past, (top, total)) = (self.past.load(), self.keys.top(count));
        let flows: Vec<_> = top.iter().map(|key| past.flow(key.count, total)).collect();
        top.into_iter().zip(flows).collect()
    }

    /// The finished requests of each of the snapshot's members. These are counted, not sampled.
    pub(crate) fn by_member(&self, snapshot: &Snapshot) -> Vec<Flow> {
        let past = self.past.load_full();
        let members = snapshot.members.iter();
        let counts: Vec<_> = members
            .map(|member| past.served(&member.backend).lately.iter().sum::<f64>())
            .collect();
        let total = counts.iter().sum();
        counts
            .iter()
            .map(|&count| past.flow(count, total))
            .collect()
    }

    /// A backend's recent responses.
    pub(crate) fn classes(&self, backend: &Backend) -> Classes<f64> {
        self.past.load().served(backend).lately
    }

    pub(crate) fn sticking_report(&self) -> Report {
        let past = self.past.load();
        let (mut served, mut failed) = (0.0, 0.0);
        for Served { lately, .. } in past.backends.values() {
            served += lately.iter().sum::<f64>();
            failed += lately[2] + lately[3];
        }
        self.sticking
            .report(&self.snapshot.load().config, served, failed)
    }

    fn decay(&self, now: Instant) {
        const HALF_LIFE: Duration = Duration::from_secs(10);
        let (past, snapshot) = (self.past.load_full(), self.snapshot.load_full());
        let period = now - past.until;
        let factor = 0.5_f64.powf(period.div_duration_f64(HALF_LIFE));
        let backends = snapshot.members.iter().map(|member| {
            let Served { ever, lately } = past.served(&member.backend);
            let lately = lately.map(|count| if count > FADED { count * factor } else { 0.0 });
            (member.backend.name.clone(), Served { ever, lately })
        });
        self.past.store(Arc::new(Past {
            until: now,
            seconds: (past.seconds + period.as_secs_f64()) * factor,
            backends: backends.collect(),
        }));
        self.keys.decay(factor, period);
        self.sticking.advance(&self.stats.total(), factor, now);
    }
}

impl Past {
    /// The backend's counts, brought up to this moment.
    fn served(&self, backend: &Backend) -> Served {
        let before = self
            .backends
            .get(&backend.name)
            .copied()
            .unwrap_or_default();
        let mut ever = Classes::default();
        for (status, count) in backend.responses.total().iter() {
            ever[if status == 499 {
                4
            } else {
                usize::from(status / 100).clamp(2, 5) - 2
            }] += count;
        }
        // A backend that has left and come back counts from zero again.
        let since =
            |class: usize| u64::checked_sub(ever[class], before.ever[class]).unwrap_or(ever[class]);
        Served {
            ever,
            lately: std::array::from_fn(|class| before.lately[class] + since(class) as f64),
        }
    }

    fn flow(&self, count: f64, total: f64) -> Flow {
        let seconds = self.seconds + self.until.elapsed().as_secs_f64();
        Flow {
            share: if total > 0.0 { count / total } else { 0.0 },
            per_second: count / seconds.max(1.0),
        }
    }
}

async fn decay_while_alive(traffic: Weak<Traffic>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        match traffic.upgrade() {
            Some(traffic) => traffic.decay(Instant::now()),
            None => return,
        }
    }
}
