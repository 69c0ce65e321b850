//! An in-process backend that speaks HTTP/1.1, HTTP/2 and WebSocket, and records what it sees.
//!
//! It answers with its name, in the body and in `X-Backend`. A request with `X-Hold` waits for
//! [`Backend::release`]. Each `X-Reply-NAME` header comes back as `NAME`, and `X-Status` sets the
//! status. `X-Drop` ends the connection with no answer. A WebSocket answers each message with the
//! backend's name. Health checks are not recorded.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU16, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, Version};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::client::small_buffer;
use super::{eventually, free_address};

pub type Body = BoxBody<Bytes, io::Error>;

/// A child that another test is starting holds a copy of the last socket until its exec.
pub async fn listen_again(address: SocketAddr) -> TcpListener {
    let mut socket = None;
    eventually("the port is free", async || {
        socket = TcpListener::bind(address).await.ok();
        socket.is_some()
    })
    .await;
    socket.unwrap()
}

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into())
        .map_err(|never| match never {})
        .boxed()
}

pub struct Backend {
    pub name: String,
    pub address: SocketAddr,
    shared: Arc<Shared>,
    running: Option<(watch::Sender<()>, JoinHandle<()>)>,
}

/// One request or WebSocket.
#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: Option<HeaderMap>,
    /// Which of the backend's connections carried it, from 0.
    pub connection: usize,
    pub began: Instant,
    /// `None` while it is open.
    pub ended: Option<Instant>,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

struct Shared {
    name: String,
    seen: Mutex<Vec<Seen>>,
    connections: AtomicUsize,
    health: AtomicU16,
    is_released: watch::Sender<bool>,
}

impl Backend {
    pub async fn start(name: &str) -> Self {
        Self::start_at(name, free_address()).await
    }

    /// `app-0`, `app-1` and so on.
    pub async fn several(count: usize) -> Vec<Self> {
        futures_util::future::join_all(
            (0..count).map(|index| async move { Self::start(&format!("app-{index}")).await }),
        )
        .await
    }

    pub async fn start_at(name: &str, address: SocketAddr) -> Self {
        let shared = Shared {
            name: name.into(),
            seen: Mutex::default(),
            connections: AtomicUsize::new(0),
            health: AtomicU16::new(200),
            is_released: watch::Sender::new(false),
        };
        let mut backend = Self {
            name: name.into(),
            address,
            shared: Arc::new(shared),
            running: None,
        };
        backend.restart().await;
        backend
    }

    /// Listens again on the same address.
    pub async fn restart(&mut self) {
        let socket = listen_again(self.address).await;
        self.address = socket.local_addr().unwrap();
        let (shared, (stop, mut stopped)) = (self.shared.clone(), watch::channel(()));
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    Ok((stream, _)) = socket.accept() => drop(connections.spawn(shared.clone().serve(stream))),
                    Some(_) = connections.join_next() => {}
                    _ = stopped.changed() => break,
                }
            }
            drop(socket);
            connections.shutdown().await;
        });
        self.running = Some((stop, task));
    }

    /// Dies: the port and every connection close.
    pub async fn kill(&mut self) {
        if let Some((stop, task)) = self.running.take() {
            drop(stop);
            task.await.unwrap();
        }
    }

    /// Its entry in `backends`, with `more` fields such as `weight: 2`.
    pub fn entry(&self, more: &str) -> String {
        format!(
            "{{name: '{}', address: '{}', {more}}}",
            self.name, self.address
        )
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.shared.seen.lock().unwrap().clone()
    }

    pub fn last(&self) -> Seen {
        self.shared
            .seen
            .lock()
            .unwrap()
            .last()
            .expect("the backend has seen a request")
            .clone()
    }

    /// How many requests and WebSockets are open now.
    pub fn open(&self) -> usize {
        self.shared
            .seen
            .lock()
            .unwrap()
            .iter()
            .filter(|seen| seen.ended.is_none())
            .count()
    }

    /// Lets every held request go, and holds no more.
    pub fn release(&self) {
        self.shared.is_released.send_replace(true);
    }

    /// Decides whether `/healthz` gives 200 or 503.
    pub fn set_healthy(&self, is_healthy: bool) {
        self.set_health(if is_healthy { 200 } else { 503 });
    }

    pub fn set_health(&self, status: u16) {
        self.shared.health.store(status, SeqCst);
    }
}

