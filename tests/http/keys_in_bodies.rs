//! Keys in requests' bodies, and ids in responses'. The bytes pass on as they came.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use http::{Request, Response};
use ringbolt::ring::{Layout, Member, Ring};

use crate::rig::*;

const JSON: &str = "key: [{json: /room/id}]\non_missing_key: reject";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

async fn post(ringbolt: &Ringbolt, header: (&str, &str), body: &[u8]) -> Reply {
    let request = Request::post("/").header(header.0, header.1);
    send(ringbolt.address, request.body(full(body.to_vec())).unwrap())
        .await
        .unwrap()
}

#[tokio::test]
async fn a_key_in_a_body_goes_where_the_same_key_in_a_header_does() {
    let backends = Backend::several(4).await;
    let members = backends.iter().map(|it| Member::new(&it.name));
    let ring = Ring::new(Layout::default(), members.collect()).unwrap();
    let settings = "key: [{json: /a}, {json: /room/id}, {form: room}]\non_missing_key: reject";
    let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
    let (padding, plain) = ("x".repeat(200_000), ("accept", "*/*"));
    for key in 100..108 {
        let late = format!(r#"{{"id":"{padding}","room":{{"id":"{key}"}}}}"#);
        let form = (
            "content-type",
            "application/x-www-form-urlencoded; charset=utf-8",
        );
        for (header, body) in [
            (
                plain,
                format!(r#"{{"a":{key},"b":"{padding}"}}"#).into_bytes(),
            ),
            (("content-encoding", "gzip"), gzip(late.as_bytes())),
            (plain, late.into_bytes()),
            (
                form,
                format!("rooms={padding}&room=%31{:02}", key - 100).into_bytes(),
            ),
        ] {
            let home = &backends[ring
                .home(ring.position(key.to_string().as_bytes()))
                .unwrap()];
            assert_eq!(post(&ringbolt, header, &body).await.backend(), home.name);
            assert!(home.last().body == body);
        }
    }
}

#[tokio::test]
async fn a_request_leaves_as_soon_as_its_key_has_come() {
    in_each_pairing(JSON, async |pairing| {
        let (feed, body) = Feed::new();
        let request = Request::post("/").header("trailer", "x-sum").body(body);
        let mut client = pairing.client().await;
        let response = client.send(request.unwrap()).await;
        for piece in [r#"{"ro"#, r#"om":{"id":"a"#, r#"b","#] {
            feed.data(piece).await;
        }
        let mut call = pairing.backend.next().await;
        feed.data("the rest").await;
        feed.end_with_trailer("x-sum", "1").await;
        let (body, trailers) = rest(&mut call.body).await.unwrap();
        assert_eq!(body, br#"{"room":{"id":"ab",the rest"#[..]);
        assert_eq!(trailers.unwrap()["x-sum"], "1");
        call.answer("ok");
        assert_eq!(response.reply().await.text(), "ok");
    })
    .await;
}

#[tokio::test]
async fn a_bad_body_has_no_key_and_arrives_unchanged() {
    let backends = Backend::several(1).await;
    let file = pool(&backends, "key: [{json: /id}]");
    let ringbolt = Ringbolt::start(&format!("limits: {{key_body: 64KiB}}\n{file}")).await;
    let too_far = format!(r#"{{"a":"{}","id":1}}"#, "x".repeat(70_000)).into_bytes();
    let deep = format!(r#"{{"a":{}{},"id":1}}"#, "[".repeat(9000), "]".repeat(9000));
    let bodies = [
        ("gzip", gzip(&too_far)),
        ("identity", too_far),
        ("identity", deep.into_bytes()),
        ("identity", br#"{"a":nul,"id":1}"#.to_vec()),
        ("identity", br#"{"id":"#.to_vec()),
        ("identity", br#"{"id":{"id":1}}"#.to_vec()),
        ("identity", noise(100_000)),
        ("gzip", noise(100)),
        ("br", br#"{"id":1}"#.to_vec()),
    ];
    for (coding, body) in &bodies {
        assert_eq!(
            post(&ringbolt, ("content-encoding", coding), body)
                .await
                .status,
            200
        );
        assert!(backends[0].last().body == body);
    }
    let missing = ringbolt.metric("routing_decisions_total", &[("reason", "missing_key")]);
    assert_eq!(missing.await, bodies.len() as f64);
    ringbolt.metric_becomes("held_body_bytes", &[], 0.0).await;
}

#[tokio::test]
async fn held_bodies_share_one_budget_and_time_out() {
    let settings = "key: [{json: /id}]\ntimeouts: {stream_idle: 3s}";
    let script = Script::start_with("limits: {held_bodies: 5000}", settings).await;
    let start = format!(
        "POST / HTTP/1.1\r\nHost: test\r\nContent-Length: 4000\r\n\r\n{{\"{}",
        "x".repeat(2998)
    );
    let mut slow = script.client(&start).await;
    eventually("it is held", async || {
        script.ringbolt.metric("held_body_bytes", &[]).await >= 3000.0
    })
    .await;
    let (_over_budget, _backend, head) = script.begin(&start).await;
    assert_eq!(head.all("content-length"), ["4000"]);
    assert_eq!(
        Head::read(&mut slow).await.failure(),
        (408, "request_timeout")
    );
}

#[tokio::test]
async fn a_client_that_expects_continue_is_told_to_go_on() {
    let script = Script::start(JSON).await;
    let head =
        "POST / HTTP/1.1\r\nHost: test\r\nExpect: 100-continue\r\nContent-Length: 17\r\n\r\n";
    let mut client = script.client(head).await;
    assert_eq!(Head::read(&mut client).await.status(), 100);
    client.write(r#"{"room":{"id":1}}"#).await;
    let mut backend = script.accept().await;
    assert!(!Head::read(&mut backend).await.has("expect"));
    backend.read_until("}}").await;
}

#[tokio::test]
async fn an_id_in_a_response_is_pinned_before_the_client_has_it() {
    let settings = "key: [{query: id}]\naffinity: {learn: {body: 'id=(\\w+)'}}";
    let count = std::cell::Cell::new(0);
    in_each_pairing(settings, async |pairing| {
        for is_compressed in [false, true] {
            count.update(|count| count + 1);
            let id = format!("session{}", count.get());
            let before = pairing.ringbolt.metric("backend_pins", &[]).await;
            let request = Request::get("/").header("accept-encoding", "br, gzip;q=0.5");
            let (_client, response, call) = pairing.begin(request.body(full("")).unwrap()).await;
            assert_eq!(call.head.headers["accept-encoding"], "gzip;q=0.5");
            let (mut event, (feed, body)) = (format!("data: /?id={id}").into_bytes(), Feed::new());
            let mut answer = Response::builder();
            if is_compressed {
                (event, answer) = (gzip(&event), answer.header("content-encoding", "gzip"));
            }
            call.reply.send(answer.body(body).unwrap()).unwrap();
            let mut body = response.head().await.into_body();
            for piece in event.chunks(3) {
                feed.data(piece.to_vec()).await;
                let frame = http_body_util::BodyExt::frame(&mut body).await;
                assert_eq!(frame.unwrap().unwrap().into_data().unwrap(), piece);
            }
            let lookup = format!("/api/v1/pools/app/lookup?key={id}");
            let lookup = get(pairing.ringbolt.admin, &lookup, &[("host", "localhost")])
                .await
                .text();
            assert!(lookup.contains("pinned"), "{lookup}");
            assert_eq!(
                pairing.ringbolt.metric("backend_pins", &[]).await,
                before + 1.0
            );
        }
    })
    .await;
}
