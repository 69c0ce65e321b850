//! One pool's keys in Redis or Valkey. Each call touches one key, so a cluster works as one server does.

mod client;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use arc_swap::ArcSwapOption;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use redis::{FromRedisValue, Script, ScriptInvocation};
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use self::client::Connection;
pub(crate) use self::client::StoreClient;
use super::Digest;
use super::record::Record;
use super::table::Tick;

/// A stored pin outlives every cached copy by this much, which covers the time until a renewal.
const MARGIN: Duration = Duration::from_secs(3);
const LOG_LENGTH: usize = 8192;

pub(super) struct Store {
    pub(super) client: StoreClient,
    pub(super) errors: AtomicU64,
    /// Pins last renewed at or before this tick may be missing from the store, or out of date.
    pub(super) doubted_until: AtomicU32,
    pub(super) has_moves: Notify,
    namespace: String,
    /// `None` while the store is away.
    connection: ArcSwapOption<Connection>,
    has_been_tried: AtomicBool,
    last_error: Mutex<String>,
    calls: Semaphore,
    unannounced: Mutex<Vec<Digest>>,
    tenancies: Mutex<AHashMap<Arc<str>, Tenancy>>,
    /// Draining backends that no balancer has a pin to.
    vacated: Mutex<AHashSet<Arc<str>>>,
}

/// Stores `record` if the key has no pin, or one to the backend `replaces`. Otherwise it extends
/// the pin that is there, if that is to the same backend or there is no record.
pub(super) struct Write {
    pub(super) digest: Digest,
    pub(super) replaces: Option<Arc<str>>,
    pub(super) record: Option<Record>,
    pub(super) life: Duration,
}

/// The pin that the store holds after a write, and how much longer it may be cached.
pub(super) type Stored = Option<(Record, Duration)>;

pub(super) struct Away;

/// A place in the log of moves.
#[derive(Default)]
pub(super) struct Cursor {
    /// Changes when the log is lost.
    epoch: String,
    read: u64,
}

/// Until when a backend has pins from this balancer, and until when the store has been told so.
struct Tenancy {
    until: Instant,
    told: Option<Instant>,
}

impl Write {
    pub(super) fn read(digest: Digest) -> Self {
        Self {
            digest,
            replaces: None,
            record: None,
            life: Duration::ZERO,
        }
    }

    fn is_move(&self) -> bool {
        let names = self.replaces.as_ref().zip(self.record.as_ref());
        names.is_some_and(|(old, new)| *old != new.name)
    }
}

/// Logs a move when dropped. The store may have carried one out although its reply never came, or
/// its client has left.
struct Announcement<'a>(Option<(&'a Store, Digest)>);

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        if let Some((store, digest)) = self.0 {
            store.announce_move(digest);
        }
    }
}

