//! What is carried over from nginx with a difference, and what is not.

use crate::{Imported, import, try_import};

/// `lines` start on line 2.
fn upstream(lines: &str) -> Imported {
    import(&format!(
        "upstream app {{\n{lines}\n}}\nserver {{ location / {{ proxy_pass http://app; }} }}"
    ))
}

#[test]
fn the_manuals_example_is_what_the_command_prints() {
    let page = include_str!("../../docs/migration.md");
    let block = |language| {
        page.split(language)
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    let imported = try_import(&[("nginx.conf", block("```nginx\n"))]).unwrap();
    assert_eq!(imported.text, block("```yaml\n"));
    assert_eq!(imported.notes, block("> ringbolt.yaml\n"));
}

#[test]
fn each_directive_that_is_left_out_is_listed_once_with_its_line() {
    let imported = import(
        "user www;
        http {
            gzip on;
            upstream unused { server a:1; }
            server {
                listen 80 reuseport;
                location /a { proxy_pass http://a:1; proxy_cache c; }
                location /b { proxy_pass http://a:1; if ($arg_x) { return 403; } }
                proxy_set_header Authorization 'Basic c2VjcmV0 $ssl_cipher';
            }
        }
        stream { server { listen 53; } }",
    );
    let expected = "in:1: left out: `user www`
in:3: left out: `gzip on`
in:4: left out: `upstream unused` and its block
in:6: left out: `reuseport` of `listen`
in:7: left out: `proxy_cache c`
in:8: left out: `if ($arg_x)` and its block
in:9: left out: `proxy_set_header Authorization`: Ringbolt has no variable like `$ssl_cipher`
in:12: left out: `stream` and its block
";
    assert_eq!(imported.notes, expected);
}

#[test]
fn a_key_with_other_bytes_is_said_to_move() {
    for (key, sources) in [
        (
            "$http_a:$cookie_b",
            "[{all_of: [{header: a}, {cookie: b}]}, {header: a}, {cookie: b}]",
        ),
        ("$scheme$proxy_host$request_uri", "[{uri: path_and_query}]"),
        ("user-$http_a", "[{header: a}]"),
        ("$binary_remote_addr", "[{client_ip: true}]"),
        ("$ssl_session_id", "null"),
    ] {
        let imported = upstream(&format!(
            "hash {key} consistent;\nserver a:1 weight=100; server b:1 weight=50;"
        ));
        imported.noted("in:2", "keys will move");
        imported.has("pools app key", sources);
        imported.has(
            "pools app backends",
            "[{address: a:1, weight: 16}, {address: b:1, weight: 8}]",
        );
    }
}

#[test]
fn maps_that_no_key_can_follow_are_reported() {
    for (entries, why) in [
        ("default $key;", "circle"),
        ("ann 1;", "lists single values"),
        ("~(a)(b) $1$2;", "no single group"),
        ("~(?<=a)(b) $1;", "look-around"),
    ] {
        let imported = import(&format!(
            "map $http_a $key {{ {entries} }}\nupstream app {{ hash $key; server a:1; }}"
        ));
        imported.noted("in:2", why);
        imported.has("pools app key", "null");
    }
}

#[test]
fn a_servers_parameters_are_carried_over_or_noted() {
    let imported = upstream(
        "server cache max_conns=9 fail_timeout=5s;
        server unix:/run/a.sock max_conns=4 backup;
        server [::1] down;
        server unix:relative;
        hash $uri consistent;",
    );
    let backends =
        "[{name: cache, address: 'cache:80'}, {address: 'unix:/run/a.sock', backup: true},
        {name: '[::1]', address: '[::1]:80', state: down}]";
    // The listener on port 80 is an IPv4 one, so `[::1]:80` is no loop.
    imported.has("pools app backends", backends);
    imported.has("pools app max_in_flight", "4");
    imported.noted("in:2", "`fail_timeout=5s`");
    imported.noted("in:2", "several addresses");
    imported.noted("in:3", "every backend");
    imported.noted("in:5", "absolute path");
    imported.noted("in:6", "escapes");

    let imported = upstream("server a:1 down;\nserver b:1 backup;\nserver c:1;\nip_hash;");
    imported.noted("in:2", "keys will move");
    imported.noted("in:3", "no backups");
}

#[test]
fn sticky_becomes_a_cookie_or_a_learned_pin() {
    let imported = upstream(
        "sticky cookie srv expires=1h path=/app samesite=strict httponly secure; server a:1;",
    );
    imported.has("pools app sticky_cookie", "{name: srv}");
    let attributes = "{max_age: 1h, path: /app, same_site: strict, secure: true, http_only: true}";
    imported.has("pools app set_cookie", attributes);
    imported.noted("in:2", "keys will move");

    let imported = upstream("sticky hash=sha1; server a:1;");
    imported.has("pools app sticky_cookie", "{name: route}");
    imported.noted("in:2", "`hash=sha1`");

    let imported = upstream(
        "sticky learn create=$upstream_cookie_SID lookup=$cookie_SID zone=z:1m timeout=1h; server a:1;",
    );
    imported.has("pools app key", "[{cookie: SID}]");
    imported.has("pools app affinity", "{learn: {cookie: SID}, idle: 1h}");

    upstream("sticky route $a; server a:1;").noted("in:2", "left out: `sticky route`");
}

#[test]
fn what_access_rules_guard_stays_closed() {
    let imported = import(
        "server { auth_basic staff;
            location /open/ { auth_basic off; proxy_pass http://a:1/; }
            location /inner { auth_basic off; internal; proxy_pass http://a:1; }
            location / { proxy_pass http://a:1; } }",
    );
    let routes =
        "[{prefix: /open/, pool: a-1}, {regex: ^/inner, pool: not-imported}, {pool: not-imported}]";
    imported.has("routes", routes);
    imported.noted("in:1", "answer 503");
    imported.noted("in:2", "the client's path");
}

#[test]
fn a_server_that_only_its_port_tells_apart_is_not_mixed_in() {
    let imported = import(
        "server { listen 80; location /a { proxy_pass http://a:1; } }
        server { listen 127.0.0.1:81; location / { proxy_pass http://private:1; } }",
    );
    imported.has("listeners", "['0.0.0.0:80']");
    imported.has("routes", "[{regex: ^/a, pool: a-1}]");
    imported.noted("in:2", "left out: this server");
}

#[test]
fn a_site_that_is_written_out_for_two_ports_keeps_both() {
    let server = |port, backend| {
        format!(
            "server {{ listen {port}; server_name a.test; location / {{ proxy_pass http://{backend}; }} }}\n"
        )
    };
    let imported = import(&[server(80, "a:1"), server(81, "a:1"), server(82, "b:1")].concat());
    imported.has("listeners", "['0.0.0.0:80', '0.0.0.0:81']");
    imported.has("routes", "[{pool: a-1}]");
    imported.has("pools b-1", "null");
    imported.noted("in:3", "an earlier server has it");
}

#[test]
fn a_key_that_an_if_changes_is_not_taken_for_its_first_value() {
    let imported = import(
        "upstream app { hash $key consistent; server a:1; }
        server { set $key $http_a; if ($http_b = 1) { set $key $http_c; } location / { proxy_pass http://app; } }",
    );
    imported.noted("in:1", "keys will move");
    imported.has("pools app key", "null");
}

#[test]
fn a_listener_whose_certificate_is_missing_becomes_a_comment() {
    let site = "server { listen 80; server_name a.test; return 301 https://a.test; }
        server { server_name a.test;
            listen 443 ssl http2; listen [::]:443 ssl;
            ssl_certificate a.pem; ssl_certificate_key a.key;
            set_real_ip_from 10.0.0.0/8; real_ip_header X-Forwarded-For; client_max_body_size 50m;
            location / { grpc_pass grpc://127.0.0.1:8080; grpc_read_timeout 90; } }";
    let imported = import(site);
    imported.noted("in:3", "a.pem");
    imported.has("listeners", "['127.0.0.1:8081']");
    assert!(imported.text.contains("# - {address: '[::]:443', tls: "));
    imported.has("trusted_proxies", "[10.0.0.0/8]");
    imported.has("limits", "{request_body: 50MiB}");
    imported.has("pools 127.0.0.1-8080 protocol", "http2");
    imported.has(
        "pools 127.0.0.1-8080 timeouts",
        "{response: 1m 30s, stream_idle: 1m 30s}",
    );

    let made = rcgen::generate_simple_self_signed(["a.test".into()]).unwrap();
    let (cert, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    let imported = try_import(&[("in", site), ("a.pem", &cert), ("a.key", &key)]).unwrap();
    assert_eq!(imported.config["listeners"][0]["address"], "[::]:443");
    assert!(imported.config["listeners"][1].is_null());
}

#[test]
fn a_pool_keeps_tls_when_its_files_are_missing() {
    let imported = import(
        "server { location / { proxy_pass https://a; proxy_ssl_trusted_certificate gone; } }",
    );
    imported.has("pools a tls", "true");
    imported.has("pools a backends", "[a:443]");
    imported.noted("in:1", "gone");
}
