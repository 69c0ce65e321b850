//! What `check` says of prompts, and of keys that take no pin.

use crate::run;

fn check(pool: &str) -> Result<String, String> {
    let file =
        format!("listeners: ['127.0.0.1:80']\npools: {{app: {{backends: ['a:1'], {pool}}}}}\n");
    run(&["check"], file)
}

#[test]
fn what_cannot_work_is_refused() {
    #[rustfmt::skip]
    let cases = [
        ("key: [{prompt: true, regex: '(a)'}]", "hashed as it is sent"),
        ("key: [{prompt: true, pin: true}]", "cannot be pinned"),
        ("key: [{all_of: [prompt, client_ip]}], affinity: true", "nothing to pin"),
        ("key: [prompt], on_failure: wait", "use `next`"),
        ("key: [client_ip], affinity: true, bounded_load: {hot_headroom: 0}", "could never apply"),
        ("key: [client_ip], affinity: {learn: {header: A, always: true}}", "goes with `body`"),
    ];
    for (pool, expected) in cases {
        let error = check(pool).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn the_preset_can_be_adjusted() {
    for more in [
        "affinity: false",
        "bounded_load: false",
        "on_missing_key: reject, retry_on: [503]",
    ] {
        check(&format!("preset: openai, {more}")).unwrap();
    }
}
