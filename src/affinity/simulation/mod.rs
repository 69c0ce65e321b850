//! The real rules and table of several balancers, against a model of all else, from one seed.
//!
//! Time is a number, and every choice comes from the seed, so a failure replays exactly.

mod balancer;
mod faults;
mod ledger;
mod planted;
mod process;
mod promises;
mod scenarios;
mod setup;
mod store;
mod world;

use std::panic::catch_unwind;

use self::world::World;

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
        let broken = match catch_unwind(|| World::after_random_run(seed, None)) {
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
    let story = World::after_random_run(3, None).story;
    assert!(story.len() > 500);
    assert_eq!(World::after_random_run(3, None).story, story);
    assert_ne!(World::after_random_run(4, None).story, story);
}
