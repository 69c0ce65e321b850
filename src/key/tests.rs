use http::Request;

use super::*;

fn source(place: Place) -> Source {
    place.into()
}

fn in_header(name: &str) -> Source {
    source(Place::Header(name.parse().unwrap()))
}

fn in_path(template: &str) -> Source {
    source(Place::Path(template.parse().unwrap()))
}

fn key(sources: &[Source], target: &str, headers: &[(&str, &str)]) -> Option<String> {
    let mut request = Request::get(target);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let (head, ()) = request.body(()).unwrap().into_parts();
    let key = extract(sources, &head, "::ffff:192.0.2.7".parse().unwrap(), &[]).unwrap()?;
    Some(String::from_utf8(key.into_owned()).unwrap())
}

#[test]
fn header_lines_are_trimmed_and_joined() {
    let found = key(&[in_header("X-Id")], "/", &[("x-id", " a "), ("X-ID", "b")]);
    assert_eq!(found.as_deref(), Some("a, b"));
}

#[test]
fn the_first_source_with_a_value_wins() {
    let sources = [in_header("a"), in_header("b"), in_header("c")];
    assert_eq!(
        key(&sources, "/", &[("a", " "), ("c", "3"), ("b", "2")]).as_deref(),
        Some("2")
    );
    assert_eq!(key(&sources, "/", &[("a", "")]), None);
}

#[test]
fn templates_match_whole_decoded_segments() {
    for (template, path, expected) in [
        ("/users/{id}", "/users/42/posts?x=1", Some("42")),
        ("/users/{id}", "/users/a%2Fb", Some("a/b")),
        ("/users/{id}", "/%75sers/a+b", Some("a+b")),
        ("/users/{id}", "/users/1/../2", Some("2")),
        ("/users/{id}", "/x/%2e%2E/users/./7", Some("7")),
        ("/users/{id}", "/../../users/7", Some("7")),
        ("/users/{id}", "/users/", None),
        ("/users/{id}", "/users%2F42", None),
        ("/users/{id}", "/users2/42", None),
        ("/*/{id}/edit", "/any/42/edit", Some("42")),
        ("/*/{id}/edit", "/any/42/view", None),
        ("/files/{*rest}", "/files/a/b%20c/", Some("a/b c/")),
        ("/files/{*rest}", "/files", None),
    ] {
        assert_eq!(
            key(&[in_path(template)], path, &[]).as_deref(),
            expected,
            "{template} {path}"
        );
    }
}

#[test]
fn templates_that_cannot_work_are_refused() {
    for template in [
        "users/{id}",
        "/",
        "/users",
        "/{a}/{b}",
        "/{*a}/b",
        "/u-{id}",
        "/{}",
        "/../{id}",
        "/{id}?x",
    ] {
        assert!(template.parse::<Template>().is_err(), "{template}");
    }
}

#[test]
fn a_query_gives_its_first_value_decoded() {
    let sources = [source(Place::Query("user".into()))];
    assert_eq!(
        key(&sources, "/?xuser=0&us%65r=a+b%2B&user=2", &[]).as_deref(),
        Some("a b+")
    );
    assert_eq!(key(&sources, "/?user&user=2", &[]), None);
}

#[test]
fn a_cookie_is_found_on_any_line_by_its_exact_name() {
    let sources = [source(Place::Cookie("uid".into()))];
    let lines = [
        ("cookie", "UID=1; uid2=2; xuid=3"),
        ("cookie", "a=b; uid=\"x=4\""),
    ];
    assert_eq!(key(&sources, "/", &lines).as_deref(), Some("x=4"));
}

#[test]
fn a_mapped_client_address_reads_as_ipv4() {
    assert_eq!(
        key(
            &[source(Place::ClientIp {
                ipv4: 32,
                ipv6: 128
            })],
            "/",
            &[]
        )
        .as_deref(),
        Some("192.0.2.7")
    );
}

#[test]
fn uri_sources_keep_the_raw_bytes() {
    let target = "http://example.com/a/../%62?c=%64";
    assert_eq!(
        key(&[source(Place::RawPath)], target, &[]).as_deref(),
        Some("/a/../%62")
    );
    assert_eq!(
        key(&[source(Place::RawPathAndQuery)], target, &[]).as_deref(),
        Some("/a/../%62?c=%64")
    );
}

#[test]
fn a_composite_needs_every_part_and_keeps_them_apart() {
    let sources = [source(Place::AllOf(vec![in_header("a"), in_header("b")]))];
    assert_eq!(
        key(&sources, "/", &[("a", "ab"), ("b", "c")]).as_deref(),
        Some("2:ab1:c")
    );
    assert_eq!(key(&sources, "/", &[("a", "ab")]), None);
}

#[test]
fn a_regex_narrows_the_value_to_its_first_group() {
    let sources = [Source {
        regex: Some(Regex::new(r"^t-(\d*)").unwrap()),
        ..in_header("a")
    }];
    assert_eq!(key(&sources, "/", &[("a", "t-12x")]).as_deref(), Some("12"));
    assert_eq!(key(&sources, "/", &[("a", "t-x")]), None);
    assert_eq!(key(&sources, "/", &[("a", "12")]), None);
}

#[test]
fn the_first_group_that_took_part_gives_the_key() {
    let sources = [Source {
        regex: Some(Regex::new(r"^room-(\d*)(x)?|^doc-(\w+)|^none").unwrap()),
        ..in_header("a")
    }];
    let found = |value| key(&sources, "/", &[("a", value)]);
    assert_eq!(found("room-12x").as_deref(), Some("12"));
    assert_eq!(found("doc-ab").as_deref(), Some("ab"));
    assert_eq!(found("room-x"), None);
    assert_eq!(found("none"), None);
}

#[test]
fn a_claim_is_read_from_a_token_with_or_without_its_scheme() {
    // {"sub":"Ålice","n":42,"o":{}}
    const TOKEN: &str = "e30.eyJzdWIiOiLDhWxpY2UiLCJuIjo0MiwibyI6e319.sig";
    for (claim, value, expected) in [
        ("sub", format!("Bearer {TOKEN}"), Some("ålice")),
        ("n", TOKEN.into(), Some("42")),
        ("o", TOKEN.into(), None),
        ("absent", TOKEN.into(), None),
        ("sub", format!("{TOKEN}.more"), None),
        ("sub", "Basic a.b.c".into(), None),
    ] {
        let sources = [Source {
            claim: Some(claim.into()),
            lowercase: true,
            ..in_header("a")
        }];
        assert_eq!(key(&sources, "/", &[("a", &value)]).as_deref(), expected);
    }
}

#[test]
fn a_network_is_its_first_address_and_its_length() {
    for (client, expected) in [
        ("192.0.2.7", "192.0.2.0/24"),
        ("2001:db8:1:2ff::9", "2001:db8:1:200::/56"),
    ] {
        let key = network(client.parse().unwrap(), 24, 56).unwrap();
        assert_eq!(key, expected.as_bytes());
    }
}
