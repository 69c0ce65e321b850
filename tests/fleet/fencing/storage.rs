//! Backends that share one record for each key, and write to it only when their epoch is not older.
//!
//! Each also holds a copy of its writes back, as a process that was paused would, and tries them
//! again long after. Whether such a write is stale is judged without the epoch: it is if another
//! backend has written to the record since.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::support::{Body, free_address, full};

#[derive(Default)]
pub(super) struct Storage {
    records: HashMap<String, Record>,
    pub(super) tally: Tally,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    /// Times that a record got another writer.
    pub(super) moves: usize,
    pub(super) stale_refused: usize,
    pub(super) stale_accepted: Vec<String>,
    pub(super) without_epoch: usize,
}

#[derive(Default)]
struct Record {
    epoch: u64,
    /// The last write of each backend that has had the record, in turn.
    writes: Vec<Write>,
}

#[derive(Debug)]
struct Write {
    backend: usize,
    epoch: u64,
}

impl Storage {
    fn write(&mut self, key: &str, write: Write) -> bool {
        let record = self.records.entry(key.into()).or_default();
        if !record.admits(&write) {
            return false;
        }
        record.epoch = write.epoch;
        let is_same_writer = record
            .writes
            .pop_if(|last| last.backend == write.backend)
            .is_some();
        if !is_same_writer && !record.writes.is_empty() {
            self.tally.moves += 1;
            for late in &record.writes {
                if record.admits(late) {
                    self.tally
                        .stale_accepted
                        .push(format!("{key}: {late:?} after {write:?}"));
                } else {
                    self.tally.stale_refused += 1;
                }
            }
        }
        record.writes.push(write);
        true
    }
}

impl Record {
    fn admits(&self, write: &Write) -> bool {
        write.epoch >= self.epoch
    }
}

/// It answers 200 to a request whose write was accepted, and 409 to one whose write was not.
pub(super) struct Writer {
    number: usize,
    address: SocketAddr,
    /// What it tells probes. It goes on writing either way.
    pub(super) is_healthy: AtomicBool,
    storage: Arc<Mutex<Storage>>,
}

impl Writer {
    pub(super) async fn start(number: usize, storage: &Arc<Mutex<Storage>>) -> Arc<Self> {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(free_address()).unwrap();
        let listener: TcpListener = socket.listen(4096).unwrap();
        let writer = Arc::new(Self {
            number,
            address: listener.local_addr().unwrap(),
            is_healthy: AtomicBool::new(true),
            storage: storage.clone(),
        });
        tokio::spawn(writer.clone().serve(listener));
        writer
    }

    pub(super) fn name(&self) -> String {
        format!("app-{}", self.number)
    }

    pub(super) fn entry(&self) -> String {
        format!("{{name: {}, address: '{}'}}", self.name(), self.address)
    }

    async fn serve(self: Arc<Self>, listener: TcpListener) {
        while let Ok((stream, _)) = listener.accept().await {
            let writer = self.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(writer.answer(&request)))
            });
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    }

    fn answer(&self, request: &Request<Incoming>) -> Response<Body> {
        let header = |name| {
            request
                .headers()
                .get(name)
                .map(|value| value.to_str().unwrap())
        };
        let status = match header("x-key") {
            None if self.is_healthy.load(SeqCst) => 200,
            None => 503,
            Some(key) => {
                let mut storage = self.storage.lock().unwrap();
                let epoch = header("ringbolt-epoch").and_then(|epoch| epoch.parse().ok());
                storage.tally.without_epoch += usize::from(epoch.is_none());
                let write = Write {
                    backend: self.number,
                    epoch: epoch.unwrap_or(0),
                };
                if storage.write(key, write) { 200 } else { 409 }
            }
        };
        let response = Response::builder()
            .status(status)
            .header("x-backend", self.name());
        response.body(full("")).unwrap()
    }
}
