//! Compares the layouts and prints the tables of docs/performance.md: `cargo bench --bench layouts`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use ringbolt::ring::diff::Diff;
use ringbolt::ring::{Hash, Layout, Member, Ring};

fn main() {
    // `cargo test --benches` passes no `--bench`, and only needs to see that this runs.
    let is_measuring = std::env::args().any(|argument| argument == "--bench");
    let (sizes, effort) = match is_measuring {
        true => (&[10, 100][..], Effort::FULL),
        false => (&[10][..], Effort::LEAST),
    };
    for &backends in sizes {
        let [old, new] = [backends, backends + 1].map(|count| ring(Layout::default(), 0, count));
        println!(
            "From {backends} equal backends to {}, where the ideal is to move {:.2}% of keys and `hash mod N` moves {:.2}%.",
            backends + 1,
            100.0 / (backends + 1) as f64,
            Diff::between(&old, &new).modulo * 100.0,
        );
        println!(
            "Shares and movement are exact, and are medians over {} sets of names. Lookups go through {} keys.\n",
            effort.name_sets, effort.keys
        );
        println!(
            "| Layout | Largest share / mean | Moved | Moved between old backends | Lookup | Build | Memory |"
        );
        println!("|---|--:|--:|--:|--:|--:|--:|");
        for (label, layout) in layouts() {
            compare(&label, layout, backends, effort);
        }
        println!();
    }

    println!("Standard deviation of the shares of 100 equal backends, relative to the mean.\n");
    println!("| `vnodes` | Spread |\n|--:|--:|");
    for vnodes in [10, 100, 150, 500, 4096] {
        let hash = Hash::Xxh3;
        let spread = median((0..effort.name_sets).map(|set| {
            let ring = ring(Layout::Vnodes { vnodes, hash }, set, 100);
            let squares = ring.shares().iter().map(|s| (s * 100.0 - 1.0).powi(2));
            (squares.sum::<f64>() / 100.0).sqrt()
        }));
        println!("| {vnodes} | {:.1}% |", spread * 100.0);
    }
}

fn layouts() -> Vec<(String, Layout)> {
    let hashes = [
        Hash::Xxh3,
        Hash::Murmur3,
        Hash::Md5,
        Hash::Sha1,
        Hash::Sha256,
    ];
    let vnodes = hashes.map(|hash| {
        let label = format!("`vnodes`, `{}`", hash.name());
        (label, Layout::Vnodes { vnodes: 4096, hash })
    });
    let hash = Hash::Xxh3;
    let sized = [
        (
            "`tokens`, 256 random each".to_owned(),
            Layout::Tokens { hash, space: None },
        ),
        (
            "`partitions`, 1,024".to_owned(),
            Layout::Partitions {
                partitions: 1024,
                hash,
            },
        ),
    ];
    let fixed = [
        Layout::RedisSlots,
        Layout::Ketama,
        Layout::Nginx,
        Layout::EnvoyRing,
        Layout::EnvoyMaglev,
        Layout::Haproxy,
    ];
    let fixed = fixed.map(|layout| (format!("`{}`", layout.name()), layout));
    vnodes.into_iter().chain(sized).chain(fixed).collect()
}

fn compare(label: &str, layout: Layout, backends: usize, effort: Effort) {
    let trials: Vec<[f64; 3]> = (0..effort.name_sets)
        .map(|set| {
            let (old, new) = (ring(layout, set, backends), ring(layout, set, backends + 1));
            let diff = Diff::between(&old, &new);
            let newcomer = Some(&new.members()[backends].name);
            let between_old = diff.transfers.iter().filter(|t| t.to.as_ref() != newcomer);
            [
                old.shares().iter().copied().fold(0.0, f64::max) * backends as f64,
                diff.moved * 100.0,
                between_old.fold(0.0, |sum, transfer| sum + transfer.share) * 100.0,
            ]
        })
        .collect();
    let [largest, moved, between_old] = [0, 1, 2].map(|i| median(trials.iter().map(|t| t[i])));

    let ring = ring(layout, 0, backends);
    let keys: Vec<String> = (0..effort.keys).map(|n| format!("user-{n:07}")).collect();
    let lookups = fastest(effort.runs, || {
        for key in &keys {
            black_box(ring.home(ring.position(key.as_bytes())));
        }
    });
    let build = fastest(effort.runs, || {
        drop(black_box(Ring::new(ring.layout(), ring.members().to_vec())))
    });
    println!(
        "| {label} | {largest:.2} | {moved:.2}% | {between_old:.2}% | {:.0} ns | {:.2} ms | {:.0} KiB |",
        lookups.as_nanos() as f64 / effort.keys as f64,
        build.as_secs_f64() * 1000.0,
        ring.memory() as f64 / 1024.0,
    );
}

/// A ring whose first members are the same for any `count`.
fn ring(layout: Layout, name_set: u64, count: usize) -> Ring {
    let mut rng = fastrand::Rng::with_seed(name_set);
    let member = |index| {
        let member = Member::new(format!("10.{name_set}.{}.{index}:8080", rng.u8(..)));
        match layout {
            Layout::Tokens { .. } => member.with_tokens((0..256).map(|_| rng.u64(..).into())),
            // Names play no part in this layout, so vary the ids.
            Layout::Haproxy => member.with_id((name_set as usize * 1000 + index + 1) as u32),
            _ => member,
        }
    };
    Ring::new(layout, (0..count).map(member).collect()).expect("the members are valid")
}

/// The best of several runs, which is the one that other processes disturbed least.
fn fastest(runs: usize, mut run: impl FnMut()) -> Duration {
    let time = |_| {
        let start = Instant::now();
        run();
        start.elapsed()
    };
    (0..runs).map(time).min().unwrap_or_default()
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[derive(Clone, Copy)]
struct Effort {
    name_sets: u64,
    keys: usize,
    runs: usize,
}

impl Effort {
    const FULL: Self = Self {
        name_sets: 21,
        keys: 200_000,
        runs: 9,
    };
    const LEAST: Self = Self {
        name_sets: 1,
        keys: 100,
        runs: 1,
    };
}
