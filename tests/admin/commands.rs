//! `status`, `schema` and `completions`, and how commands find balancers.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::operator::*;
use crate::support::{Backend, eventually, free_address, pool};

#[tokio::test]
async fn status_shows_each_backend_and_marks_overrides() {
    let ringbolt = start(&unprobed(&["name: a", "name: b, state: down"], "")).await;
    patch(&ringbolt, "a", r#"{"weight": 3}"#).await;
    let text = run("status", &[&ringbolt]).succeeds().await;
    let cells = |name: &str| -> Vec<_> {
        let row = text
            .lines()
            .find(|line| line.starts_with(&format!("  {name} ")));
        row.unwrap().split_whitespace().take(6).collect()
    };
    let share = backend(&ringbolt, "a").await["ring_share"]
        .as_f64()
        .unwrap();
    let share = format!("{:.1}%", share * 100.0);
    assert_eq!(
        cells("a"),
        ["a", "127.0.0.1:1", "active", "up", "3*", &share]
    );
    assert_eq!(cells("b")[2], "disabled");
    assert!(text.contains("* overridden through the API"), "{text}");
    run("status --pool other", &[&ringbolt])
        .fails("no pool is called `other`")
        .await;
}

#[tokio::test]
async fn status_points_out_balancers_that_disagree() {
    let config = unprobed(THREE, "");
    let fleet = [&start(&config).await, &start(&config).await];
    let disputed = async || {
        let status = run("status --json", &fleet).succeeds().await;
        let mut status: Value = serde_json::from_str(&status).unwrap();
        assert_eq!(status["balancers"].as_object().unwrap().len(), 2);
        status["disputed_pools"].take()
    };
    assert_eq!(disputed().await, json!([]));
    patch(fleet[0], "a", r#"{"state": "drain"}"#).await;
    assert_eq!(disputed().await, json!(["app"]));
    patch(fleet[0], "a", r#"{"state": null, "weight": 2}"#).await;
    assert!(
        run("status", &fleet)
            .succeeds()
            .await
            .contains("disagree about pool app")
    );
}

#[tokio::test]
async fn status_shows_a_failed_reload() {
    let ringbolt = start(&unprobed(THREE, "")).await;
    ringbolt.write_config("pools: 7");
    ringbolt
        .metric_becomes("config_last_reload_successful", &[], 0.0)
        .await;
    let text = run("status", &[&ringbolt]).succeeds().await;
    assert!(text.contains("warning: the last reload failed"), "{text}");
    assert!(text.contains("line 1: pools: expected"), "{text}");
    let with_file = format!("status -c {}", ringbolt.config_file().display());
    run(&with_file, &[]).fails("give --admin").await;
}

#[tokio::test]
async fn the_port_and_the_token_can_be_given_in_each_way() {
    let admin = free_address();
    let ringbolt = start_at(admin, &unprobed(THREE, "")).await;
    let (config, token) = (ringbolt.config_file(), ringbolt.folder.path().join("token"));
    let tokenless = |words: &str| {
        let mut command = cli(words, &[]);
        command.env_remove("RINGBOLT_TOKEN");
        command
    };
    Run::start(tokenless("drain a -c").arg(config))
        .succeeds()
        .await;
    let words = format!("drain b --admin http://{admin}/ --token-file");
    Run::start(tokenless(&words).arg(&token)).succeeds().await;
    let mut by_environment = tokenless("drain c");
    by_environment.env("RINGBOLT_ADMIN", admin.to_string());
    Run::start(&mut by_environment)
        .fails("give --token-file or set RINGBOLT_TOKEN")
        .await;
    Run::start(by_environment.env("RINGBOLT_TOKEN_FILE", token))
        .succeeds()
        .await;
    assert_eq!(ringbolt.metric("backend_draining", &[]).await, 3.0);
}

#[tokio::test]
async fn a_wrong_address_is_named_with_its_fault() {
    let backends = Backend::several(1).await;
    let ringbolt = start(&pool(&backends, "")).await;
    let closed = free_address().to_string();
    for (admin, hint) in [
        (&*closed, &*format!("{closed}: cannot connect")),
        (&ringbolt.address.to_string(), "is that the admin port?"),
        ("https://localhost:1", "plain http"),
        ("localhost:port", "not a port number"),
    ] {
        run(&format!("status --admin {admin}"), &[])
            .fails(hint)
            .await;
    }
}

#[tokio::test]
#[ignore = "needs libnss-wrapper"]
async fn every_address_of_a_name_is_reached() {
    let (config, first) = (unprobed(THREE, ""), free_address());
    let second = std::net::SocketAddr::new(free_address().ip(), first.port());
    let fleet = [
        start_at(first, &config).await,
        start_at(second, &config).await,
    ];
    let hosts = fleet[0].folder.path().join("hosts");
    // Nothing listens on ::1, and that is no fault while the other family answers.
    let lines = format!(
        "{} fleet.test\n{} fleet.test\n::1 fleet.test\n",
        first.ip(),
        second.ip()
    );
    fs::write(&hosts, lines).unwrap();

    let mut drain = cli(
        &format!("drain a --wait --admin fleet.test:{}", first.port()),
        &[],
    );
    drain
        .env("LD_PRELOAD", "libnss_wrapper.so")
        .env("NSS_WRAPPER_HOSTS", hosts);
    let printed = Run::start(&mut drain).succeeds().await;
    for ringbolt in &fleet {
        assert!(printed.contains(&format!("{}: a is drained", ringbolt.admin)));
        assert_eq!(backend(ringbolt, "a").await["state"], "drain");
    }
}

#[tokio::test]
async fn one_process_at_two_addresses_counts_once() {
    let ringbolt = start(&unprobed(THREE, "")).await;
    let words = format!(
        "status --admin [::ffff:127.0.0.1]:{}",
        ringbolt.admin.port()
    );
    let text = run(&words, &[&ringbolt]).succeeds().await;
    assert_eq!(text.matches(": ready").count(), 1, "{text}");
}

#[tokio::test]
async fn schema_describes_the_file() {
    let schema: Value = serde_json::from_str(&run("schema", &[]).succeeds().await).unwrap();
    assert_eq!(schema["required"], json!(["listeners", "pools"]));
    assert!(schema["$defs"]["Pool"]["properties"]["bounded_load"].is_object());
}

#[tokio::test]
async fn completions_complete() {
    for shell in ["zsh", "fish"] {
        let script = run(&format!("completions {shell}"), &[]).succeeds().await;
        assert!(script.contains("token-file"), "{shell}");
    }
    let script = run("completions bash", &[]).succeeds().await;
    let typed = "COMP_WORDS=(ringbolt drain --wa); COMP_CWORD=2; _ringbolt ringbolt --wa drain";
    let session = format!("{script}\n{typed}; echo $COMPREPLY");
    let completed = Run::start(Command::new("bash").args(["-c", &session]));
    assert_eq!(completed.succeeds().await, "--wait\n");
}

#[tokio::test]
async fn the_cause_follows_a_reload_that_turns_probes_on() {
    let backends = Backend::several(1).await;
    let ringbolt = start(&pool(&backends, "health_check: false")).await;
    let cause = async || backend(&ringbolt, "app-0").await["cause"].take();
    assert_eq!(cause().await, "health checks are off");
    let probed = with_token("127.0.0.1:0", &pool(&backends, ""));
    ringbolt.reload(&probed).await;
    eventually("a probe passes", async || cause().await == "probe passed").await;
}
