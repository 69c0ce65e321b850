//! A pin moves for failure only when most of the live balancers see its backend down.

use crate::relay::{Cut, Relay};
use crate::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn two_balancers_that_are_each_refused_by_another_backend_move_no_key() {
    lose_routes(3, &[(1, 0), (2, 1)], Cut::Refusal).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn two_balancers_that_each_hear_nothing_from_another_backend_move_no_key() {
    // On a busy machine their short deadlines can pass for the other backend too, and of three
    // balancers they would then be most.
    lose_routes(sized(4, 3), &[(1, 0), (2, 1)], Cut::Silence).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn one_balancer_of_two_that_is_refused_by_a_backend_moves_no_key() {
    lose_routes(2, &[(1, 0)], Cut::Refusal).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn one_balancer_of_two_that_hears_nothing_from_a_backend_moves_no_key() {
    lose_routes(2, &[(1, 0)], Cut::Silence).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_backend_that_most_balancers_have_lost_gives_up_its_keys() {
    let mut stage = Stage::set(&["20s"; 3]).await;
    stage.routes[1][0].cut(Cut::Refusal).await;
    stage.routes[2][0].cut(Cut::Refusal).await;
    let after = owners_once_served(&stage.fleet[1], &stage.keys).await;
    for ((before, after), socket) in stage.owners.iter().zip(&after).zip(&mut stage.sockets) {
        if before == "app-0" {
            assert_ne!(after, before);
            closes(socket).await;
        } else {
            assert_eq!(after, before);
            assert!(is_open(socket).await);
        }
    }
    let event = stage.fleet[1].logged("backend down for most balancers", 1);
    assert_eq!(event.await["backend"], "app-0");
}

/// Only one balancer has traffic, and the others' probes are too rare to tell them.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_dead_backend_fails_over_without_waiting_for_probes() {
    for balancers in [2, 4] {
        let (mut backends, redis) = (Backend::several(3).await, Redis::start().await);
        let settings = format!(
            "bounded_load: false\nhealth_check: {{interval: 1h}}\n{}",
            redis.affinity("")
        );
        let fleet = start(balancers, &pool(&backends, &settings)).await;
        let keys: Vec<_> = keys_at_home(&backends, 0).take(6).collect();
        for ringbolt in &fleet {
            assert_eq!(owners_of(ringbolt, &keys).await, ["app-0"; 6]);
        }

        backends[0].kill().await;
        let died = Instant::now();
        let after = owners_once_served(&fleet[0], &keys).await;
        let refused = fleet[0].metric("requests_total", &[("code", "503")]).await;
        println!(
            "{balancers} balancers failed over in {:?}, and refused {refused} requests",
            died.elapsed()
        );
        for ringbolt in &fleet {
            assert_eq!(owners_once_served(ringbolt, &keys).await, after);
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_balancer_that_dies_with_a_backend_does_not_hold_its_keys_there() {
    let (mut backends, redis) = (Backend::several(2).await, Redis::start().await);
    let mut fleet = start(2, &pool(&backends, &redis.affinity(""))).await;
    let keys = [key_at_home(&backends, 0)];
    for ringbolt in &fleet {
        assert_eq!(owners_of(ringbolt, &keys).await, ["app-0"]);
    }
    fleet.pop();
    backends[0].kill().await;
    let died = Instant::now();
    assert_eq!(owners_once_served(&fleet[0], &keys).await, ["app-1"]);
    println!("the last balancer failed over in {:?}", died.elapsed());
}

/// Cuts each route in `lost`, given as a balancer and a backend, while every key is asked for everywhere.
async fn lose_routes(balancers: usize, lost: &[(usize, usize)], how: Cut) {
    // A busy machine can make a short deadline pass, so only those that need one have it.
    let mut timeouts = vec!["20s"; balancers];
    if let Cut::Silence = how {
        timeouts[1..=lost.len()].fill("1500ms");
    }
    let mut stage = Stage::set(&timeouts).await;
    for &(balancer, backend) in lost {
        stage.routes[balancer][backend].cut(how).await;
    }
    let (fleet, keys) = (&stage.fleet, &stage.keys);
    let round = async || join_all(fleet.iter().map(|each| ask(each, keys))).await;
    round().await;
    for &(balancer, backend) in lost {
        fleet[balancer]
            .sees(&stage.backends[backend].name, false)
            .await;
    }

    let until = Instant::now() + Duration::from_secs(sized(1, 15));
    let mut rounds = Vec::new();
    while rounds.len() < 2 || Instant::now() < until {
        rounds.push(round().await);
        sleep(Duration::from_millis(100)).await;
    }
    assert_none_moved(&stage.backends);
    for (balancer, replies) in rounds.iter().flat_map(|round| round.iter().enumerate()) {
        for (reply, owner) in replies.iter().zip(&stage.owners) {
            let is_lost =
                |&(by, to): &(usize, usize)| by == balancer && stage.backends[to].name == *owner;
            if lost.iter().any(is_lost) {
                assert_eq!(
                    reply.failure(),
                    (503, "owner_unreachable"),
                    "{how:?}: {reply:?}"
                );
            } else {
                assert_eq!(reply.backend(), *owner);
            }
        }
    }

    for &(balancer, backend) in lost {
        let outvoted = "backend out of reach here, and up for other balancers";
        let event = fleet[balancer].logged(outvoted, 1).await;
        assert_eq!(event["backend"], *stage.backends[backend].name);
        stage.routes[balancer][backend].mend().await;
    }
    for ringbolt in fleet {
        assert_eq!(owners_once_served(ringbolt, keys).await, stage.owners);
    }
    for socket in &mut stage.sockets {
        assert!(
            is_open(socket).await,
            "{how:?} closed a WebSocket elsewhere"
        );
    }
}

/// Three backends, whose rooms are known to every balancer and have a WebSocket through the first.
struct Stage {
    fleet: Vec<Ringbolt>,
    /// By balancer, then by backend.
    routes: Vec<Vec<Relay>>,
    backends: Vec<Backend>,
    keys: Vec<String>,
    owners: Vec<String>,
    sockets: Vec<Socket>,
    _redis: Redis,
}

impl Stage {
    /// There is a balancer for each of the probes' `timeouts`.
    async fn set(timeouts: &[&str]) -> Self {
        let (backends, redis) = (Backend::several(3).await, Redis::start().await);
        let start = async |timeout| {
            let settings = format!(
                "health_check: {{interval: 500ms, timeout: {timeout}, fall: 3, rise: 1}}\n{}",
                redis.affinity("")
            );
            let routes = join_all(backends.iter().map(|backend| Relay::to(backend.address))).await;
            let entry = |(backend, route): (&Backend, &Relay)| {
                format!("{{name: {}, address: '{}'}}", backend.name, route.address)
            };
            let listed: Vec<_> = backends.iter().zip(&routes).map(entry).collect();
            (Ringbolt::start(&pool_of(&listed, &settings)).await, routes)
        };
        let (fleet, routes): (Vec<_>, _) = join_all(timeouts.iter().map(start))
            .await
            .into_iter()
            .unzip();
        for (ringbolt, backend) in fleet
            .iter()
            .flat_map(|each| backends.iter().map(move |backend| (each, backend)))
        {
            ringbolt.sees(&backend.name, true).await;
        }
        let keys = keys(sized(12, 32));
        let sockets = join_all(keys.iter().map(|key| open_socket(&fleet[0], key))).await;
        let owners = owners_of(&fleet[0], &keys).await;
        assert!(
            backends
                .iter()
                .all(|backend| owners.contains(&backend.name))
        );
        for ringbolt in &fleet[1..] {
            assert_eq!(owners_of(ringbolt, &keys).await, owners);
        }
        Self {
            fleet,
            routes,
            backends,
            keys,
            owners,
            sockets,
            _redis: redis,
        }
    }
}
