//! Live rooms, and a scale-up from four backends to eight.

use futures_util::StreamExt;
use tokio::task::JoinSet;

use crate::*;

#[tokio::test]
async fn one_balancer_evens_out_a_scale_up() {
    scale_up(1, Opened::Here, sized(200, 10), |more| {
        format!("affinity: {{{more}}}")
    })
    .await;
}

/// The rate is low enough that twice as much would show.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn two_balancers_even_out_a_scale_up_at_the_rate_of_one() {
    let redis = Redis::start().await;
    scale_up(2, Opened::Here, sized(6, 10), |more| redis.affinity(more)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn rooms_that_outlived_their_first_balancer_count_once() {
    let redis = Redis::start().await;
    scale_up(3, Opened::Elsewhere, sized(200, 10), |more| {
        redis.affinity(more)
    })
    .await;
}

#[derive(PartialEq)]
enum Opened {
    Here,
    /// Through a balancer that has gone, and since asked for through all the others.
    Elsewhere,
}

async fn scale_up(balancers: usize, opened: Opened, rate: u32, affinity: impl Fn(&str) -> String) {
    let count = sized(160, 400);
    // 1.1 times the mean of eight backends.
    let bound = count / 8 * 11 / 10;
    let backends = Backend::several(8).await;
    let rebalance = format!("rebalance: {{above: 1.1, rate: {rate}}}");
    let settings = format!(
        "health_check: {{timeout: 20s}}\nhandoff: 10m\n{}",
        affinity(&rebalance)
    );
    let fleet = start(balancers, &pool(&backends[..4], &settings)).await;
    let loads = || backends.iter().map(Backend::open).collect::<Vec<_>>();
    let watch = Duration::from_secs(sized(3, 15));

    // Each backend gets a room in turn, so that they are even all along.
    let mut homed: Vec<_> = (0..4)
        .map(|index| keys_at_home(&backends[..4], index))
        .collect();
    let first = match opened {
        Opened::Here => None,
        Opened::Elsewhere => Some(Ringbolt::start(&pool(&backends[..4], &settings)).await),
    };
    let mut rooms = JoinSet::new();
    for ringbolt in fleet.iter().cycle().take(count / 4) {
        let keys: Vec<_> = homed.iter_mut().filter_map(Iterator::next).collect();
        if let Some(first) = &first {
            owners_of(first, &keys).await;
            join_all(fleet.iter().map(|each| owners_of(each, &keys))).await;
        }
        let sockets = join_all(keys.iter().map(|key| open_socket(ringbolt, key))).await;
        for (key, socket) in keys.into_iter().zip(sockets) {
            rooms.spawn(stay_in(ringbolt.address, key, socket));
        }
    }
    drop(first);
    sleep(watch).await;
    assert_none_moved(&backends);
    assert_eq!(loads()[..4], [count / 4; 4]);
    assert!(closings(&backends).is_empty(), "a room was closed");

    let scaled = Instant::now();
    reload(&fleet, &pool(&backends, &settings)).await;
    let excess = || {
        loads()[..4]
            .iter()
            .map(|load| load.saturating_sub(bound))
            .sum::<usize>()
    };
    let fewest = count - 4 * bound;
    for left in (0..fewest).rev() {
        eventually("a room leaves a full backend", async || excess() <= left).await;
    }
    let is_whole = || loads().iter().sum::<usize>() == count;
    eventually("every room is back", async || is_whole() && excess() == 0).await;
    let took = scaled.elapsed();
    // It must also stop.
    sleep(watch).await;
    eventually("every room is back", async || is_whole() && excess() == 0).await;

    let journeys = journeys(&backends);
    let moves = journeys
        .values()
        .filter(|journey| journey.len() > 1)
        .count();
    let closings = closings(&backends);
    let span = *closings.iter().max().unwrap() - *closings.iter().min().unwrap();
    println!(
        "{balancers} balancers: {:?} after {took:?}, by {moves} moves in {span:?}, where {fewest} would do",
        loads()
    );
    assert!(
        journeys.values().all(|journey| journey.len() <= 2),
        "a room moved twice: {journeys:?}"
    );
    assert!(loads().iter().all(|&load| load <= bound), "{:?}", loads());
    assert!(moves * 10 <= fewest * 12, "{moves} moves");
    assert_eq!(closings.len(), moves, "a room was closed and did not move");
    // One second's worth may go at the start, and the first may be noticed late.
    assert!(
        moves as f64 <= f64::from(rate) * (span.as_secs_f64() + 2.0),
        "{moves} moves in {span:?}"
    );

    for arrival in backends[4..].iter().flat_map(Backend::seen) {
        let from = journeys[arrival.header("x-key").unwrap()][0];
        let previous = arrival.header("ringbolt-previous-backend");
        assert_eq!(previous.and_then(|it| it.split(';').next()), Some(from));
    }
    let counts = fleet
        .iter()
        .map(|each| each.metric("pin_moves_total", &[("reason", "rebalance")]));
    assert_eq!(join_all(counts).await.iter().sum::<f64>(), moves as f64);
}

/// When WebSockets have closed.
fn closings(backends: &[Backend]) -> Vec<Instant> {
    let visits = backends.iter().flat_map(Backend::seen);
    let sockets = visits.filter(|seen| seen.header("upgrade").is_some());
    sockets.filter_map(|seen| seen.ended).collect()
}

/// A client that reconnects whenever its WebSocket closes.
async fn stay_in(balancer: SocketAddr, key: String, socket: Socket) {
    let mut socket = Some(socket);
    loop {
        match &mut socket {
            Some(open) => while let Some(Ok(_)) = open.next().await {},
            None => sleep(Duration::from_millis(50)).await,
        }
        drop(socket);
        socket = websocket(balancer, &key).await.map(|(socket, _)| socket);
    }
}
