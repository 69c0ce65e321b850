//! Clients. Each call opens a connection of its own.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use super::{Body, full, within_patience};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: Option<HeaderMap>,
}

impl Reply {
    pub async fn read(response: Response<Incoming>) -> hyper::Result<Self> {
        let (head, body) = response.into_parts();
        let body = body.collect().await?;
        Ok(Self {
            status: head.status.as_u16(),
            headers: head.headers,
            trailers: body.trailers().cloned(),
            body: body.to_bytes(),
        })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The name of the test backend that answered.
    #[track_caller]
    pub fn backend(&self) -> String {
        self.header("x-backend")
            .unwrap_or_else(|| panic!("no backend answered: {self:?}"))
            .to_owned()
    }

    /// The status and reason word of one of Ringbolt's own errors.
    #[track_caller]
    pub fn failure(&self) -> (u16, &str) {
        let word = self
            .header("proxy-status")
            .and_then(|status| status.split('"').nth(1));
        (
            self.status,
            word.unwrap_or_else(|| panic!("not an error of the proxy: {self:?}")),
        )
    }
}

pub async fn get(address: SocketAddr, path: &str, headers: &[(&str, &str)]) -> Reply {
    let request = headers
        .iter()
        .fold(Request::get(path), |request, (name, value)| {
            request.header(*name, *value)
        });
    send(address, request.body(full("")).unwrap())
        .await
        .unwrap()
}

pub async fn get_key(address: SocketAddr, key: &str) -> Reply {
    get(address, "/", &[("x-key", key)]).await
}

/// The backend of each of `key-0`, `key-1` and so on.
pub async fn owners(address: SocketAddr, keys: usize) -> Vec<String> {
    let mut owners = Vec::new();
    for key in 0..keys {
        owners.push(get_key(address, &format!("key-{key}")).await.backend());
    }
    owners
}

/// Sends over HTTP/1.1, with `Host: test` unless the request has its own.
pub async fn send(address: SocketAddr, request: Request<Body>) -> hyper::Result<Reply> {
    send_on(TcpStream::connect(address).await.unwrap(), request).await
}

pub async fn send_on(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    mut request: Request<Body>,
) -> hyper::Result<Reply> {
    request
        .headers_mut()
        .entry("host")
        .or_insert("test".parse().unwrap());
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    sender.ready().await?;
    within_patience("a request", async {
        Reply::read(sender.send_request(request).await?).await
    })
    .await
}

/// The request's URI must be absolute.
pub async fn send_over_http2(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Body>,
) -> hyper::Result<Reply> {
    let (mut sender, connection) =
        http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    within_patience("a request", async {
        Reply::read(sender.send_request(request).await?).await
    })
    .await
}

/// Opens a WebSocket with `X-Key`, and returns it with the name of its backend.
pub async fn websocket(
    address: SocketAddr,
    key: &str,
) -> Option<(WebSocketStream<TcpStream>, String)> {
    let mut request = "ws://test/".into_client_request().unwrap();
    request.headers_mut().insert("x-key", key.parse().unwrap());
    let stream = TcpStream::connect(address).await.ok()?;
    let opening = tokio_tungstenite::client_async_with_config(request, stream, small_buffer());
    let (socket, response) = within_patience("a WebSocket handshake", opening)
        .await
        .ok()?;
    Some((
        socket,
        response.headers()["x-backend"].to_str().unwrap().to_owned(),
    ))
}

/// Each read first zeroes the whole buffer, which takes milliseconds at the default size in a debug build.
pub(super) fn small_buffer() -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().read_buffer_size(4096))
}

/// A socket for tests that care about each byte. It serves for either end.
pub struct Raw(pub TcpStream);

impl Raw {
    pub async fn connect(address: SocketAddr) -> Self {
        Self(TcpStream::connect(address).await.unwrap())
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
    }

    /// Reads up to and including `end`.
    pub async fn read_until(&mut self, end: &str) -> String {
        let mut read = Vec::new();
        while !read.ends_with(end.as_bytes()) {
            let byte = within_patience(end, self.0.read_u8()).await;
            read.push(byte.unwrap_or_else(|error| {
                panic!("{error} after {:?}", String::from_utf8_lossy(&read))
            }));
        }
        String::from_utf8_lossy(&read).into_owned()
    }

    pub async fn read_head(&mut self) -> String {
        self.read_until("\r\n\r\n").await
    }

    /// Reads until the peer closes or resets the connection.
    pub async fn read_to_end(&mut self) -> String {
        let mut read = Vec::new();
        let _ = within_patience("the peer's close", self.0.read_to_end(&mut read)).await;
        String::from_utf8_lossy(&read).into_owned()
    }
}
