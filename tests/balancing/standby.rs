//! `backup` and `fallback`

use std::fs;

use serde_json::Value;

use crate::support::*;

/// The first two of `backends`, and the rest as backups.
fn with_backups(backends: &[Backend], first: &str, settings: &str) -> String {
    let entries = backends.iter().enumerate();
    let entries = entries.map(|(at, it)| it.entry(if at < 2 { first } else { "backup: true" }));
    pool_of(&entries.collect::<Vec<_>>(), settings)
}

async fn api(ringbolt: &Ringbolt, resource: &str) -> Value {
    let reply = get(
        ringbolt.admin,
        &format!("/api/v1/pools/{resource}"),
        &[("host", "localhost")],
    )
    .await;
    serde_json::from_slice(&reply.body).unwrap()
}

fn output(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn backups_move_no_key_and_serve_only_while_no_other_backend_can() {
    for layout in ["vnodes", "envoy_maglev"] {
        let mut backends = Backend::several(4).await;
        let settings = format!("{QUICK_PROBES}\nhandoff: 1m\nring: {{layout: {layout}}}");
        let ringbolt = Ringbolt::start(&pool(&backends[..2], &settings)).await;
        let homes = owners(ringbolt.address, 20).await;
        let config = with_backups(&backends, "", &settings);
        ringbolt.reload(&config).await;
        ringbolt.sees("app-3", true).await;
        assert_eq!(owners(ringbolt.address, 20).await, homes);

        backends[0].kill().await;
        assert_eq!(owners(ringbolt.address, 20).await, ["app-1"; 20]);
        assert_eq!(get(ringbolt.address, "/", &[]).await.backend(), "app-1");

        backends[1].kill().await;
        let mut standing_in = owners(ringbolt.address, 20).await;
        assert!(get(ringbolt.address, "/", &[]).await.backend().as_str() >= "app-2");
        ringbolt.sees("app-1", false).await;
        let lookup = api(&ringbolt, "app/lookup?key=key-0").await;
        assert_eq!(lookup["backend"], *standing_in[0]);
        assert_eq!(lookup["reason"], "failover");
        assert_eq!(owners(ringbolt.address, 20).await, standing_in);
        let stand_in = standing_in[0].clone();
        standing_in.sort();
        standing_in.dedup();
        assert_eq!(standing_in, ["app-2", "app-3"]);

        backends[0].restart().await;
        ringbolt.sees("app-0", true).await;
        assert_eq!(get_key(ringbolt.address, "key-0").await.backend(), "app-0");
        let told = backends[0].last();
        assert!((told.header("ringbolt-previous-backend").unwrap()).starts_with(&stand_in));
    }
}

#[tokio::test]
async fn a_live_key_stays_pinned_to_a_backup() {
    let backends = Backend::several(3).await;
    let config = |state| with_backups(&backends, state, "affinity: true");
    let ringbolt = Ringbolt::start(&config("state: down")).await;
    assert_eq!(get_key(ringbolt.address, "old").await.backend(), "app-2");
    ringbolt.reload(&config("")).await;
    assert_eq!(get_key(ringbolt.address, "old").await.backend(), "app-2");
    assert_ne!(get_key(ringbolt.address, "new").await.backend(), "app-2");
}

#[tokio::test]
async fn the_tools_know_that_a_backup_holds_nothing() {
    let backends = Backend::several(3).await;
    let ringbolt = Ringbolt::start(&pool(&backends, "")).await;
    let file = |name: &str| {
        let copy = ringbolt.folder.path().join(name);
        fs::copy(ringbolt.config_file(), &copy).unwrap();
        copy
    };
    let plain = file("plain");
    ringbolt.reload(&with_backups(&backends, "", "")).await;
    let standing_by = file("standing-by");
    let backup = &api(&ringbolt, "app").await["backends"][2];
    assert_eq!(backup["backup"], true);
    assert_eq!(backup["takes_new_keys"], false);
    assert_eq!(backup["ring_share"], 0.0);
    let what_if = api(&ringbolt, "app/what-if?remove=app-0").await;
    let transfers = what_if["transfers"].as_array().unwrap();
    assert!(transfers.len() == 1 && transfers[0]["to"] == "app-1");
    let admin = ringbolt.admin.to_string();
    let status = || output(command().args(["status", "--admin", &admin]));
    assert!(status().contains("standby"));

    let config = with_backups(&backends, "state: drain", "");
    ringbolt.reload(&config).await;
    let drained = file("drained");
    assert!(status().contains("only backups are usable") && !status().contains("standby"));

    let keys: Vec<_> = (0..30).map(|key| key.to_string()).collect();
    for (file, on_backup) in [(&standing_by, 0), (&drained, 30)] {
        let places = output(command().args(["lookup", "-c"]).arg(file).args(&keys));
        assert_eq!(places.matches("app-2").count(), on_backup);
    }
    let moves_over = |limit: &str, old, new| {
        let mut plan = command();
        plan.args(["plan", "--max-moved", limit]).arg(old).arg(new);
        !plan.output().unwrap().status.success()
    };
    assert!(moves_over("30", &plain, &standing_by) && !moves_over("37", &plain, &standing_by));
    assert!(moves_over("63", &plain, &drained) && !moves_over("70", &plain, &drained));
}

/// `app`, which falls back to `main`, where the key is in the path.
fn with_fallback(app: &[Backend], main: &Backend, settings: &str) -> String {
    format!(
        "log: {{format: json, access: true}}\n{}  main: {{key: [{{path: '/{{id}}'}}], backends: [{}], on_missing_key: reject, expose_backend: true}}\n",
        pool(app, &format!("fallback: main\n{settings}")),
        main.entry("")
    )
}

#[tokio::test]
async fn a_request_falls_back_with_its_body_and_takes_that_pools_key_and_settings() {
    for settings in ["", "affinity: true"] {
        let (mut app, main) = (Backend::several(1).await, Backend::start("main").await);
        let config = with_fallback(&app, &main, &format!("health_check: false\n{settings}"));
        let ringbolt = Ringbolt::start(&config).await;
        assert_eq!(get_key(ringbolt.address, "k").await.backend(), "app-0");
        let breaking = get(ringbolt.address, "/a", &[("x-drop", "1")]).await;
        assert_eq!(breaking.failure(), (502, "backend_closed"));
        assert!(main.seen().is_empty());

        app[0].kill().await;
        for _ in 0..3 {
            let request = http::Request::post("/secret").header("x-key", "k");
            let request = request.body(full("the body")).unwrap();
            let reply = send(ringbolt.address, request).await.unwrap();
            assert_eq!(reply.header("ringbolt-backend"), Some("main"));
            assert_eq!(main.last().body, "the body");
        }
        ringbolt.sees("app-0", false).await;
        let keyless = get_key(ringbolt.address, "k").await;
        assert_eq!(keyless.failure(), (400, "missing_key"));
        let fallbacks = [("pool", "app"), ("reason", "fallback")];
        assert_eq!(ringbolt.metric("retries_total", &fallbacks).await, 4.0);
        eventually("all are logged", async || ringbolt.access_log().len() == 6).await;
        assert!(!ringbolt.access_log().concat().contains("secret"));
    }
}

#[tokio::test]
async fn a_single_owner_pool_falls_back_only_when_it_has_no_backend_at_all() {
    for policy in ["reject", "wait\ntimeouts: {wait: 200ms}"] {
        let (mut app, main) = (Backend::several(2).await, Backend::start("main").await);
        let config = with_fallback(
            &app,
            &main,
            &format!("{QUICK_PROBES}\non_failure: {policy}"),
        );
        let ringbolt = Ringbolt::start(&config).await;
        let key = crate::key_of(&app, 0);
        let ask = async || get(ringbolt.address, "/a", &[("x-key", &key)]).await;
        app[0].kill().await;
        ringbolt.sees("app-0", false).await;
        assert_eq!(ask().await.failure(), (503, "owner_down"));
        app[1].kill().await;
        ringbolt.sees("app-1", false).await;
        assert_eq!(ask().await.backend(), "main");
        app[0].restart().await;
        ringbolt.sees("app-0", true).await;
        assert_eq!(ask().await.backend(), "app-0");
    }
}

#[tokio::test]
async fn a_draining_pool_keeps_its_live_keys_and_sends_new_ones_on() {
    let (app, main) = (Backend::several(1).await, Backend::start("main").await);
    let config = with_fallback(&app, &main, "affinity: true");
    let ringbolt = Ringbolt::start(&config).await;
    let ask = async |key| get(ringbolt.address, "/a", &[("x-key", key)]).await;
    assert_eq!(ask("old").await.backend(), "app-0");
    let draining = config.replace(&app[0].entry(""), &app[0].entry("state: drain"));
    ringbolt.reload(&draining).await;
    assert_eq!(ask("old").await.backend(), "app-0");
    assert_eq!(ask("new").await.backend(), "main");
}

#[tokio::test]
async fn the_fallback_finds_its_own_key_in_a_body_that_the_first_pool_has_read() {
    let (mut app, main) = (Backend::several(1).await, Backend::start("main").await);
    let config = with_fallback(&app, &main, "key: [{json: /a}]\nhealth_check: false");
    let ringbolt = Ringbolt::start(&config.replace("path: '/{id}'", "json: /b")).await;
    app[0].kill().await;
    let body = format!(r#"{{"a": 1, "pad": "{}", "b": 2}}"#, "x".repeat(200_000));
    // The first tries the dead backend, and the last finds it ejected.
    for _ in 0..4 {
        let request = http::Request::post("/").header("content-type", "application/json");
        let reply = send(ringbolt.address, request.body(full(body.clone())).unwrap());
        assert_eq!(reply.await.unwrap().backend(), "main");
        assert!(main.last().body == body);
    }
}