impl Shared {
    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let mut start = [0; 3];
        if !matches!(stream.peek(&mut start).await, Ok(1..)) {
            return;
        }
        stream.set_nodelay(true).unwrap();
        let (connection, upgrade) = (
            self.connections.fetch_add(1, SeqCst),
            Arc::new(Mutex::new(None)),
        );
        let dropping = Arc::new(Notify::new());
        let service = service_fn(|request: Request<Incoming>| {
            let dropping = request
                .headers()
                .contains_key("x-drop")
                .then(|| dropping.clone());
            let answer = self.clone().answer(request, connection, upgrade.clone());
            async move {
                let response = answer.await;
                if let Some(dropping) = dropping {
                    dropping.notify_one();
                    std::future::pending::<()>().await;
                }
                response
            }
        });
        let serving = async {
            match &start {
                b"PRI" => {
                    http2::Builder::new(TokioExecutor::new())
                        .serve_connection(TokioIo::new(stream), service)
                        .await
                }
                _ => {
                    http1::Builder::new()
                        .serve_connection(TokioIo::new(stream), service)
                        .with_upgrades()
                        .await
                }
            }
        };
        tokio::select! {
            _ = serving => {}
            () = dropping.notified() => {}
        }
        let upgrade = upgrade.lock().unwrap().take();
        if let Some((upgraded, _open)) = upgrade
            && let Ok(io) = upgraded.await
        {
            let mut socket =
                WebSocketStream::from_raw_socket(TokioIo::new(io), Role::Server, small_buffer())
                    .await;
            while let Some(Ok(message)) = socket.next().await {
                if message.is_text() && socket.send(self.name.as_str().into()).await.is_err() {
                    break;
                }
            }
        }
    }

    async fn answer(
        self: Arc<Self>,
        mut request: Request<Incoming>,
        connection: usize,
        upgrade: Arc<Mutex<Option<(hyper::upgrade::OnUpgrade, Open)>>>,
    ) -> hyper::Result<Response<Body>> {
        let mut response = Response::builder().header("x-backend", &self.name);
        let agent = request.headers().get("user-agent");
        if request.uri().path() == "/healthz"
            || agent.is_some_and(|it| it == "ringbolt-health-check")
        {
            let status = self.health.load(SeqCst);
            return Ok(response.status(status).body(full("")).unwrap());
        }
        let upgraded = hyper::upgrade::on(&mut request);
        let (head, body) = request.into_parts();
        let open = Open::record(&self, &head, connection);
        if let Some(key) = head.headers.get("sec-websocket-key") {
            *upgrade.lock().unwrap() = Some((upgraded, open));
            let accepted = response
                .status(101)
                .header("connection", "upgrade")
                .header("upgrade", "websocket");
            return Ok(accepted
                .header("sec-websocket-accept", derive_accept_key(key.as_bytes()))
                .body(full(""))
                .unwrap());
        }
        let body = body.collect().await?;
        {
            let seen = &mut self.seen.lock().unwrap()[open.index];
            (seen.trailers, seen.body) = (body.trailers().cloned(), body.to_bytes());
        }
        if head.headers.contains_key("x-hold") {
            let _ = self
                .is_released
                .subscribe()
                .wait_for(|&is_released| is_released)
                .await;
        }
        for (name, value) in &head.headers {
            match name.as_str().strip_prefix("x-reply-") {
                Some(name) => response = response.header(name, value),
                None if name == "x-status" => response = response.status(value.as_bytes()),
                None => {}
            }
        }
        Ok(response.body(full(self.name.clone())).unwrap())
    }
}

/// Marks its request as ended when dropped.
struct Open {
    shared: Arc<Shared>,
    index: usize,
}

impl Open {
    fn record(shared: &Arc<Shared>, head: &http::request::Parts, connection: usize) -> Self {
        let mut seen = shared.seen.lock().unwrap();
        seen.push(Seen {
            method: head.method.clone(),
            uri: head.uri.clone(),
            version: head.version,
            headers: head.headers.clone(),
            body: Bytes::new(),
            trailers: None,
            connection,
            began: Instant::now(),
            ended: None,
        });
        Self {
            shared: shared.clone(),
            index: seen.len() - 1,
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.shared.seen.lock().unwrap()[self.index].ended = Some(Instant::now());
    }
}
