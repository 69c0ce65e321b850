use crate::run;

/// A valid file of six lines, and then `more`.
fn file(more: &str) -> String {
    format!(
        "listeners:\n  - address: 127.0.0.1:8080\npools:\n  app:\n    key: [{{header: X-Key}}]\n    backends: ['a:1', 'b:1']\n{more}\n"
    )
}

#[track_caller]
fn refuses(text: impl AsRef<[u8]>, expected: &str) {
    let message = run(&["check"], text).expect_err(expected);
    assert!(
        message.contains(expected),
        "wanted {expected:?} in {message:?}"
    );
}

#[test]
fn an_error_has_the_file_the_line_the_path_and_the_nearest_word() {
    refuses(
        file("    helth_check: false"),
        "ringbolt.yaml, line 7: pools.app.helth_check: unknown field `helth_check`; did you mean `health_check`?",
    );
    refuses(
        file("    health_check:\n      fall: 2\n      intervall: 1s"),
        "line 9: pools.app.health_check.intervall: unknown field `intervall`; did you mean `interval`?",
    );
    refuses(
        file("    on_failure: nxt"),
        "line 7: pools.app.on_failure: unknown value `nxt`; did you mean `next`?",
    );
    refuses(
        file("").replace("- address", "- proxy_protocol: no\n  - address"),
        "line 2: listeners[0].address: this field is required",
    );
}

#[test]
fn a_bad_value_says_what_was_expected() {
    for (more, expected) in [
        (
            "    slow_start: 30",
            "slow_start: expected a time with its unit",
        ),
        ("    slow_start: 5M", "is ambiguous"),
        (
            "    slow_start: ${NOPE}",
            "the environment variable NOPE is not set",
        ),
        (
            "    timeouts: {connect: 0s}",
            "timeouts.connect: must be above 0",
        ),
        (
            "    health_check: {fall: 0}",
            "fall: expected a whole number above 0",
        ),
        (
            "    health_check: {path: healthz}",
            "expected a path such as /healthz",
        ),
        (
            "    bounded_load: {factor: '1,25'}",
            "expected a number such as 1.5, found `1,25`",
        ),
        ("    bounded_load: {factor: 0.9}", "factor: must be from 1"),
        ("    bounded_load: {factor: NaN}", "factor: must be from 1"),
        (
            "    tls:",
            "tls: expected true, false or a map of settings, found nothing",
        ),
        (
            "    backends: ['c:1']",
            "pools.app.backends: this field is given twice",
        ),
        ("workers: 0", "workers: expected `auto` or a number"),
        (
            "trusted_proxies: [10.0.0.0/33]",
            "trusted_proxies[0]: expected a CIDR block",
        ),
        (
            "trusted_proxies: 10.0.0.0/8",
            "trusted_proxies: expected a list",
        ),
        ("limits: {request_body: lots}", "expected a size such as"),
        (
            "routes: [{pool: ap}]",
            "routes[0].pool: no pool is called `ap`; there are: app",
        ),
        ("routes: [{pool: app, prefix: /a/*}]", "has a wildcard"),
        (
            "routes: [{pool: app, host: 'a.test:80'}]",
            "with no scheme or port",
        ),
        (
            "admin: {token_file: absent}",
            "line 7: admin.token_file: cannot read absent",
        ),
    ] {
        refuses(file(more), expected);
    }
    for (backend, expected) in [
        ("a", "backends[1]: `a` has no port"),
        ("'a:99999'", "`99999` in `a:99999` is not a port number"),
        (
            "'10.0.0.256:80'",
            "is not a host name, an IPv4 address or an [IPv6] address",
        ),
        ("'::1:80'", "is not a host name"),
        ("'http://a:1/path'", "has a path"),
        ("'https://b'", "needs `tls: true`"),
        ("'a:1'", "backends[1]"),
        ("{address: 'b:1', weight: 0}", "backends[1].weight"),
        ("{address: 'b:1', tokens: [1]}", "backends[1].tokens"),
    ] {
        refuses(file("").replace("'b:1'", backend), expected);
    }
    for (key, expected) in [
        ("[{header: a, query: b}]", "key[0]: expected exactly one of"),
        ("[{header: a, regex: 'a+'}]", "needs a group"),
        ("[{path: /users}]", "captures nothing"),
        (
            "[{all_of: [{heder: a}]}]",
            "key[0].all_of[0].heder: unknown field",
        ),
    ] {
        refuses(file("").replace("[{header: X-Key}]", key), expected);
    }
}

