//! A backend that records each arrival, and that can fail in each way that `Ailment` lists.

use std::convert::Infallible;
use std::future::pending;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use http::{Method, Request, Response, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use socket2::SockRef;
use tokio::io::{copy, sink};
use tokio::net::TcpStream;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::payload::{Payload, from_message, to_message};
use crate::records::{Ledger, Visit};
use crate::support::{Body, free_address, full};

pub struct Backend {
    pub index: usize,
    pub address: SocketAddr,
    state: Arc<State>,
    ledger: Ledger,
    running: JoinSet<()>,
}

/// What its connections share.
struct State {
    mood: watch::Sender<Mood>,
    /// For the HTTP/2 connections that are open.
    orders: watch::Sender<Order>,
    stalls_next_handshake: AtomicBool,
    /// Each connection that has fallen silent holds a receiver until its peer closes it.
    silent: watch::Sender<()>,
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    FallSilent,
    GoAway,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Well,
    /// Fails its probes, and serves all else.
    Sick,
    /// Passes its probes, and all else waits.
    Hung,
    /// Reads and writes nothing.
    Frozen,
    /// Passes its probes, and resets a connection at some stage of each request.
    Resetting,
}

impl Backend {
    pub async fn start(index: usize, ledger: &Ledger) -> Self {
        let mut backend = Self {
            index,
            address: free_address(),
            state: Arc::new(State {
                mood: watch::Sender::new(Mood::Well),
                orders: watch::Sender::new(Order::GoAway),
                stalls_next_handshake: AtomicBool::new(false),
                silent: watch::Sender::new(()),
            }),
            ledger: ledger.clone(),
            running: JoinSet::new(),
        };
        backend.listen().await;
        backend
    }

    pub async fn listen(&mut self) {
        let socket = crate::support::listen_again(self.address).await;
        let (index, state, ledger) = (self.index, self.state.clone(), self.ledger.clone());
        self.running.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = socket.accept().await {
                let connection = Connection {
                    backend: index,
                    state: state.clone(),
                    login: Mutex::default(),
                    ledger: ledger.clone(),
                    reset: Notify::new(),
                    upgrade: Mutex::default(),
                };
                connections.spawn(Arc::new(connection).run(stream));
                while connections.try_join_next().is_some() {}
            }
        });
    }

    pub async fn die(&mut self) {
        self.running.shutdown().await;
    }

    pub fn set(&self, mood: Mood) {
        self.state.mood.send_replace(mood);
    }

    pub fn silence_connections(&self) {
        self.state.orders.send_replace(Order::FallSilent);
    }

    /// Ends its HTTP/2 connections in good order, so that there is a next one.
    pub fn stall_a_handshake(&self, is_due: bool) {
        self.state.stalls_next_handshake.store(is_due, SeqCst);
        if is_due {
            self.state.orders.send_replace(Order::GoAway);
        }
    }

    pub fn has_silent_connections(&self) -> bool {
        !self.state.silent.is_closed()
    }
}

struct Connection {
    backend: usize,
    state: Arc<State>,
    login: Mutex<Option<u64>>,
    ledger: Ledger,
    reset: Notify,
    upgrade: Mutex<Option<OnUpgrade>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Arrived,
    Read,
    HalfAnswered,
}

impl Connection {
    async fn run(self: Arc<Self>, stream: TcpStream) {
        let socket = SockRef::from(&stream).try_clone().unwrap();
        let (mut serving, mut mood) = (pin!(self.serve(stream)), self.state.mood.subscribe());
        loop {
            let is_frozen = *mood.borrow_and_update() == Mood::Frozen;
            tokio::select! {
                biased;
                _ = mood.changed() => {}
                () = &mut serving, if !is_frozen => return,
                () = self.reset.notified() => return drop(socket.set_linger(Some(Duration::ZERO))),
            }
        }
    }

    async fn serve(self: &Arc<Self>, stream: TcpStream) {
        let mut start = [0; 3];
        let _ = (stream.set_nodelay(true), stream.peek(&mut start).await);
        if &start == b"PRI" {
            return self.serve_http2(stream).await;
        }
        let service = service_fn(|request| self.clone().answer(request));
        let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        let _ = connection.with_upgrades().await;
        let upgrade = self.upgrade.lock().unwrap().take();
        if let Some(upgrade) = upgrade
            && let Ok(io) = upgrade.await
        {
            self.converse(io).await;
        }
    }

