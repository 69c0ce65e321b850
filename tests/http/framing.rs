//! Where one message ends and the next begins.

use std::io::ErrorKind;

use http::Version;
use ringbolt::ring::{Layout, Member, Ring};
use tokio::io::AsyncReadExt;

use crate::rig::*;

const SECOND: &str = "GET /second HTTP/1.1\r\nHost: test\r\n\r\n";

fn post_with(headers: &str, body: &str) -> String {
    format!("POST / HTTP/1.1\r\nHost: test\r\n{headers}\r\n\r\n{body}")
}

#[tokio::test]
async fn a_head_with_ambiguous_framing_is_refused_with_all_that_follows_it() {
    let script = Script::start(NO_REUSE).await;
    let body = format!("0\r\n\r\n{SECOND}");
    let requests = [
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: 5, 6",
        "Content-Length: +5",
        "Content-Length: -5",
        "Content-Length: 0x5",
        "Content-Length:",
        "Content-Length: 18446744073709551621",
        "Content-Length : 5",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding:\r\n chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: \x0bchunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding:",
        "X: a\rTransfer-Encoding: chunked",
        "X: a\0",
    ]
    .map(|headers| post_with(headers, &body));
    let old = post_with(
        "Connection: keep-alive\r\nTransfer-Encoding: chunked",
        &body,
    );
    for request in requests.iter().chain([&old.replacen("1.1", "1.0", 1)]) {
        let all = script.client(request).await.read_to_end().await;
        assert!(all.contains(" 400 Bad Request"), "{request:?}: {all}");
        assert_eq!(all.matches("HTTP/1.").count(), 1, "{request:?}: {all}");
    }
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn with_both_framings_chunked_wins_and_the_connection_ends() {
    let script = Script::start(NO_REUSE).await;
    for headers in [
        "Content-Length: 50\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 50",
    ] {
        let request = post_with(headers, &format!("1\r\na\r\n0\r\n\r\n{SECOND}"));
        let (mut client, mut backend, head) = script.begin(request).await;
        assert!(!head.has("content-length"));
        assert_eq!(backend.read_head().await, "1\r\na\r\n0\r\n\r\n");
        backend.write(OK).await;
        assert_eq!(client.read_to_end().await.matches("HTTP/1.1").count(), 1);
        assert_eq!(backend.read_to_end().await, "");
    }
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn a_bad_chunk_ends_the_request_unfinished() {
    let script = Script::start(NO_REUSE).await;
    for chunk in [
        "1\r\nab\r\n",
        "1\na\r\n",
        "1\r\na\n",
        "1;x\na\r\n",
        "0x1\r\na\r\n",
        "-1\r\na\r\n",
        "\r\n",
        "10000000000000001\r\na\r\n",
    ] {
        let request = post_with("Transfer-Encoding: chunked", "");
        let (mut client, mut backend, _) = script.begin(request).await;
        client.write(format!("{chunk}0\r\n\r\n{SECOND}")).await;
        let arrived = backend.read_to_end().await;
        assert!(!arrived.contains("0\r\n\r\n"), "{chunk:?}: {arrived:?}");
        let answer = Head(client.read_to_end().await);
        assert_eq!(answer.failure(), (400, "bad_request"), "{chunk:?}");
    }
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn framing_is_written_afresh_in_its_plainest_form() {
    let script = Script::start(NO_REUSE).await;
    for length in [
        "Content-Length: 010",
        "Content-Length: 10\r\nContent-Length: 10",
    ] {
        let head = script.forwarded(post_with(length, "0123456789")).await;
        assert_eq!(head.all("content-length"), ["10"]);
    }
    let odd = post_with("Transfer-Encoding:\tChunked ", "01;a=b\r\nc\r\n00\r\n\r\n");
    let (_client, mut backend, head) = script.begin(odd).await;
    assert_eq!(head.all("transfer-encoding"), ["chunked"]);
    assert_eq!(backend.read_head().await, "1\r\nc\r\n0\r\n\r\n");

    for length in ["02", "2, 2", "2\r\nContent-Length: 2"] {
        for request in [GET, &GET.replace("GET", "HEAD")] {
            let (head, _) = script
                .returned(request, &OK.replace(": 2", &format!(": {length}")))
                .await;
            assert_eq!(head.all("content-length"), ["2"]);
        }
    }
}

#[tokio::test]
async fn a_body_that_nobody_read_is_not_taken_for_a_request() {
    let script = Script::start("on_missing_key: reject").await;
    let keyed = SECOND.replace("Host", "X-Key: a\r\nHost");
    let head = post_with(&format!("Content-Length: {}", keyed.len()), "");
    let mut client = script.client(head).await;
    assert_eq!(Head::read(&mut client).await.all("connection"), ["close"]);
    client.write(&keyed).await;
    assert!(!client.read_to_end().await.contains("HTTP/1.1"));
    let head = script.forwarded(keyed.replace("second", "marker")).await;
    assert_eq!(head.first_line(), "GET /marker HTTP/1.1");
}

#[tokio::test]
async fn a_backend_that_answered_before_the_body_is_not_sent_another_request() {
    let script = Script::start_with("workers: 1", "").await;
    let (mut client, mut backend, _) = script.begin(post_with("Content-Length: 9", "")).await;
    backend.write(OK).await;
    client.read_until("ok").await;
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn a_malformed_http2_request_never_reaches_an_http1_backend() {
    let script = Script::start(NO_REUSE).await;
    for field in [
        ("content-length", "5"),
        ("content-length", "-0"),
        ("transfer-encoding", "chunked"),
        ("connection", "close"),
        ("x", "a\r\ntransfer-encoding: chunked"),
        ("x: a\r\ny", "b"),
        (":path", "/ HTTP/1.1\r\nx: y"),
    ] {
        let mut client = Frames::client(script.ringbolt.address).await;
        client.request("POST", &[field], true).await;
        let frame = client.next(&[HEADERS, RST_STREAM, GOAWAY]).await;
        assert_ne!(frame.kind, HEADERS, "{field:?}");
    }
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn http2_data_that_belies_its_length_does_not_reach_the_backend() {
    let script = Script::start("").await;
    for (length, data) in [("0", SECOND), ("4", SECOND), ("400", "")] {
        let mut client = Frames::client(script.ringbolt.address).await;
        client
            .request("POST", &[("content-length", length); 2], false)
            .await;
        let mut backend = script.accept().await;
        let head = Head::read(&mut backend).await;
        assert_eq!(head.all("content-length"), [length]);
        client.data(1, data, true).await;
        client.next(&[RST_STREAM]).await;
        assert_eq!(backend.read_to_end().await, "");
    }
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order() {
    let mut pairing = Pairing::start(Version::HTTP_11, "").await;
    let mut client = Raw::connect(pairing.ringbolt.address).await;
    let request = |index| POST.replace("/ ", &format!("/{index} ")) + "\r\n";
    client.write((0..50).map(request).collect::<String>()).await;
    for _ in 0..50 {
        let mut call = pairing.backend.next().await;
        assert_eq!(rest(&mut call.body).await.unwrap().0, "body");
        let path = format!("{};", call.head.uri);
        call.answer(path);
    }
    for index in 0..50 {
        client.read_head().await;
        assert_eq!(client.read_until(";").await, format!("/{index};"));
    }
}

#[tokio::test]
async fn a_head_that_begins_behind_one_request_can_end_much_later() {
    let script = Script::start("").await;
    let (start, end) = SECOND.split_at(9);
    let (mut client, mut backend, _) = script.begin(format!("{GET}{start}")).await;
    backend.write(OK).await;
    client.read_until("ok").await;
    client.write(end).await;
    let head = Head::read(&mut backend).await;
    assert_eq!(head.first_line(), "GET /second HTTP/1.1");
}

#[tokio::test]
async fn bytes_past_a_responses_end_reach_no_client() {
    let script = Script::start("").await;
    for (request, status) in [
        ("HEAD", "200 OK"),
        ("GET", "204 No Content"),
        ("GET", "304 Same"),
    ] {
        let (mut client, mut backend, _) = script.begin(GET.replace("GET", request)).await;
        let stray = OK.replace("ok", "no");
        let length = stray.len();
        backend
            .write(format!(
                "HTTP/1.1 {status}\r\nContent-Length: {length}\r\n\r\n{stray}"
            ))
            .await;
        client.read_head().await;

        client.write(POST).await;
        let mut fresh = script.accept().await;
        fresh.read_until("body").await;
        fresh
            .write(OK.replace("OK", "OK\r\nConnection: close"))
            .await;
        assert_eq!(Head::read(&mut client).await.status(), 200);
        assert_eq!(client.read_until("o").await, "o");
    }
}

/// hyper's state for a request is shared between backends.
#[tokio::test]
async fn what_one_backend_sent_has_no_effect_on_the_next() {
    let backend = tokio::net::TcpListener::bind(free_address()).await.unwrap();
    let file = config(&[backend.local_addr().unwrap(); 8], "");
    let ringbolt = Ringbolt::start(&format!("workers: 1\n{file}")).await;
    let script = Script::between(ringbolt, backend);
    let ring = (0..8).map(|index| Member::new(format!("app-{index}")));
    let ring = Ring::new(Layout::default(), ring.collect()).unwrap();
    let mut open = Vec::new();
    for (index, response) in [
        format!("{OK}{OK}"),
        format!("{CHUNKED}2\r\nok\r\n0\r\n\r\n{OK}"),
        format!("HTTP/1.1 204 No Content\r\n\r\n{OK}"),
        "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 0\r\n\r\n".into(),
        OK.into(),
    ]
    .iter()
    .enumerate()
    {
        let is_its_key = |key: &String| ring.home(ring.position(key.as_bytes())) == Some(index);
        let key = (0..)
            .map(|key: u32| key.to_string())
            .find(is_its_key)
            .unwrap();
        let request = POST.replace(
            "Host",
            &format!("X-Key: {key}\r\nConnection: close\r\nHost"),
        );
        let (mut client, mut backend, head) = script.begin(request).await;
        assert_eq!(head.first_line(), "POST / HTTP/1.1");
        backend.read_until("body").await;
        backend.write(response).await;
        assert!(client.read_to_end().await.starts_with("HTTP/1.1 20"));
        open.push(backend);
    }
    assert_eq!(script.ringbolt.metric("retries_total", &[]).await, 0.0);
}

#[tokio::test]
async fn a_response_with_ambiguous_framing_is_a_502() {
    let script = Script::start(NO_REUSE).await;
    for headers in [
        "Content-Length: 2\r\nContent-Length: 3",
        "Content-Length: two",
        "Transfer-Encoding: gzip",
        "Transfer-Encoding: gzip, chunked",
    ] {
        let response = format!("HTTP/1.1 200 OK\r\n{headers}\r\n\r\n0\r\n\r\n");
        let (head, _) = script.returned(GET, &response).await;
        assert_eq!(head.failure(), (502, "backend_protocol"), "{headers}");
    }
}

#[tokio::test]
async fn a_response_that_ends_by_closing_leaves_the_client_connected() {
    let script = Script::start("").await;
    let (head, mut client) = script.returned(GET, "HTTP/1.0 200 OK\r\n\r\nall").await;
    assert_eq!(head.all("transfer-encoding"), ["chunked"]);
    assert_eq!(client.read_head().await, "3\r\nall\r\n0\r\n\r\n");
    client.write(POST).await;
    script.accept().await.read_until("body").await;
}

#[tokio::test]
async fn a_response_cut_short_of_its_length_ends_the_connection() {
    let script = Script::start("").await;
    let (head, mut client) = script.returned(GET, &OK.replace(": 2", ": 3")).await;
    assert_eq!(head.all("content-length"), ["3"]);
    assert_eq!(client.read_to_end().await, "ok");
    let broken = [("reason", "response_broken")];
    script
        .ringbolt
        .metric_becomes("errors_total", &broken, 1.0)
        .await;
}

const OLD_GET: &str = "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";

#[tokio::test]
async fn an_http10_client_is_kept_alive_only_while_lengths_are_known() {
    let script = Script::start("").await;
    let (mut client, mut backend, _) = script.begin(OLD_GET).await;
    backend.write(OK).await;
    let head = Head(client.read_until("ok").await);
    assert_eq!(head.all("connection"), ["keep-alive"]);

    client.write(OLD_GET).await;
    backend.read_head().await;
    backend
        .write(format!("{CHUNKED}3\r\nall\r\n0\r\n\r\n"))
        .await;
    assert_eq!(Head::read(&mut client).await.all("connection"), ["close"]);
    assert_eq!(client.read_until("all").await, "all");
    let end = within_patience("the close", client.0.read_u8()).await;
    assert_eq!(end.unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[tokio::test]
async fn an_http10_client_is_reset_when_its_backend_or_the_balancer_dies() {
    let script = Script::start("").await;
    for balancer_dies in [false, true] {
        let (mut client, mut backend, _) = script.begin(OLD_GET).await;
        backend.write(format!("{CHUNKED}4\r\nhalf\r\n")).await;
        client.read_until("half").await;
        match balancer_dies {
            true => script.ringbolt.process.signal("KILL"),
            false => drop(backend),
        }
        let end = within_patience("the reset", client.0.read_u8()).await;
        assert_eq!(end.unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}
