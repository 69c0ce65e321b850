//! The time that `preset: openai` takes to find the key of a 400 KB request.

/// The library does not export these.
#[allow(unused, reason = "the proxy uses the rest")]
#[path = "../src/key"]
mod key {
    pub(crate) mod body;
    mod coding;
    pub(crate) mod prefixes;
    mod query;

    type Key<'a> = std::borrow::Cow<'a, [u8]>;
}

use std::hint::black_box;
use std::time::Instant;

use serde_json::json;

use self::key::body::{Field, Found, Scan};
use self::key::prefixes::PrefixCounts;

const SIZE: usize = 400_000;

fn main() {
    let chat = |written: &str, messages: usize| {
        let content = written.repeat(SIZE / messages / written.len());
        let message = format!(r#"{{"role":"user","content":"{content}"}}"#);
        format!(
            r#"{{"messages":[{}],"model":"m"}}"#,
            vec![message; messages].join(",")
        )
    };
    let quoted = |text: &str| json!(text).to_string().trim_matches('"').to_owned();
    let prose = quoted(
        "A server is quick when it has seen the start of the prompt before. So \"where\" matters.\n",
    );
    let bodies = [
        ("prose", chat(&prose, 1)),
        ("prose in 200 messages", chat(&prose, 200)),
        (
            "source code",
            chat(&quoted(include_str!("../src/config/key.rs")), 1),
        ),
        ("nothing but \\u escapes", chat(r"\u63d0\u793a\u8bcd", 1)),
        (
            "quoted JSON",
            chat(&quoted("{\"id\": 17, \"tags\": [\"a\", \"b\"]}\n"), 1),
        ),
        (
            "token ids",
            json!({"prompt": Vec::from_iter(10_000..10_000 + SIZE / 6)}).to_string(),
        ),
    ];

    let (head, ()) = http::Request::new(()).into_parts();
    let pointer = |text: &str| Field::Json(text.parse().unwrap());
    let (first, second) = (
        pointer("/previous_response_id"),
        pointer("/prompt_cache_key"),
    );
    let mut counts = PrefixCounts::default();
    for (name, body) in bodies {
        let time = |_| {
            let started = Instant::now();
            let mut scan =
                Scan::new(&first, &[&second, &Field::Prompt], &head, usize::MAX).unwrap();
            assert!(
                body.as_bytes()
                    .chunks(16 << 10)
                    .any(|piece| scan.feed(piece).is_break())
            );
            let Some((_, Some(Found::Prompt(prompt)))) = scan.into_others().pop() else {
                panic!("no prompt in {name}");
            };
            black_box(counts.count(&prompt, 8));
            started.elapsed()
        };
        let least = (0..200).map(time).min().unwrap();
        println!("{name}: {} µs at best", least.as_micros());
    }
}
