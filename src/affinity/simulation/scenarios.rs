//! Set pieces. The promises are checked throughout, as for any seed.

use std::sync::atomic::Ordering::Relaxed;

use super::process::Handle;
use super::setup::{Bug, Kind, Setup, Time, Trouble, digest, key_text};
use super::world::World;
use crate::affinity::rules::{Delay, Progress, Request};
use crate::balance::Ask;
use crate::config::State;

const FOR_EVER: Kind = Kind::Stream(Time::MAX / 2);

impl World {
    /// With every balancer aware of the others.
    fn settled(seed: u64, setup: Setup) -> Self {
        let mut world = Self::new(seed, setup);
        world.run_for(2000);
        world
    }

    /// Every balancer gets a request for each key, `rounds` times and 200 ms apart.
    fn ask_all(&mut self, keys: impl Iterator<Item = u32> + Clone, rounds: u32) {
        for _ in 0..rounds {
            for key in keys.clone() {
                (0..self.balancers.len())
                    .for_each(|index| self.send(self.now, index, key, Kind::Request));
            }
            self.run_for(200);
        }
    }

    fn moves(&self) -> u32 {
        assert_eq!(self.ledger.broken, [""; 0]);
        self.ledger.keys.values().map(|history| history.moves).sum()
    }

    fn keys_on(&self, backend: usize) -> Vec<u32> {
        let keys = self
            .ledger
            .keys
            .iter()
            .filter(|(_, history)| history.owner == backend);
        keys.map(|(key, _)| *key).collect()
    }

    fn fullest(&self) -> usize {
        (0..self.setup.backends)
            .map(|backend| self.keys_on(backend).len())
            .max()
            .unwrap()
    }
}

#[test]
fn two_balancers_that_each_lose_a_backend_move_nothing() {
    let mut world = World::settled(1, Setup::default());
    world.ask_all(0..32, 1);
    world.begin(Trouble::NoRoute(0, 1), 15_000);
    world.begin(Trouble::NoRoute(1, 2), 15_000);
    world.ask_all(0..32, 80);
    assert_eq!(world.moves(), 0);
    assert!(world.ledger.refusals.len() > 500);
    assert!(
        (world.ledger.refusals.iter())
            .all(|(_, balancer, why)| *balancer < 2 && why == "OwnerUnreachable")
    );
}

#[test]
fn one_balancer_takes_no_keys_from_the_others_and_a_dead_backend_loses_them_within_a_second() {
    for balancers in 2..=4 {
        let mut world = World::settled(
            1,
            Setup {
                balancers,
                ..Setup::default()
            },
        );
        world.ask_all(0..32, 1);
        world.begin(Trouble::NoRoute(0, 1), 3000);
        world.ask_all(0..32, 30);
        assert_eq!(world.moves(), 0);

        // Only one balancer has traffic for it.
        let keys = world.keys_on(2);
        world.begin(Trouble::BackendDies(2), 60_000);
        keys.iter()
            .for_each(|&key| world.send(world.now, 0, key, Kind::Request));
        world.run_for(600);
        assert!(world.moves() > 0 && world.keys_on(2).is_empty());
    }
}

#[test]
fn a_balancer_that_was_alone_counts_those_that_have_just_started() {
    for phase in (0..250).step_by(50) {
        let mut world = World::settled(1, Setup::default());
        world.ask_all(0..32, 1);
        (1..3).for_each(|index| world.begin(Trouble::Crashed(index), 4000 + phase));
        world.run_for(4040 + phase);
        world.begin(Trouble::NoRoute(0, 1), 3000);
        for key in world.keys_on(1) {
            world.send(world.now, 0, key, Kind::Request);
        }
        world.run_for(2000);
        assert_eq!(world.moves(), 0);
        assert!(!world.ledger.refusals.is_empty());
    }
}

