//! Backends on unix sockets.

use futures_util::{SinkExt, StreamExt};

use crate::support::*;

#[tokio::test]
async fn requests_tunnels_and_probes_reach_a_socket() {
    for settings in ["", "protocol: http2\nhealth_check: {path: /healthz}"] {
        let (backend, folder) = (Backend::start("app").await, tempfile::tempdir().unwrap());
        let path = folder.path().join("app.sock");
        let _offer = backend.offer_at(&path);
        let address = format!("unix:{}", path.display());
        let ringbolt = Ringbolt::start(&pool_of(std::slice::from_ref(&address), settings)).await;
        ringbolt.sees(&address, true).await;

        let body = "0123456789".repeat(300_000);
        let request = http::Request::post("/").body(full(body.clone())).unwrap();
        let reply = send(ringbolt.address, request).await.unwrap();
        assert_eq!(reply.text(), "app");
        assert!(backend.last().body == body);

        let (mut socket, _) = websocket(ringbolt.address, "k").await.unwrap();
        socket.send("who".into()).await.unwrap();
        assert_eq!(socket.next().await.unwrap().unwrap().to_string(), "app");

        let mut hostless = Raw::connect(ringbolt.address).await;
        hostless.write("GET / HTTP/1.0\r\n\r\n").await;
        assert!(hostless.read_to_end().await.ends_with("app"));
        let seen = backend.last();
        assert_eq!(seen.header("host").or(seen.uri.host()), Some("localhost"));
    }
}

#[tokio::test]
async fn a_socket_that_goes_is_down_and_is_named_in_the_handoff() {
    let (backends, folder) = (Backend::several(2).await, tempfile::tempdir().unwrap());
    let paths = ["é 0", "1"].map(|name| folder.path().join(name));
    let entries = [0, 1].map(|at| {
        let path = paths[at].display();
        format!("{{name: app-{at}, address: 'unix:{path}'}}")
    });
    let mut offers = [0, 1].map(|at| backends[at].offer_at(&paths[at]));
    let config = pool_of(&entries, &format!("{QUICK_PROBES}\nhandoff: 1m"));
    let ringbolt = Ringbolt::start(&config).await;
    let key = crate::key_of(&backends, 0);
    assert_eq!(get_key(ringbolt.address, &key).await.backend(), "app-0");

    offers[0].shutdown().await;
    std::fs::remove_file(&paths[0]).unwrap();
    ringbolt.sees("app-0", false).await;
    assert_eq!(get_key(ringbolt.address, &key).await.backend(), "app-1");
    let previous = format!(
        "app-0; address=\"unix:{}/%C3%A9 0\"",
        folder.path().display()
    );
    let told = backends[1].last();
    assert_eq!(told.header("ringbolt-previous-backend"), Some(&*previous));

    offers[0] = backends[0].offer_at(&paths[0]);
    ringbolt.sees("app-0", true).await;
    assert_eq!(get_key(ringbolt.address, &key).await.backend(), "app-0");
}
