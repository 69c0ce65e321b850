//! `max_in_flight`

use tokio::task::JoinHandle;

use crate::key_of;
use crate::support::*;

const ONE: &str = "max_in_flight: 1\ntimeouts: {wait: 1m}";

fn open(ringbolt: &Ringbolt, path: &str, key: &str) -> JoinHandle<Reply> {
    let (address, path, key) = (ringbolt.address, path.to_owned(), key.to_owned());
    tokio::spawn(async move { get(address, &path, &[("x-key", &key), ("x-hold", "1")]).await })
}

async fn held(backends: &[Backend], count: usize) {
    let open = || backends.iter().map(Backend::open).sum::<usize>();
    eventually("the requests are held", async || open() == count).await;
}

async fn queued(ringbolt: &Ringbolt, count: u32) {
    (ringbolt.metric_becomes("waiting_requests", &[], count.into())).await;
}

#[tokio::test]
async fn a_key_that_must_stay_queues_in_order_over_all_workers() {
    for settings in ["bounded_load: false", "affinity: true", "on_failure: wait"] {
        let backends = Backend::several(2).await;
        let ringbolt = Ringbolt::start(&pool(&backends, &format!("{ONE}\n{settings}"))).await;
        let key = key_of(&backends, 0);
        let mut requests = vec![open(&ringbolt, "/0", &key)];
        held(&backends, 1).await;
        for count in 1..=5 {
            requests.push(open(&ringbolt, &format!("/{count}"), &key));
            queued(&ringbolt, count).await;
        }
        let other = get_key(ringbolt.address, &key_of(&backends, 1)).await;
        assert_eq!(other.backend(), "app-1", "{settings}");

        backends[0].release();
        for request in requests {
            assert_eq!(request.await.unwrap().backend(), "app-0");
        }
        let seen = backends[0].seen();
        let paths: Vec<_> = seen.iter().map(|seen| seen.uri.path()).collect();
        assert_eq!(paths, ["/0", "/1", "/2", "/3", "/4", "/5"], "{settings}");
        assert!(
            seen.windows(2)
                .all(|it| it[0].ended.unwrap() <= it[1].began)
        );
    }
}

#[tokio::test]
async fn a_request_that_may_go_anywhere_spills_and_then_takes_the_first_free_place() {
    for (key, freed) in [("hot", 0), ("hot", 1), ("", 0), ("", 1)] {
        let backends = Backend::several(2).await;
        let ringbolt = Ringbolt::start(&pool(&backends, ONE)).await;
        let _held = [open(&ringbolt, "/", key), open(&ringbolt, "/", key)];
        held(&backends, 2).await;
        assert!(backends.iter().all(|backend| backend.open() == 1));
        let third = open(&ringbolt, "/", key);
        queued(&ringbolt, 1).await;
        backends[freed].release();
        assert_eq!(third.await.unwrap().backend(), backends[freed].name);
    }
}

#[tokio::test]
async fn the_queue_is_bounded_and_follows_a_reload() {
    let backends = Backend::several(1).await;
    let config = |settings| {
        format!(
            "limits: {{waiting_requests: 1}}\n{}",
            pool(&backends, settings)
        )
    };
    let ringbolt = Ringbolt::start(&config(ONE)).await;
    let _first = open(&ringbolt, "/", "k");
    held(&backends, 1).await;
    let mut leaving = Raw::connect(ringbolt.address).await;
    leaving.write("GET / HTTP/1.1\r\nhost: test\r\n\r\n").await;
    queued(&ringbolt, 1).await;
    let refused = get_key(ringbolt.address, "k").await;
    assert_eq!(refused.failure(), (503, "too_many_waiting"));
    leaving.0.set_zero_linger().unwrap();
    drop(leaving);
    queued(&ringbolt, 0).await;

    let _second = open(&ringbolt, "/", "k");
    queued(&ringbolt, 1).await;
    let raised = config("max_in_flight: 2\ntimeouts: {wait: 50ms}");
    ringbolt.reload(&raised).await;
    held(&backends, 2).await;
    let late = get_key(ringbolt.address, "k").await;
    assert_eq!(late.failure(), (503, "queue_timeout"));
    assert_eq!(backends[0].seen().len(), 2);
}

#[tokio::test]
async fn a_crowd_is_served_whole_and_never_over_the_limit() {
    let backends = Backend::several(3).await;
    let settings = "max_in_flight: 2\ntimeouts: {wait: 1m}";
    let ringbolt = Ringbolt::start(&pool(&backends, settings)).await;
    let crowd = (0..90).map(|at| open(&ringbolt, "/", ["", "hot", "warm"][at % 3]));
    let crowd: Vec<_> = crowd.collect();
    queued(&ringbolt, 84).await;
    held(&backends, 6).await;
    backends.iter().for_each(Backend::release);
    for request in crowd {
        assert_eq!(request.await.unwrap().status, 200);
    }
    for seen in backends.iter().map(Backend::seen) {
        let open_at = |at| {
            let is_open = |it: &&Seen| it.began <= at && at < it.ended.unwrap();
            seen.iter().filter(is_open).count()
        };
        assert_eq!(seen.iter().map(|it| open_at(it.began)).max(), Some(2));
    }
}

#[tokio::test]
async fn a_sticky_cookie_queues_for_its_own_backend() {
    let backends = Backend::several(2).await;
    let ringbolt = Ringbolt::start(&pool(&backends, &format!("{ONE}\nsticky_cookie: true"))).await;
    let (address, key) = (ringbolt.address, key_of(&backends, 0));
    let first = get_key(address, &key).await;
    let cookie = first.header("set-cookie").unwrap().split(';').next();
    let cookie = cookie.unwrap().to_owned();
    ringbolt.metric_becomes("backend_in_flight", &[], 0.0).await;
    let _held = open(&ringbolt, "/", &key);
    held(&backends, 1).await;
    let back = tokio::spawn(async move { get(address, "/", &[("cookie", &cookie)]).await });
    queued(&ringbolt, 1).await;
    backends[0].release();
    assert_eq!(back.await.unwrap().backend(), "app-0");
}

#[tokio::test]
async fn a_tunnel_keeps_its_place_only_under_affinity() {
    let backends = Backend::several(1).await;
    let unpinned = Ringbolt::start(&pool(&backends, ONE)).await;
    let _open = websocket(unpinned.address, "k").await.unwrap();
    assert_eq!(get_key(unpinned.address, "k").await.status, 200);

    let pinned = Ringbolt::start(&pool(&backends, &format!("{ONE}\naffinity: true"))).await;
    let socket = websocket(pinned.address, "k").await.unwrap();
    let request = tokio::spawn(get_key(pinned.address, "k"));
    queued(&pinned, 1).await;
    drop(socket);
    assert_eq!(request.await.unwrap().status, 200);
}

#[tokio::test]
async fn those_that_queue_for_a_backend_that_dies_fail_over() {
    let mut backends = Backend::several(2).await;
    let settings = format!("{ONE}\naffinity: true\n{QUICK_PROBES}");
    let ringbolt = Ringbolt::start(&pool(&backends, &settings)).await;
    let key = key_of(&backends, 0);
    let requests: Vec<_> = (0..4).map(|_| open(&ringbolt, "/", &key)).collect();
    queued(&ringbolt, 3).await;
    held(&backends, 1).await;
    backends[1].release();
    backends[0].kill().await;
    for request in requests {
        assert_eq!(request.await.unwrap().backend(), "app-1");
    }
}
