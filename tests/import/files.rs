//! Includes, the ways that editors save a file, and input that is broken.

use crate::{import, sample, try_import};

const SITE: &str = "server { location / { proxy_pass http://app; } }\n";

#[test]
fn includes_are_read_in_order_from_the_main_files_folder() {
    let imported = try_import(&[
        (
            "a [1]/main",
            &*format!("upstream app {{\ninclude d/*;\ninclude gone;\ninclude none/*;\n}}\n{SITE}"),
        ),
        ("a [1]/d/2", "server b:1;\ninclude last;"),
        ("a [1]/d/10", "server a:1;"),
        ("a [1]/d/.swap", "server hidden:1;"),
        ("a [1]/last", "server c:1;\n\nkeepalive 8;"),
    ])
    .unwrap();
    imported.has("pools app backends", "[a:1, b:1, c:1]");
    imported.noted("a [1]/main:3", "cannot read a [1]/gone");
    imported.noted("a [1]/main:4", "no file matches");
    imported.noted("a [1]/last:3", "left out: `keepalive 8`");
}

#[test]
fn a_circle_of_includes_is_an_error() {
    let files = [("main", "include d/*;"), ("d/a", "\ninclude d/../main;")];
    let error = try_import(&files).err().unwrap();
    assert!(
        error.contains("d/a:2: the includes go in a circle"),
        "{error}"
    );
}

#[test]
fn the_way_a_file_is_saved_changes_nothing() {
    let names = ["workers.conf", "shop.yaml"];
    for name in &names[..1 + usize::from(cfg!(feature = "kubernetes"))] {
        let text = sample(name);
        let plain = import(&text);
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1 = [text.as_bytes(), b"# caf\xe9\n"].concat();
        for bytes in [windows.into_bytes(), utf16, latin1] {
            let other = try_import(&[("in", bytes)]).unwrap();
            assert_eq!((&other.text, &other.notes), (&plain.text, &plain.notes));
        }
    }
}

#[test]
fn words_are_read_as_nginx_reads_them() {
    let imported = import(
        r#"server {#it's a comment {
        location / { # café
            proxy_pass "http://a:1";#proxy_pass http://b:1;
            proxy_set_header A 'it\'s; #1 {x}';
            proxy_set_header B a${host}b$scheme;
            proxy_set_header C "true";
        }}"#,
    );
    let set = r#"{Host: 'a:1', A: "it's; #1 {{x}}", B: 'a{host}b{scheme}', C: 'true'}"#;
    imported.has("pools a-1 request_headers set", set);
    assert_eq!(imported.notes, "");
}

#[test]
fn bad_input_is_an_error_that_names_the_cause() {
    for (text, cause) in [
        ("", "nothing to import"),
        (
            "server { root /srv; }",
            "in:1: left out: `server` and its block",
        ),
        ("http {\nserver {\n}", "in:3: not nginx's syntax"),
        ("a;\n}", "in:2: not nginx's syntax"),
        (&"a {".repeat(100_000), "nested over 64 deep"),
        ("apiVersion: v1\n---\na: b\n c: d", "line 4"),
        ("upstream a { }", "in:1: left out: the pool `a`"),
    ] {
        let error = try_import(&[("in", text)]).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

/// `try_import` asserts that each is refused with an error, or passes `check`.
#[test]
fn damaged_samples_never_give_a_file_that_check_refuses() {
    let mut rng = fastrand::Rng::with_seed(1);
    let strays = [
        "",
        "$",
        "${a",
        "é",
        "''",
        "0",
        "/",
        "~",
        "(",
        "unix:",
        "*",
        "=",
        "$user",
        r#""a\nb""#,
    ];
    let mut imported = 0;
    for name in ["workers.conf", "hosts.conf", "shop.yaml"].repeat(12) {
        let text = sample(name).replace(';', " ;");
        let mut words: Vec<_> = text.split(' ').collect();
        for _ in 0..4 {
            let at = rng.usize(..words.len());
            if !words[at].is_empty() && !words[at].contains(['{', '}', ';', '\n']) {
                words[at] = strays[rng.usize(..strays.len())];
            }
        }
        match try_import(&[("in", words.join(" "))]) {
            Ok(_) => imported += 1,
            Err(error) => assert!(!error.contains("would not load"), "{error}"),
        }
    }
    assert!(imported > 12, "{imported}");
}
