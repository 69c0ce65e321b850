//! Pins: a live key stays on the backend that it first reached.
//!
//! Every pin that this process knows is in its own table, and a request for a known key touches
//! nothing else. With a store the table is a cache, and the store wins every conflict.

mod arrival;
mod guests;
mod map;
pub(crate) mod record;
mod route;
mod store;
mod sweep;
mod sync;
mod table;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};

pub(crate) use self::arrival::Gate;
use self::guests::Guests;
use self::record::{Record, unix_now};
pub(crate) use self::route::{Answer, Detour, Held, Lifetime, Question};
pub(crate) use self::store::StoreClient;
use self::store::{Store, Write};
pub(crate) use self::table::Hold;
use self::table::{Pin, Shard, Table};
use crate::balance::{Backend, Member, Snapshot, Status};
use crate::config::{OnFailure, State};
use crate::events::Events;
use crate::stats::Tally;

/// One pool's pins. They outlast reloads, and a change of store.
pub(crate) struct Pins {
    pool: Arc<str>,
    snapshot: Arc<ArcSwap<Snapshot>>,
    events: Arc<Events>,
    table: Table,
    guests: Guests,
    store: ArcSwapOption<Store>,
    /// By cause: `failure`, `drain`, `removed` or `store`.
    pub(crate) moves: Mutex<Tally<&'static str>>,
    /// Requests whose key found the table full.
    pub(crate) refused: AtomicU64,
}

/// Stands for a key, which may be a secret: the first half of its SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Digest([u64; 2]);

impl Pins {
    pub(crate) fn start(
        pool: Arc<str>,
        snapshot: Arc<ArcSwap<Snapshot>>,
        events: Arc<Events>,
    ) -> Arc<Self> {
        let pins = Arc::new(Self {
            pool,
            snapshot,
            events,
            table: Table::new(),
            guests: Guests::default(),
            store: ArcSwapOption::empty(),
            moves: Mutex::default(),
            refused: AtomicU64::new(0),
        });
        tokio::spawn(sweep::run(Arc::downgrade(&pins)));
        pins
    }

    /// Changes stores if `client` differs from the present one. All pins are copied to the new one.
    pub(crate) fn use_store(self: &Arc<Self>, client: Option<StoreClient>) {
        if self.store.load().as_ref().map(|store| &store.client) == client.as_ref() {
            return;
        }
        let store = client.map(|client| Arc::new(Store::new(client, &self.pool)));
        self.store.store(store.clone());
        if let Some(store) = store {
            tokio::spawn(sync::run(Arc::downgrade(self), store));
        }
    }

    /// Whether any store has been tried once.
    pub(crate) fn is_settled(&self) -> bool {
        self.store
            .load()
            .as_ref()
            .is_none_or(|store| store.has_been_tried())
    }

    /// Whether the store is up and how many calls to it have failed, if there is one.
    pub(crate) fn store_health(&self) -> Option<(bool, u64)> {
        self.store
            .load()
            .as_ref()
            .map(|store| (store.is_up(), store.errors.load(Relaxed)))
    }

    /// Why the store is away, if it is.
    pub(crate) fn store_error(&self) -> Option<String> {
        let store = self.store.load_full().filter(|store| !store.is_up())?;
        Some(match store.last_error() {
            error if error.is_empty() => "not connected yet".into(),
            error => error,
        })
    }

    /// Whether no key is pinned to a draining member, here or on any other balancer.
    pub(crate) fn has_left(&self, member: &Member, now: Instant) -> bool {
        let elsewhere = self
            .store
            .load()
            .as_ref()
            .is_some_and(|store| !store.is_vacated(&member.backend.name));
        member.backend.pins.load(Relaxed) == 0
            && (!elsewhere || is_overdue(member, &self.snapshot.load(), now))
    }

    /// Stops following other balancers' older pins to a backend that has been removed here.
    pub(crate) fn note_removed(&self, name: &Arc<str>) {
        self.guests.note_removed(name);
    }

    /// Pins an id that `backend` has just handed out, and returns whether it had no pin. An id that
    /// is pinned already stays put.
    pub(crate) async fn learn(&self, id: &[u8], backend: &Arc<Backend>) -> bool {
        let snapshot = self.snapshot.load_full();
        let Some(affinity) = snapshot.config.affinity() else {
            return false;
        };
        let digest = Digest::of(snapshot.ring.hashed_part(id));
        let now = self.table.tick(Instant::now());
        let write = {
            let mut shard = self.table.shard(digest).lock();
            if shard.live(digest, now).is_some() {
                return false;
            }
            let mut pin = Pin::new(digest, backend.clone(), now + table::ticks(*affinity.idle));
            pin.is_learned = true;
            let write = self.renewal(&pin, *affinity.idle, &snapshot);
            match self.table.is_full(affinity) {
                true => drop(self.refused.fetch_add(1, Relaxed)),
                false => shard.insert(pin),
            }
            write
        };
        if let Some(store) = self.store.load_full() {
            self.reconcile(&store, &snapshot, write, backend.name.clone())
                .await;
        }
        true
    }

    /// Ends a key's pin to `backend`, here and for every balancer.
    pub(crate) async fn release(&self, key: &[u8], backend: &Backend) {
        let digest = Digest::of(self.snapshot.load().ring.hashed_part(key));
        {
            let mut shard = self.table.shard(digest).lock();
            if (shard.get_mut(digest)).is_some_and(|pin| pin.owner.name == backend.name) {
                shard.end(digest, self.table.tick(Instant::now()));
            }
        }
        if let Some(store) = self.store.load_full() {
            let _ = store.end(digest, &backend.name).await;
        }
    }

