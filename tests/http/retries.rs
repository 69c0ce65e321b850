//! When a request is sent again, and when it never is.

use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use crate::rig::*;

/// A client whose next request goes to a pooled connection, and the backend's end of that.
async fn warmed(script: &Script, response: &str) -> (Raw, Raw) {
    let (mut client, mut backend, _) = script.begin(GET).await;
    backend.write(response).await;
    client.read_until("ok").await;
    (client, backend)
}

fn with_body(method: &str, body: &str) -> String {
    let length = body.len();
    format!(
        "{method} / HTTP/1.1\r\nHost: test\r\nX-Key: a\r\nContent-Length: {length}\r\n\r\n{body}"
    )
}

/// Two backends at one address, so that the test plays whichever is tried.
async fn two_backends() -> Script {
    let backend = TcpListener::bind(free_address()).await.unwrap();
    let file = config(&[backend.local_addr().unwrap(); 2], "expose_backend: true");
    let ringbolt = Ringbolt::start(&format!("workers: 1\n{file}")).await;
    Script::between(ringbolt, backend)
}

#[tokio::test]
async fn a_request_that_was_never_sent_goes_on_whatever_its_method_and_size() {
    let alive = Backend::start("alive").await;
    let file = config(&[free_address(), free_address(), alive.address], "");
    let ringbolt = Ringbolt::start(&file).await;
    let payload = noise(1 << 20);
    for key in 0..10 {
        let request = http::Request::post("/").header("x-key", key);
        let reply = send(
            ringbolt.address,
            request.body(full(payload.clone())).unwrap(),
        );
        assert_eq!(reply.await.unwrap().status, 200);
        assert!(alive.last().body == payload);
    }
    assert_eq!(alive.seen().len(), 10);
    assert!(
        ringbolt
            .metric("retries_total", &[("reason", "connect")])
            .await
            > 0.0
    );
}

#[tokio::test]
async fn an_idempotent_request_goes_to_the_next_backend_with_its_body() {
    for method in ["PUT", "DELETE", "PURGE"] {
        let script = two_backends().await;
        let body = "x".repeat(20_000) + "end";
        let (mut client, mut first, head) = script.begin(with_body(method, &body)).await;
        assert!(!head.has("ringbolt-home"));
        first.read_until("end").await;
        drop(first);

        let mut second = script.accept().await;
        assert!(Head::read(&mut second).await.has("ringbolt-home"));
        assert_eq!(second.read_until("end").await, body);
        second.write(OK).await;
        assert_eq!(Head::read(&mut client).await.status(), 200);
    }
}

#[tokio::test]
async fn a_resent_upload_carries_on_from_where_the_client_is() {
    let script = two_backends().await;
    let request = with_body("PUT", "first second");
    let (mut client, mut first, _) = script.begin(request.replace(" second", "")).await;
    first.read_until("first").await;
    drop(first);
    let mut second = script.accept().await;
    second.read_head().await;
    client.write(" second").await;
    assert_eq!(second.read_until("second").await, "first second");
}

#[tokio::test]
async fn what_is_not_safe_to_repeat_is_never_sent_twice() {
    let large = "x".repeat(70_000) + "end";
    for (method, body, partial_answer) in [
        ("POST", "end", ""),
        ("PATCH", "end", ""),
        ("PUT", &large, ""),
        ("PUT", "end", "HTTP/1.1 2"),
    ] {
        let script = two_backends().await;
        let (mut client, mut backend, _) = script.begin(with_body(method, body)).await;
        backend.read_until("end").await;
        backend.write(partial_answer).await;
        drop(backend);
        let head = Head::read(&mut client).await;
        assert_eq!(head.failure(), (502, "backend_closed"), "{method}");
        script.assert_nothing_more_arrived().await;
    }
}

