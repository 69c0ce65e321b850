//! Pins, their store and handoff, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod rooms;
mod servers;

mod connecting;
mod cookies;
mod drain;
mod failure;
mod fleet;
mod handoff;
mod learn;
mod notice;
mod outage;
mod pins;
mod records;
mod scenario;
mod unix;

use futures_util::{SinkExt, StreamExt};
use ringbolt::ring::{Layout, Member, Ring};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;

use self::support::*;

type Socket = WebSocketStream<TcpStream>;

const PINNED: &str = "affinity: {}";

/// Keys whose home among `backends` is the one at `index`.
fn keys_at_home(backends: &[Backend], index: usize) -> impl Iterator<Item = String> + use<> {
    let members = backends.iter().map(|backend| Member::new(&backend.name));
    let ring = Ring::new(Layout::default(), members.collect::<Vec<_>>()).unwrap();
    let keys = (0..).map(|number| format!("key-{number}"));
    keys.filter(move |key| ring.home(ring.position(key.as_bytes())) == Some(index))
}

fn key_at_home(backends: &[Backend], index: usize) -> String {
    keys_at_home(backends, index).next().unwrap()
}

/// As [`pool`], with the backend at `index` draining.
fn draining(backends: &[Backend], index: usize, settings: &str) -> String {
    let mut listed: Vec<_> = backends.iter().map(|backend| backend.entry("")).collect();
    listed[index] = backends[index].entry("state: drain");
    pool_of(&listed, settings)
}

async fn owner(ringbolt: &Ringbolt, key: &str) -> String {
    get_key(ringbolt.address, key).await.backend()
}

async fn open_socket(ringbolt: &Ringbolt, key: &str) -> Socket {
    websocket(ringbolt.address, key).await.unwrap().0
}

/// Whether a message still gets an answer.
async fn is_open(socket: &mut Socket) -> bool {
    socket.send("ping".into()).await.is_ok()
        && matches!(within_patience("an answer", socket.next()).await, Some(Ok(message)) if message.is_text())
}

async fn closes(socket: &mut Socket) {
    eventually("the WebSocket closes", async || !is_open(socket).await).await;
}

/// Starts a POST that its backend holds, and returns once it has arrived there.
async fn held(ringbolt: &Ringbolt, key: &str, backend: &Backend) -> tokio::task::JoinHandle<Reply> {
    let (address, key, before) = (ringbolt.address, key.to_owned(), backend.seen().len());
    let request = http::Request::post("/")
        .header("x-key", key)
        .header("x-hold", 1);
    let request = async move {
        send(address, request.body(full("")).unwrap())
            .await
            .unwrap()
    };
    let request = tokio::spawn(request);
    eventually("the request arrives", async || {
        backend.seen().len() > before
    })
    .await;
    request
}

fn previous_backend(backend: &Backend) -> Option<String> {
    let seen = backend.last();
    seen.header("ringbolt-previous-backend").map(str::to_owned)
}

/// How `Ringbolt-Previous-Backend` names `backend`.
fn named(backend: &Backend) -> Option<String> {
    Some(format!("{}; address=\"{}\"", backend.name, backend.address))
}
