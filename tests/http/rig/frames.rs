//! HTTP/2 frame by frame, for what a library would refuse to send.

use tokio::io::AsyncReadExt;

use super::*;

pub(crate) const DATA: u8 = 0;
pub(crate) const HEADERS: u8 = 1;
pub(crate) const RST_STREAM: u8 = 3;
pub(crate) const SETTINGS: u8 = 4;
pub(crate) const GOAWAY: u8 = 7;
pub(crate) const WINDOW_UPDATE: u8 = 8;
const END_HEADERS: u8 = 4;
const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(crate) struct Frames(pub(crate) Raw);

#[derive(Debug)]
pub(crate) struct RawFrame {
    pub(crate) kind: u8,
    pub(crate) ends_stream: bool,
    pub(crate) stream: u32,
    pub(crate) payload: Vec<u8>,
}

impl Frames {
    pub(crate) async fn client(address: std::net::SocketAddr) -> Self {
        Self::client_on(Raw::connect(address).await).await
    }

    pub(crate) async fn client_on(raw: Raw) -> Self {
        let mut frames = Self(raw);
        frames.0.0.set_nodelay(true).unwrap();
        frames.0.write(PREFACE).await;
        frames.write(SETTINGS, 0, 0, &[]).await;
        frames
    }

    pub(crate) async fn backend(mut raw: Raw) -> Self {
        raw.read_until(PREFACE).await;
        let mut frames = Self(raw);
        frames.write(SETTINGS, 0, 0, &[]).await;
        frames
    }

    pub(crate) async fn write(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = &(payload.len() as u32).to_be_bytes()[1..];
        let frame = [length, &[kind, flags], &stream.to_be_bytes(), payload].concat();
        self.0.write(frame).await;
    }

    /// Each name and value must be under 127 bytes.
    pub(crate) async fn headers(&mut self, stream: u32, fields: &[(&str, &str)], ends: bool) {
        let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
        let literal = |(name, value): &(&str, &str)| [vec![0], text(name), text(value)].concat();
        let block: Vec<_> = fields.iter().flat_map(literal).collect();
        let flags = END_HEADERS | u8::from(ends);
        self.write(HEADERS, flags, stream, &block).await;
    }

    /// A request for `/` at `test`.
    pub(crate) async fn request(&mut self, method: &str, more: &[(&str, &str)], ends: bool) {
        let start = [
            (":method", method),
            (":scheme", "http"),
            (":path", "/"),
            (":authority", "test"),
        ];
        self.headers(1, &[&start, more].concat(), ends).await;
    }

    pub(crate) async fn data(&mut self, stream: u32, data: &str, ends: bool) {
        self.write(DATA, ends.into(), stream, data.as_bytes()).await;
    }

    pub(crate) async fn reset(&mut self, stream: u32, reason: h2::Reason) {
        let code = u32::from(reason).to_be_bytes();
        self.write(RST_STREAM, 0, stream, &code).await;
    }

    pub(crate) async fn go_away(&mut self, last_stream: u32, reason: h2::Reason) {
        let payload = [last_stream, reason.into()].map(u32::to_be_bytes).concat();
        self.write(GOAWAY, 0, 0, &payload).await;
    }

    /// The next frame of one of these kinds.
    pub(crate) async fn next(&mut self, kinds: &[u8]) -> RawFrame {
        loop {
            let mut head = [0; 9];
            let read = within_patience("a frame", self.0.0.read_exact(&mut head));
            read.await.unwrap();
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            self.0.0.read_exact(&mut payload).await.unwrap();
            if kinds.contains(&head[3]) {
                return RawFrame {
                    kind: head[3],
                    ends_stream: head[4] & 1 == 1,
                    stream: u32::from_be_bytes(head[5..].try_into().unwrap()),
                    payload,
                };
            }
        }
    }
}