    async fn serve_http2(self: &Arc<Self>, mut stream: TcpStream) {
        if !self.state.stalls_next_handshake.swap(false, SeqCst) {
            let service = service_fn(|request| self.clone().answer(request));
            let builder = http2::Builder::new(TokioExecutor::new());
            let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
            let mut orders = self.state.orders.subscribe();
            loop {
                tokio::select! {
                    _ = &mut connection => return,
                    _ = orders.changed() => {}
                }
                match *orders.borrow() {
                    Order::GoAway => connection.as_mut().graceful_shutdown(),
                    Order::FallSilent => break,
                }
            }
        }
        let _counted = self.state.silent.subscribe();
        let _ = copy(&mut stream, &mut sink()).await;
    }

    async fn answer(
        self: Arc<Self>,
        mut request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        let mut response = Response::new(full(""));
        let Some(id) = request.headers().get("x-id") else {
            if *self.state.mood.borrow() == Mood::Sick {
                *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
            }
            return Ok(response);
        };
        let id: u64 = id.to_str().unwrap().parse().unwrap();
        if let Some(login) = request.headers().get("authorization") {
            let (_, client) = login.to_str().unwrap().split_once(' ').unwrap();
            *self.login.lock().unwrap() = client.parse().ok();
        }
        let visit = self.arrive(id);
        let path = request.uri().path();
        if path.ends_with("/drop") || (request.version() == Version::HTTP_2 && !path.is_ascii()) {
            self.reset.notify_one();
            return pending().await;
        }
        let is_unread = path.ends_with("/unread");
        self.pass(Stage::Arrived, id).await;
        let headers = response.headers_mut();
        headers.insert("x-id", id.into());
        headers.insert("x-backend", self.backend.into());

        if let Some(key) = request.headers().get("sec-websocket-key") {
            let accept = derive_accept_key(key.as_bytes());
            headers.insert("sec-websocket-accept", accept.parse().unwrap());
            headers.insert("connection", "upgrade".parse().unwrap());
            headers.insert("upgrade", "websocket".parse().unwrap());
            *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
            *self.upgrade.lock().unwrap() = Some(hyper::upgrade::on(&mut request));
        } else {
            if is_unread {
                sleep(Duration::from_secs(3)).await;
                let _ = request.into_body().collect().await;
            } else if request.method() != Method::GET {
                let body = Payload::of_request(id).receive(request.into_body()).await;
                self.ledger.records().visits[visit].body = Some(body);
            }
            self.pass(Stage::Read, id).await;
            let this = self.clone();
            let midway = async move { this.pass(Stage::HalfAnswered, id).await };
            *response.body_mut() = Payload::of_response(id).send(headers, midway);
        }
        self.ledger.records().visits[visit].began_answer = Some(self.ledger.now());
        Ok(response)
    }

    async fn converse(&self, io: Upgraded) {
        let mut socket =
            WebSocketStream::from_raw_socket(TokioIo::new(io), Role::Server, None).await;
        while let Some(Ok(Message::Binary(message))) = socket.next().await {
            let (id, body) = from_message(&message);
            let visit = self.arrive(id);
            self.ledger.records().visits[visit].body = Some(Payload::of_request(id).compare(body));
            self.pass(Stage::Read, id).await;
            let answer = to_message(id, &Payload::of_response(id));
            let _ = socket.send(Message::Binary(answer)).await;
        }
    }

    fn arrive(&self, id: u64) -> usize {
        let visits = &mut self.ledger.records().visits;
        visits.push(Visit {
            id,
            backend: self.backend,
            at: self.ledger.now(),
            login: *self.login.lock().unwrap(),
            body: None,
            began_answer: None,
        });
        visits.len() - 1
    }

    async fn pass(&self, stage: Stage, id: u64) {
        use Stage::*;
        let fatal = [Arrived, Read, HalfAnswered, HalfAnswered][id as usize % 4];
        if self.awake().await == Mood::Resetting && stage == fatal {
            // What has been written so far gets to the balancer first.
            sleep(Duration::from_millis(30)).await;
            self.reset.notify_one();
            pending().await
        }
    }

    async fn awake(&self) -> Mood {
        let mut mood = self.state.mood.subscribe();
        *mood.wait_for(|&mood| mood != Mood::Hung).await.unwrap()
    }
}