#[test]
fn a_strict_pool_gives_no_key_a_second_owner_when_the_store_is_emptied() {
    for loss in [Trouble::StoreRestartsEmpty, Trouble::StoreFlushed] {
        let setup = Setup {
            fails_over: false,
            listed: Some(2),
            ..Setup::default()
        };
        let mut world = World::settled(1, setup);
        (0..42).for_each(|key| world.send(world.now, 0, key, FOR_EVER));
        world.run_for(500);
        (2..4).for_each(|backend| world.list(backend, true));
        world.run_for(2000);
        world.begin(loss, 100);
        world.ask_all(0..42, 15);
        assert_eq!((world.moves(), world.store.pins.len()), (0, 42));
    }
}

#[test]
fn a_balancer_that_was_paused_reads_the_log_before_it_trusts_its_cache() {
    let stale_requests = |bug| {
        let mut world = World::settled(
            1,
            Setup {
                drain_timeout: 0,
                is_strict: true,
                bug,
                ..Setup::default()
            },
        );
        world.ask_all(0..42, 1);
        world.begin(Trouble::Paused(0), 5000);
        world.begin(Trouble::Drained(1, 1), 60_000);
        world.ask_all(0..42, 30);
        assert!(world.ledger.keys.values().any(|history| history.moves > 0));
        world.ledger.broken.len()
    };
    assert_eq!(stale_requests(None), 0);
    assert!(stale_requests(Some(Bug::TrustsAfterAPause)) > 0);
}

#[test]
fn overrides_reach_balancers_that_start_later_and_the_drain_counts_from_the_first() {
    let mut world = World::settled(
        1,
        Setup {
            drain_timeout: 10_000,
            ..Setup::default()
        },
    );
    world.ask_all(0..20, 1);
    let kept = world.keys_on(1);
    world.begin(Trouble::Drained(0, 1), 60_000);
    world.steer(0, 2, None, Some(3.0));
    world.run_for(6000);
    (0..3).for_each(|index| world.begin(Trouble::Crashed(index), 100));
    world.run_for(101);
    world.ask_all(0..200, 2);
    assert_eq!(world.keys_on(1), kept);
    for balancer in &world.balancers {
        assert_eq!(balancer.members[&1].state, State::Drain);
        assert_eq!(balancer.members[&2].overridden.weight, Some(3.0));
    }
    world.run_for(5000);
    world.ask_all(0..20, 6);
    assert_eq!(world.moves() as usize, kept.len());
}

#[test]
fn new_rooms_keep_to_the_fleets_bound() {
    for spacing in [0, 1, 5, 50] {
        let mut world = World::settled(
            1,
            Setup {
                balancers: 4,
                backends: 10,
                ..Setup::default()
            },
        );
        let ring = world.balancers[0].table.snapshot.load().ring.clone();
        let keys =
            (0..).filter(|&key| ring.home(ring.position(key_text(key).as_bytes())) == Some(0));
        for (count, key) in keys.take(200).enumerate() {
            world.send(
                world.now + count as Time * spacing,
                count % 4,
                key,
                FOR_EVER,
            );
        }
        world.run_for(200 * spacing + 100);
        assert_eq!((world.moves(), world.ledger.keys.len()), (0, 200));
        assert!(
            world.fullest() <= 33 + 4,
            "{} at {spacing} ms apart",
            world.fullest()
        );
    }
}

#[test]
fn a_scale_up_is_rebalanced_with_few_moves_at_the_fleets_rate() {
    for (balancers, is_cached_everywhere) in [(1, false), (2, false), (4, true)] {
        let setup = Setup {
            balancers,
            backends: 8,
            listed: Some(4),
            message_period: 5000,
            rebalances: true,
            ..Setup::default()
        };
        let mut world = World::settled(1, setup);
        world.ask_all(0..400, is_cached_everywhere.into());
        (0..400).for_each(|key| world.send_anywhere(world.now, key, FOR_EVER));
        world.run_for(100);
        let fewest: usize = (0..4)
            .map(|backend| world.keys_on(backend).len() - 55)
            .sum();
        (4..8).for_each(|backend| world.list(backend, true));
        for second in 1..=45 {
            world.run_for(1000);
            assert!(world.moves() <= 10 * second);
        }
        assert!(
            world.fullest() <= 55,
            "{} with {balancers}",
            world.fullest()
        );
        assert!(
            world.moves() as usize * 10 <= fewest * 12,
            "{} for {fewest}",
            world.moves()
        );
        assert!(world.ledger.keys.values().all(|history| history.moves <= 1));
        let mut moved = world.ledger.visits.iter().filter(|(_, it)| it.backend >= 4);
        assert!(moved.all(|(_, visit)| visit.previous.is_some_and(|previous| previous < 4)));
    }
}

