//! `preset: openai`. The real client's test is in `tests/apps`.

use std::collections::HashSet;
use std::fs;

use http::Request;
use serde_json::{Value, json};

use crate::support::*;

fn config(backends: &[Backend]) -> String {
    pool(backends, "preset: openai").replace("    key: [{header: X-Key}]\n", "")
}

/// A conversation's request after so many turns, under a long system prompt.
fn chat(user: usize, turns: usize) -> Value {
    let system = json!({"role": "system", "content": "Keep the secret. ".repeat(300)});
    let said =
        (0..=turns).map(|turn| json!({"role": "user", "content": format!("{user}: {turn}")}));
    json!({"model": "m", "messages": Vec::from_iter([system].into_iter().chain(said))})
}

async fn post(ringbolt: &Ringbolt, body: &Value) -> String {
    let request = Request::post("/v1/chat/completions").body(full(body.to_string()));
    send(ringbolt.address, request.unwrap())
        .await
        .unwrap()
        .backend()
}

async fn warm(ringbolt: &Ringbolt, users: std::ops::Range<usize>) {
    for user in users {
        post(ringbolt, &chat(user, 0)).await;
    }
}

#[tokio::test]
async fn conversations_spread_and_stay_through_balancers_that_share_nothing() {
    let backends = Backend::several(4).await;
    let config = config(&backends);
    let fleet = [
        Ringbolt::start(&config).await,
        Ringbolt::start(&config).await,
    ];
    warm(&fleet[0], 100..105).await;
    warm(&fleet[1], 200..205).await;
    let mut homes = HashSet::new();
    for user in 0..24 {
        let home = post(&fleet[0], &chat(user, 0)).await;
        for turn in 1..4 {
            assert_eq!(post(&fleet[turn % 2], &chat(user, turn)).await, home);
        }
        homes.insert(home);
    }
    assert_eq!(homes.len(), 4);
}

#[tokio::test]
async fn a_prompt_is_not_pinned_or_shown() {
    let backends = Backend::several(2).await;
    let ringbolt =
        Ringbolt::start(&(config(&backends) + "log: {format: json, access: true, level: debug}"))
            .await;
    warm(&ringbolt, 0..6).await;
    post(
        &ringbolt,
        &json!({"prompt": "secret", "prompt_cache_key": "tenant"}),
    )
    .await;
    eventually("all are logged", async || ringbolt.access_log().len() == 7).await;

    let metrics = ringbolt.metrics().await;
    assert_eq!(
        metrics.sum("routing_decisions_total", &[("reason", "home")]),
        7.0
    );
    assert_eq!(metrics.values("backend_pins", &[]), [0.0; 2]);
    for text in [metrics.0, ringbolt.log(), ringbolt.access_log().concat()] {
        assert!(!text.contains("secret"));
    }
    let hot = get(
        ringbolt.admin,
        "/api/v1/pools/app/hot-keys",
        &[("host", "localhost")],
    )
    .await
    .text();
    // The `prompt_cache_key` alone.
    assert_eq!(hot.matches("\"key\"").count(), 1, "{hot}");
}

#[tokio::test]
async fn lookup_explains_where_a_body_goes() {
    let backends = Backend::several(8).await;
    let ringbolt = Ringbolt::start(&config(&backends)).await;
    let folder = ringbolt.folder.path();
    let lookup = |body: &Value, more: &[&str]| {
        fs::write(folder.join("body"), format!("{body:#}")).unwrap();
        let mut command = command();
        command
            .current_dir(folder)
            .args(["lookup", "-c", "ringbolt.yaml", "--body", "body"]);
        let output = command.args(more).output().unwrap();
        [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap())
    };

    let [line, account] = lookup(&chat(0, 0), &[]);
    assert!(line.ends_with(&format!("\t{}\n", post(&ringbolt, &chat(0, 0)).await)));
    assert!(account.contains("first 257 bytes"), "{account}");

    warm(&ringbolt, 100..105).await;
    let sample = Vec::from_iter((100..105).map(|user| chat(user, 0).to_string()));
    fs::write(folder.join("sample"), sample.join("\n")).unwrap();
    for user in 0..4 {
        let [line, account] = lookup(&chat(user, 2), &["--traffic", "sample"]);
        assert!(line.ends_with(&format!("\t{}\n", post(&ringbolt, &chat(user, 2)).await)));
        assert!(
            account.contains("first 5105 bytes; its first 5101 are shared"),
            "{account}"
        );
    }

    let [line, _] = lookup(
        &json!({"previous_response_id": "resp_1", "input": "a"}),
        &[],
    );
    assert!(line.starts_with("resp_1\t"));
    let [line, error] = lookup(&json!({"input": "a"}), &["--path", "/v1/embeddings"]);
    assert!(line.is_empty() && error.contains("no key"), "{error}");
}
