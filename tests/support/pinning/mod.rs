//! What the tests of pins share: stores, busy rooms, and a judge of where those went.

pub mod checker;
pub mod rooms;
pub mod servers;

use futures_util::{SinkExt, StreamExt};
use ringbolt::ring::{Layout, Member, Ring};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;

use super::{Backend, Ringbolt, eventually, get_key, websocket, within_patience};

pub type Socket = WebSocketStream<TcpStream>;

/// Keys whose home among `backends` is the one at `index`.
pub fn keys_at_home(backends: &[Backend], index: usize) -> impl Iterator<Item = String> + use<> {
    let members = backends.iter().map(|backend| Member::new(&backend.name));
    let ring = Ring::new(Layout::default(), members.collect::<Vec<_>>()).unwrap();
    let keys = (0..).map(|number| format!("key-{number}"));
    keys.filter(move |key| ring.home(ring.position(key.as_bytes())) == Some(index))
}

pub fn key_at_home(backends: &[Backend], index: usize) -> String {
    keys_at_home(backends, index).next().unwrap()
}

pub async fn owner(ringbolt: &Ringbolt, key: &str) -> String {
    get_key(ringbolt.address, key).await.backend()
}

pub async fn open_socket(ringbolt: &Ringbolt, key: &str) -> Socket {
    websocket(ringbolt.address, key).await.unwrap().0
}

/// Whether a message still gets an answer.
pub async fn is_open(socket: &mut Socket) -> bool {
    socket.send("ping".into()).await.is_ok()
        && matches!(within_patience("an answer", socket.next()).await, Some(Ok(message)) if message.is_text())
}

pub async fn closes(socket: &mut Socket) {
    eventually("the WebSocket closes", async || !is_open(socket).await).await;
}
