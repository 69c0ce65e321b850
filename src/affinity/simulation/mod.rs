//! The real rules and table of several balancers, against a model of all else, from one seed.
//!
//! Time is a number, and every choice comes from the seed, so a failure replays exactly.

mod balancer;
mod faults;
mod planted;
mod promises;
mod scenarios;
mod store;
mod world;

use std::panic::catch_unwind;

use self::planted::Bug;
use self::world::{Setup, World};

/// Half a minute of traffic under random faults, then calm.
fn run(seed: u64, bug: Option<Bug>) -> World {
    let mut random = fastrand::Rng::with_seed(seed);
    let setup = Setup {
        balancers: random.usize(2..=4),
        backends: random.usize(3..=5),
        fails_over: random.u8(..3) > 0,
        is_strict: random.u8(..3) > 0,
        fences: random.bool(),
        rebalances: random.u8(..5) == 0,
        idle: [2_000, 8_000, 60_000][random.usize(..3)],
        drain_timeout: [0, 3_000, 600_000][random.usize(..3)],
        skew: [0, 200, 20_000][random.usize(..3)],
        bug,
        ..Setup::default()
    };
    let mut world = World::new(seed, setup);
    world.plan_faults(30_000);
    world.plan_traffic(24, 40_000);
    world.run_until(40_000);
    world.check_calm(24);
    world
}

/// `SIM_SEEDS=7` replays one seed and prints its story, and `SIM_SEEDS=0..100000` runs many.
#[test]
fn no_seed_breaks_a_promise() {
    let seeds = std::env::var("SIM_SEEDS").unwrap_or("0..12".into());
    let number = |text: &str| text.parse::<u64>().expect("a seed, or FIRST..END");
    let seeds = match seeds.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&seeds)..number(&seeds) + 1,
    };
    let mut failures = 0;
    for seed in seeds.clone() {
        let broken = match catch_unwind(|| run(seed, None)) {
            Ok(world) => {
                if seeds.end - seeds.start == 1 {
                    println!("{:?}\n{}", world.setup, world.story.join("\n"));
                }
                world.ledger.broken.into_iter().next()
            }
            Err(_) => Some("a panic".into()),
        };
        if let Some(broken) = broken {
            println!("SIM_SEEDS={seed}: {broken}");
            failures += 1;
        }
    }
    assert_eq!(failures, 0, "seeds that broke a promise");
}

#[test]
fn a_seed_replays_exactly() {
    let story = run(3, None).story;
    assert!(story.len() > 500);
    assert_eq!(run(3, None).story, story);
    assert_ne!(run(4, None).story, story);
}
