//! The default ring's speed: `cargo bench --bench ring`.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use ringbolt::ring::{Layout, Member, Ring};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    lookup(&mut criterion);
    walk(&mut criterion);
    build(&mut criterion);
    criterion.final_summary();
}

/// From a key's bytes to its home, the way that the proxy asks.
fn lookup(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("lookup");
    let keys = keys();
    for backends in BACKENDS {
        let ring = ring(members(backends));
        // A few keys leave their part of the ring in the cache. A million touch all of it.
        for count in [4096, keys.len()] {
            let mut keys = keys[..count].iter().cycle();
            let id = BenchmarkId::new(format!("{count} keys"), backends);
            group.bench_function(id, |bencher| {
                bencher.iter(|| {
                    ring.preference(ring.position(black_box(keys.next()?)))
                        .next()
                });
            });
        }
    }
    group.finish();
}

/// A whole preference list, as when every backend but the last is down.
fn walk(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("walk");
    let mut one_light = members(1000);
    one_light[0].weight = 0.001;
    let mut one_heavy = members(2);
    (one_heavy[0].weight, one_heavy[1].weight) = (1000.0, 0.001);
    let keys = keys();
    for (name, members) in [
        ("10", members(10)),
        ("100", members(100)),
        ("1000", members(1000)),
        ("1000, one with 4 points", one_light),
        ("2, with 4 and 4096000 points", one_heavy),
    ] {
        let ring = ring(members);
        let mut keys = keys.iter().cycle();
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                ring.preference(ring.position(black_box(keys.next()?)))
                    .last()
            });
        });
    }
    group.finish();
}

/// A first build, and the change when one backend joins. Both include the fingerprint.
fn build(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("build");
    group.sample_size(10);
    for backends in BACKENDS {
        let members = members(backends);
        group.bench_function(BenchmarkId::from_parameter(backends), |bencher| {
            bencher.iter(|| ring(members.clone()).fingerprint());
        });
        let smaller = ring(members[1..].to_vec());
        group.bench_function(BenchmarkId::new("one joins", backends), |bencher| {
            bencher.iter(|| Some(smaller.with_members(members.clone()).ok()?.fingerprint()));
        });
    }
    group.finish();
}

fn ring(members: Vec<Member>) -> Ring {
    Ring::new(Layout::default(), members).expect("the members are valid")
}

fn members(count: usize) -> Vec<Member> {
    (0..count)
        .map(|index| Member::new(format!("app-{index}")))
        .collect()
}

fn keys() -> Vec<[u8; 12]> {
    let key = |number| format!("user-{number:07}").into_bytes().try_into().ok();
    (0..1_000_000).filter_map(key).collect()
}

const BACKENDS: [usize; 3] = [10, 100, 1000];
