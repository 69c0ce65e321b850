//! Watches that end, and an API server that fails or refuses.

use super::api_server::Mode;
use super::*;

async fn watches_reach(api: &ApiServer, count: usize) {
    eventually("it watches", async || {
        api.read(|state| state.watches) >= count
    })
    .await;
}

#[tokio::test]
async fn an_ended_watch_resumes_from_its_bookmark_without_a_list() {
    let pods = hosts(2).await;
    let api = ApiServer::with(&pods[..1]).await;
    let ringbolt = api.balancer(APP, "").await;
    watches_reach(&api, 1).await;

    let mut unrelated = slice("unrelated", []);
    unrelated["metadata"]["namespace"] = "games".into();
    api.change(|state| {
        state.put(unrelated);
        state.end_watches();
    });
    watches_reach(&api, 2).await;
    // Only the bookmark's version is now recent enough to resume from.
    api.change(|state| {
        state.compact();
        state.end_watches();
    });
    watches_reach(&api, 3).await;
    api.put(slice("main", pods.iter().map(ready)));
    members_become(&ringbolt, ["app-0", "app-1"]).await;
    assert_eq!(api.read(|state| state.lists), 1);
}

#[tokio::test]
async fn an_expired_watch_is_no_error_and_what_it_missed_is_listed() {
    for mode in [Mode::Serving, Mode::GoneAsStatus] {
        let pods = hosts(3).await;
        let api = ApiServer::with(&pods[..1]).await;
        api.put(slice("old", [ready(&pods[1])]));
        let ringbolt = api.balancer(APP, "").await;
        members_become(&ringbolt, ["app-0", "app-1"]).await;
        watches_reach(&api, 1).await;
        let errors = ringbolt.metric("discovery_errors_total", &[]).await;

        api.change(|state| {
            state.mode = mode;
            state.delete("old");
            state.put(slice("new", [ready(&pods[2])]));
            state.compact();
        });
        members_become(&ringbolt, ["app-0", "app-2"]).await;
        assert_eq!(api.read(|state| state.lists), 2);
        assert_eq!(
            ringbolt.logged("backend removed", 1).await["backend"],
            "app-1"
        );
        assert_eq!(ringbolt.metric("discovery_errors_total", &[]).await, errors);
    }
}

#[tokio::test]
async fn an_outage_keeps_the_last_set_and_a_partial_list_does_not_replace_it() {
    let pods = hosts(4).await;
    let api = ApiServer::start().await;
    for pod in &pods[..3] {
        api.put(slice(&pod.name, [ready(pod)]));
    }
    let ringbolt = api.balancer(APP, "").await;
    members_become(&ringbolt, ["app-0", "app-1", "app-2"]).await;
    let before = owners(ringbolt.address, 30).await;

    api.change(|state| state.mode = Mode::Away);
    fails_again(&ringbolt, 2).await;
    age_passes(&ringbolt, 1.0).await;
    api.change(|state| {
        state.put(slice("app-3", [ready(&pods[3])]));
        state.mode = Mode::FailingMidList;
    });
    logs(&ringbolt, "the API server answered 500: etcd is away").await;
    assert_eq!(owners(ringbolt.address, 30).await, before);
    assert_eq!(get(ringbolt.admin, "/readyz", &[]).await.status, 200);

    api.change(|state| state.mode = Mode::Serving);
    members_become(&ringbolt, ["app-0", "app-1", "app-2", "app-3"]).await;
    ringbolt.logged("discovery works again", 1).await;
    assert!(ringbolt.events("backend removed").is_empty());
}

#[tokio::test]
async fn a_silent_server_does_not_stop_start_up() {
    let pods = hosts(1).await;
    let api = ApiServer::with(&pods).await;
    api.change(|state| state.mode = Mode::Hanging);
    let ringbolt = api.balancer(APP, "").await;
    assert_eq!(get_key(ringbolt.address, "a").await.status, 503);
    api.change(|state| state.mode = Mode::Serving);
    members_become(&ringbolt, ["app-0"]).await;
}

#[tokio::test]
#[ignore = "needs 45 seconds"]
async fn a_quiet_service_stays_current_but_a_dead_watch_is_noticed() {
    let pods = hosts(1).await;
    let (quiet_api, dead_api) = (ApiServer::with(&pods).await, ApiServer::with(&pods).await);
    let quiet = quiet_api.balancer(APP, "").await;
    let dead = dead_api.balancer(APP, "").await;
    watches_reach(&dead_api, 1).await;
    dead_api.change(|state| state.mode = Mode::Hanging);

    age_passes(&dead, 20.0).await;
    logs(
        &dead,
        "cannot watch EndpointSlices: the API server does not answer",
    )
    .await;
    assert_eq!(members(&dead).await, set(["app-0"]));
    eventually("the quiet set is confirmed", async || {
        age(&quiet).await < age(&dead).await - 20.0
    })
    .await;
    assert_eq!(quiet_api.read(|state| state.lists), 1);
}

#[tokio::test]
async fn a_refused_token_is_read_again() {
    let pods = hosts(2).await;
    let api = ApiServer::with(&pods[..1]).await;
    let ringbolt = api.balancer(APP, "").await;
    watches_reach(&api, 1).await;
    api.accept_token("second");
    api.change(|state| state.end_watches());
    logs(&ringbolt, "the API server answered 401").await;

    api.put(slice("main", pods.iter().map(ready)));
    api.give_token("second");
    members_become(&ringbolt, ["app-0", "app-1"]).await;
}

#[tokio::test]
async fn a_reload_keeps_the_watch_of_the_same_service_and_ends_that_of_another() {
    let api = ApiServer::with(&hosts(1).await).await;
    let ringbolt = api.balancer(APP, "").await;
    watches_reach(&api, 1).await;
    ringbolt.reload(&discovering(APP, "slow_start: 1s")).await;
    assert_eq!(api.read(|state| state.lists), 1);

    let green = discovering("kubernetes: {service: green}", "");
    ringbolt.reload(&green).await;
    eventually("the new watch alone is open", async || {
        api.read(|state| state.watches > 1 && state.open_watches == 1)
    })
    .await;
}

#[tokio::test]
async fn outside_a_cluster_the_balancer_starts_and_says_what_is_missing() {
    let api = ApiServer::start().await;
    std::fs::remove_file(api.kubeconfig()).unwrap();
    let ringbolt = api.balancer(APP, "").await;
    logs(&ringbolt, "cannot find the Kubernetes cluster").await;
    assert_eq!(get_key(ringbolt.address, "a").await.status, 503);
}