impl Store {
    pub(super) fn new(client: StoreClient, pool: &str) -> Self {
        const MAX_CALLS: usize = 8192;
        Self {
            namespace: format!(
                "{}:{}",
                client.settings.prefix(),
                pool.replace('%', "%25").replace(':', "%3A")
            ),
            client,
            errors: AtomicU64::new(0),
            doubted_until: AtomicU32::new(0),
            has_moves: Notify::new(),
            connection: ArcSwapOption::empty(),
            has_been_tried: AtomicBool::new(false),
            last_error: Mutex::default(),
            calls: Semaphore::new(MAX_CALLS),
            unannounced: Mutex::default(),
            tenancies: Mutex::default(),
            vacated: Mutex::default(),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.connection.load().is_some()
    }

    pub(super) fn has_been_tried(&self) -> bool {
        self.has_been_tried.load(Relaxed)
    }

    pub(super) fn last_error(&self) -> String {
        self.last_error.lock().clone()
    }

    pub(super) fn is_vacated(&self, backend: &str) -> bool {
        self.is_up() && self.vacated.lock().contains(backend)
    }

    pub(super) async fn connect(&self) {
        match self.client.connect().await {
            Ok(connection) => self.connection.store(Some(Arc::new(connection))),
            Err(cause) => drop(self.fail(&None, cause)),
        }
        self.has_been_tried.store(true, Relaxed);
    }

    /// After a Sentinel failover the old master goes on taking writes for some seconds.
    pub(super) async fn check_master(&self) {
        let connection = self.connection.load_full();
        if let Some(used) = &connection
            && self.client.has_other_master(used).await
        {
            self.fail(&connection, "Sentinel names another master".into());
        }
    }

    pub(super) fn doubt_all(&self, now: Tick) {
        self.doubted_until.store(now, Relaxed);
        self.tenancies
            .lock()
            .values_mut()
            .for_each(|tenancy| tenancy.told = None);
    }

    pub(super) async fn settle(&self, write: &Write) -> Result<Stored, Away> {
        static SETTLE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("settle.lua")));
        let life = if write.life.is_zero() {
            Duration::ZERO
        } else {
            write.life + MARGIN
        };
        let mut call = SETTLE.key(format!("{}:pin:{}", self.namespace, write.digest.to_hex()));
        call.arg(
            write
                .replaces
                .as_deref()
                .map(Record::prefix)
                .unwrap_or_default(),
        )
        .arg(
            write
                .record
                .as_ref()
                .map(Record::encode)
                .unwrap_or_default(),
        )
        .arg(life.as_millis() as u64);
        let mut announcement = Announcement(write.is_move().then_some((self, write.digest)));
        let Some((text, left)) = self.call::<Option<(Vec<u8>, i64)>>(&call).await? else {
            return Ok(None);
        };
        let Some(record) = str::from_utf8(&text).ok().and_then(Record::decode) else {
            // Perhaps a newer release wrote it. It is left alone, and the other keys carry on.
            self.errors.fetch_add(1, Relaxed);
            return Err(Away);
        };
        if write.record.as_ref() != Some(&record) {
            announcement.0 = None;
        }
        // The notice starts with this reply, so the move must be in the log by then, whoever made it.
        let is_moved = write.is_move() && write.replaces.as_ref() != Some(&record.name);
        if is_moved && record.arrival.opens_at.is_some() {
            let logged = self.log(&Cursor::default(), &[write.digest]).await;
            announcement.0.take_if(|_| logged.is_ok());
        }
        let left = Duration::from_millis(left.try_into().unwrap_or(0));
        let until = Instant::now() + left.min(life);
        let mut tenancies = self.tenancies.lock();
        let tenancy = tenancies
            .entry(record.name.clone())
            .or_insert(Tenancy { until, told: None });
        tenancy.until = until.max(tenancy.until);
        Ok(Some((record, left.saturating_sub(MARGIN))))
    }

    /// Removes the key's pin if it is to `backend`, and tells the balancers that have it cached.
    pub(super) async fn end(&self, digest: Digest, backend: &str) -> Result<(), Away> {
        static END: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("end.lua")));
        let mut call = END.key(format!("{}:pin:{}", self.namespace, digest.to_hex()));
        let _announcement = Announcement(Some((self, digest)));
        self.call::<u8>(call.arg(Record::prefix(backend)))
            .await
            .map(drop)
    }

    fn announce_move(&self, digest: Digest) {
        let mut unannounced = self.unannounced.lock();
        // One more than the log holds is a gap, which makes every balancer check everything.
        if unannounced.len() <= LOG_LENGTH {
            unannounced.push(digest);
        }
        self.has_moves.notify_one();
    }

    /// Logs this balancer's moves, and reads everyone's since `cursor`. `None` means that some were missed.
    pub(super) async fn exchange_moves(
        &self,
        cursor: &mut Cursor,
    ) -> Result<Option<Vec<Digest>>, Away> {
        let ours = self.unannounced.lock().clone();
        let (epoch, read, moves) = self.log(cursor, &ours).await?;
        self.unannounced.lock().drain(..ours.len());
        *cursor = Cursor { epoch, read };
        Ok(moves.map(|moves| {
            moves
                .iter()
                .filter_map(|hex| Digest::from_hex(hex))
                .collect()
        }))
    }

    /// Appends `moves`. Returns the log's epoch, its end and its entries after `cursor`.
    async fn log(
        &self,
        cursor: &Cursor,
        moves: &[Digest],
    ) -> Result<(String, u64, Option<Vec<String>>), Away> {
        static MOVES: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("moves.lua")));
        let moves: Vec<_> = moves.iter().map(|digest| digest.to_hex()).collect();
        let mut call = MOVES.key(format!("{}:moves", self.namespace));
        call.arg(format!("{:x}", fastrand::u64(..)))
            .arg(LOG_LENGTH)
            .arg(&cursor.epoch)
            .arg(cursor.read)
            .arg(&moves);
        self.call(&call).await
    }

    /// Says how long each backend has pins from here, and asks the same about the `draining` ones.
    ///
    /// Without this a backend could look drained while the store has pins to it that no running
    /// balancer has cached.
    pub(super) async fn exchange_tenancies(&self, draining: Vec<Arc<str>>) -> Result<(), Away> {
        let now = Instant::now();
        let mut untold = Vec::new();
        self.tenancies.lock().retain(|name, tenancy| {
            if now < tenancy.until && tenancy.told.is_none_or(|told| told < tenancy.until) {
                // A little extra saves telling it again for each new pin.
                let life = (tenancy.until - now).mul_f32(1.05);
                tenancy.told = Some(now + life);
                untold.push((name.clone(), life));
            }
            now < tenancy.until
        });
        for batch in untold.chunks(128) {
            try_join_all(
                batch
                    .iter()
                    .map(|(name, life)| self.extend_tenancy(name, *life)),
            )
            .await?;
        }
        let is_held = try_join_all(
            draining
                .iter()
                .map(|name| self.extend_tenancy(name, Duration::ZERO)),
        )
        .await?;
        *self.vacated.lock() = draining
            .into_iter()
            .zip(is_held)
            .filter_map(|(name, is_held)| (!is_held).then_some(name))
            .collect();
        Ok(())
    }

    /// Returns whether the backend has pins from any balancer.
    async fn extend_tenancy(&self, backend: &str, life: Duration) -> Result<bool, Away> {
        static TENANCY: LazyLock<Script> =
            LazyLock::new(|| Script::new(include_str!("tenancy.lua")));
        let mut call = TENANCY.key(format!("{}:pinned:{backend}", self.namespace));
        call.arg(life.as_millis() as u64);
        self.call(&call).await
    }

    /// One failure puts the store away until it has been connected again, so that a dead store
    /// costs one deadline and not one for each request.
    async fn call<T: FromRedisValue>(&self, call: &ScriptInvocation<'_>) -> Result<T, Away> {
        let connection = self.connection.load_full();
        let (Some(used), Ok(_permit)) = (&connection, self.calls.try_acquire()) else {
            return Err(Away);
        };
        match timeout(self.client.settings.timeout(), used.invoke(call)).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) => Err(self.fail(&connection, error.to_string())),
            Err(_) => Err(self.fail(&connection, "a call timed out".into())),
        }
    }

    fn fail(&self, used: &Option<Arc<Connection>>, cause: String) -> Away {
        self.connection.compare_and_swap(used, None);
        self.errors.fetch_add(1, Relaxed);
        *self.last_error.lock() = cause;
        Away
    }
}