#[test]
fn rebalancing_takes_idle_keys_first_and_leaves_even_traffic_alone() {
    let setup = Setup {
        backends: 3,
        listed: Some(2),
        rebalances: true,
        ..Setup::default()
    };
    let mut world = World::settled(1, setup);
    (0..10).for_each(|key| world.send_anywhere(world.now, key, FOR_EVER));
    world.ask_all(10..310, 1);
    world.run_for(10_000);
    world.ask_all(10..310, 1);
    assert_eq!(world.moves(), 0);

    world.list(2, true);
    world.run_for(20_000);
    assert_eq!(world.moves(), 0, "a stream was cut");
    world.ask_all(10..310, 5);
    assert!(
        world.moves() > 60 && world.fullest() < 125,
        "{}",
        world.fullest()
    );
}

#[test]
fn a_released_pin_does_not_hold_up_a_drain() {
    let mut world = World::settled(1, Setup::default());
    world.ask_all(0..8, 1);
    let (backend, now) = (world.ledger.keys[&0].owner, world.now);
    world.begin(Trouble::Drained(0, backend), 60_000);
    world
        .keys_on(backend)
        .into_iter()
        .for_each(|key| world.send(now + 6000, 1, key, Kind::Release));
    let has_left = |world: &World| {
        let (table, member) = (
            &world.balancers[2].table,
            &world.balancers[2].members[&backend],
        );
        table.node(|node| node.has_left(member, &table.snapshot.load(), world.time(2).at))
    };
    world.run_for(5000);
    assert!(!has_left(&world));
    world.run_for(7000);
    assert!(has_left(&world));
    assert_eq!(
        world.balancers[0].members[&backend]
            .backend
            .pins
            .load(Relaxed),
        0
    );
}

#[test]
fn a_fenced_key_leaves_a_backend_that_is_removed_while_the_store_is_refilled() {
    let mut world = World::settled(
        1,
        Setup {
            fences: true,
            ..Setup::default()
        },
    );
    world.ask_all(0..30, 1);
    let keys = world.keys_on(1);
    world.begin(Trouble::StoreFlushed, 0);
    world.begin(Trouble::Removed(1), 60_000);
    world.run_for(4000);
    world.ask_all(0..30, 10);
    assert_eq!(world.moves() as usize, keys.len());
    assert_eq!(world.ledger.refusals, []);
}

#[test]
fn a_worker_that_has_not_seen_a_new_backend_does_not_take_it_for_removed() {
    let setup = Setup {
        balancers: 1,
        listed: Some(1),
        ..Setup::default()
    };
    let mut world = World::settled(1, setup);
    let old = world.balancers[0].table.snapshot.load_full();
    world.list(1, true);
    world.run_for(1100);
    world.ask_all(0..10, 1);
    let (now, key) = (world.time(0), world.keys_on(1)[0]);
    let request = Request {
        digest: digest(key),
        ask: Ask::new(old.ring.position(key_text(key).as_bytes()), now.at),
        affinity: world.config.affinity().unwrap(),
        is_issued: false,
    };
    let handle = || -> Handle { panic!("it was routed") };
    let routed =
        (world.balancers[0].table).route(&old, &request, &mut Progress::default(), handle, now);
    assert!(matches!(routed, Err(Delay::Until(_))));
}
