//! A route's `split`, as requests, `lookup`, `plan` and the API see it.

use crate::support::*;
use crate::*;

fn file(backends: [&str; 2], canary: u32, settings: &str) -> String {
    let pool = |at| format!("{{key: [{{header: X-Key}}], backends: [{at}], {settings}}}");
    let [first, second] = backends.map(pool);
    format!(
        "routes: [{{split: [{{pool: stable, weight: {}}}, {{pool: canary, weight: {canary}}}]}}]
pools: {{stable: {first}, canary: {second}}}",
        100 - canary
    )
}

/// Each backend has its pool's name.
async fn serving(settings: &str) -> (impl Fn(u32) -> String, [Backend; 2]) {
    let backends = [
        Backend::start("stable").await,
        Backend::start("canary").await,
    ];
    let [first, second] = backends.each_ref().map(|it| it.entry(""));
    (
        move |canary| file([&first, &second], canary, settings),
        backends,
    )
}

fn canaries(owners: &[String]) -> Vec<usize> {
    (0..owners.len())
        .filter(|&key| owners[key] == "canary")
        .collect()
}

#[tokio::test]
async fn raising_a_weight_moves_keys_only_toward_it_as_lookup_and_plan_say() {
    let (file, _backends) = serving("").await;
    let ringbolt = Ringbolt::start(&file(5)).await;
    let before = owners(ringbolt.address, 100).await;
    ringbolt.reload(&file(20)).await;
    let after = owners(ringbolt.address, 100).await;
    // From the formula in the manual. These never change.
    assert_eq!(canaries(&before), [35, 56, 58, 70, 77, 84, 91, 96]);
    assert_eq!(
        canaries(&after),
        [
            2, 6, 11, 18, 19, 25, 26, 35, 44, 56, 58, 70, 77, 80, 82, 84, 88, 91, 96, 98
        ]
    );

    let folder = Folder::new()
        .config("5.yaml", &file(5))
        .config("20.yaml", &file(20));
    for key in [0, canaries(&after)[0]] {
        let pool = &after[key];
        let line = folder.run(&format!("lookup -c 20.yaml key-{key}"));
        assert_eq!(line.text(), format!("key-{key}\t{pool}\t{pool}\n"));
        let path = format!("/api/v1/pools/stable/lookup?key=key-{key}");
        let reply = get(ringbolt.admin, &path, &[("host", "localhost")]).await;
        assert_eq!(
            serde_json::from_slice::<Value>(&reply.body).unwrap()["split_pool"],
            **pool
        );
    }
    let plan = folder.run("plan 5.yaml 20.yaml --json").json();
    let [transfer] = &plan["splits"][0]["transfers"].as_array().unwrap()[..] else {
        panic!("{plan}");
    };
    assert_eq!(transfer["to"], "canary");
    assert!(
        (transfer["share"].as_f64().unwrap() - 0.15).abs() < 0.005,
        "{transfer}"
    );
    (folder.run("plan 5.yaml 20.yaml --max-moved 10")).assert_fails("of routes[0]");
}

#[tokio::test]
async fn a_pinned_key_stays_in_its_pool_whatever_the_weights() {
    let (file, _backends) = serving("affinity: true").await;
    let ringbolt = Ringbolt::start(&file(20)).await;
    let before = owners(ringbolt.address, 40).await;
    for (canary, newcomers) in [(100, "canary"), (0, "stable")] {
        ringbolt.reload(&file(canary)).await;
        assert_eq!(owners(ringbolt.address, 40).await, before);
        assert_eq!(
            get_key(ringbolt.address, newcomers).await.backend(),
            newcomers
        );
    }
}

#[tokio::test]
async fn a_client_with_a_cookie_comes_back_to_its_pool() {
    for settings in ["sticky_cookie: true", "on_missing_key: issue_cookie"] {
        let (file, _backends) = serving(settings).await;
        let ringbolt = Ringbolt::start(&file(50).replace("header: X-Key", "cookie: id")).await;
        for _ in 0..30 {
            let first = get(ringbolt.address, "/", &[]).await;
            let cookie = first
                .header("set-cookie")
                .unwrap()
                .split(';')
                .next()
                .unwrap();
            let next = get(ringbolt.address, "/", &[("cookie", cookie)]).await;
            assert_eq!(next.backend(), first.backend());
        }
    }
}
