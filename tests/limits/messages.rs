//! Limits on one request or response.

use bytes::Bytes;
use futures_util::stream;
use http::Request;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::start_capped;
use crate::support::*;

async fn serving(top: &str, settings: &str) -> (Backend, Ringbolt) {
    let backend = Backend::start("app").await;
    let ringbolt = start_capped(128, &format!("{top}\n{}", pool([&backend], settings))).await;
    (backend, ringbolt)
}

async fn status_of(ringbolt: &Ringbolt, head: impl AsRef<[u8]>) -> String {
    let mut client = Raw::connect(ringbolt.address).await;
    client.write(head).await;
    client.read_head().await[9..12].to_owned()
}

/// A head of exactly `size` bytes.
fn padded(start: &str, size: usize) -> String {
    let padding = "p".repeat(size - start.len() - "x-pad: \r\n\r\n".len());
    format!("{start}x-pad: {padding}\r\n\r\n")
}

const GET: &str = "GET / HTTP/1.1\r\nhost: test\r\n";

#[tokio::test]
async fn a_head_one_byte_past_its_limit_gets_431() {
    for (top, limit) in [
        ("", 64 << 10),
        ("limits: {request_head: 1KiB}", 1 << 10),
        ("limits: {request_head: 256KiB}", 256 << 10),
    ] {
        let (backend, ringbolt) = serving(top, "").await;
        assert_eq!(status_of(&ringbolt, padded(GET, limit)).await, "200");
        assert_eq!(status_of(&ringbolt, padded(GET, limit + 1)).await, "431");
        let unfinished = &padded(GET, 2 * limit)[..limit + 1];
        assert_eq!(status_of(&ringbolt, unfinished).await, "431");
        assert_eq!(backend.seen().len(), 1);
    }
}

#[tokio::test]
async fn an_http2_head_has_the_same_limit() {
    let (_backend, ringbolt) = serving("", "").await;
    // HTTP/2 counts 32 bytes more for each field.
    for (padding, expected) in [((64 << 10) - 256, 200), (64 << 10, 431)] {
        let request = Request::get("http://test/").header("x-pad", "p".repeat(padding));
        let stream = TcpStream::connect(ringbolt.address).await.unwrap();
        let reply = send_over_http2(stream, request.body(full("")).unwrap()).await;
        assert_eq!(reply.unwrap().status, expected);
    }
}

#[tokio::test]
async fn the_101st_header_line_gets_431() {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let backends = [format!("'{}'", socket.local_addr().unwrap())];
    let ringbolt = start_capped(128, &pool_of(&backends, "health_check: false")).await;
    let head = |lines: usize| format!("{GET}{}\r\n", "x-line: 1\r\n".repeat(lines - 1));
    assert_eq!(status_of(&ringbolt, head(101)).await, "431");

    let (status, ()) = tokio::join!(status_of(&ringbolt, head(100)), async {
        let mut backend = Raw(socket.accept().await.unwrap().0);
        assert_eq!(backend.read_head().await.matches("x-line").count(), 99);
        backend.write("HTTP/1.1 204 \r\n\r\n").await;
    });
    assert_eq!(status, "204");
}

#[tokio::test]
async fn a_target_past_65534_bytes_gets_414() {
    let (_backend, ringbolt) = serving("limits: {request_head: 128KiB}", "").await;
    let head = |size: usize| GET.replacen('/', &format!("/{}", "a".repeat(size - 1)), 1) + "\r\n";
    assert_eq!(status_of(&ringbolt, head(65_534)).await, "200");
    assert_eq!(status_of(&ringbolt, head(65_535)).await, "414");
}

#[tokio::test]
async fn a_body_one_byte_past_its_limit_gets_413_however_it_is_sent() {
    let fan_out = "replicas: 1\nfan_out: [{methods: [PUT], quorum: 1}]";
    for (top, settings, limit) in [
        ("limits: {request_body: 100KB}", "", 100_000),
        ("limits: {request_body: 100KB}", "protocol: http2", 100_000),
        ("", fan_out, 1 << 20),
    ] {
        let (backend, ringbolt) = serving(top, settings).await;
        for (is_streamed, over_http2) in
            [(false, false), (false, true), (true, false), (true, true)]
        {
            let put = async |size: usize| {
                let bytes = Bytes::from(vec![b'b'; size]);
                let body = match is_streamed {
                    true => StreamBody::new(stream::iter([Ok(Frame::data(bytes))])).boxed(),
                    false => full(bytes),
                };
                let request = Request::put("http://test/").header("x-key", "key");
                let request = request.body(body).unwrap();
                let stream = TcpStream::connect(ringbolt.address).await.unwrap();
                match over_http2 {
                    true => send_over_http2(stream, request).await.unwrap(),
                    false => send_on(stream, request).await.unwrap(),
                }
            };
            assert_eq!(put(limit).await.status, 200);
            assert_eq!(put(limit + 1).await.failure(), (413, "body_too_large"));
        }
        let mut bodies: Vec<_> = backend.seen().iter().map(|seen| seen.body.len()).collect();
        bodies.retain(|&length| length > 0);
        assert_eq!(bodies, [limit; 4], "no refused body arrives as a whole one");

        let announced = format!(
            "PUT / HTTP/1.1\r\nhost: test\r\nx-key: key\r\ncontent-length: {}\r\n\r\n",
            1_u64 << 60
        );
        assert_eq!(status_of(&ringbolt, announced).await, "413");
    }
}

#[tokio::test]
async fn a_response_head_past_128_kibibytes_or_1000_lines_is_a_502() {
    const OK: &str = "HTTP/1.1 204 \r\nconnection: close\r\n";
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let backends = [format!("'{}'", socket.local_addr().unwrap())];
    let ringbolt = start_capped(128, &pool_of(&backends, "health_check: false")).await;
    let lines = |count: usize| format!("{OK}{}\r\n", "x-line: 1\r\n".repeat(count - 1));
    for (response, expected) in [
        (padded(OK, 128 << 10), "204"),
        (padded(OK, (128 << 10) + 1), "502"),
        (lines(1000), "204"),
        (lines(1001), "502"),
    ] {
        let (status, _) = tokio::join!(status_of(&ringbolt, padded(GET, 64)), async {
            let mut backend = Raw(socket.accept().await.unwrap().0);
            backend.read_head().await;
            backend.0.write_all(response.as_bytes()).await
        });
        assert_eq!(status, expected);
    }
}

#[tokio::test]
async fn a_proxy_protocol_header_may_be_4_kibibytes() {
    let top = "listeners: [{address: '127.0.0.1:0', proxy_protocol: true}]\ntrusted_proxies: [127.0.0.0/8]";
    let (_backend, ringbolt) = serving(top, "").await;
    // Version 2 for the proxy's own connection, filled up with one no-op field.
    let message = |size: u16| {
        let lengths = [
            &(size - 16).to_be_bytes()[..],
            &[4],
            &(size - 19).to_be_bytes(),
        ]
        .concat();
        let mut header = [b"\r\n\r\n\0\r\nQUIT\n\x20\0", &lengths[..]].concat();
        header.resize(size.into(), 0);
        [header, padded(GET, 64).into_bytes()].concat()
    };
    assert_eq!(status_of(&ringbolt, message(4096)).await, "200");
    let mut client = Raw::connect(ringbolt.address).await;
    client.write(message(4097)).await;
    assert_eq!(client.read_to_end().await, "");
    let refusals = [("reason", "bad_proxy_header")];
    ringbolt
        .metric_becomes("connections_refused_total", &refusals, 1.0)
        .await;
}