#[tokio::test]
async fn a_pooled_connection_that_dies_under_a_post_is_a_502() {
    let script = Script::start("").await;
    let (mut client, mut backend) = warmed(&script, OK).await;
    client.write(POST).await;
    backend.read_until("body").await;
    drop(backend);
    assert_eq!(
        Head::read(&mut client).await.failure(),
        (502, "backend_closed")
    );
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn a_pooled_connection_that_dies_under_a_get_is_no_mark_against_its_backend() {
    let script = two_backends().await;
    let request = with_body("GET", "");
    let (mut client, mut backend, _) = script.begin(&request).await;
    for _ in 0..6 {
        backend.write(OK).await;
        client.read_until("ok").await;
        client.write(&request).await;
        backend.read_head().await;
        drop(backend);
        backend = script.accept().await;
        assert!(!Head::read(&mut backend).await.has("ringbolt-home"));
    }
    let stale = [("reason", "stale_connection")];
    assert_eq!(script.ringbolt.metric("retries_total", &stale).await, 6.0);
    assert_eq!(script.ringbolt.metric("backend_up", &[]).await, 2.0);
}

#[tokio::test]
async fn a_connection_that_the_backend_gave_up_while_idle_is_not_used() {
    let script = Script::start_with("workers: 1", "").await;
    for farewell in [
        "",
        "HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n",
    ] {
        let (mut client, mut backend) = warmed(&script, OK).await;
        backend.write(farewell).await;
        drop(backend);
        // The one worker has seen the close by the time it has answered something sent after it.
        script
            .client("GET / HTTP/1.1\r\n\r\n")
            .await
            .read_head()
            .await;
        client.write(POST).await;
        let mut fresh = script.accept().await;
        fresh.read_until("body").await;
        fresh
            .write(OK.replace("OK", "OK\r\nConnection: close"))
            .await;
        assert_eq!(Head::read(&mut client).await.status(), 200);
    }
}

#[tokio::test]
async fn a_keep_alive_hint_shortens_a_connections_idle_life() {
    let script = Script::start("timeouts: {keep_alive: 1h}").await;
    for hint in ["timeout=0", "max=5, Timeout=1"] {
        let response = OK.replace("OK", &format!("OK\r\nKeep-Alive: {hint}"));
        let (_client, mut backend) = warmed(&script, &response).await;
        assert_eq!(backend.read_to_end().await, "");
    }
    let (mut client, mut backend) =
        warmed(&script, &OK.replace("OK", "OK\r\nKeep-Alive: timeout=600")).await;
    client.write(GET).await;
    backend.read_head().await;
}

#[tokio::test]
async fn the_budget_stops_retries_from_multiplying_the_load() {
    const REQUESTS: u32 = 300;
    let backend = TcpListener::bind(free_address()).await.unwrap();
    // So many backends that ejections never leave a request without a next one.
    let file = config(&[backend.local_addr().unwrap(); 400], "ring: {vnodes: 16}");
    let ringbolt = Ringbolt::start(&format!("workers: 1\n{file}")).await;
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = backend.accept().await {
            let _ = socket.read_u8().await;
        }
    });
    let began = std::time::Instant::now();
    for key in 0..REQUESTS {
        let reply = get_key(ringbolt.address, &key.to_string()).await;
        assert_eq!(reply.failure(), (502, "backend_closed"));
    }
    // Without a budget, each request would be sent once more.
    let allowed = 100.0 + 0.2 * f64::from(REQUESTS) + 10.0 * began.elapsed().as_secs_f64();
    let retries = ringbolt
        .metric("retries_total", &[("reason", "reset")])
        .await;
    assert!(
        (100.0..=allowed).contains(&retries),
        "{retries} of {allowed}"
    );
}

#[tokio::test]
async fn retry_on_tries_one_more_backend_with_what_is_safe_to_repeat() {
    let backends = Backend::several(3).await;
    let visits = || backends.iter().map(|it| it.seen().len()).sum::<usize>();
    for (listed, settings, method, status, expected) in [
        (3, "", "PUT", 503, 2),
        (3, "", "PUT", 500, 1),
        (3, "", "POST", 503, 1),
        (1, "", "PUT", 503, 1),
        (3, "affinity: true", "PUT", 503, 1),
        (3, "on_failure: reject", "PUT", 503, 1),
    ] {
        let settings = format!("retry_on: [502-504]\n{settings}");
        let ringbolt = Ringbolt::start(&pool(&backends[..listed], &settings)).await;
        let request = http::Request::builder().method(method);
        let request = request.header("x-key", "k").header("x-status", status);
        let before = visits();
        let reply = send(ringbolt.address, request.body(full("body")).unwrap());
        let reply = reply.await.unwrap();
        assert_eq!(
            (reply.status, visits() - before),
            (status, expected),
            "{method} {settings}"
        );
        let last = backends.iter().find(|it| it.name == reply.backend());
        assert_eq!(last.unwrap().last().body, "body");
    }
}
