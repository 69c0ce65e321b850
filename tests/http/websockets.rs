//! WebSockets that a client opens over HTTP/2.

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::rig::*;
use crate::upgrades::fill;

async fn connect(ringbolt: &Ringbolt) -> SendRequest<Bytes> {
    let tcp = TcpStream::connect(ringbolt.address).await.unwrap();
    let (sender, driver) = h2::client::handshake(tcp).await.unwrap();
    tokio::spawn(driver);
    let offered = async || sender.is_extended_connect_protocol_enabled();
    eventually("the offer of extended CONNECT", offered).await;
    sender
}

fn ask(client: &mut SendRequest<Bytes>, protocol: &str) -> (ResponseFuture, SendStream<Bytes>) {
    let request = http::Request::connect("http://test/room?a=1")
        .extension(h2::ext::Protocol::from(protocol))
        .header("sec-websocket-version", "13")
        .header("x-key", "room");
    client
        .send_request(request.body(()).unwrap(), false)
        .unwrap()
}

fn switch(head: &Head) -> String {
    let proof = derive_accept_key(head.all("sec-websocket-key")[0].as_bytes());
    let lines = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Protocol: chat";
    format!("HTTP/1.1 101 \r\n{lines}\r\nSec-WebSocket-Accept: {proof}\r\n\r\n")
}

async fn open(
    script: &Script,
    client: &mut SendRequest<Bytes>,
) -> (SendStream<Bytes>, RecvStream, Raw) {
    let (response, up) = ask(client, "websocket");
    let mut backend = script.accept().await;
    let head = Head::read(&mut backend).await;
    assert_eq!(head.first_line(), "GET /room?a=1 HTTP/1.1");
    assert_eq!(head.all("upgrade"), ["websocket"]);
    assert_eq!(head.all("connection"), ["Upgrade"]);
    backend.write(switch(&head)).await;
    let response = within_patience("a response", response).await.unwrap();
    assert_eq!(response.status(), 200);
    assert_eq!(response.headers()["sec-websocket-protocol"], "chat");
    assert!(!response.headers().contains_key("sec-websocket-accept"));
    (up, response.into_body(), backend)
}

async fn read_to_end(down: &mut RecvStream) -> Result<Vec<u8>, h2::Error> {
    let mut read = Vec::new();
    while let Some(data) = within_patience("data", down.data()).await.transpose()? {
        down.flow_control().release_capacity(data.len())?;
        read.extend(data);
    }
    Ok(read)
}

#[tokio::test]
async fn each_stream_is_a_tunnel_that_carries_bulk_and_a_half_close() {
    let script = Script::start("protocol: http2").await;
    let mut client = connect(&script.ringbolt).await;
    let tunnels = [
        open(&script, &mut client).await,
        open(&script, &mut client).await,
    ];
    assert_eq!(script.ringbolt.metric("backend_tunnels", &[]).await, 2.0);
    for (index, (mut up, mut down, mut backend)) in tunnels.into_iter().enumerate() {
        let payload = noise((2 << 20) + index);
        up.send_data(payload.clone().into(), true).unwrap();
        let echoing = async {
            let (mut reader, mut writer) = backend.0.split();
            tokio::io::copy(&mut reader, &mut writer).await.unwrap();
            writer.write_all(b"after the end").await.unwrap();
            writer.shutdown().await.unwrap();
        };
        let ((), echoed) = tokio::join!(echoing, read_to_end(&mut down));
        assert!(echoed.unwrap() == [&payload[..], b"after the end"].concat());
    }
    (script.ringbolt.metric_becomes("backend_tunnels", &[], 0.0)).await;
}

#[tokio::test]
async fn only_a_true_handshake_looks_like_one() {
    let script = Script::start(NO_REUSE).await;
    let mut client = connect(&script.ringbolt).await;
    let unproved = "HTTP/1.1 101 \r\nUpgrade: websocket\r\nSec-WebSocket-Accept: a\r\n\r\n";
    for (answer, status) in [
        (&*OK.replace("200", "403"), 403),
        (OK, 502),
        (unproved, 502),
    ] {
        let (response, _up) = ask(&mut client, "websocket");
        let mut backend = script.accept().await;
        backend.read_head().await;
        backend.write(answer).await;
        assert_eq!(response.await.unwrap().status(), status);
    }
    let (response, _up) = ask(&mut client, "h2c");
    assert_eq!(response.await.unwrap().status(), 400);
}

#[tokio::test]
async fn a_reset_ends_the_tunnel_even_if_it_is_full() {
    let script = Script::start("").await;
    let mut client = connect(&script.ringbolt).await;
    let (mut up, _down, mut backend) = open(&script, &mut client).await;
    fill(&mut backend).await;
    up.send_reset(h2::Reason::CANCEL);
    (script.ringbolt.metric_becomes("backend_tunnels", &[], 0.0)).await;
}

#[tokio::test]
async fn stream_idle_resets_a_tunnel_and_idle_does_not() {
    let script = Script::start_with("timeouts: {idle: 100ms}", "timeouts: {stream_idle: 3s}").await;
    let mut client = connect(&script.ringbolt).await;
    let (_up, mut down, mut backend) = open(&script, &mut client).await;
    assert!(read_to_end(&mut down).await.unwrap_err().is_reset());
    assert_eq!(backend.read_to_end().await, "");
    let cut = [("reason", "stream_idle")];
    (script.ringbolt.metric_becomes("errors_total", &cut, 1.0)).await;
}

#[tokio::test]
async fn a_tunnel_goes_on_through_a_drain() {
    let script = Script::start("").await;
    let mut client = connect(&script.ringbolt).await;
    let (mut up, _down, mut backend) = open(&script, &mut client).await;
    script.ringbolt.process.signal("TERM");
    eventually("GOAWAY", async || client.clone().ready().await.is_err()).await;
    up.send_data("still here".into(), false).unwrap();
    backend.read_until("still here").await;
}

#[tokio::test]
async fn a_tunnel_holds_a_pin_and_is_reset_when_its_key_moves() {
    let script = Script::start("affinity: {}").await;
    let mut client = connect(&script.ringbolt).await;
    let (_up, mut down, _backend) = open(&script, &mut client).await;
    let other = config(&[free_address()], "affinity: {}").replace("app-0", "other");
    script.ringbolt.reload(&other).await;
    get_key(script.ringbolt.address, "room").await;
    assert!(read_to_end(&mut down).await.unwrap_err().is_reset());
    let cut = [("reason", "key_moved")];
    (script.ringbolt.metric_becomes("errors_total", &cut, 1.0)).await;
}
