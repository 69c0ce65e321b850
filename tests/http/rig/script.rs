//! A balancer between two bare sockets.

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, mpsc};

use super::*;

pub(crate) const GET: &str = "GET / HTTP/1.1\r\nHost: test\r\n\r\n";
pub(crate) const POST: &str = "POST / HTTP/1.1\r\nHost: test\r\nContent-Length: 4\r\n\r\nbody";
pub(crate) const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
pub(crate) const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
/// A setting under which each request comes on a connection of its own.
pub(crate) const NO_REUSE: &str = "timeouts: {keep_alive: 0s}";

pub(crate) struct Script {
    pub(crate) ringbolt: Ringbolt,
    /// The balancer's connections, less those of its health checks.
    connections: Mutex<mpsc::UnboundedReceiver<TcpStream>>,
}

impl Script {
    pub(crate) async fn start(settings: &str) -> Self {
        Self::start_with("", settings).await
    }

    /// `top` is more of the file, outside the pool.
    pub(crate) async fn start_with(top: &str, settings: &str) -> Self {
        let backend = TcpListener::bind(free_address()).await.unwrap();
        let pool = config(&[backend.local_addr().unwrap()], settings);
        let ringbolt = Ringbolt::start(&format!("{top}\n{pool}")).await;
        Self::between(ringbolt, backend)
    }

    /// The backend answers by itself when the balancer asks whether it is alive.
    pub(crate) fn between(ringbolt: Ringbolt, backend: TcpListener) -> Self {
        let (sender, connections) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = backend.accept().await {
                let mut start = [0; 256];
                let length = stream.peek(&mut start).await.unwrap_or(0);
                match String::from_utf8_lossy(&start[..length]).contains("ringbolt-health-check") {
                    true => drop(stream.write_all(OK.as_bytes()).await),
                    false => drop(sender.send(stream)),
                }
            }
        });
        Self {
            ringbolt,
            connections: connections.into(),
        }
    }

    /// A new client that has sent `bytes`.
    pub(crate) async fn client(&self, bytes: impl AsRef<[u8]>) -> Raw {
        let mut client = Raw::connect(self.ringbolt.address).await;
        client.write(bytes).await;
        client
    }

    /// The backend's end of the balancer's next connection.
    pub(crate) async fn accept(&self) -> Raw {
        let mut connections = self.connections.lock().await;
        let accepted = within_patience("a backend connection", connections.recv());
        Raw(accepted.await.unwrap())
    }

    /// Returns the client, the backend, and the head that the backend has read.
    pub(crate) async fn begin(&self, request: impl AsRef<[u8]>) -> (Raw, Raw, Head) {
        let client = self.client(request).await;
        let mut backend = self.accept().await;
        let head = Head::read(&mut backend).await;
        (client, backend, head)
    }

    /// The head that a backend gets for `request`.
    pub(crate) async fn forwarded(&self, request: impl AsRef<[u8]>) -> Head {
        let (mut client, mut backend, head) = self.begin(request).await;
        backend.write(OK).await;
        assert_eq!(Head::read(&mut client).await.status(), 200);
        head
    }

    /// The head that a client gets when the backend sends `response` and closes, and that client.
    pub(crate) async fn returned(&self, request: &str, response: &str) -> (Head, Raw) {
        let (mut client, mut backend, _) = self.begin(request).await;
        backend.write(response).await;
        drop(backend);
        (Head::read(&mut client).await, client)
    }

    /// Shows that no connection is waiting for the backend, by making one and finding it first.
    pub(crate) async fn assert_nothing_more_arrived(&self) {
        let head = self.forwarded("GET /marker HTTP/1.1\r\nHost: test\r\n\r\n");
        assert_eq!(head.await.first_line(), "GET /marker HTTP/1.1");
    }
}

/// An HTTP/1 head as it was on the wire.
#[derive(Debug)]
pub(crate) struct Head(pub(crate) String);

impl Head {
    pub(crate) async fn read(from: &mut Raw) -> Self {
        Self(from.read_head().await)
    }

    pub(crate) fn first_line(&self) -> &str {
        self.0.lines().next().unwrap()
    }

    pub(crate) fn status(&self) -> u16 {
        self.0[9..12].parse().unwrap()
    }

    /// The value of each line with this name.
    pub(crate) fn all(&self, name: &str) -> Vec<&str> {
        let lines = self.0.lines().filter_map(|line| line.split_once(':'));
        let named = lines.filter(|(found, _)| found.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.trim()).collect()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        !self.all(name).is_empty()
    }

    /// The status and reason word of one of the balancer's own errors.
    #[track_caller]
    pub(crate) fn failure(&self) -> (u16, &str) {
        let status = self.all("proxy-status");
        let word = status.first().and_then(|status| status.split('"').nth(1));
        let word = word.unwrap_or_else(|| panic!("not an error of the proxy: {self:?}"));
        (self.status(), word)
    }
}
