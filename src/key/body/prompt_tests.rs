use http::Request;
use serde_json::{Value, json};

use super::*;

fn read(path: &str, body: &str) -> Option<Vec<Prefix>> {
    let (head, ()) = Request::post(path).body(()).unwrap().into_parts();
    let mut scan = Scan::new(&Field::Prompt, &[], &head, usize::MAX).unwrap();
    match scan.feed(body.as_bytes()).break_value()?? {
        Found::Prompt(prefixes) => Some(prefixes),
        Found::Key(_) => unreachable!(),
    }
}

fn prefixes(request: Value) -> Vec<Prefix> {
    read("/v1/responses", &request.to_string()).unwrap()
}

/// The number of prefixes, the whole length, and the first and last keys. Add rows, and change none.
#[test]
fn hashes_never_change() {
    #[rustfmt::skip]
    let vectors = [
        (r#"{"model":"m","messages":[{"role":"system","content":"Be brief."},{"role":"user","content":"Grüße\n😀"}]}"#, (1, 22, "74e53f54d4628487", "74e53f54d4628487")),
        (r#"{"model":"m","messages":[{"role":"developer","content":"LONG"},{"role":"user","content":"hi"}]}"#, (105, 40003, "be54ad1bb94a616d", "196370fb6709891d")),
        (r#"{"model":"m","tools":[{"name":"f","description":"LONG","strict":true}],"system":[{"text":"a"}],"messages":[{"content":"b"}]}"#, (3, 40008, "7f34ec72b46ecdb7", "9cdea064f7db4054")),
        (r#"{"messages":[{"content":[{"image_url":{"url":"data:,A"}},{"text":"a"}]},{"tool_calls":[{"id":"1"},{"id":"2"}]}]}"#, (3, 10, "e41e06184fc93a90", "59854d7a08e7e341")),
        (r#"{"model":"m","instructions":"a","prompt":{"id":"p"},"input":"LONG"}"#, (105, 40003, "65e8b8a391d407d6", "046d540c3c935a6a")),
        (r#"{"model":"m","functions":[{"name":"f"}],"prompt":[[1,22,333],[4]]}"#, (2, 13, "c98429ebbf5191d8", "07426b3448d0f5aa")),
    ];
    for (body, expected) in vectors {
        let whole = body.replace("LONG", &"0123456789".repeat(4000));
        let found = read("/v1/responses", &whole).unwrap();
        let (first, last) = (found[0], found[found.len() - 1]);
        let keys = [first, last].map(|it| String::from_utf8(it.key()).unwrap());
        assert_eq!(
            (found.len(), last.length, &*keys[0], &*keys[1]),
            expected,
            "{body}"
        );
    }
}

#[test]
fn what_clients_change_between_turns_does_not_count() {
    let plain = prefixes(json!({"model": "m", "messages": [{"role": "user", "content": "hi"}]}));
    let part = json!({"type": "text", "text": "hi", "cache_control": {"type": "ephemeral"}});
    for same in [
        json!({"model": "m", "messages": [{"role": "user", "content": [part], "name": null}]}),
        json!({"model": "m", "input": "hi", "stream": true, "metadata": {"prompt": "a"}}),
        json!({"model": "m", "input": [{"type": "message", "content": "hi"}], "tools": []}),
    ] {
        assert_eq!(prefixes(same), plain);
    }
}

#[test]
fn models_tools_images_and_calls_count_from_where_they_stand() {
    let request = json!({
        "model": "m",
        "tools": [{"name": "f", "description": "x".repeat(300)}],
        "system": "s",
        "messages": [
            {"content": [{"source": {"data": "AAAA"}}, {"text": "what is it?"}]},
            {"tool_calls": [{"function": {"arguments": "{}"}}]},
            {"content": [{"type": "tool_result", "content": [{"text": "7"}]}]},
        ],
    });
    for (changed, kept) in [
        ("/model", 0),
        ("/tools/0/name", 0),
        ("/system", 1),
        ("/messages/0/content/0/source/data", 2),
        ("/messages/0/content/1/text", 3),
        ("/messages/1/tool_calls/0/function/arguments", 4),
        ("/messages/2/content/0/content/0/text", 5),
    ] {
        let mut other = request.clone();
        *other.pointer_mut(changed).unwrap() = "other".into();
        let pairs = prefixes(request.clone()).into_iter().zip(prefixes(other));
        let are_equal: Vec<_> = pairs.map(|(one, other)| one == other).collect();
        assert_eq!(
            are_equal,
            Vec::from_iter((0..6).map(|at| at < kept)),
            "{changed}"
        );
    }
}

#[test]
fn a_request_with_no_prompt_has_no_key() {
    let deep = format!(r#"{{"input":{}"a"{}}}"#, "[".repeat(200), "]".repeat(200));
    for body in [
        "{}",
        r#"["a"]"#,
        r#"{"model":"m","messages":[]}"#,
        r#"{"prompt":"a""#,
        &deep,
    ] {
        assert_eq!(read("/v1/responses", body), None, "{body}");
    }
    assert_eq!(read("/v1/embeddings", r#"{"model":"m","input":"a"}"#), None);
}

/// Numbers are read in runs, which a body that comes a byte at a time never has.
#[test]
fn lists_of_numbers_read_the_same_whole_and_byte_by_byte() {
    let mut random = fastrand::Rng::with_seed(1);
    let (head, ()) = Request::post("/").body(()).unwrap().into_parts();
    let pointer = Field::Json("/prompt/40".parse().unwrap());
    for round in 0..60 {
        let mut item = |_| match random.u16(..100) {
            0 => ["0", "-1", "2.5", "null", "[7,8]", r#""a""#][random.usize(..6)].to_owned(),
            1 if round % 10 == 0 => ["01", "1 2", "", "3x"][random.usize(..4)].to_owned(),
            _ => (random.u64(..) >> random.u32(10..64)).to_string(),
        };
        let list = Vec::from_iter((0..400).map(&mut item)).join([",", ", ", " ,  "][round % 3]);
        let body = format!(r#"{{"seeds":[{list}],"tools":[{list}],"prompt":[{list}]}}"#);
        for field in [&Field::Prompt, &pointer] {
            let [whole, by_byte] = [body.len(), 1].map(|size| {
                let mut scan = Scan::new(field, &[], &head, usize::MAX).unwrap();
                let read = (body.as_bytes().chunks(size)).try_for_each(|piece| scan.feed(piece));
                read.break_value().unwrap()
            });
            assert_eq!(whole, by_byte, "{body}");
            assert!(whole.is_some() || round % 10 == 0 || field == &pointer);
        }
    }
}

#[test]
fn countless_messages_give_a_bounded_list() {
    assert_eq!(
        prefixes(json!({"messages": vec![json!({"content": "a"}); 5000]})).len(),
        512
    );
}
