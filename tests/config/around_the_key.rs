//! What `check` says of routes, backups, fallbacks, header edits and unix sockets.

use crate::run;

fn check(routes: &str, app: &str, other: &str) -> Result<String, String> {
    let backends = match app.contains("backends") {
        true => "",
        false => "backends: ['a:1'],",
    };
    let file = format!(
        "listeners: ['127.0.0.1:80']\nroutes: [{routes}]\npools:\n  \
         app: {{key: [client_ip], {backends} {app}}}\n  \
         other: {{key: [client_ip], backends: ['b:1'], {other}}}\n"
    );
    run(&["check"], file)
}

#[test]
fn a_route_that_cannot_work_is_refused() {
    for (route, expected) in [
        ("path: '/a/{*rest}/b'", "must come last"),
        ("path: '/a/b*'", "use regex for part of a segment"),
        ("path: '/a%2Fb/*'", "read in different ways"),
        ("regex: '('", "unclosed group"),
        ("methods: []", "matches nothing"),
        ("headers: {'a b': 1}", "not a header name"),
        ("query: {v: {regex: a, present: true}}", "exactly one of"),
        ("query: {v: {presnt: true}}", "did you mean `present`"),
    ] {
        let error = check(&format!("{{{route}, pool: app}}"), "", "").unwrap_err();
        assert!(error.contains("line 2: routes[0]"), "{error}");
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_pool_that_cannot_work_is_refused() {
    let backup = "backends: ['a:1', {address: 'a:2', backup: true}]";
    let fan_out = "replicas: 1, fan_out: [{methods: [PUT], quorum: 1}]";
    let set = |header: &str| format!("request_headers: {{set: {{{header}}}}}");
    let long = format!("backends: ['unix:/{}']", "a".repeat(120));
    #[rustfmt::skip]
    let cases = [
        ("backends: [{address: 'a:2', backup: true}]", "must not be a backup"),
        (&format!("{backup}, on_failure: wait"), "would never serve"),
        (&format!("{backup}, replicas: 2"), "with `replicas`"),
        (&format!("{backup}, ring: {{layout: ketama}}"), "would move keys"),
        ("fallback: nowhere", "no pool is called `nowhere`"),
        ("fallback: app", "in a circle: app, app"),
        ("fallback: other", "in a circle: app, other, app"),
        (&format!("{fan_out}, max_in_flight: 1"), "with `fan_out`"),
        ("max_in_flight: 0", "above 0"),
        (&set("Content-Length: 1"), "frames the message"),
        (&set("Connection: close"), "belongs to one connection"),
        (&set("Ringbolt-Home: a"), "Ringbolt's own"),
        (&set("A: '{remote_addr}'"), "is not one of client_ip"),
        (&set("A: 'a}'"), "lone brace"),
        (&set("A: \"a\\r\\nB: c\""), "one line"),
        ("response_headers: {remove: [Transfer-Encoding]}", "frames the message"),
        ("request_headers: {remove: [Host]}", "needs its Host"),
        ("request_headers: {set: {A: b}, remove: [a]}", "in `set` too"),
        ("backends: ['unix:app.sock']", "absolute path"),
        (&long, "too long"),
        ("backends: ['unix:/a'], health_check: {port: 1}", "no other port"),
    ];
    for (settings, expected) in cases {
        let error = check("{pool: app}", settings, "fallback: app").unwrap_err();
        assert!(error.contains("line 4: pools.app."), "{error}");
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn what_works_brings_no_warning() {
    for (routes, settings) in [
        ("", "fallback: other"),
        ("{pool: app}", "fallback: other"),
        ("{methods: [GET], pool: app}, {pool: other}", ""),
        ("", "fallback: other, backends: ['unix:80', 'unix:///a']"),
    ] {
        let said = check(routes, settings, "").unwrap();
        assert!(
            said.starts_with("ok:") && !said.contains("warning"),
            "{said}"
        );
    }
}
