//! The rules' calls, made to Redis or Valkey. Each is one script, and on a cluster touches one key.

mod client;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use redis::{FromRedisValue, Script, ScriptInvocation};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::client::Connection;
pub(crate) use self::client::StoreClient;
use super::rules::record::Record;
use super::rules::{Cursor, Digest, Exchange, Exchanged, Fault, LOG_LENGTH, Mark, Stored, Write};
use crate::config::Topology;

/// One pool's keys.
pub(super) struct Store {
    pub(super) client: StoreClient,
    namespace: String,
    /// `None` while the store is away.
    connection: ArcSwapOption<Connection>,
    errors: AtomicU64,
    last_error: Mutex<String>,
    calls: Semaphore,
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
            connection: ArcSwapOption::empty(),
            errors: AtomicU64::new(0),
            last_error: Mutex::default(),
            calls: Semaphore::new(MAX_CALLS),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.connection.load().is_some()
    }

    pub(super) fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    pub(super) fn last_error(&self) -> String {
        self.last_error.lock().clone()
    }

    pub(super) async fn connect(&self) {
        match self.client.connect().await {
            Ok(connection) => self.connection.store(Some(Arc::new(connection))),
            Err(cause) => drop(self.fail(&None, cause)),
        }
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

    pub(super) async fn write(&self, write: &Write) -> Result<Stored, Fault> {
        const EMPTIED: i64 = -3;
        static PIN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("pin.lua")));
        let _permit = self.calls.try_acquire().map_err(|_| Fault::Call)?;
        let mut call = PIN.key(format!("{}:pin:{}", self.namespace, write.digest.to_hex()));
        // On a cluster the log is on some other node.
        if !matches!(self.client.settings.url.topology, Topology::Cluster) {
            call.key(format!("{}:moves", self.namespace));
        }
        let mode = match (write.deletes, write.creates) {
            (true, _) => "delete",
            (false, true) => "create",
            (false, false) => "keep",
        };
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
        .arg(write.life.as_millis() as u64)
        .arg(mode)
        .arg(&*write.log);
        let Some((text, left)) = self.call::<Option<(Vec<u8>, i64)>>(&call).await? else {
            return Ok(None);
        };
        match str::from_utf8(&text).ok().and_then(Record::decode) {
            Some(record) => Ok(Some((
                record,
                Duration::from_millis(left.try_into().unwrap_or(0)),
            ))),
            None if left == EMPTIED => Err(Fault::Emptied),
            None => {
                self.errors.fetch_add(1, Relaxed);
                Err(Fault::Unreadable)
            }
        }
    }

    pub(super) async fn exchange(&self, exchange: &Exchange) -> Result<Exchanged, Fault> {
        static EXCHANGE: LazyLock<Script> =
            LazyLock::new(|| Script::new(include_str!("exchange.lua")));
        let ours: Vec<_> = exchange
            .moves
            .iter()
            .map(|digest| digest.to_hex())
            .collect();
        let mut call = EXCHANGE.key(format!("{}:moves", self.namespace));
        call.arg(&exchange.fresh_log)
            .arg(LOG_LENGTH)
            .arg(&*exchange.cursor.log)
            .arg(exchange.cursor.moves)
            .arg(exchange.cursor.exchanges)
            .arg(&exchange.report)
            .arg(exchange.dead.join("\n"))
            .arg(&ours);
        let (log, moves, exchanges, reports, read): (String, _, _, Vec<u8>, Option<Vec<String>>) =
            self.call(&call).await?;
        Ok(Exchanged {
            cursor: Cursor {
                log: log.into(),
                moves,
                exchanges,
            },
            moves: read.map(|read| {
                read.iter()
                    .filter_map(|hex| Digest::from_hex(hex))
                    .collect()
            }),
            reports: String::from_utf8_lossy(&reports).into(),
        })
    }

    /// Returns whether the backend has pins from any balancer.
    pub(super) async fn mark(&self, mark: &Mark) -> Result<bool, Fault> {
        static MARK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("mark.lua")));
        let mut call = MARK.key(format!("{}:pinned:{}", self.namespace, mark.backend));
        self.call(call.arg(mark.life.as_millis() as u64)).await
    }

    /// One failure puts the store away until it has been connected again, so that a dead store
    /// costs one deadline and not one for each request.
    async fn call<T: FromRedisValue>(&self, call: &ScriptInvocation<'_>) -> Result<T, Fault> {
        let connection = self.connection.load_full();
        let used = connection.as_ref().ok_or(Fault::Away)?;
        match timeout(self.client.settings.timeout(), used.invoke(call)).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(error)) => Err(self.fail(&connection, error.to_string())),
            Err(_) => Err(self.fail(&connection, "a call timed out".into())),
        }
    }

    fn fail(&self, used: &Option<Arc<Connection>>, cause: String) -> Fault {
        self.connection.compare_and_swap(used, None);
        self.errors.fetch_add(1, Relaxed);
        *self.last_error.lock() = cause;
        Fault::Away
    }
}
