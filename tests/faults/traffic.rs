//! Clients over HTTP/1.1, HTTP/2 and WebSocket, which record how each call ended.

use std::collections::HashMap;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, Method, Request, Response};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{WebSocketStream, client_async};

use crate::payload::{Payload, Received, from_message, to_message};
use crate::records::{Call, Kind, Ledger, Outcome, Pool, Quirk};
use crate::support::{Body, PATIENCE, full};

/// One balancer process, as those outside it know it.
#[derive(Clone, Copy)]
pub struct Door {
    pub balancer: usize,
    pub address: SocketAddr,
    pub admin: SocketAddr,
}

pub type Doors = watch::Receiver<[Door; 2]>;

pub struct Traffic {
    stop: watch::Sender<bool>,
    clients: JoinSet<()>,
}

impl Traffic {
    /// About 200 calls a second at most. Each client waits for its answer, so a slow machine gets fewer.
    pub fn start(random: &mut Rng, pools: &[Pool], doors: &Doors, ledger: &Ledger) -> Self {
        let (stop, mut clients) = (watch::Sender::new(false), JoinSet::new());
        let shared = Arc::default();
        for index in 0..50 {
            let mut client = Client::new(random, pools, doors.clone(), ledger);
            client.http2 = (index % 3 == 1).then(|| Arc::clone(&shared));
            let stop = stop.subscribe();
            clients.spawn(async move {
                while !*stop.borrow() {
                    client.rest().await;
                    match index {
                        48.. => client.upload_unread().await,
                        _ if index % 3 == 2 => client.converse().await,
                        _ => client.request().await,
                    }
                }
            });
        }
        Self { stop, clients }
    }

    pub async fn stop(self) {
        self.stop.send_replace(true);
        self.clients.join_all().await;
    }
}

pub struct Client {
    number: u64,
    random: Rng,
    pools: Vec<Pool>,
    doors: Doors,
    ledger: Ledger,
    /// By balancer.
    http1: HashMap<usize, http1::SendRequest<Body>>,
    /// Shared, so that streams of different clients meet on one connection.
    http2: Option<Arc<Http2Connections>>,
}

type Http2Connections = Mutex<HashMap<usize, http2::SendRequest<Body>>>;
type Attempt = Result<Outcome, Box<dyn Error + Send + Sync>>;

impl Client {
    pub fn new(random: &mut Rng, pools: &[Pool], doors: Doors, ledger: &Ledger) -> Self {
        Self {
            number: random.u64(..),
            random: random.fork(),
            pools: pools.to_vec(),
            doors,
            ledger: ledger.clone(),
            http1: HashMap::new(),
            http2: None,
        }
    }

    pub async fn request(&mut self) {
        let kinds = [Kind::Get, Kind::Get, Kind::Put, Kind::Post, Kind::Post];
        let kind = self.random.choice(kinds).unwrap();
        let (mut call, door) = self.plan(kind);
        call.quirk = match (self.random.u8(..16), call.pool.speaks_http2()) {
            // Over HTTP/2 a backend would end other clients' streams with the connection.
            (0, false) => Some(Quirk::Drops),
            (1, false) if !call.over_http2 => Some(Quirk::LogsIn),
            (0, true) => Some(Quirk::Unescaped),
            _ => None,
        };
        let (patience, otherwise) = match self.random.u8(..25) {
            0 => (
                Duration::from_millis(self.random.u64(..20)),
                Outcome::Abandoned,
            ),
            _ => (PATIENCE, Outcome::Stuck),
        };
        let attempt = timeout(patience, self.exchange(&call, door)).await;
        self.record(call, attempt.unwrap_or(Ok(otherwise)));
    }

    async fn upload_unread(&mut self) {
        let (mut call, door) = self.plan(Kind::Post);
        if call.pool.speaks_http2() {
            call.quirk = Some(Quirk::Unread);
        }
        let attempt = timeout(PATIENCE, self.exchange(&call, door)).await;
        self.record(call, attempt.unwrap_or(Ok(Outcome::Stuck)));
    }

    async fn exchange(&mut self, call: &Call, door: Door) -> Attempt {
        let mut request = Request::new(full(""));
        let headers = request.headers_mut();
        label(headers, call);
        if call.kind != Kind::Get {
            *request.body_mut() = Payload::of_request(call.id).send(headers, async {});
            *request.method_mut() = match call.kind {
                Kind::Put => Method::PUT,
                _ => Method::POST,
            };
        }
        let mut path = format!("/{}", call.pool.name());
        match call.quirk {
            Some(Quirk::Drops) => path += "/drop",
            Some(Quirk::Unescaped) => path += "/café",
            Some(Quirk::Unread) => {
                path += "/unread";
                request.headers_mut().remove("content-length");
                // Twice the window of a backend's connection.
                *request.body_mut() = full(vec![0; 2 << 20]);
            }
            Some(Quirk::LogsIn) => {
                let scheme = self.random.choice(["NTLM", "Negotiate"]).unwrap();
                let login = format!("{scheme} {}", call.client).parse()?;
                request.headers_mut().insert("authorization", login);
            }
            None => {}
        }
        let mut used = None;
        let response = if let Some(shared) = &self.http2 {
            *request.uri_mut() = format!("http://test{path}").parse()?;
            let mut sender = http2_sender(shared, door).await?;
            sender.send_request(request).await?
        } else {
            *request.uri_mut() = path.parse()?;
            request.headers_mut().insert("host", "test".parse()?);
            let sender = used.insert(self.http1_sender(door).await?);
            sender.send_request(request).await?
        };
        let (head, body) = response.into_parts();
        if head.status != 200 {
            return Ok(refusal(&Response::from_parts(head, ())));
        }
        let body = Payload::of_response(call.id).receive(body).await;
        let kept = used.filter(|_| body == Received::Whole && self.random.u8(..10) > 0);
        self.http1.extend(kept.map(|kept| (door.balancer, kept)));
        Ok(answer(&head.headers, body))
    }

