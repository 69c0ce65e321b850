use crate::support::*;

async fn three_pools(routes: &str) -> (Vec<Backend>, Ringbolt) {
    let (mut backends, mut config) = (Vec::new(), format!("routes: {routes}\npools:\n"));
    for name in ["api", "admin", "rest"] {
        let backend = Backend::start(name).await;
        config += &format!(
            "  {name}: {{key: [client_ip], backends: [{}]}}\n",
            backend.entry("")
        );
        backends.push(backend);
    }
    let ringbolt = Ringbolt::start(&config).await;
    (backends, ringbolt)
}

#[tokio::test]
async fn the_first_route_that_matches_host_and_prefix_wins() {
    let routes = "[{host: '*.example.com', prefix: /api, pool: api}, {host: Admin.test, pool: admin}, {prefix: /api/, pool: rest}]";
    let (_backends, ringbolt) = three_pools(routes).await;
    for (host, path, expected) in [
        ("a.example.com", "/api", "api"),
        ("A.B.Example.COM.:8080", "/api/x?y", "api"),
        ("example.com", "/api", "rest"),
        ("notexample.com", "/api/x", "rest"),
        ("admin.test:1", "/api", "admin"),
        ("[::1]:8080", "/api", "rest"),
    ] {
        assert_eq!(
            get(ringbolt.address, path, &[("host", host)])
                .await
                .backend(),
            expected,
            "{host}{path}"
        );
    }
    assert_eq!(
        get(ringbolt.address, "/apiary", &[("host", "a.example.com")])
            .await
            .failure(),
        (404, "no_route")
    );
    ringbolt
        .metric_becomes("requests_total", &[("pool", ""), ("code", "404")], 1.0)
        .await;
}

#[tokio::test]
async fn dots_take_no_request_past_its_route() {
    let (backends, ringbolt) =
        three_pools("[{prefix: /admin, pool: admin}, {prefix: /api, pool: api}, {pool: rest}]")
            .await;
    for (path, expected) in [
        ("/api/../admin", "admin"),
        ("/api/%2e%2E/admin/x", "admin"),
        ("/./%61dmin", "admin"),
        ("/admin/..", "rest"),
        ("/admin/../../api", "api"),
        ("/api/%252e%252e/admin", "api"),
        ("/api?/../admin", "api"),
    ] {
        assert_eq!(
            get(ringbolt.address, path, &[]).await.backend(),
            expected,
            "{path}"
        );
        let backend = backends
            .iter()
            .find(|backend| backend.name == expected)
            .unwrap();
        assert_eq!(
            backend.last().uri,
            path,
            "the backend gets the original bytes"
        );
    }
}

#[tokio::test]
async fn templates_and_patterns_see_the_decoded_path() {
    let routes = r"[{path: '/api/*/rooms/{room}/send', pool: api}, {regex: '^/(sync|files/.+\.zip)$', pool: admin}, {pool: rest}]";
    let (_backends, ringbolt) = three_pools(routes).await;
    for (path, expected) in [
        ("/api/v3/rooms/a/send", "api"),
        ("/api/v3/rooms/a/%73end/1?x", "api"),
        ("/api/v3/rooms/a/sender", "rest"),
        ("/api/v3/rooms/a", "rest"),
        ("/sync?since=1", "admin"),
        ("/x/../%73ync", "admin"),
        ("/sync/", "rest"),
        ("/Sync", "rest"),
        ("/files/a%0A%FF.zip", "admin"),
        ("/files/a%2Fb.zip", "admin"),
    ] {
        let reply = get(ringbolt.address, path, &[]).await;
        assert_eq!(reply.backend(), expected, "{path}");
    }
    for ambiguous in [
        "/api/v3/rooms/a%2Fsend",
        "/api/v3/rooms/a%2Fb/send",
        "/api/v3/rooms/a/send;x",
        "//sync",
        "/sync;x",
        "/x/..%2Fsync",
        "/files/..%5Csecret.zip",
    ] {
        let reply = get(ringbolt.address, ambiguous, &[]).await;
        assert_eq!(reply.failure(), (400, "bad_request"), "{ambiguous}");
    }
}

#[tokio::test]
async fn a_final_slash_makes_no_path_ambiguous() {
    let (_backends, ringbolt) = three_pools("[{regex: '/state/$', pool: api}, {pool: rest}]").await;
    let reply = get(ringbolt.address, "/a%2Fb/state/", &[]).await;
    assert_eq!(reply.backend(), "api");
}

#[tokio::test]
async fn methods_headers_and_parameters_must_all_match() {
    let routes = "[{methods: [put, POST], headers: {X-Beta: 1}, query: {v: 'a b'}, pool: api}, \
        {headers: {Accept: {regex: json}}, query: {since: {present: false}}, pool: admin}, {pool: rest}]";
    let (_backends, ringbolt) = three_pools(routes).await;
    for (method, target, (name, value), expected) in [
        ("PUT", "/?v=a+b", ("x-beta", "1"), "api"),
        ("POST", "/?w&%76=a%20b&v=c", ("x-beta", "1"), "api"),
        ("GET", "/?v=a+b", ("x-beta", "1"), "rest"),
        ("PUT", "/?v=a+b", ("x-beta", "11"), "rest"),
        ("PUT", "/", ("x-beta", "1"), "rest"),
        ("GET", "/", ("accept", "application/json"), "admin"),
        ("GET", "/?since=", ("accept", "application/json"), "admin"),
        ("GET", "/?since=1", ("accept", "application/json"), "rest"),
        ("GET", "/", ("accept", "text/html"), "rest"),
    ] {
        let request = http::Request::builder().method(method).uri(target);
        let request = request.header(name, value).body(full("")).unwrap();
        let reply = send(ringbolt.address, request).await.unwrap();
        assert_eq!(reply.backend(), expected, "{method} {target} {value}");
    }
}
