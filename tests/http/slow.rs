//! Peers that are still reading what the balancer has long since queued.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::time::sleep;

use crate::rig::*;

const LENGTH: usize = 100_000;
/// HTTP/2's first window.
const WINDOW: usize = 65_535;

/// Has `client` ask for `LENGTH` bytes, which the backend sends at once.
async fn ask(script: &Script, client: &mut Frames) {
    client.request("GET", &[], true).await;
    let mut backend = script.accept().await;
    backend.read_head().await;
    let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {LENGTH}\r\n\r\n");
    backend.write(head + &"x".repeat(LENGTH)).await;
}

async fn read_data(client: &mut Frames, mut length: usize) {
    while length > 0 {
        length -= client.next(&[DATA]).await.payload.len();
    }
}

async fn widen(client: &mut Frames, by: usize) {
    for stream in [0, 1] {
        let by = (by as u32).to_be_bytes();
        client.write(WINDOW_UPDATE, 0, stream, &by).await;
    }
}

/// The close of a younger connection shows that `idle` and the farewell after it have run out.
async fn outlast_idle(script: &Script) {
    for _ in 0..2 {
        let mut witness = Frames::client(script.ringbolt.address).await;
        witness
            .headers(1, &[(":method", "CONNECT"), (":authority", "a:1")], true)
            .await;
        witness.0.read_to_end().await;
    }
}

#[tokio::test]
async fn idle_spares_the_end_of_a_response_that_waits_for_its_window() {
    let script = Script::start_with("timeouts: {idle: 100ms}", "").await;
    let mut client = Frames::client(script.ringbolt.address).await;
    ask(&script, &mut client).await;
    read_data(&mut client, WINDOW).await;
    widen(&mut client, LENGTH - WINDOW - 1).await;
    read_data(&mut client, LENGTH - WINDOW - 1).await;
    outlast_idle(&script).await;
    assert_eq!(script.ringbolt.metric("backend_in_flight", &[]).await, 1.0);
    widen(&mut client, 1).await;
    assert!(client.next(&[DATA]).await.ends_stream);
    (script
        .ringbolt
        .metric_becomes("backend_in_flight", &[], 0.0))
    .await;
    let cut = [("reason", "client_left")];
    assert_eq!(script.ringbolt.metric("errors_total", &cut).await, 0.0);
}

#[tokio::test]
async fn idle_spares_the_end_of_a_response_that_waits_in_the_kernel() {
    let script = Script::start_with("timeouts: {idle: 100ms}", "").await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(32 << 10).unwrap();
    let tcp = socket.connect(script.ringbolt.address).await.unwrap();
    let mut client = Frames::client_on(Raw(tcp)).await;
    ask(&script, &mut client).await;
    widen(&mut client, LENGTH).await;
    outlast_idle(&script).await;
    widen(&mut client, 1).await;
    read_data(&mut client, LENGTH).await;
}

#[tokio::test]
async fn an_end_that_is_never_taken_is_counted_as_cut_off() {
    for (settings, reason) in [
        ("timeouts: {stream_idle: 1s}", "stream_idle"),
        ("", "client_left"),
    ] {
        let script = Script::start(settings).await;
        let mut client = Frames::client(script.ringbolt.address).await;
        ask(&script, &mut client).await;
        widen(&mut client, LENGTH - WINDOW - 1).await;
        read_data(&mut client, LENGTH - 1).await;
        if reason == "client_left" {
            client.reset(1, h2::Reason::CANCEL).await;
        }
        let cut = [("reason", reason)];
        (script.ringbolt.metric_becomes("errors_total", &cut, 1.0)).await;
    }
}

#[tokio::test]
async fn response_does_not_run_out_while_the_backend_is_taking_the_upload() {
    const PIECE: usize = 8 << 10;
    const PIECES: usize = 60;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(PIECE as u32).unwrap();
    socket.bind(free_address()).unwrap();
    let backend = socket.listen(1).unwrap();
    let file = config(
        &[backend.local_addr().unwrap()],
        "timeouts: {response: 1500ms}",
    );
    let ringbolt = Ringbolt::start(&file).await;
    let script = Script::between(ringbolt, backend);

    for (pieces_read, status) in [(PIECES, 200), (1, 504)] {
        let length = PIECE * PIECES;
        let head = format!("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n");
        let (mut client, mut backend, _) = script.begin(head).await;
        let reading = async {
            for _ in 0..pieces_read {
                backend.0.read_exact(&mut [0; PIECE]).await.unwrap();
                sleep(Duration::from_millis(60)).await;
            }
            if pieces_read == PIECES {
                backend
                    .write(OK.replace("OK", "OK\r\nConnection: close"))
                    .await;
            }
        };
        let body = vec![0; length];
        let _ = tokio::join!(reading, client.0.write_all(&body));
        assert_eq!(Head::read(&mut client).await.status(), status);
    }
}
