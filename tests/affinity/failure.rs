//! `on_failure` and removal, for a key that is pinned.

use crate::*;

/// Two backends, and a key that is pinned to the first while its home is the second.
async fn pinned_away(settings: &str) -> (Vec<Backend>, Ringbolt, String) {
    let backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool(&backends[..1], settings)).await;
    let key = key_at_home(&backends, 1);
    owner(&ringbolt, &key).await;
    ringbolt.reload(&pool(&backends, settings)).await;
    (backends, ringbolt, key)
}

#[tokio::test]
async fn next_moves_a_key_before_any_probe_fails_and_fail_back_leaves_it() {
    let mut backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool(
        &backends,
        "affinity: {}\nhealth_check: {interval: 1h, timeout: 20s}",
    ))
    .await;
    let mut keys = keys_at_home(&backends, 0);
    let (moved, quiet) = (keys.next().unwrap(), keys.next().unwrap());
    owner(&ringbolt, &moved).await;
    owner(&ringbolt, &quiet).await;
    backends[0].kill().await;
    assert_eq!(owner(&ringbolt, &moved).await, "app-1");

    ringbolt.sees("app-0", false).await;
    backends[0].restart().await;
    ringbolt
        .reload(&pool(&backends, &format!("{PINNED}\n{QUICK_PROBES}")))
        .await;
    ringbolt.sees("app-0", true).await;
    assert_eq!(owner(&ringbolt, &moved).await, "app-1");
    assert_eq!(owner(&ringbolt, &quiet).await, "app-0");
    assert_eq!(
        ringbolt
            .metric("pin_moves_total", &[("reason", "failure")])
            .await,
        1.0
    );
}

#[tokio::test]
async fn a_move_ends_what_is_open_on_the_old_backend_before_the_new_one_starts() {
    let (backends, ringbolt, key) = pinned_away(PINNED).await;
    let mut socket = open_socket(&ringbolt, &key).await;
    let mut bystander = open_socket(&ringbolt, &key_at_home(&backends, 0)).await;
    let stuck = held(&ringbolt, &key, &backends[0]).await;
    ringbolt.reload(&pool(&backends[1..], PINNED)).await;

    let asked = std::time::Instant::now();
    assert_eq!(owner(&ringbolt, &key).await, "app-1");
    assert!(
        (backends[1].last().began - asked).as_secs() >= 2,
        "the stuck request had 2 s to finish"
    );
    assert_eq!(stuck.await.unwrap().failure(), (503, "key_moved"));
    assert!(!is_open(&mut socket).await);
    assert!(is_open(&mut bystander).await);
}

#[tokio::test]
async fn reject_keeps_a_key_for_its_owner() {
    let (mut backends, ringbolt, key) =
        pinned_away(&format!("{PINNED}\non_failure: reject\n{QUICK_PROBES}")).await;
    backends[0].kill().await;
    assert_eq!(
        get_key(ringbolt.address, &key).await.failure(),
        (503, "owner_down")
    );
    ringbolt.sees("app-0", false).await;
    assert_eq!(
        get_key(ringbolt.address, &key).await.failure(),
        (503, "owner_down")
    );
    backends[0].restart().await;
    ringbolt.sees("app-0", true).await;
    assert_eq!(owner(&ringbolt, &key).await, "app-0");
    assert!(backends[1].seen().is_empty());
}

#[tokio::test]
async fn wait_holds_a_request_until_its_owner_returns() {
    let settings = format!("{PINNED}\non_failure: wait\ntimeouts: {{wait: 1m}}\n{QUICK_PROBES}");
    let (mut backends, ringbolt, key) = pinned_away(&settings).await;
    backends[0].kill().await;
    ringbolt.sees("app-0", false).await;
    let (answered_by, ()) = tokio::join!(owner(&ringbolt, &key), async {
        ringbolt.metric_becomes("waiting_requests", &[], 1.0).await;
        backends[0].restart().await;
    });
    assert_eq!(answered_by, "app-0");
}

#[tokio::test]
async fn refused_requests_renew_no_pin() {
    let mut backends = Backend::several(2).await;
    let settings = format!("affinity: {{idle: 2s}}\non_failure: reject\n{QUICK_PROBES}");
    let ringbolt = Ringbolt::start(&pool(&backends[..1], &settings)).await;
    let key = key_at_home(&backends, 1);
    let socket = open_socket(&ringbolt, &key).await;
    ringbolt.reload(&pool(&backends, &settings)).await;
    backends[0].kill().await;
    ringbolt.sees("app-0", false).await;
    assert_eq!(
        get_key(ringbolt.address, &key).await.failure(),
        (503, "owner_down")
    );
    drop(socket);
    eventually("the pin expires", async || {
        get_key(ringbolt.address, &key).await.status == 200
    })
    .await;
    assert_eq!(backends[1].seen().len(), 1);
}

#[tokio::test]
async fn removing_a_backend_releases_its_pins_under_every_policy() {
    for policy in ["next", "wait", "reject"] {
        let settings = format!("{PINNED}\non_failure: {policy}");
        let (backends, ringbolt, key) = pinned_away(&settings).await;
        let mut socket = open_socket(&ringbolt, &key).await;
        ringbolt.reload(&pool(&backends[1..], &settings)).await;
        assert_eq!(owner(&ringbolt, &key).await, "app-1");
        assert!(!is_open(&mut socket).await);
        assert_eq!(
            ringbolt
                .metric("pin_moves_total", &[("reason", "removed")])
                .await,
            1.0
        );
    }
}

#[tokio::test]
async fn a_key_keeps_its_pin_while_every_backend_is_down() {
    let (mut backends, ringbolt, key) = pinned_away(&format!("{PINNED}\n{QUICK_PROBES}")).await;
    for backend in &mut backends {
        backend.kill().await;
        ringbolt.sees(&backend.name, false).await;
    }
    assert_eq!(
        get_key(ringbolt.address, &key).await.failure(),
        (503, "all_down")
    );
    for backend in &mut backends {
        backend.restart().await;
        ringbolt.sees(&backend.name, true).await;
    }
    assert_eq!(owner(&ringbolt, &key).await, "app-0");
}
