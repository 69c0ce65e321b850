//! Ids that a backend hands out. The test backend answers `X-Reply-NAME` with the header `NAME`.

use std::collections::BTreeSet;

use crate::servers::Redis;
use crate::*;

const KEY: &str = "key: [{header: Mcp-Session-Id}]";
const LEARN: &str = "learn: {header: Mcp-Session-Id}";

/// Returns the backend that has handed `id` out.
async fn initialize(ringbolt: &Ringbolt, id: &str) -> String {
    get(ringbolt.address, "/mcp", &[("x-reply-mcp-session-id", id)])
        .await
        .backend()
}

async fn call(ringbolt: &Ringbolt, id: &str) -> String {
    get(ringbolt.address, "/mcp", &[("mcp-session-id", id)])
        .await
        .backend()
}

#[tokio::test]
async fn an_id_in_a_header_reaches_the_backend_that_made_it() {
    let backends = Backend::several(4).await;
    let ringbolt =
        Ringbolt::start(&pool(&backends, &format!("{KEY}\naffinity: {{{LEARN}}}"))).await;
    let mut makers = BTreeSet::new();
    for id in keys_at_home(&backends, 0).take(40) {
        let maker = initialize(&ringbolt, &id).await;
        assert_eq!(call(&ringbolt, &id).await, maker);
        makers.insert(maker);
    }
    assert!(makers.len() > 1);
}

#[tokio::test]
async fn an_id_in_a_cookie_reaches_the_backend_that_made_it() {
    let backends = Backend::several(2).await;
    let settings = "key: [{cookie: sid}, {header: X-Key}]\naffinity: {learn: {cookie: sid}}";
    let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
    let (user, id) = (key_at_home(&backends, 0), key_at_home(&backends, 1));
    let cookie = format!("sid={id}; Path=/; HttpOnly");
    let login = [
        ("x-key", &*user),
        ("x-reply-set-cookie", "theme=dark"),
        ("x-reply-set-cookie", &cookie),
    ];
    assert_eq!(get(ringbolt.address, "/", &login).await.backend(), "app-0");
    let reply = get(
        ringbolt.address,
        "/",
        &[("cookie", &format!("theme=dark; sid={id}"))],
    )
    .await;
    assert_eq!(reply.backend(), "app-0");
    assert_eq!(ringbolt.metric("backend_pins", &[]).await, 2.0);
}

#[tokio::test]
async fn a_backend_cannot_take_an_id_that_is_pinned_elsewhere() {
    let backends = Backend::several(2).await;
    let ringbolt =
        Ringbolt::start(&pool(&backends, &format!("{KEY}\naffinity: {{{LEARN}}}"))).await;
    let (taken, other) = (key_at_home(&backends, 0), key_at_home(&backends, 1));
    assert_eq!(call(&ringbolt, &taken).await, "app-0");
    let headers = [
        ("mcp-session-id", &*other),
        ("x-reply-mcp-session-id", &taken),
    ];
    assert_eq!(
        get(ringbolt.address, "/", &headers).await.backend(),
        "app-1"
    );
    assert_eq!(call(&ringbolt, &taken).await, "app-0");
}

