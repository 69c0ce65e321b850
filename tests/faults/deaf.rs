//! The checks find out a balancer that ignores the log of moves.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::join_all;
use regex::bytes::Regex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};

use crate::backend::Backend;
use crate::director::Director;
use crate::fleet::Fleet;
use crate::owners;
use crate::records::{Ailment, Ledger, Pool};
use crate::support::{PATIENCE, free_address};
use crate::traffic::Traffic;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_balancer_that_misses_the_moves_of_another_is_reported() {
    let (mut random, ledger) = (Rng::with_seed(1), Ledger::new());
    let mut backends = join_all((0..2).map(|index| Backend::start(index, &ledger))).await;
    let mut fleet = Fleet::start(&backends, true).await;
    let socket = TcpListener::bind(free_address()).await.unwrap();
    let store = fleet.divert_store(socket.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((balancer, _)) = socket.accept().await {
            tokio::spawn(hide_the_log(balancer, store));
        }
    });
    // A renewal would tell the balancer of a move as well as the log does.
    fleet.pin_idle = Duration::from_secs(120);
    fleet.reload().await;
    fleet.balancers[1].logged("store connected", 4).await;

    let _traffic = Traffic::start(&mut random, &[Pool::Rooms], &fleet.doors(), &ledger);
    let director = Director {
        fleet: fleet.into(),
        ledger: ledger.clone(),
        has_store: true,
        until: Duration::ZERO,
    };
    let started = Instant::now();
    for turn in (0..2).cycle() {
        (director.afflict(&mut random, &mut backends[turn], Ailment::Leaves)).await;
        let records = ledger.records();
        if !owners::violations(&records, &owners::stays(&records)).is_empty() {
            return;
        }
        assert!(started.elapsed() < PATIENCE, "no room had two owners");
    }
}

/// Gives the balancer a log of its own, and passes on all else as it is.
async fn hide_the_log(balancer: TcpStream, store: SocketAddr) {
    let (mut asked, mut answers) = balancer.into_split();
    let (mut replies, mut calls) = TcpStream::connect(store).await.unwrap().into_split();
    let pass_calls = async {
        let (mut buffer, log) = (vec![0; 64 << 10], Regex::new(":moves\r").unwrap());
        while let Ok(length @ 1..) = asked.read(&mut buffer).await {
            let changed = log.replace_all(&buffer[..length], b":mutes\r");
            let _ = calls.write_all(&changed).await;
        }
    };
    tokio::select! {
        () = pass_calls => {}
        _ = copy(&mut replies, &mut answers) => {}
    }
}
