//! Is it sticking? In the API, in `status` and in the metrics.

use serde_json::Value;

use crate::operator::{json_of, run};
use crate::support::*;

/// Sends requests until the pool's report satisfies `is_ready`.
async fn report(
    ringbolt: &Ringbolt,
    path: &str,
    headers: &[(&str, &str)],
    is_ready: impl Fn(&Value) -> bool,
) -> Value {
    let mut pool = Value::Null;
    let mut count = 0;
    eventually("the verdict", async || {
        count += 1;
        let id = format!("id-{count}");
        let headers: Vec<_> = headers
            .iter()
            .map(|&(name, value)| (name, if value == "NEW" { &id } else { value }))
            .collect();
        get(ringbolt.address, path, &headers).await;
        pool = json_of(
            &get(
                ringbolt.admin,
                "/api/v1/pools/app",
                &[("host", "localhost")],
            )
            .await,
        );
        is_ready(&pool["sticking"])
    })
    .await;
    pool
}

#[tokio::test]
async fn a_missing_key_is_reported_with_the_names_of_ids_and_never_their_values() {
    let backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "")).await;
    let headers = [
        ("x-user-id", "SECRET"),
        ("x-request-id", "1"),
        ("cookie", "theme=dark; sid=SECRET"),
    ];
    let pool = report(&ringbolt, "/?room=SECRET&page=2&SECRET", &headers, |it| {
        it["verdict"] == "no"
    })
    .await;
    let expected = ["cookie: sid", "header: x-user-id", "query: room"];
    assert_eq!(pool["sticking"]["candidates"], Value::from(&expected[..]));
    assert_eq!(ringbolt.metric("sticking", &[("verdict", "no")]).await, 1.0);
    let status = run(&format!("status --admin {}", ringbolt.admin), &[])
        .succeeds()
        .await;
    assert!(
        status.contains("sticking: no (100% of requests have no key)"),
        "{status}"
    );
    assert!(status.contains(&expected.join(", ")), "{status}");
    assert!(!format!("{pool}{status}{}", ringbolt.metrics().await.0).contains("SECRET"));
}

#[tokio::test]
async fn the_right_key_is_a_yes_and_each_backend_shows_its_statuses() {
    let backends = Backend::several(1).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "")).await;
    let headers = [("x-key", "NEW"), ("x-status", "302")];
    let pool = report(&ringbolt, "/", &headers, |it| it["verdict"] != "unknown").await;
    assert_eq!(pool["sticking"]["verdict"], "yes");
    assert_eq!(
        pool["backends"][0]["statuses"],
        serde_json::json!({"3xx": 1.0})
    );
}

#[tokio::test]
async fn learned_ids_that_never_come_back_are_told_from_those_that_do() {
    let backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "affinity: {learn: {header: X-Key}}")).await;
    get(ringbolt.address, "/", &[("x-reply-x-key", "kept")]).await;
    get_key(ringbolt.address, "kept").await;
    let pool = report(&ringbolt, "/", &[("x-reply-x-key", "NEW")], |it| {
        it["verdict"] == "no"
    })
    .await;
    assert!(
        pool["sticking"]["grounds"]
            .to_string()
            .contains("never came back")
    );
    assert_eq!(
        ringbolt
            .metric("learned_ids_total", &[("returned", "true")])
            .await,
        1.0
    );
}
