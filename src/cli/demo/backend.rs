//! A small stateful service for the demo.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::AHashMap;
use http::{HeaderMap, Method, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::time::sleep;

/// How many milliseconds a request pretends to take, so that backends have a load to show.
pub(super) const WORK_HEADER: &str = "x-work-ms";

pub(super) async fn start(name: String) -> io::Result<SocketAddr> {
    let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = socket.local_addr()?;
    let backend = Arc::new(Backend {
        name,
        is_failing: AtomicBool::new(false),
        counts: Mutex::default(),
    });
    tokio::spawn(async move {
        while let Ok((stream, _)) = socket.accept().await {
            let backend = backend.clone();
            tokio::spawn(async move {
                let service = service_fn(async |request: Request<Incoming>| {
                    pretend_to_work(request.headers()).await;
                    backend
                        .answer(&request)
                        .map(http::Response::new)
                        .ok_or("failing")
                });
                let _ = Builder::new()
                    .serve_connection(TokioIo::new(stream), service)
                    .await;
            });
        }
    });
    Ok(address)
}

async fn pretend_to_work(headers: &HeaderMap) {
    let asked = headers.get(WORK_HEADER).and_then(|time| time.to_str().ok());
    if let Some(Ok(milliseconds)) = asked.map(str::parse::<u8>) {
        sleep(Duration::from_millis(milliseconds.into())).await;
    }
}

struct Backend {
    name: String,
    is_failing: AtomicBool,
    counts: Mutex<AHashMap<String, u64>>,
}

impl Backend {
    /// A failing backend hangs up, as one that has crashed would.
    fn answer(&self, request: &Request<Incoming>) -> Option<String> {
        const MAX_KEYS: usize = 100_000;
        let (name, path) = (&self.name, request.uri().path());
        if let (&Method::POST, "/fail" | "/recover") = (request.method(), path) {
            self.is_failing.store(path == "/fail", Relaxed);
            return Some(format!(
                "{name} is {}\n",
                if path == "/fail" { "failing" } else { "back" }
            ));
        }
        if self.is_failing.load(Relaxed) {
            return None;
        }
        let in_header = request
            .headers()
            .get("x-user-id")
            .and_then(|key| key.to_str().ok());
        let in_path = path
            .strip_prefix("/users/")
            .or(path.strip_prefix("/rooms/"));
        let Some(key) = in_header.or_else(|| in_path?.split('/').next()) else {
            return Some(format!("{name} got a request with no key\n"));
        };
        let mut counts = self.counts.lock();
        if counts.len() == MAX_KEYS {
            counts.clear();
        }
        let count = counts
            .entry(key.chars().take(256).collect())
            .and_modify(|count| *count += 1)
            .or_insert(1);
        Some(format!(
            "{name} has seen {key} {count} time{}\n",
            if *count == 1 { "" } else { "s" }
        ))
    }
}
