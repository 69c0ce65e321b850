//! Ends of a connection that are not the end of its exchange.

use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::rig::*;

#[tokio::test]
async fn a_client_that_half_closes_gets_its_response() {
    let script = Script::start(NO_REUSE).await;
    let old = GET.replace("1.1", "1.0");
    let chunked =
        "PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
    for (request, status) in [
        (GET, "HTTP/1.1 200 OK\r\n"),
        (POST, "HTTP/1.1 200 OK\r\n"),
        (chunked, "HTTP/1.1 200 OK\r\n"),
        (&old, "HTTP/1.0 200 OK\r\n"),
    ] {
        let (mut client, mut backend, _) = script.begin(request).await;
        client.0.shutdown().await.unwrap();
        // These show that the balancer has seen the close, and has looked again since.
        let ahead = client.read_until("HT").await;
        backend.write(OK).await;
        let response = ahead + &client.read_to_end().await;
        assert!(response.starts_with(status), "{response}");
        assert!(response.ends_with("\r\n\r\nok"), "{response}");
    }
}

#[tokio::test]
async fn a_client_that_half_closes_gets_each_pipelined_response_and_a_long_one() {
    let script = Script::start("").await;
    let (mut client, mut backend, _) = script.begin(GET.repeat(2)).await;
    client.0.shutdown().await.unwrap();
    let mut read = client.read_until("H").await;
    backend.write(OK).await;
    backend.read_head().await;
    read += &client.read_until("okH").await;
    let long = "x".repeat(4 << 20);
    let answering = async {
        backend.write(format!("{CHUNKED}1\r\nx\r\n")).await;
        // Longer than a client that has not been tried would be kept.
        tokio::time::sleep(Duration::from_millis(600)).await;
        backend
            .write(format!("400000\r\n{long}\r\n0\r\n\r\n"))
            .await;
    };
    read += &tokio::join!(answering, client.read_to_end()).1;
    assert!(read.starts_with("HTTP/1.1 200 OK\r\n") && read.contains("okHTTP/1.1 200 OK\r\n"));
    assert!(read.len() > long.len() && read.ends_with("x\r\n0\r\n\r\n"));
}

#[tokio::test]
async fn a_client_that_half_closes_and_then_leaves_cancels_its_request() {
    let script = Script::start("").await;
    let (mut client, mut backend, _) = script.begin(GET).await;
    client.0.shutdown().await.unwrap();
    client.read_until("H").await;
    drop(client);
    assert_eq!(backend.read_to_end().await, "");
    let left = [("code", "499")];
    (script.ringbolt.metric_becomes("requests_total", &left, 1.0)).await;
}

#[tokio::test]
async fn a_half_close_inside_a_body_breaks_it_off() {
    let script = Script::start("").await;
    let (mut client, mut backend, _) = script.begin(POST.replace("body", "bo")).await;
    client.0.shutdown().await.unwrap();
    assert_eq!(backend.read_to_end().await, "bo");
    assert_eq!(
        Head::read(&mut client).await.failure(),
        (400, "bad_request")
    );
}

#[tokio::test]
async fn a_tls_client_may_half_close_with_or_without_close_notify() {
    let folder = TempDir::new().unwrap();
    let authority = Authority::new(folder.path());
    authority.issue("a", &["a.test"]);
    let mut backend = Puppet::start(http::Version::HTTP_11, None, 1).await;
    let top =
        "listeners: [{address: '127.0.0.1:0', tls: {certificates: [{cert: a.crt, key: a.key}]}}]\n";
    let file = top.to_owned() + &config(&[backend.address], "");
    let ringbolt = Ringbolt::start_with(command(), folder, &file).await;
    for notifies in [true, false] {
        let client = authority.connect(ringbolt.address, "a.test", "http/1.1", None);
        let mut client = client.await.unwrap();
        client.write_all(GET.as_bytes()).await.unwrap();
        let call = backend.next().await;
        match notifies {
            true => client.shutdown().await.unwrap(),
            false => client.get_mut().0.shutdown().await.unwrap(),
        }
        let first = within_patience("a byte", client.read_u8()).await;
        call.answer("ok");
        let mut read = String::from(char::from(first.unwrap()));
        (within_patience("the rest", client.read_to_string(&mut read)).await).unwrap();
        assert!(read.starts_with("HTTP/1.1 200 OK") && read.ends_with("ok"));
    }
}

#[tokio::test]
async fn a_tls_backend_needs_no_close_notify_but_a_short_body_still_shows() {
    let folder = TempDir::new().unwrap();
    let authority = Authority::new(folder.path());
    authority.issue("a", &["a.test"]);
    let (chain, key) = authority.identity("a");
    let tls = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
    let tls = tls.with_safe_default_protocol_versions().unwrap();
    let tls = tls.with_no_client_auth().with_single_cert(chain, key);
    let tls = TlsAcceptor::from(Arc::new(tls.unwrap()));
    let backend = TcpListener::bind(free_address()).await.unwrap();
    let file = config(
        &[backend.local_addr().unwrap()],
        "tls: {ca: ca.crt, server_name: a.test}",
    );
    let ringbolt = Ringbolt::start_with(command(), folder, &file).await;

    for (response, is_whole) in [
        ("HTTP/1.1 200 OK\r\n\r\nbody", true),
        ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nbody", false),
        (&format!("{CHUNKED}4\r\nbody\r\n"), false),
    ] {
        for version in [http::Version::HTTP_11, http::Version::HTTP_2] {
            let mut client = Client::connect(ringbolt.address, version).await;
            let awaited = client.send(plain_get()).await;
            let (tcp, _) = (within_patience("a connection", backend.accept()).await).unwrap();
            let mut stream = tls.accept(tcp).await.unwrap();
            stream.read_u8().await.unwrap();
            stream.write_all(response.as_bytes()).await.unwrap();
            let mut body = awaited.head().await.into_body();
            expect_data(&mut body, "body").await;
            stream.get_mut().0.shutdown().await.unwrap();
            assert_eq!(rest(&mut body).await.is_ok(), is_whole, "{response}");
        }
    }
}

#[tokio::test]
async fn a_busy_client_that_leaves_a_quiet_stream_cancels_it() {
    let script = Script::start("").await;
    let (mut client, mut backend, _) = script.begin(GET).await;
    for _ in 0..3 {
        backend.write(OK).await;
        client.read_until("ok").await;
        client.write(GET).await;
        backend.read_head().await;
    }
    backend.write(CHUNKED).await;
    client.read_head().await;
    drop(client);
    assert_eq!(backend.read_to_end().await, "");
}
