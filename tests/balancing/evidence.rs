//! One request's fate is no evidence against its backend. A backend's silence is.

use std::net::SocketAddr;

use futures_util::{SinkExt, StreamExt};
use http::Request;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};

use crate::key_of;
use crate::support::*;

/// A suspected backend has all the time that a busy machine could need.
const PATIENT: &str = "health_check: {timeout: 20s}";

async fn call(ringbolt: &Ringbolt, method: &str, key: &str, header: &str) -> Reply {
    let request = Request::builder().method(method).header("x-key", key);
    let request = request.header(header, "1").body(full("")).unwrap();
    send(ringbolt.address, request).await.unwrap()
}

/// The pool's entries, with the first backend reached through `address`.
fn first_through(address: SocketAddr, backends: &[Backend]) -> Vec<String> {
    let first = format!("{{name: app-0, address: '{address}'}}");
    let rest = backends[1..].iter().map(|backend| backend.entry(""));
    [first].into_iter().chain(rest).collect()
}

#[tokio::test]
async fn a_url_that_drops_its_connection_fails_and_changes_nothing() {
    for (settings, most_visited) in [
        ("", 2),
        ("protocol: http2", 2),
        ("affinity: true", 1),
        ("affinity: true\nprotocol: http2", 1),
    ] {
        let backends = Backend::several(4).await;
        let ringbolt = Ringbolt::start(&pool(&backends, &format!("{PATIENT}\n{settings}"))).await;
        let homes = owners(ringbolt.address, 20).await;
        let (mut socket, _) = websocket(ringbolt.address, "key-0").await.unwrap();
        for key in 0..20 {
            let counts = || backends.iter().map(|it| it.seen().len());
            let before: Vec<_> = counts().collect();
            let reply = call(&ringbolt, "GET", &format!("key-{key}"), "x-drop").await;
            assert_eq!(reply.failure(), (502, "backend_closed"));
            let visited = counts().zip(before).filter(|(now, before)| now > before);
            assert_eq!(visited.count(), most_visited, "{settings}");
        }
        assert_eq!(owners(ringbolt.address, 20).await, homes);
        socket.send("hello".into()).await.unwrap();
        assert_eq!(
            socket.next().await.unwrap().unwrap(),
            homes[0].as_str().into()
        );
        assert!(ringbolt.events("backend down").is_empty());
        assert_eq!(ringbolt.metric("pin_moves_total", &[]).await, 0.0);
    }
}

#[tokio::test]
async fn a_frozen_backend_goes_out_frees_its_requests_and_comes_back() {
    for (probe, settings) in [
        ("", ""),
        ("", "protocol: http2"),
        ("", "affinity: true"),
        ("path: /healthz", ""),
    ] {
        let backends = Backend::several(2).await;
        let process = Ringbolt::start(&pool(&backends[..1], PATIENT)).await;
        let check = format!("health_check: {{interval: 100ms, timeout: 1s, fall: 2, {probe}}}");
        let entries = first_through(process.address, &backends);
        let ringbolt = Ringbolt::start(&pool_of(&entries, &format!("{check}\n{settings}"))).await;
        let key = key_of(&backends, 0);
        let freeze = async {
            eventually("both are held", async || backends[0].open() == 2).await;
            backends[1].release();
            process.process.signal("STOP");
        };
        let (get, post, ()) = tokio::join!(
            call(&ringbolt, "GET", &key, "x-hold"),
            call(&ringbolt, "POST", &key, "x-hold"),
            freeze
        );
        assert_eq!(get.backend(), "app-1", "{probe} {settings}");
        assert_eq!(post.failure(), (502, "backend_down"));
        assert_eq!(backends[1].seen().len(), 1);
        ringbolt.sees("app-0", false).await;
        process.process.signal("CONT");
        ringbolt.sees("app-0", true).await;
    }
}

#[tokio::test]
async fn a_backend_that_fails_its_probe_may_finish_what_cannot_be_retried() {
    let backends = Backend::several(2).await;
    let check = "health_check: {path: /healthz, interval: 50ms, timeout: 20s, fall: 1}";
    let ringbolt = Ringbolt::start(&pool(&backends, check)).await;
    let key = key_of(&backends, 0);
    backends[1].release();
    let get = async {
        let reply = call(&ringbolt, "GET", &key, "x-hold").await;
        backends[0].release();
        reply
    };
    let fail = async {
        eventually("both are held", async || backends[0].open() == 2).await;
        backends[0].set_healthy(false);
    };
    let (get, post, ()) = tokio::join!(get, call(&ringbolt, "POST", &key, "x-hold"), fail);
    assert_eq!([get.backend(), post.backend()], ["app-1", "app-0"]);
}

#[tokio::test]
async fn a_backend_that_hangs_up_on_everything_is_out_until_it_answers() {
    let mut backends = Backend::several(2).await;
    backends[0].kill().await;
    let socket = listen_again(backends[0].address).await;
    let hanging_up = tokio::spawn(async move {
        while let Ok((mut stream, _)) = socket.accept().await {
            let _ = stream.read_u8().await;
        }
    });
    let ringbolt = Ringbolt::start(&pool(&backends, QUICK_PROBES)).await;
    let key = key_of(&backends, 0);
    assert_eq!(get_key(ringbolt.address, &key).await.backend(), "app-1");
    let cause = ringbolt.logged("backend down", 1).await["cause"].to_string();
    assert!(cause.contains("gave no answer"), "{cause}");
    assert!(
        ringbolt.events("backend up").is_empty(),
        "TCP probes pass meanwhile"
    );
    hanging_up.abort();
    backends[0].restart().await;
    ringbolt.sees("app-0", true).await;
}

#[tokio::test]
async fn a_stalled_handshake_is_replaced_and_its_backend_stays() {
    let backends = Backend::several(2).await;
    let hop = TcpListener::bind(free_address()).await.unwrap();
    let entries = first_through(hop.local_addr().unwrap(), &backends);
    let behind = backends[0].address;
    tokio::spawn(async move {
        let _stalled = hop.accept().await;
        while let Ok((mut near, _)) = hop.accept().await {
            let mut far = TcpStream::connect(behind).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    let settings = "protocol: http2\nhealth_check: false\nbounded_load: false";
    let ringbolt = Ringbolt::start(&format!("workers: 1\n{}", pool_of(&entries, settings))).await;
    let key = key_of(&backends, 0);
    let burst = [(); 8].map(|()| call(&ringbolt, "POST", &key, "x-any"));
    for reply in futures_util::future::join_all(burst).await {
        assert_eq!(reply.backend(), "app-0");
    }
    assert!(ringbolt.events("backend down").is_empty());
}
