//! The fault run from start to end.

use std::collections::BTreeMap;
use std::env;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::join_all;

use crate::backend::Backend;
use crate::check;
use crate::director::{Director, watch_for_stalls};
use crate::fleet::Fleet;
use crate::footprint::Footprint;
use crate::payload::Received;
use crate::records::{Call, Ledger, Outcome, Pool, Quirk, Records, Trouble};
use crate::support::PATIENCE;
use crate::traffic::Traffic;

const BACKENDS: usize = 6;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server"]
async fn faults_break_no_promise_with_a_store() {
    // Pins have the most to go wrong, so they get twice the traffic.
    run(&[&Pool::ALL[..], &[Pool::Rooms, Pool::Halls]].concat()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn faults_break_no_promise_without_pins() {
    run(&[Pool::Cache, Pool::Streams, Pool::Shards, Pool::Homes]).await;
}

async fn run(pools: &[Pool]) {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().expect(name));
    let (seed, seconds) = (setting("FAULT_SEED", 1), setting("FAULT_SECONDS", 10));
    println!("FAULT_SEED={seed} FAULT_SECONDS={seconds}");
    let (mut random, ledger) = (Rng::with_seed(seed), Ledger::new());
    let has_store = pools.contains(&Pool::Rooms);
    let mut backends = join_all((0..BACKENDS).map(|index| Backend::start(index, &ledger))).await;
    let fleet = Fleet::start(&backends, has_store).await;
    let base = Footprint::of(&fleet.balancers[0]).await;

    let stalls = tokio::spawn(watch_for_stalls(fleet.doors(), ledger.clone()));
    let traffic = Traffic::start(&mut random, pools, &fleet.doors(), &ledger);
    let director = Director {
        fleet: fleet.into(),
        ledger: ledger.clone(),
        has_store,
        until: ledger.now() + Duration::from_secs(seconds),
    };
    director.run(&mut random, &mut backends).await;
    traffic.stop().await;

    for balancer in &director.fleet.into_inner().balancers {
        let started = Instant::now();
        while let leftovers @ [_, ..] = &base.leftovers(balancer).await[..] {
            assert!(started.elapsed() < PATIENCE, "left over: {leftovers:?}");
        }
        println!("{base:?} before, {:?} after", Footprint::of(balancer).await);
    }
    stalls.abort();
    judge(&ledger.records(), pools);
}

fn judge(records: &Records, pools: &[Pool]) {
    summarise(records);
    let violations = check::violations(records, BACKENDS);
    let mut counts = BTreeMap::<_, u32>::new();
    for violation in &violations {
        let count = counts.entry(violation.breach).or_default();
        *count += 1;
        if *count <= 8 {
            println!("{:?}: {}", violation.breach, violation.evidence);
        }
    }
    assert!(counts.is_empty(), "promises were broken: {counts:?}");

    // A run in which nothing got through, or nothing went wrong, would show nothing.
    let succeeded = |call: &&Call| ending(call) == "answered";
    let successes: Vec<_> = records.calls.iter().filter(succeeded).collect();
    assert!(successes.len() > records.calls.len() / 2);
    assert!(records.calls.iter().any(|call| ending(call) == "lost"));
    for quirk in [Quirk::LogsIn, Quirk::Unread, Quirk::Unescaped] {
        assert!(
            successes.iter().any(|call| call.quirk == Some(quirk)),
            "{quirk:?}"
        );
    }
    for pool in pools {
        for over_http2 in [false, true] {
            let is_such = |call: &&Call| call.pool == *pool && call.over_http2 == over_http2;
            assert!(successes.iter().any(is_such));
        }
    }
}

fn summarise(records: &Records) {
    let (mut endings, mut faults) = (BTreeMap::<_, u32>::new(), BTreeMap::<_, u32>::new());
    for call in &records.calls {
        *endings.entry(ending(call)).or_default() += 1;
    }
    for fault in &records.faults {
        let name = match fault.what {
            Trouble::Backend(_, ailment) => format!("{ailment:?}"),
            Trouble::StoreRestart(_) => "StoreRestart".into(),
            Trouble::Crash { .. } => "Crash".into(),
            other => format!("{other:?}"),
        };
        *faults.entry(name).or_default() += 1;
    }
    println!("{} calls: {endings:?}", records.calls.len());
    println!("{} faults: {faults:?}", records.faults.len());
    let longest = (records.faults.iter()).max_by_key(|fault| fault.until - fault.from);
    println!("the longest: {longest:?}");
}

fn ending(call: &Call) -> &str {
    match &call.outcome {
        Outcome::Answered { body, .. } => match body {
            Received::Whole => "answered",
            Received::BrokenOff => "broken off",
            Received::Corrupt => "corrupt",
        },
        Outcome::Refused(_, word) => word,
        Outcome::Lost(_) => "lost",
        Outcome::Abandoned => "abandoned",
        Outcome::Stuck => "stuck",
    }
}
