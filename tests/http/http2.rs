//! Streams that share a connection.

use std::collections::BTreeMap;

use h2::Reason;
use http::Version;

use crate::rig::*;

const HTTP2: &str = "protocol: http2";

#[tokio::test]
async fn a_backends_stream_limit_opens_more_connections() {
    let mut pairing = Pairing::around(Puppet::start(Version::HTTP_2, None, 3).await, "").await;
    let mut client = pairing.client().await;
    for _ in 0..2 {
        let (mut responses, mut calls) = (Vec::new(), Vec::new());
        for _ in 0..10 {
            responses.push(client.send(plain_get()).await);
        }
        let mut streams = BTreeMap::<_, u32>::new();
        for _ in 0..10 {
            let call = pairing.backend.next().await;
            *streams.entry(call.connection).or_default() += 1;
            calls.push(call);
        }
        assert_eq!(Vec::from_iter(streams), [(0, 3), (1, 3), (2, 3), (3, 1)]);
        calls.into_iter().for_each(|call| call.answer("ok"));
        for response in responses {
            assert_eq!(response.reply().await.text(), "ok");
        }
    }
}

#[tokio::test]
async fn an_upload_that_outlasts_its_response_still_holds_its_stream() {
    let mut pairing = Pairing::around(Puppet::start(Version::HTTP_2, None, 1).await, "").await;
    let (_feed, request) = fed_post();
    let (mut client, response, call) = pairing.begin(request).await;
    let (_upload, _) = call.answer_in_pieces();
    response.reply().await;
    let _response = client.send(plain_get()).await;
    assert_eq!(pairing.backend.next().await.connection, 1);
}

#[tokio::test]
async fn after_goaway_accepted_streams_finish_and_the_rest_go_to_a_new_connection() {
    for reason in [Reason::NO_ERROR, Reason::ENHANCE_YOUR_CALM] {
        let script = Script::start_with("workers: 1", HTTP2).await;
        let mut accepted = script.client(POST).await;
        let mut old = Frames::backend(script.accept().await).await;
        let last = old.next(&[DATA]).await.stream;
        let mut refused = script.client(POST).await;
        old.next(&[DATA]).await;
        old.go_away(last, reason).await;

        let mut new = Frames::backend(script.accept().await).await;
        let again = new.next(&[DATA]).await;
        assert_eq!(again.payload, b"body");
        new.headers(again.stream, &[(":status", "202")], true).await;
        assert_eq!(Head::read(&mut refused).await.status(), 202);
        old.headers(last, &[(":status", "201")], true).await;
        assert_eq!(Head::read(&mut accepted).await.status(), 201);
    }
}

#[tokio::test]
async fn a_post_that_goaway_admits_to_is_not_sent_again() {
    let script = Script::start(HTTP2).await;
    let mut client = script.client(POST).await;
    let mut backend = Frames::backend(script.accept().await).await;
    let stream = backend.next(&[DATA]).await.stream;
    backend.go_away(stream, Reason::NO_ERROR).await;
    drop(backend);
    assert_eq!(
        Head::read(&mut client).await.failure(),
        (502, "backend_closed")
    );
    assert_eq!(script.ringbolt.metric("retries_total", &[]).await, 0.0);
}

#[tokio::test]
async fn of_all_resets_only_a_refused_stream_is_sent_again() {
    let script = Script::start(HTTP2).await;
    let mut client = script.client(POST).await;
    let mut backend = Frames::backend(script.accept().await).await;
    for reason in [Reason::REFUSED_STREAM, Reason::INTERNAL_ERROR] {
        let data = backend.next(&[DATA]).await;
        assert_eq!(data.payload, b"body");
        backend.reset(data.stream, reason).await;
    }
    assert_eq!(
        Head::read(&mut client).await.failure(),
        (502, "backend_protocol")
    );
}

#[tokio::test]
async fn a_reset_with_no_error_in_mid_body_reaches_the_client_as_an_error() {
    let script = Script::start(HTTP2).await;
    let mut client = Frames::client(script.ringbolt.address).await;
    client.request("GET", &[], true).await;
    let mut backend = Frames::backend(script.accept().await).await;
    let stream = backend.next(&[HEADERS]).await.stream;
    backend.headers(stream, &[(":status", "200")], false).await;
    backend.data(stream, "half", false).await;
    client.next(&[DATA]).await;
    backend.reset(stream, Reason::NO_ERROR).await;
    let end = client.next(&[DATA, RST_STREAM]).await;
    let internal_error = u32::from(Reason::INTERNAL_ERROR).to_be_bytes();
    assert_eq!(
        (end.kind, &end.payload[..]),
        (RST_STREAM, &internal_error[..])
    );
}