#[tokio::test]
async fn an_id_that_finds_the_table_full_is_counted() {
    let backends = Backend::several(1).await;
    let ringbolt = Ringbolt::start(&pool(
        &backends,
        &format!("{KEY}\naffinity: {{{LEARN}, max_keys: 1}}"),
    ))
    .await;
    initialize(&ringbolt, "first").await;
    initialize(&ringbolt, "second").await;
    assert_eq!(ringbolt.metric("backend_pins", &[]).await, 1.0);
    assert_eq!(ringbolt.metric("pins_refused_total", &[]).await, 1.0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_balancer_knows_an_id_as_soon_as_the_client_does() {
    let (backends, redis) = (Backend::several(4).await, Redis::start().await);
    // Most of the ids find the table full, and are in the store all the same.
    let config = pool(
        &backends,
        &format!(
            "{KEY}\n{}",
            redis.affinity(&format!("{LEARN}, max_keys: 10"))
        ),
    );
    let (first, second) = tokio::join!(Ringbolt::start(&config), Ringbolt::start(&config));
    for id in keys_at_home(&backends, 0).take(40) {
        let maker = initialize(&first, &id).await;
        assert_eq!(call(&second, &id).await, maker);
        assert_eq!(call(&first, &id).await, maker);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_id_from_a_backend_that_is_not_listed_yet_is_stored() {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let settings = format!("{KEY}\n{}", redis.affinity(LEARN));
    let ahead = Ringbolt::start(&pool(&backends[1..], &settings)).await;
    let behind = Ringbolt::start(&pool(&backends[..1], &settings)).await;
    initialize(&ahead, "old").await;
    let renewal = [("mcp-session-id", "old"), ("x-reply-mcp-session-id", "new")];
    assert_eq!(get(behind.address, "/", &renewal).await.backend(), "app-1");
    assert_eq!(redis.pin("new").await.unwrap(), "app-1");
}

#[tokio::test]
async fn an_id_is_cut_from_a_location_and_released_by_a_delete() {
    let backends = Backend::several(3).await;
    let settings = "key: [{path: '/files/{id}'}]
affinity: {learn: [{header: Location, regex: '/files/([^/?]+)'}], release: {methods: [DELETE]}}";
    let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
    let mut paths = Vec::new();
    for id in 0..12 {
        let path = format!("/files/a%2B{id}");
        let location = [("x-reply-location", &*format!("http://test{path}?x=1"))];
        let maker = get(ringbolt.address, "/files", &location).await.backend();
        assert_eq!(get(ringbolt.address, &path, &[]).await.backend(), maker);
        paths.push(path);
    }
    let pins = ringbolt.metric("backend_pins", &[]).await;
    for (status, left) in [(409, pins), (204, 0.0)] {
        for path in &paths {
            let request = http::Request::delete(path).header("x-status", status);
            send(ringbolt.address, request.body(full("")).unwrap())
                .await
                .unwrap();
        }
        ringbolt.metric_becomes("backend_pins", &[], left).await;
    }
}

#[tokio::test]
async fn a_learned_id_waits_out_its_backends_absence() {
    let mut backends = Backend::several(2).await;
    let settings = format!("{KEY}\naffinity: {{{LEARN}}}\n{QUICK_PROBES}");
    let ringbolt = Ringbolt::start(&pool(&backends, &settings)).await;
    let maker = initialize(&ringbolt, "id").await;
    let index = usize::from(maker == "app-1");
    backends[index].kill().await;
    assert_ne!(call(&ringbolt, "id").await, maker);
    ringbolt.sees(&maker, false).await;
    assert_ne!(call(&ringbolt, "id").await, maker);
    backends[index].restart().await;
    ringbolt.sees(&maker, true).await;
    assert_eq!(call(&ringbolt, "id").await, maker);
    assert_eq!(ringbolt.metric("pin_moves_total", &[]).await, 0.0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_balancer_keeps_a_learned_id_and_drops_a_released_one() {
    let (redis, mut backends) = (Redis::start().await, Backend::several(2).await);
    let affinity = redis.affinity(&format!("{LEARN}, release: {{methods: [DELETE]}}"));
    let file = pool(&backends, &format!("{KEY}\n{affinity}\n{QUICK_PROBES}"));
    let (one, other) = (Ringbolt::start(&file).await, Ringbolt::start(&file).await);
    let maker = initialize(&one, "id").await;
    let index = usize::from(maker == "app-1");
    backends[index].kill().await;
    assert_ne!(call(&other, "id").await, maker);
    backends[index].restart().await;
    for ringbolt in [&one, &other] {
        eventually("it is back", async || call(ringbolt, "id").await == maker).await;
    }

    let request = http::Request::delete("/").header("mcp-session-id", "id");
    send(one.address, request.body(full("")).unwrap())
        .await
        .unwrap();
    eventually("the pin is gone", async || {
        redis.pin("id").await.is_none() && other.metric("backend_pins", &[]).await == 0.0
    })
    .await;
}