    /// Whether this process holds a live pin for the key.
    pub(crate) fn is_cached(&self, digest: Digest) -> bool {
        let now = self.table.tick(Instant::now());
        self.table.shard(digest).lock().live(digest, now).is_some()
    }

    /// The backend that a key is pinned to, moving nothing. It asks the store if it has to.
    pub(crate) async fn owner(&self, digest: Digest) -> Option<Arc<str>> {
        let (snapshot, now) = (self.snapshot.load_full(), Instant::now());
        let cached = self
            .table
            .shard(digest)
            .lock()
            .live(digest, self.table.tick(now))
            .map(|pin| (pin.owner.name.clone(), pin.is_released()));
        let (name, may_be_leaving) = match cached {
            Some(cached) => cached,
            None => {
                let store = self.store.load_full()?;
                let (record, _) = store.settle(&Write::read(digest)).await.ok()??;
                (self.guests.owner_of(&record, &snapshot).name.clone(), true)
            }
        };
        let stands = match snapshot.member(&name) {
            Some(member) => !(may_be_leaving && is_overdue(member, &snapshot, now)),
            None => self.guests.endpoint(&name).is_some(),
        };
        stands.then_some(name)
    }

    /// Keeps `pin` in the store, and puts it there if the store has none.
    fn renewal(&self, pin: &Pin, life: Duration, snapshot: &Snapshot) -> Write {
        let (digest, owner, is_learned) = (pin.digest, &pin.owner.name, pin.is_learned);
        let (replaces, record) = match snapshot.member(owner) {
            Some(member) => (
                Some(owner.clone()),
                Some(Record::new(owner, &member.endpoint, unix_now())),
            ),
            // A balancer that lists the backend may have written a fresher record.
            None => (None, self.guests.record(owner)),
        };
        Write {
            digest,
            replaces,
            record: record.map(|record| Record {
                is_learned,
                ..record
            }),
            life,
        }
    }

    /// Asks the store about a cached pin, and follows it if it says otherwise. `cached` is the
    /// owner at the time of asking: a reply is stale once the cache has moved on.
    async fn reconcile(
        &self,
        store: &Store,
        snapshot: &Snapshot,
        mut write: Write,
        cached: Arc<str>,
    ) {
        let asked_at = self.table.tick(Instant::now());
        let mut reply = store.settle(&write).await;
        // A key that moved while the store was away is not sent back, only to move again.
        if let Ok(Some((stored, _))) = &reply
            && write.record.is_some()
            && stored.name != cached
            && self.is_forsaken(stored, snapshot)
        {
            write.replaces = Some(stored.name.clone());
            reply = store.settle(&write).await;
        }
        let mut shard = self.table.shard(write.digest).lock();
        let Some(pin) = shard
            .get_mut(write.digest)
            .filter(|pin| pin.owner.name == cached)
        else {
            return;
        };
        let Ok(stored) = reply else {
            pin.renewed_at = 0;
            return;
        };
        if !write.life.is_zero() {
            pin.renewed_at = asked_at;
        }
        match stored {
            Some((record, _)) => self.follow(&mut shard, write.digest, &record, snapshot, "store"),
            // The log has named a pin that the store once had, so another balancer has released it.
            None if write.life.is_zero() && pin.renewed_at > store.doubted_until.load(Relaxed) => {
                shard.end(write.digest, asked_at)
            }
            None => {}
        }
    }

    /// Whether the key's next request would move this pin.
    fn is_forsaken(&self, record: &Record, snapshot: &Snapshot) -> bool {
        let Some(member) = snapshot.member(&record.name) else {
            let guest = self.guests.owner_of(record, snapshot);
            return self.guests.endpoint(&guest.name).is_none();
        };
        let has_failed = member.status == Status::Down || member.state == State::Down;
        (has_failed && !record.is_learned && snapshot.config.on_failure == OnFailure::Next)
            || is_overdue(member, snapshot, Instant::now())
    }

    /// Makes a cached pin say what `record` says.
    fn follow(
        &self,
        shard: &mut Shard,
        digest: Digest,
        record: &Record,
        snapshot: &Snapshot,
        cause: &'static str,
    ) {
        let owner = self.guests.owner_of(record, snapshot);
        if shard
            .get_mut(digest)
            .is_some_and(|pin| pin.owner.name != owner.name)
        {
            // The record's time was set before the store had it, and may have passed by now.
            let mut arrival = record.arrival.clone();
            if arrival.opens_at.is_some() {
                arrival.give_notice();
            }
            shard.reassign(digest, owner, arrival);
            self.moves.lock().add(cause, 1);
        }
    }
}

impl Digest {
    pub(crate) fn of(key: &[u8]) -> Self {
        let hash = Sha256::digest(key);
        let (words, _) = hash.as_chunks();
        Self([u64::from_be_bytes(words[0]), u64::from_be_bytes(words[1])])
    }

    fn to_hex(self) -> String {
        format!("{:016x}{:016x}", self.0[0], self.0[1])
    }

    fn from_hex(text: &str) -> Option<Self> {
        let whole = u128::from_str_radix(text, 16).ok()?;
        Some(Self([(whole >> 64) as u64, whole as u64]))
    }
}

/// Whether a member has drained for so long that its pins must leave, and they have somewhere to go.
fn is_overdue(member: &Member, snapshot: &Snapshot, now: Instant) -> bool {
    let drain = member.draining_since.zip(snapshot.config.affinity());
    drain.is_some_and(|(since, affinity)| now >= since + *affinity.drain_timeout)
        && (0..snapshot.members.len()).any(|index| snapshot.is_usable(index))
}

impl Snapshot {
    fn member(&self, name: &str) -> Option<&Member> {
        self.index_of(name).map(|index| &self.members[index])
    }
}