#[tokio::test]
async fn a_response_whose_end_comes_in_a_frame_of_its_own_is_no_error() {
    let script = Script::start(HTTP2).await;
    let mut client = script.client(GET).await;
    let mut backend = Frames::backend(script.accept().await).await;
    let stream = backend.next(&[HEADERS]).await.stream;
    let fields = [(":status", "200"), ("content-length", "2")];
    backend.headers(stream, &fields, false).await;
    backend.data(stream, "ok", false).await;
    client.read_until("\r\n\r\nok").await;

    client.write(GET).await;
    let stream = backend.next(&[HEADERS]).await.stream;
    backend.headers(stream, &[(":status", "204")], false).await;
    assert_eq!(Head::read(&mut client).await.status(), 204);
    script
        .ringbolt
        .metric_becomes("requests_total", &[], 2.0)
        .await;
    assert_eq!(script.ringbolt.metric("errors_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_request_whose_end_comes_in_a_frame_of_its_own_costs_no_backend_connection() {
    let script = Script::start_with("workers: 1", "").await;
    let mut client = Frames::client(script.ringbolt.address).await;
    client
        .request("POST", &[("content-length", "4")], false)
        .await;
    client.data(1, "body", false).await;
    let mut backend = script.accept().await;
    backend.read_until("body").await;
    backend.write(OK).await;
    client.next(&[DATA]).await;
    let _next = script.client(GET).await;
    backend.read_head().await;
}

#[tokio::test]
async fn stalled_streams_stall_no_other_on_either_connection() {
    let mut pairing = Pairing::start(Version::HTTP_2, "").await;
    let (mut client, mut stalled) = (pairing.client().await, Vec::new());
    let bulk = bytes::Bytes::from(noise(4 << 20));
    let post = || http::Request::post("/").body(full(bulk.clone())).unwrap();
    for uploads in [false, true] {
        for _ in 0..8 {
            let response = client
                .send(if uploads { post() } else { plain_get() })
                .await;
            let call = pairing.backend.next().await;
            call.reply
                .send(http::Response::new(full(bulk.clone())))
                .unwrap();
            stalled.push((call.body, response.head().await));
        }
        let response = client.send(post()).await;
        let mut call = pairing.backend.next().await;
        // Only unread uploads make others leave a backend's connection.
        assert!(uploads || call.connection == 0);
        assert!(rest(&mut call.body).await.unwrap().0 == bulk);
        call.answer(bulk.clone());
        assert!(response.reply().await.body == bulk);
    }
}

#[tokio::test]
async fn a_slow_reader_of_tiny_messages_does_not_end_the_shared_connection() {
    let script = Script::start_with("workers: 1", HTTP2).await;
    let mut slow = Frames::client(script.ringbolt.address).await;
    // SETTINGS_INITIAL_WINDOW_SIZE of 0: it takes nothing.
    slow.write(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 0]).await;
    slow.request("GET", &[], true).await;
    let mut backend = Frames::backend(script.accept().await).await;
    backend.next(&[HEADERS]).await;
    let mut other = script.client(POST).await;
    let stream = backend.next(&[DATA]).await.stream;

    backend.headers(1, &[(":status", "200")], false).await;
    backend
        .0
        .write([0, 0, 1, DATA, 0, 0, 0, 0, 1, b'x'].repeat(300_000))
        .await;
    backend.headers(stream, &[(":status", "201")], true).await;
    assert_eq!(Head::read(&mut other).await.status(), 201);
}

#[tokio::test]
async fn a_cancelled_stream_is_reset_though_the_backend_is_not_reading_it() {
    let script = Script::start(HTTP2).await;
    let mut client = Frames::client(script.ringbolt.address).await;
    client.request("POST", &[], false).await;
    let mut backend = Frames::backend(script.accept().await).await;
    backend.next(&[HEADERS]).await;
    backend.headers(1, &[(":status", "200")], false).await;
    client.next(&[HEADERS]).await;
    // More than the backend's window of 65,535 bytes, which it never opens further.
    client.write(SETTINGS, 1, 0, &[]).await;
    for piece in 0..6 {
        while piece == 4 && client.next(&[WINDOW_UPDATE]).await.stream != 1 {}
        client.data(1, &"x".repeat(16_000), false).await;
    }
    let mut arrived = 0;
    while arrived < 65_535 {
        arrived += backend.next(&[DATA]).await.payload.len();
    }
    client.reset(1, Reason::CANCEL).await;
    assert_eq!(backend.next(&[RST_STREAM]).await.stream, 1);
}

#[tokio::test]
async fn a_client_that_cancels_many_streams_at_once_keeps_its_others() {
    let script = Script::start("on_missing_key: reject").await;
    let mut client = Frames::client(script.ringbolt.address).await;
    client.request("GET", &[("x-key", "a")], true).await;
    let mut backend = script.accept().await;
    backend.read_head().await;

    // Held still, the balancer finds all the frames in one read.
    script.ringbolt.process.signal("STOP");
    let fields = [(":method", "GET"), (":scheme", "http"), (":path", "/")];
    for stream in (3..200).step_by(2) {
        client.headers(stream, &fields, true).await;
        client.reset(stream, Reason::CANCEL).await;
    }
    script.ringbolt.process.signal("CONT");
    client.headers(201, &fields, true).await;
    // A signal takes a moment, in which some of the cancelled streams may have been answered.
    let mut data_of = async |stream| loop {
        let frame = client.next(&[DATA, GOAWAY]).await;
        assert_eq!(frame.kind, DATA);
        if frame.stream == stream {
            break frame.payload;
        }
    };
    data_of(201).await;
    backend.write(OK).await;
    assert_eq!(data_of(1).await, b"ok");
}

#[tokio::test]
async fn the_end_of_a_response_outlives_the_connections_goaway() {
    let script = Script::start("").await;
    let mut client = Frames::client(script.ringbolt.address).await;
    client.write(SETTINGS, 0, 0, &[0, 4, 0, 0, 0, 1]).await;
    client.request("GET", &[], true).await;
    let mut backend = script.accept().await;
    backend.read_head().await;
    backend.write(OK).await;
    assert_eq!(client.next(&[DATA]).await.payload, b"o");

    // A client that says nothing after a GOAWAY is closed. This one has spoken, so it outlasts that.
    let mut silent = Frames::client(script.ringbolt.address).await;
    silent.next(&[SETTINGS]).await;
    script.ringbolt.process.signal("TERM");
    client.next(&[GOAWAY]).await;
    client.write(WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1]).await;
    silent.0.read_to_end().await;
    client.write(WINDOW_UPDATE, 0, 1, &[0, 0, 0, 1]).await;
    assert_eq!(client.next(&[DATA]).await.payload, b"k");
}
