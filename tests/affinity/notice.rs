//! A planned move waits for the other balancers, however slowly its mover reaches the store.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::servers::{Redis, affinity, stored_name};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_slow_write_of_the_pin_does_not_use_up_the_notice() {
    move_with_delayed(&["app-1"]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_slow_write_to_the_log_does_not_use_up_the_notice() {
    let name = stored_name("room");
    move_with_delayed(&[":moves", name.rsplit(':').next().unwrap()]).await;
}

/// Moves a room that is live on another balancer. The mover's first call to the store that has all
/// of `words` takes longer than the notice.
async fn move_with_delayed(words: &[&str]) {
    let (backends, redis) = (Backend::several(2).await, Redis::start().await);
    let socket = TcpListener::bind(free_address()).await.unwrap();
    let slow = affinity(&format!("redis://{}", socket.local_addr().unwrap()), "", "");
    let mut hop = JoinSet::new();
    let words = words.iter().map(|&word| word.into()).collect();
    hop.spawn(delay(socket, redis.address, words));
    let mover = Ringbolt::start(&pool(&backends[..1], &slow)).await;
    let other = Ringbolt::start(&pool(&backends[..1], &redis.affinity(""))).await;
    let mut socket = open_socket(&other, "room").await;
    owner(&mover, "room").await;
    mover.reload(&pool(&backends[1..], &slow)).await;

    let logged = async {
        let mut not_yet = Instant::now();
        eventually("the move is logged", async || {
            let asked = Instant::now();
            let last: u64 = redis.run(&["HGET", "ringbolt:app:moves", "last"]).await;
            not_yet = if last == 0 { asked } else { not_yet };
            last > 0
        })
        .await;
        not_yet
    };
    let (not_yet, answer) = tokio::join!(logged, owner(&mover, "room"));
    assert_eq!(answer, "app-1");
    closes(&mut socket).await;
    let (opened, closed) = (backends[1].last().began, backends[0].seen()[0].ended);
    let notice = opened.saturating_duration_since(not_yet);
    assert!(
        notice >= Duration::from_millis(700),
        "the notice was {notice:?}, and the room was on both backends for {:?}",
        closed
            .unwrap_or_else(Instant::now)
            .saturating_duration_since(opened)
    );
}

/// Passes one connection on to `store`.
async fn delay(socket: TcpListener, store: SocketAddr, words: Vec<String>) {
    let (mut asked, mut answers) = socket.accept().await.unwrap().0.into_split();
    let (mut replies, mut calls) = TcpStream::connect(store).await.unwrap().into_split();
    let pass_calls = async {
        let (mut buffer, mut is_spent) = (vec![0; 64 << 10], false);
        while let Ok(length @ 1..) = asked.read(&mut buffer).await {
            let text = String::from_utf8_lossy(&buffer[..length]);
            let is_such = |call: &str| words.iter().all(|word| call.contains(word));
            if !is_spent && text.split("EVALSHA").any(is_such) {
                is_spent = true;
                sleep(Duration::from_millis(1500)).await;
            }
            calls.write_all(&buffer[..length]).await.unwrap();
        }
    };
    let _ = tokio::join!(pass_calls, copy(&mut replies, &mut answers));
}
