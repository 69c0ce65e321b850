//! `request_headers` and `response_headers`

use crate::support::*;

#[tokio::test]
async fn headers_are_set_from_the_request_and_removed() {
    let edits = r#"request_headers:
  set:
    X-Real-IP: "{client_ip}"
    X-Url: "{method} {scheme}://{host}{uri} {path}"
    X-Parts: "{{{header.X-Debug}|{cookie.id}|{query.q}}}"
    X-User: "{query.user}"
    X-Forwarded-Proto: https
    Host: inner.test:81
  remove: [X-Debug]
response_headers: {set: {X-Via: "{backend} for {host}"}, remove: [Server]}"#;
    for protocol in ["http1", "http2"] {
        let backends = Backend::several(1).await;
        let config = pool(&backends, &format!("protocol: {protocol}\n{edits}"));
        let ringbolt = Ringbolt::start(&config).await;
        let sent = [
            ("host", "outer.test:8080"),
            ("connection", "x-real-ip"),
            ("x-real-ip", "forged"),
            ("x-real-ip", "twice"),
            ("x_real_ip", "forged"),
            ("x-user", "forged"),
            ("x-debug", "on"),
            ("cookie", "a=b; id=7"),
            ("x-reply-server", "secret"),
            ("x-reply-x-via", "inner"),
        ];
        let reply = get(ringbolt.address, "/a%20b?q=x%0D%0AEvil:+1%00", &sent).await;
        let seen = backends[0].last();
        for (name, expected) in [
            ("x-real-ip", Some("127.0.0.1")),
            (
                "x-url",
                Some("GET http://outer.test/a%20b?q=x%0D%0AEvil:+1%00 /a%20b"),
            ),
            ("x-parts", Some("{on|7|x%0D%0AEvil: 1%00}")),
            ("x-forwarded-proto", Some("https")),
            ("x-forwarded-host", Some("outer.test:8080")),
            ("x_real_ip", None),
            ("x-user", None),
            ("x-debug", None),
            ("evil", None),
        ] {
            let lines: Vec<_> = seen.headers.get_all(name).iter().collect();
            assert_eq!(lines, expected.as_slice(), "{protocol} {name}");
        }
        let host = seen.uri.authority().map(|it| it.as_str());
        assert_eq!(seen.header("host").xor(host), Some("inner.test:81"));
        assert_eq!(reply.header("x-via"), Some("app-0 for outer.test"));
        assert_eq!(reply.header("server"), None);
    }
}

#[tokio::test]
async fn a_host_from_the_request_must_be_a_host() {
    let backends = Backend::several(1).await;
    let edits = "request_headers: {set: {Host: '{query.to}'}}";
    let ringbolt = Ringbolt::start(&pool(&backends, edits)).await;
    for (target, host) in [("/?to=inner", "inner"), ("/", "test")] {
        get(ringbolt.address, target, &[]).await;
        assert_eq!(backends[0].last().header("host"), Some(host));
    }
    for target in ["/?to=a/b", "/?to=a+b", "/?to=a@b"] {
        let reply = get(ringbolt.address, target, &[]).await;
        assert_eq!(reply.failure(), (400, "bad_request"), "{target}");
    }
}
