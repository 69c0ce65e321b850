use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::*;

const FILE: &str = include_str!("every_section.yaml");

/// Fails too if fewer than one input in twenty gets past the parser.
fn holds(cases: u32, inputs: impl Strategy<Value = String>, rules: impl Fn(&[u8]) -> bool) {
    let mut runner = TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let parsed = std::cell::Cell::new(0);
    let outcome = runner.run(&inputs, |input| {
        parsed.update(|count| count + u32::from(rules(input.as_bytes())));
        Ok(())
    });
    outcome.unwrap();
    assert!(parsed.get() >= cases / 20, "only {parsed:?} were parsed");
}

/// Up to `most` of the words, which have `|` between them, with now and then any character.
fn made_of(words: &'static str, most: usize) -> impl Strategy<Value = String> {
    let word = select(words.split('|').map(String::from).collect::<Vec<_>>());
    let piece = prop_oneof![20 => word, 1 => any::<char>().prop_map(String::from)];
    vec(piece, 0..=most).prop_map(|pieces| pieces.concat())
}

#[test]
fn a_damaged_file_is_read_soundly_or_refused_with_its_place() {
    assert!(config(FILE.as_bytes()));
    let words = "0|1|-1|1e9|.nan|99999999999999999999|false|~|''|[]|{}|a|[|{|:|,|#|\"|\n|\t| |*a|&a |<<: |!x |${NUMBER}|${EMPTY:-1}|${YAML}|${UNSET}|$${|1ms|365d|é";
    let edits = vec((any::<Index>(), made_of(words, 2), any::<bool>()), 1..3);
    let files = edits.prop_map(|edits| {
        let mut words: Vec<_> = FILE
            .split_inclusive([' ', '\n', '[', '{'])
            .map(String::from)
            .collect();
        for (place, new, replaces) in edits {
            let old = place.get_mut(&mut words);
            let end = old.find([',', ']', '}', '\n', ' ']).filter(|_| replaces);
            old.replace_range(..end.unwrap_or(0), &new);
        }
        words.concat()
    });
    holds(300, files, config);
}

#[test]
fn key_sources_agree_with_their_rules() {
    let target = made_of("k|k/|/|?|?k=|&k=|&|=|+|%6b|%2B|%26|%ff|%|..|7", 8);
    let headers = made_of("k-|7|a| |\t|,|:|\n|é", 6);
    let heads = (target, headers).prop_map(|(target, headers)| format!("/{target}\n{headers}"));
    holds(2000, heads, key_sources);
}

#[test]
fn a_template_captures_the_same_from_every_spelling_of_a_path() {
    let pieces = || made_of("/a|/*|/*|/%61|/|/..|/{|/{b}", 1);
    let template = (pieces(), select(&["/{id}", "/{*rest}"][..]), pieces());
    let path = made_of(
        "a|a/|b/|/|./|../|.|%2e|%2E%2e/|%2f|%2F|%61|%5c|\\|;|%|%00",
        10,
    );
    let pairs = (template, path)
        .prop_map(|((before, capture, after), path)| format!("{before}{capture}{after}\n{path}"));
    holds(2000, pairs, templates);
}

#[test]
fn a_cookie_is_found_by_its_exact_name_however_its_lines_are_split() {
    holds(
        2000,
        made_of("id=|; id=|id|ID|x|=|;| |\t|\"|\n|,|7", 12),
        cookies,
    );
}

#[test]
fn a_header_value_stays_one_headers_text() {
    let written = made_of("{query.q}|{query.q}|{uri}|{header.a}|{{|}}|{|a| |é", 4);
    let sent = made_of("\r\n|\n|\0|\t| |a: b|{host}|%0A|\x7f", 6);
    let pairs = (written, sent).prop_map(|(written, sent)| format!("{written}\n{sent}"));
    holds(2000, pairs, header_values);
}

#[test]
fn a_client_cannot_forge_its_address() {
    let words = "198.51.100.1|, 10.0.0.2|, 203.0.113.9|::ffff:|fd00::1|, [2001:db8::1]|[|]|:80|,| |\n|unknown";
    holds(2000, made_of(words, 6), forwarded);
}

#[test]
fn a_stored_pin_survives_being_written_again() {
    let address = || made_of("10.0.0.1:80|[::1]:80|app.internal:+080|http://a/|,", 1);
    let number = || made_of("5|1700000000000|+7|18446744073709551616", 1);
    let text = || made_of("app| |; address=\"a:1\"|é|\t", 2);
    let fields = (
        text(),
        address(),
        address(),
        number(),
        number(),
        text(),
        number(),
    );
    let records = fields.prop_map(|fields| format!("1\t{}", <[_; 7]>::from(fields).join("\t")));
    holds(2000, records, pin_records);
}

#[test]
fn a_json_key_is_what_a_parser_finds_however_the_body_is_split() {
    let scalar = select(
        &[
            "1",
            "-2.5e3",
            "null",
            "true",
            r#""a""#,
            r#""\u00e9\"\\""#,
            r#""]}""#,
        ][..],
    );
    let value = scalar
        .prop_map(String::from)
        .prop_recursive(3, 12, 4, |inner| {
            let name = select(&["a", "b", "0", r"\u0061", "a/b"][..]);
            let field =
                (name, inner.clone()).prop_map(|(name, value)| format!("\"{name}\": {value}"));
            prop_oneof![
                vec(inner, 0..4).prop_map(|items| format!("[{}]", items.join(","))),
                vec(field, 0..4).prop_map(|fields| format!("{{{}}}", fields.join(", "))),
            ]
        });
    let pointer = select(&["/a", "/0", "/1", "/a/0", "/0/a", "/a~1b", "/01"][..]);
    let inputs = (pointer, value).prop_map(|(pointer, value)| format!("{pointer}\n{value}"));
    holds(1500, inputs, json);
}

#[test]
fn forms_and_ids_read_alike_however_the_body_is_split() {
    let words = "k=|&k=|&|=|k|%6b|+|%|7|ab|e30.|eyJrIjoxfQ.| ";
    holds(500, made_of(words, 8), forms_and_ids);
}

#[test]
fn a_prompt_has_the_same_prefixes_however_it_is_spelled_or_split() {
    let text = made_of(r#"a|é|😀|\ud83d\ude00|\n|\"|\\|\\u|\/|\ud83d|\u00|\q"#, 3);
    let text = (text, select(&[0, 0, 1, 253][..]), select(&[1, 1, 17][..])).prop_map(
        |(text, padding, times)| format!("\"{}{}\"", "x".repeat(padding), text.repeat(times)),
    );
    let bare = select(&["17", "null", r#"{"role":"user"}"#][..]).prop_map(String::from);
    let value = prop_oneof![text, bare].prop_recursive(3, 8, 3, |inner| {
        let name = select(&["content", "text", "role", "url", "cache_control"][..]);
        let field = (name, inner.clone()).prop_map(|(name, value)| format!("\"{name}\":{value}"));
        prop_oneof![
            vec(inner, 0..4).prop_map(|items| format!("[{}]", items.join(","))),
            vec(field, 0..4).prop_map(|fields| format!("{{{}}}", fields.join(","))),
        ]
    });
    let name = select(&["model", "tools", "system", "messages", "input", "user"][..]);
    let field = (name, value).prop_map(|(name, value)| format!("\"{name}\":{value}"));
    let requests = vec(field, 1..4).prop_map(|fields| format!("{{{}}}", fields.join(",")));
    holds(400, requests, prompts);
}