    async fn http1_sender(
        &mut self,
        door: Door,
    ) -> Result<http1::SendRequest<Body>, Box<dyn Error + Send + Sync>> {
        if let Some(mut sender) = self.http1.remove(&door.balancer)
            && sender.ready().await.is_ok()
        {
            return Ok(sender);
        }
        let (mut sender, connection) = http1::handshake(TokioIo::new(connect(door).await?)).await?;
        tokio::spawn(connection);
        sender.ready().await?;
        Ok(sender)
    }

    /// Opens a WebSocket, and sends messages for some seconds.
    async fn converse(&mut self) {
        let (opening, door) = self.plan(Kind::Upgrade);
        let mut socket = None;
        let attempt = timeout(PATIENCE, upgrade(&opening, door, &mut socket)).await;
        let mut outcome = self.record(opening.clone(), attempt.unwrap_or(Ok(Outcome::Stuck)));
        for _ in 0..self.random.u8(..12) {
            let (Some(socket), Outcome::Answered { backend, .. }) = (&mut socket, outcome) else {
                return;
            };
            self.rest().await;
            let call = Call {
                id: self.random.u64(..),
                kind: Kind::Message { backend },
                sent: self.ledger.now(),
                ..opening.clone()
            };
            let attempt = timeout(PATIENCE, message(socket, call.id, backend)).await;
            outcome = self.record(call, attempt.unwrap_or(Ok(Outcome::Stuck)));
        }
    }

    /// Each second brings a new key and retires an old one.
    fn plan(&mut self, kind: Kind) -> (Call, Door) {
        let (door, sent) = (
            self.doors.borrow()[self.random.usize(..2)],
            self.ledger.now(),
        );
        let call = Call {
            id: self.random.u64(..),
            kind,
            quirk: None,
            client: self.number,
            over_http2: self.http2.is_some(),
            pool: *self.random.choice(&self.pools).unwrap(),
            key: sent.as_secs() + self.random.u64(..16),
            balancer: door.balancer,
            sent,
            ended: sent,
            outcome: Outcome::Stuck,
        };
        (call, door)
    }

    fn record(&self, mut call: Call, attempt: Attempt) -> Outcome {
        call.outcome = attempt.unwrap_or_else(|error| Outcome::Lost(format!("{error:?}")));
        call.ended = self.ledger.now();
        self.ledger.records().calls.push(call.clone());
        call.outcome
    }

    async fn rest(&mut self) {
        sleep(Duration::from_millis(self.random.u64(..480))).await;
    }
}

async fn http2_sender(
    shared: &Http2Connections,
    door: Door,
) -> Result<http2::SendRequest<Body>, Box<dyn Error + Send + Sync>> {
    let mut shared = shared.lock().await;
    if let Some(sender) = shared.get(&door.balancer) {
        return Ok(sender.clone());
    }
    let io = TokioIo::new(connect(door).await?);
    let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await?;
    tokio::spawn(connection);
    shared.insert(door.balancer, sender.clone());
    Ok(sender)
}

async fn upgrade(
    call: &Call,
    door: Door,
    opened: &mut Option<WebSocketStream<TcpStream>>,
) -> Attempt {
    let mut request = format!("ws://test/{}", call.pool.name()).into_client_request()?;
    label(request.headers_mut(), call);
    match client_async(request, connect(door).await?).await {
        Ok((socket, response)) => {
            *opened = Some(socket);
            Ok(answer(response.headers(), Received::Whole))
        }
        Err(tungstenite::Error::Http(response)) => Ok(refusal(&response)),
        Err(error) => Err(error.into()),
    }
}

async fn message(socket: &mut WebSocketStream<TcpStream>, id: u64, backend: usize) -> Attempt {
    let message = to_message(id, &Payload::of_request(id));
    socket.send(Message::Binary(message)).await?;
    let reply = socket.next().await.ok_or("closed")??.into_data();
    let (answered, body) = from_message(&reply);
    Ok(Outcome::Answered {
        id: answered,
        backend,
        body: Payload::of_response(id).compare(body),
    })
}

async fn connect(door: Door) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(door.address).await?;
    stream.set_nodelay(true).map(|()| stream)
}

fn label(headers: &mut HeaderMap, call: &Call) {
    headers.insert("x-id", call.id.into());
    headers.insert("x-key", call.key.into());
}

fn answer(headers: &HeaderMap, body: Received) -> Outcome {
    let number = |name| headers.get(name)?.to_str().ok()?.parse().ok();
    Outcome::Answered {
        id: number("x-id").unwrap_or_default(),
        backend: number("x-backend").unwrap_or(u64::MAX) as usize,
        body,
    }
}

fn refusal<B>(response: &Response<B>) -> Outcome {
    let status = response.headers().get("proxy-status");
    let word = status.and_then(|status| status.to_str().ok()?.split('"').nth(1));
    Outcome::Refused(response.status().as_u16(), word.unwrap_or_default().into())
}
