//! What a backend is told about the client, and who is believed.

use crate::rig::*;

const TRUSTING: &str = "trusted_proxies: [127.0.0.0/8, 10.0.0.0/8]";
const CLAIMS: &str = "GET / HTTP/1.1\r\nHost: inner\r\nX-Forwarded-For: 192.0.2.1\r\n\
    X-Forwarded-For: 10.0.0.1\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: outer\r\n\
    X-Forwarded-Port: 443\r\nForwarded: for=192.0.2.1\r\nRingbolt-Home: a\r\n\
    X_Forwarded_For: 192.0.2.2\r\nRingbolt_Previous_Backend: b\r\nX_Other: c\r\n\r\n";

#[tokio::test]
async fn a_stranger_cannot_say_who_it_is() {
    let script = Script::start_with("trusted_proxies: [10.0.0.0/8]", "").await;
    let head = script.forwarded(CLAIMS).await;
    let mut lines: Vec<_> = head.0.trim().lines().skip(1).collect();
    lines.sort_unstable();
    let expected = [
        "host: inner",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-host: inner",
        "x-forwarded-proto: http",
        "x_other: c",
    ];
    assert_eq!(lines, expected);
}

#[tokio::test]
async fn a_trusted_proxy_is_believed_and_added_to_the_chain() {
    let script = Script::start_with(TRUSTING, NO_REUSE).await;
    let head = script.forwarded(CLAIMS).await;
    assert_eq!(
        head.all("x-forwarded-for"),
        ["192.0.2.1, 10.0.0.1, 127.0.0.1"]
    );
    assert_eq!(head.all("x-forwarded-proto"), ["https"]);
    assert_eq!(head.all("x-forwarded-host"), ["outer"]);
    assert_eq!(head.all("x-forwarded-port"), ["443"]);
    assert_eq!(head.all("forwarded"), ["for=192.0.2.1"]);
    assert!(!head.0.contains("ringbolt") && !head.has("x_forwarded_for"));

    let head = script.forwarded(GET).await;
    assert_eq!(head.all("x-forwarded-for"), ["127.0.0.1"]);
    assert_eq!(head.all("x-forwarded-proto"), ["http"]);
}

const PROXIED: &str = "listeners: [{address: '127.0.0.1:0', proxy_protocol: true}]";
pub(crate) const V1: &str = "PROXY TCP4 192.0.2.7 10.0.0.1 4711 80\r\n";

fn v2(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
    let fixed = [0x20 | command, family, 0, body.len() as u8];
    [b"\r\n\r\n\0\r\nQUIT\n", &fixed[..], body].concat()
}

#[tokio::test]
async fn the_proxy_protocol_names_the_client() {
    let script = Script::start_with(&format!("{TRUSTING}\n{PROXIED}"), NO_REUSE).await;
    let addresses = [192, 0, 2, 8, 10, 0, 0, 1, 0, 9, 0, 80];
    let with_extension = [&addresses[..], &[0xea, 0, 2, 1, 2]].concat();
    for (header, client) in [
        (V1.into(), "192.0.2.7"),
        (
            "PROXY TCP6 2001:db8::7 ::1 4711 80\r\n".into(),
            "2001:db8::7",
        ),
        ("PROXY UNKNOWN\r\n".into(), "127.0.0.1"),
        (v2(1, 0x11, &addresses), "192.0.2.8"),
        (v2(1, 0x11, &with_extension), "192.0.2.8"),
        (v2(0, 0, &[]), "127.0.0.1"),
        (v2(0, 0x11, &[]), "127.0.0.1"),
        (v2(0, 0x11, &addresses), "127.0.0.1"),
        (v2(0, 0x21, &addresses), "127.0.0.1"),
        (v2(0, 0x10, &[]), "127.0.0.1"),
    ] {
        let head = script.forwarded([&header, GET.as_bytes()].concat()).await;
        assert_eq!(head.all("x-forwarded-for"), [client]);

        let mut slow = script.client("").await;
        slow.0.set_nodelay(true).unwrap();
        for byte in header {
            slow.write([byte]).await;
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        slow.write(GET).await;
        let mut backend = script.accept().await;
        assert_eq!(
            Head::read(&mut backend).await.all("x-forwarded-for"),
            [client]
        );
        backend.write(OK).await;
        slow.read_head().await;
    }
}

#[tokio::test]
async fn a_client_behind_the_proxy_protocol_is_not_trusted_like_its_proxy() {
    let script = Script::start_with(&format!("{TRUSTING}\n{PROXIED}"), "").await;
    let head = script.forwarded(format!("{V1}{CLAIMS}")).await;
    assert_eq!(head.all("x-forwarded-for"), ["192.0.2.7"]);
}

#[tokio::test]
async fn a_proxy_header_that_is_missing_or_from_a_stranger_ends_the_connection() {
    for (trusted, header, reason) in [
        (TRUSTING, "", "bad_proxy_header"),
        (TRUSTING, "PROXY TCP4 192.0.2.7\r\n", "bad_proxy_header"),
        ("trusted_proxies: [10.0.0.0/8]", V1, "untrusted_proxy"),
    ] {
        let script = Script::start_with(&format!("{trusted}\n{PROXIED}"), "").await;
        let mut client = script.client(format!("{header}{GET}")).await;
        assert_eq!(client.read_to_end().await, "");
        let (ringbolt, reason) = (&script.ringbolt, [("reason", reason)]);
        ringbolt
            .metric_becomes("connections_refused_total", &reason, 1.0)
            .await;
    }
}
