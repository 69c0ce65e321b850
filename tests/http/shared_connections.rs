//! An HTTP/2 connection to a backend stays fit for all who share it.

use http::Version;
use http_body_util::BodyExt;
use tokio::io::AsyncReadExt;

use crate::rig::*;

const PING: u8 = 6;
const ACK: u8 = 1;
const QUICK_BEAT: &str = "protocol: http2\ntimeouts: {connect: 400ms}";

async fn answer(backend: &mut Frames, client: &mut Raw) {
    let stream = backend.next(&[HEADERS]).await.stream;
    backend.headers(stream, &[(":status", "204")], true).await;
    assert_eq!(Head::read(client).await.status(), 204);
}

#[tokio::test]
async fn a_silent_connection_is_replaced_and_its_requests_are_retried_where_safe() {
    let script = Script::start_with("workers: 1", QUICK_BEAT).await;
    let mut get = script.client(GET).await;
    let mut silent = Frames::backend(script.accept().await).await;
    answer(&mut silent, &mut get).await;
    get.write(GET).await;
    let mut post = script.client(POST).await;
    silent.next(&[DATA]).await;
    silent.next(&[PING]).await;

    let mut new = Frames::backend(script.accept().await).await;
    answer(&mut new, &mut get).await;
    let failed = Head::read(&mut post).await;
    assert_eq!(failed.failure(), (502, "backend_closed"));
}

#[tokio::test]
async fn a_slow_backend_that_answers_one_ping_keeps_its_request_and_gets_no_other() {
    let script = Script::start_with("workers: 1", QUICK_BEAT).await;
    let mut client = script.client(POST).await;
    let mut backend = Frames::backend(script.accept().await).await;
    let ping = backend.next(&[PING]).await;
    backend.write(PING, ACK, 0, &ping.payload).await;
    let longer_than_a_silent_one_lives = std::time::Duration::from_secs(5);
    let more = tokio::time::timeout(longer_than_a_silent_one_lives, backend.next(&[PING]));
    assert!(more.await.is_err());
    backend.headers(1, &[(":status", "204")], true).await;
    assert_eq!(Head::read(&mut client).await.status(), 204);
}

#[tokio::test]
async fn a_whole_response_is_not_reset_though_its_last_frame_comes_apart() {
    let script = Script::start_with("workers: 1", "protocol: http2").await;
    let mut client = script.client(GET).await;
    let mut backend = Frames::backend(script.accept().await).await;
    for (status, body, has_trailers) in [
        ("200", "ok", false),
        ("200", "ok", true),
        ("200", "", false),
        ("204", "", false),
    ] {
        let request = backend.next(&[HEADERS, RST_STREAM]).await;
        assert_eq!(request.kind, HEADERS);
        let (stream, length) = (request.stream, body.len().to_string());
        let head = [(":status", status), ("content-length", &length)];
        backend.headers(stream, &head, false).await;
        if !body.is_empty() {
            backend.data(stream, body, false).await;
        }
        Head::read(&mut client).await;
        client.0.read_exact(&mut vec![0; body.len()]).await.unwrap();
        match has_trailers {
            true => backend.headers(stream, &[("x-sum", "1")], true).await,
            false => backend.data(stream, "", true).await,
        }
        client.write(GET).await;
    }
    assert_eq!(backend.next(&[HEADERS, RST_STREAM]).await.kind, HEADERS);
}

#[tokio::test]
async fn an_unread_upload_holds_up_nobody_elses() {
    // hyper has as much room for a connection as for one stream.
    let mut pairing = Pairing::start(Version::HTTP_2, "").await;
    let (feed, request) = fed_post();
    let _unread = pairing.begin(request).await;
    feed.fill().await;
    for _ in 0..3 {
        let (feed, request) = fed_post();
        let (_client, response, mut call) = pairing.begin(request).await;
        feed.data("body").await;
        drop(feed);
        assert_eq!(rest(&mut call.body).await.unwrap().0, "body");
        assert_eq!(call.connection, 1);
        call.answer("ok");
        assert_eq!(response.reply().await.text(), "ok");
    }
}

#[tokio::test]
async fn a_download_goes_on_after_a_crowd_has_narrowed_its_window() {
    let mut pairing = Pairing::start(Version::HTTP_2, "").await;
    let (mut client, response, call) = pairing.begin(plain_get()).await;
    let (_, feed) = call.answer_in_pieces();
    let mut body = response.head().await.into_body();
    let mut pass = async |mut length: usize| {
        feed.data(noise(length)).await;
        while length > 0 {
            let frame = within_patience("more of the body", body.frame()).await;
            length -= frame.unwrap().unwrap().into_data().unwrap().len();
        }
    };
    let mut crowd = Vec::new();
    for _ in 0..4 {
        // This leaves some of the wide window used, and too little of it for an update.
        pass(4 << 20).await;
        pass(90 << 10).await;
        for _ in 0..70 {
            crowd.push((client.send(plain_get()).await, pairing.backend.next().await));
        }
        pass(100 << 10).await;
        for (response, call) in crowd.drain(..) {
            call.answer("ok");
            response.reply().await;
        }
    }
}
