//! The sticky cookie, and the issued one.

use http::Request;

use crate::*;

const STICKY: &str = "key: []\nsticky_cookie: true";
const ISSUED: &str = "key: [{cookie: ringbolt}]\non_missing_key: issue_cookie";

/// The `name=value` that a reply sets.
fn cookie_of(reply: &Reply) -> Option<String> {
    Some(reply.header("set-cookie")?.split(';').next()?.to_owned())
}

async fn visit(ringbolt: &Ringbolt, cookie: &str) -> Reply {
    get(ringbolt.address, "/", &[("cookie", cookie)]).await
}

#[tokio::test]
async fn a_sticky_cookie_holds_through_scale_up_drain_and_restart() {
    let backends = Backend::several(4).await;
    let ringbolt = Ringbolt::start(&pool(&backends[..2], STICKY)).await;
    let mut clients = Vec::new();
    for _ in 0..30 {
        let reply = visit(&ringbolt, "theme=dark").await;
        clients.push((cookie_of(&reply).unwrap(), reply.backend()));
    }
    assert!(clients.iter().any(|(_, backend)| *backend != clients[0].1));
    let other = Ringbolt::start(&draining(&backends, 0, STICKY)).await;
    for (cookie, backend) in &clients {
        let reply = visit(&other, &format!("ringbolt=stale; {cookie}")).await;
        assert_eq!(
            (reply.backend(), cookie_of(&reply)),
            (backend.clone(), None)
        );
    }
}

#[tokio::test]
async fn its_value_is_fixed_for_good_and_a_secret_changes_it() {
    let (backends, folder) = (Backend::several(1).await, tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("cookie.key"), "s3cret\n").unwrap();
    let ringbolt = Ringbolt::start_with(command(), folder, &pool(&backends, STICKY)).await;
    assert_eq!(
        visit(&ringbolt, "ringbolt=nobody")
            .await
            .header("set-cookie"),
        Some("ringbolt=e2e05504c00a51b7b9329064940b6918; Path=/; HttpOnly; SameSite=Lax")
    );
    let settings = "sticky_cookie: {name: lb, secret_file: cookie.key}
set_cookie: {path: /app, domain: example.com, max_age: 1h, same_site: none, http_only: false}";
    ringbolt.reload(&pool(&backends, settings)).await;
    assert_eq!(
        visit(&ringbolt, "").await.header("set-cookie"),
        Some(
            "lb=498f97b969c4c121232a6dc334b09896; Path=/app; Domain=example.com; Max-Age=3600; SameSite=None; Secure"
        )
    );
}

#[tokio::test]
async fn the_cookie_beats_the_key_and_on_failure_decides_when_its_backend_is_down() {
    let mut backends = Backend::several(2).await;
    let settings = |more| format!("sticky_cookie: true\n{more}");
    let failing_over = Ringbolt::start(&pool(&backends, &settings(""))).await;
    let strict = Ringbolt::start(&pool(&backends, &settings("on_failure: reject"))).await;
    let keys = [0, 1].map(|index| key_at_home(&backends, index));
    let cookie = cookie_of(&get_key(strict.address, &keys[0]).await).unwrap();
    let both = [("cookie", &*cookie), ("x-key", &keys[1])];
    assert_eq!(
        get(failing_over.address, "/", &both).await.backend(),
        "app-0"
    );

    let dropped = get(failing_over.address, "/", &[both[0], ("x-drop", "1")]).await;
    assert_eq!((dropped.status, backends[1].seen().len()), (502, 0));

    backends[0].kill().await;
    assert_eq!(visit(&strict, &cookie).await.failure(), (503, "owner_down"));
    let moved = visit(&failing_over, &cookie).await;
    assert_eq!(moved.backend(), "app-1");
    assert_ne!(cookie_of(&moved).unwrap(), cookie);
}

#[tokio::test]
async fn no_cookie_is_overwritten_and_none_is_cached_for_all() {
    let backends = Backend::several(2).await;
    for settings in [STICKY, ISSUED] {
        let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
        for (method, name, value, is_set) in [
            ("POST", "sec-fetch-site", "cross-site", false),
            ("POST", "origin", "https://other.example", false),
            ("POST", "origin", "null", false),
            ("POST", "sec-fetch-site", "same-origin", true),
            ("POST", "origin", "http://test:8080", true),
            ("GET", "sec-fetch-site", "cross-site", true),
        ] {
            let request = Request::builder().method(method).header(name, value);
            let reply = send(ringbolt.address, request.body(full("")).unwrap());
            let reply = reply.await.unwrap();
            assert_eq!(
                (reply.status, cookie_of(&reply).is_some()),
                (200, is_set),
                "{value}"
            );
        }

        let reply = get(
            ringbolt.address,
            "/",
            &[("x-reply-set-cookie", "ringbolt=mine")],
        )
        .await;
        assert_eq!(
            Vec::from_iter(reply.headers.get_all("set-cookie")),
            ["ringbolt=mine"]
        );

        let cached = [
            ("x-reply-cache-control", "public, max-age=60, S-Maxage=600"),
            ("x-reply-cdn-cache-control", "max-age=600"),
        ];
        let first = get(ringbolt.address, "/", &cached).await;
        assert_eq!(first.header("cache-control"), Some("private, max-age=60"));
        assert_eq!(first.header("cdn-cache-control"), None);
        let cookie = cookie_of(&first).unwrap();
        let later = get(ringbolt.address, "/", &[cached[0], ("cookie", &cookie)]).await;
        assert_eq!(later.header("cache-control"), Some(cached[0].1));
    }
}

#[tokio::test]
async fn an_issued_cookie_keeps_its_pin_only_if_it_comes_back() {
    let backends = Backend::several(4).await;
    let settings = format!("{ISSUED}\naffinity: {{idle: 100s}}");
    let ringbolt = Ringbolt::start(&pool(&backends[..1], &settings)).await;
    let mut cookies = Vec::new();
    for _ in 0..20 {
        cookies.push(cookie_of(&visit(&ringbolt, "").await).unwrap());
    }
    ringbolt.reload(&pool(&backends, &settings)).await;
    for cookie in &cookies[..8] {
        assert_eq!(visit(&ringbolt, cookie).await.backend(), "app-0");
    }
    ringbolt.metric_becomes("backend_pins", &[], 8.0).await;
}
