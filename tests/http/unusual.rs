//! Requests over which some HTTP/2 servers close the whole connection.

use std::process::Command;

use http::{Request, Version};
use tempfile::TempDir;

use crate::rig::*;

fn unusual_requests() -> Vec<String> {
    let with = |lines: &str| GET.replace("Host", &format!("{lines}Host"));
    let line = |length| format!("X-Long: {}\r\n", "~".repeat(length));
    let chunked = with("Trailer: x-sum\r\nTransfer-Encoding: chunked\r\n").replace("GET", "PUT");
    vec![
        with(&line(9000)),
        with(&line(1000).repeat(12)),
        with(&"X: y\r\n".repeat(90)),
        with("X|Y: z\r\n"),
        with("X: é\r\n"),
        GET.replace("/ ", &format!("/{} ", "é".repeat(2000))),
        GET.replace("test", "a;b"),
        GET.replace("GET", "get"),
        chunked + "1\r\na\r\n0\r\nx-sum: 1\r\n\r\n",
    ]
}

#[tokio::test]
async fn an_unusual_request_has_a_connection_to_itself() {
    let mut pairing = Pairing::start(Version::HTTP_2, "").await;
    let _first = pairing.begin(plain_get()).await;
    let mut held = Vec::new();
    for request in unusual_requests() {
        let mut client = Raw::connect(pairing.ringbolt.address).await;
        client.write(&request).await;
        let call = pairing.backend.next().await;
        assert_eq!(call.connection, held.len() + 1, "{request:.60}");
        held.push((client, call));
    }
    assert_eq!(pairing.begin(plain_get()).await.2.connection, 0);

    let (mut client, call) = held.remove(0);
    call.answer("ok");
    client.read_until("ok").await;
    client.write(GET.replace("GET", "get")).await;
    assert_eq!(pairing.backend.next().await.connection, 1);
}

#[tokio::test]
async fn a_target_is_escaped_and_a_value_trimmed() {
    let mut pairing = Pairing::start(Version::HTTP_2, "").await;
    let mut client = Raw::connect(pairing.ringbolt.address).await;
    client.write(GET.replace("/ ", "/é%41{?é=|% ")).await;
    let call = pairing.backend.next().await;
    assert_eq!(call.head.uri.path(), "/%C3%A9%41{");
    assert_eq!(call.head.uri.query(), Some("%C3%A9=|%"));

    let mut client = Frames::client(pairing.ringbolt.address).await;
    client.request("GET", &[("x", " a b\t")], true).await;
    assert_eq!(pairing.backend.next().await.head.headers["x"], "a b");
}

#[tokio::test]
async fn an_unannounced_trailer_reaches_an_http2_backend_that_takes_it() {
    let mut pairing = Pairing::start(Version::HTTP_2, "").await;
    let (feed, request) = fed_post();
    let (_client, _response, mut call) = pairing.begin(request).await;
    feed.data("body").await;
    feed.end_with_trailer("x-sum", "1").await;
    assert_eq!(rest(&mut call.body).await.unwrap().1.unwrap()["x-sum"], "1");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_keeps_serving_others_through_every_unusual_request() {
    let (folder, address) = (TempDir::new().unwrap(), free_address());
    let mut origin = Puppet::start(Version::HTTP_11, None, 1).await;
    let site = format!(
        "listen {address} http2; location / {{ return 204; }} location /held {{ proxy_pass http://{}; }}",
        origin.address
    );
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let file = folder.path().join("nginx.conf");
    let top = "daemon off; master_process off; pid pid; error_log stderr crit; events {}";
    let text = format!("{top} http {{ access_log off; {temporary} server {{ {site} }} }}");
    std::fs::write(&file, text).unwrap();
    let mut nginx = Command::new("nginx");
    nginx.arg("-p").arg(folder.path()).arg("-c").arg(file);
    let _nginx = Program::listening(&mut nginx, address).await;
    let file = format!("workers: 1\n{}", config(&[address], "protocol: http2"));
    let ringbolt = Ringbolt::start(&file).await;

    // Only nginx can say that it takes no trailers, and it does so by closing the connection.
    let mut requests = unusual_requests();
    let unannounced = requests.last().unwrap().replace("Trailer: x-sum\r\n", "");
    let mut first = Raw::connect(ringbolt.address).await;
    first.write(unannounced.replace(" / ", " /held ")).await;
    tokio::select! {
        _ = first.read_head() => {}
        call = origin.next() => drop(call),
    }
    requests.push(unannounced);

    let mut other = Client::connect(ringbolt.address, Version::HTTP_11).await;
    let response = other
        .send(Request::post("/held").body(full("a")).unwrap())
        .await;
    let held = origin.next().await;
    for request in requests {
        let mut client = Raw::connect(ringbolt.address).await;
        client.write(request).await;
        client.read_head().await;
    }
    held.answer("ok");
    assert_eq!(response.reply().await.text(), "ok");
}