#[test]
fn settings_that_cannot_work_together_are_refused() {
    for (more, expected) in [
        (
            "    on_failure: wait\n    bounded_load: true",
            "bounded_load: would give a key two backends",
        ),
        (
            "    on_failure: reject\n    slow_start: 1s",
            "slow_start: would give a key two backends",
        ),
        (
            "    replicas: 2\n    affinity: true",
            "replicas: cannot be combined with `affinity`",
        ),
        (
            "    fan_out: [{methods: [PUT], quorum: 1}]",
            "fan_out: needs `replicas`",
        ),
        (
            "    replicas: 2\n    fan_out: [{methods: [PUT], quorum: 3}]",
            "quorum: cannot exceed replicas",
        ),
        (
            "    ring: {layout: envoy_ring}\n    on_failure: wait",
            "is rebuilt when a backend fails",
        ),
        (
            "    ring: {layout: nginx, vnodes: 10}",
            "the nginx layout does not use `vnodes`",
        ),
        (
            "    on_missing_key: issue_cookie",
            "needs a `cookie` source",
        ),
        ("    health_check: {grpc: ''}", "needs `protocol: http2`"),
        ("    affinity: {on_store_failure: home}", "needs `store`"),
        (
            "    discovery: {dns: {srv: a.test}}",
            "cannot be combined with `backends`",
        ),
        (
            "  other: {key: [client_ip], backends: ['a:1']}",
            "routes: required with several pools",
        ),
        (
            "admin: {address: '0.0.0.0:8080'}",
            "already taken by admin.address",
        ),
        (
            "shutdown: {delay: 1m}",
            "must be shorter than shutdown.grace",
        ),
    ] {
        refuses(file(more), expected);
    }
}

#[test]
fn a_file_that_is_not_yaml_names_the_cause() {
    refuses("# nothing\n", "the file is empty");
    refuses(file("\tslow_start: 1s"), "not tabs");
    refuses(
        file("\u{a0}\u{a0}slow_start: 1s"),
        "line 7 has a no-break space",
    );
    refuses(file("workers:\u{a0}2"), "line 7 has a no-break space");
    refuses(
        file("routes: [{prefix: /a%2Fb, pool: app}]"),
        "different ways",
    );
    refuses(file("routes:\n  - host: *.example.com"), "may need quotes");
    refuses(
        [file("").as_bytes(), b"# caf\xe9"].concat(),
        "line 8 is not UTF-8",
    );
}

#[test]
fn a_small_file_that_stands_for_a_huge_one_is_refused() {
    let (letters, items) = ("x".repeat(100_000), "x, ".repeat(100_000));
    for anchored in [
        format!("'{letters}'"),
        format!("{{? {letters} : x}}"),
        format!("[{items}]"),
    ] {
        let aliases = "*a, ".repeat(20_000);
        refuses(
            format!("x-a: &a {anchored}\nx-b: [{aliases}]"),
            "aliases expanded",
        );
    }
    refuses("[".repeat(100_000), "nested too deeply");
}

#[test]
fn no_error_repeats_a_store_password() {
    for store in [
        "'redis://:hunter2@host:port'",
        "'http://:hunter2@host'",
        "{url: 'redis://:hunter2@a,b'}",
        "['redis://:hunter2@a']",
    ] {
        let message = run(
            &["check"],
            file(&format!("    affinity: {{store: {store}}}")),
        )
        .unwrap_err();
        assert!(
            message.contains("affinity.store") && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn a_costly_weight_is_a_warning() {
    let checked = run(
        &["check"],
        file("").replace("'b:1'", "{address: 'b:1', weight: 100}"),
    )
    .unwrap();
    assert!(checked.starts_with("warning: ringbolt.yaml, line 6: pools.app.backends[1].weight: a weight of 100 takes 409600 points"), "{checked}");
    assert!(run(&["check"], file("")).unwrap().starts_with("ok:"));
}

#[test]
fn a_misplaced_field_gets_no_wild_guess() {
    refuses(
        file("oops: 1"),
        "unknown field `oops` (expected one of workers",
    );
    refuses(
        file("health_check: false"),
        "line 7: health_check: this field belongs in a pool",
    );
}

#[test]
fn an_absent_file_is_named_once() {
    let checked = crate::support::command()
        .args(["check", "-c", "nope.yaml"])
        .output();
    let message = String::from_utf8(checked.unwrap().stderr).unwrap();
    assert_eq!(message.matches("nope.yaml").count(), 1, "{message}");
}

fn listening(addresses: &str, backend: &str) -> String {
    file("")
        .replace("\n  - address: 127.0.0.1:8080", &format!(" [{addresses}]"))
        .replace("b:1", backend)
}

#[test]
fn listeners_that_overlap_are_refused() {
    for addresses in [
        "0.0.0.0:80, '[::]:80'",
        "'[::]:80', 127.0.0.1:80",
        "127.0.0.1:80, 0.0.0.0:80",
    ] {
        refuses(listening(addresses, "b:1"), "already taken by listeners[0]");
    }
    run(&["check"], listening("0.0.0.0:80, '[::1]:80'", "b:1")).unwrap();
}

#[test]
fn a_backend_cannot_be_the_balancer_itself() {
    for (listener, backend) in [
        ("10.0.0.1:80", "10.0.0.1:80"),
        ("0.0.0.0:80", "localhost:80"),
        ("'[::]:80'", "127.0.0.1:80"),
    ] {
        refuses(
            listening(listener, backend),
            "own listeners[0], so requests would loop",
        );
    }
    for (listener, backend) in [
        ("0.0.0.0:80", "10.0.0.1:80"),
        ("127.0.0.1:80", "127.0.0.2:80"),
    ] {
        run(&["check"], listening(listener, backend)).unwrap();
    }
}

#[test]
fn srv_weights_need_a_layout_that_takes_fractions() {
    let with = |layout| {
        file(&format!("    ring: {{layout: {layout}}}")).replace(
            "backends: ['a:1', 'b:1']",
            "discovery: {dns: {srv: a.test, srv_weights: true}}",
        )
    };
    for layout in ["nginx", "ketama", "envoy_ring", "envoy_maglev"] {
        refuses(with(layout), "srv_weights: gives fractional weights");
    }
    for layout in ["vnodes", "redis_slots", "partitions, partitions: 8"] {
        run(&["check"], with(layout)).unwrap();
    }
}

#[test]
fn learning_needs_a_source_that_reads_the_whole_id() {
    let learning = file("    affinity: {learn: {header: X-Key}}");
    assert!(run(&["check"], &learning).unwrap().starts_with("ok:"));
    for key in [
        "[{header: X-Key, regex: '(a)'}]",
        "[{all_of: [{header: X-Key}, client_ip]}]",
    ] {
        refuses(
            learning.replace("[{header: X-Key}]", key),
            "affinity.learn: pins the whole id",
        );
    }
}

#[test]
fn a_setting_that_may_do_nothing_is_a_warning() {
    for (more, expected) in [
        (
            "    affinity: {learn: {cookie: id}}",
            "learn: no source in `key` reads this",
        ),
        (
            "    replicas: 3",
            "replicas: exceeds the number of backends",
        ),
    ] {
        let checked = run(&["check"], file(more)).unwrap();
        assert!(checked.contains(expected), "{checked}");
    }
}

#[test]
fn statuses_that_could_never_apply_are_refused() {
    for (more, expected) in [
        ("health_check: {expect: [200]}", "expect: needs `path`"),
        ("health_check: {drain_on: [404]}", "drain_on: needs `path`"),
        ("health_check: {path: /, expect: []}", "no probe could pass"),
        (
            "health_check: {path: /, drain_on: [200-399]}",
            "no probe could pass",
        ),
        (
            "health_check: {path: /, expect: [2xx]}",
            "a range such as 200-299",
        ),
        ("retry_on: [200]", "from 400 to 599"),
        (
            "retry_on: [503]\n    affinity: true\n    on_missing_key: reject",
            "could never apply",
        ),
    ] {
        refuses(file(&format!("    {more}")), expected);
    }
}

#[test]
fn keys_and_cookies_that_cannot_work_are_refused() {
    for (settings, expected) in [
        ("key: [{json: user.id}]", "did you mean `/user/id`?"),
        (
            "key: [{uri: path, claim: sub}]",
            "goes with header, cookie or query",
        ),
        ("key: [{client_ip: {ipv4: 33}}]", "from 1 to 32"),
        ("affinity: true", "affinity: needs a `key`"),
        ("preset: socketio", "did you mean `socket.io`?"),
        (
            "preset: socket.io, on_missing_key: reject",
            "needs `on_missing_key: least_loaded`",
        ),
        ("set_cookie: {path: /}", "needs `sticky_cookie`"),
        (
            "sticky_cookie: true, set_cookie: {path: '/; a=b'}",
            "expected a path",
        ),
        (
            "sticky_cookie: true, set_cookie: {same_site: none, secure: false}",
            "unless it is secure",
        ),
        (
            "sticky_cookie: {secret_file: absent}",
            "secret_file: cannot read",
        ),
    ] {
        let pool = format!("{{backends: ['a:1'], {settings}}}");
        refuses(
            format!("listeners: [127.0.0.1:80]\npools: {{app: {pool}}}"),
            expected,
        );
    }
}

#[test]
fn a_pools_own_fields_lie_over_its_preset_and_the_result_prints_as_a_file() {
    let text = "listeners: [127.0.0.1:80]
pools: {app: {preset: socket.io, affinity: {idle: 77s, store: 'redis://a'}, backends: [{name: 1.10, address: 'a:1'}]}}";
    let printed = run(&["check", "--print"], text).unwrap();
    let file: serde_json::Value = serde_yaml::from_str(&printed).unwrap();
    let pool = &file["pools"]["app"];
    assert_eq!(pool["key"][0]["query"], "sid");
    assert_eq!(pool["affinity"]["idle"], "77s");
    assert!(!pool["affinity"]["learn"].is_null());
    assert_eq!(pool["backends"][0]["name"], "1.10");
    assert_eq!(run(&["check", "--print"], &printed).unwrap(), printed);
}
