use std::path::Path;
use std::time::Duration;

use super::*;
use crate::config::Config;

/// Members `b0`, `b1` and so on, all up, with `settings` as more of the pool's fields.
fn snapshot(count: usize, settings: &str) -> Snapshot {
    let backends: Vec<_> = (0..count)
        .map(|index| format!("{{name: b{index}, address: 'b:1'}}"))
        .collect();
    let text = format!(
        "{{listeners: [{{address: '127.0.0.1:0'}}], pools: {{p: {{key: [client_ip], ring: {{vnodes: 512}}, backends: [{}], {settings}}}}}}}",
        backends.join(",")
    );
    let config = Config::parse(Path::new("test"), text.as_bytes(), &|_| None).unwrap();
    let pool = &config.pools["p"];
    Snapshot::offline(
        pool,
        pool.backends
            .iter()
            .map(|backend| (backend.member(), backend.state))
            .collect(),
    )
    .unwrap()
}

fn changed(snapshot: &Snapshot, change: impl FnOnce(&mut [Member])) -> Snapshot {
    let mut members = snapshot.members.clone();
    change(&mut members);
    snapshot.succeed(
        snapshot.config.clone(),
        Arc::default(),
        snapshot.ring.clone(),
        members,
        Instant::now(),
    )
}

fn ask(snapshot: &Snapshot, key: u64) -> Ask<'static> {
    Ask::new(snapshot.ring.position(&key.to_le_bytes()), Instant::now())
}

fn list(snapshot: &Snapshot, key: u64) -> Vec<usize> {
    snapshot
        .ring
        .preference(ask(snapshot, key).position)
        .collect()
}

fn pick(snapshot: &Snapshot, key: u64) -> Result<(usize, Reason), Refusal> {
    snapshot
        .pick(&ask(snapshot, key))
        .map(|pick| (pick.member, pick.reason))
}

fn loads(snapshot: &Snapshot) -> Vec<u32> {
    snapshot
        .members
        .iter()
        .map(|member| member.backend.in_flight.load(Ordering::Relaxed))
        .collect()
}

/// The share of requests that spill when `clients` each keep one request on a random key open.
fn spill_rate(snapshot: &Snapshot, clients: usize) -> f64 {
    let (mut random, mut open, mut spills) = (fastrand::Rng::with_seed(7), Vec::new(), 0);
    for _ in 0..20_000 {
        if open.len() == clients {
            open.swap_remove(random.usize(..clients));
        }
        let choice = snapshot.choose(&ask(snapshot, random.u64(..))).unwrap();
        spills += u32::from(choice.reason == Reason::Spill);
        open.push(choice.load);
    }
    f64::from(spills) / 20_000.0
}

#[test]
fn headroom_keeps_even_traffic_at_home() {
    for clients in [4, 20, 100] {
        assert!(
            spill_rate(&snapshot(10, ""), clients) <= 0.005,
            "{clients} clients"
        );
        assert!(
            spill_rate(&snapshot(10, "bounded_load: {headroom: 0}"), clients) > 0.05,
            "{clients} clients"
        );
    }
}

#[test]
fn a_hot_key_fills_its_list_in_order_and_gives_all_back() {
    let snapshot = snapshot(10, "");
    let held: Vec<_> = (0..200)
        .map(|_| snapshot.choose(&ask(&snapshot, 1)).unwrap())
        .collect();
    let by_preference: Vec<_> = list(&snapshot, 1)
        .into_iter()
        .map(|index| loads(&snapshot)[index])
        .collect();
    assert_eq!(by_preference[0], 33);
    assert!(
        by_preference.is_sorted_by(|a, b| a >= b),
        "{by_preference:?}"
    );
    drop(held);
    assert_eq!(
        (loads(&snapshot), snapshot.in_flight.load(Ordering::Relaxed)),
        (vec![0; 10], 0)
    );
}

#[test]
fn the_cap_follows_the_usable_weight() {
    let all = snapshot(4, "bounded_load: {factor: 2, headroom: 1}");
    let _held: Vec<_> = (0..5).map(|_| all.members[0].backend.admit()).collect();
    assert_eq!(all.cap(1), Some(4));
    assert_eq!(
        changed(&all, |members| members[3].status = Status::Down).cap(1),
        Some(5)
    );
}

#[test]
fn a_full_list_of_replicas_uses_its_least_loaded() {
    let snapshot = snapshot(10, "replicas: 2, bounded_load: {headroom: 0}");
    let _held: Vec<_> = (0..100)
        .map(|_| snapshot.choose(&ask(&snapshot, 1)).unwrap())
        .collect();
    let (list, loads) = (list(&snapshot, 1), loads(&snapshot));
    assert_eq!((loads[list[0]], loads[list[1]]), (50, 50));
}

#[test]
fn each_policy_decides_what_a_down_or_draining_home_means() {
    type Change = fn(&mut Member);
    let down: Change = |member| member.status = Status::Down;
    let disabled: Change = |member| member.state = State::Down;
    let drained: Change = |member| member.state = State::Drain;
    let terminating: Change = |member| member.is_terminating = true;
    let new: Change = |member| member.status = Status::New;
    let readdressed: Change = |member| member.status = Status::Readdressed;
    for (settings, change, expected) in [
        ("", down, Ok(1)),
        ("", disabled, Ok(1)),
        ("", drained, Ok(1)),
        ("", terminating, Ok(1)),
        ("", new, Ok(1)),
        ("", readdressed, Err(Refusal::Undecided)),
        ("replicas: 1", down, Err(Refusal::AllDown)),
        ("on_failure: reject", down, Err(Refusal::OwnerDown)),
        ("on_failure: wait", disabled, Err(Refusal::OwnerDown)),
        ("on_failure: reject", drained, Ok(1)),
        ("on_failure: wait", terminating, Ok(0)),
        ("on_failure: reject", new, Err(Refusal::Undecided)),
        ("on_failure: wait, affinity: true", terminating, Ok(1)),
    ] {
        let all = snapshot(4, settings);
        let list = list(&all, 1);
        let picked = pick(&changed(&all, |members| change(&mut members[list[0]])), 1);
        assert_eq!(
            picked.map(|(member, _)| member),
            expected.map(|rank: usize| list[rank]),
            "{settings}"
        );
    }
}

#[test]
fn with_all_down_try_anyway_goes_home() {
    let all_down = |settings| {
        changed(&snapshot(3, settings), |members| {
            members
                .iter_mut()
                .for_each(|member| member.status = Status::Down)
        })
    };
    assert_eq!(pick(&all_down(""), 1), Err(Refusal::AllDown));
    let trying = all_down("when_all_down: try_anyway");
    assert_eq!(pick(&trying, 1), Ok((list(&trying, 1)[0], Reason::Home)));
}

#[test]
fn pods_that_are_stopping_serve_when_nothing_else_can() {
    let stopping = changed(&snapshot(3, ""), |members| {
        members
            .iter_mut()
            .for_each(|member| member.is_terminating = true)
    });
    assert_eq!(
        pick(&stopping, 1),
        Ok((list(&stopping, 1)[0], Reason::Home))
    );
}

#[test]
fn slow_start_moves_each_key_once_and_at_an_even_rate() {
    let start = Instant::now();
    let warming = changed(&snapshot(4, "slow_start: 100s"), |members| {
        members[..2]
            .iter_mut()
            .for_each(|member| member.warming_since = Some(start))
    });
    let mut arrived = [0_i32; 11];
    for key in 0..2000 {
        let at = |tenth: u64| {
            warming
                .pick(&Ask {
                    now: start + Duration::from_secs(tenth * 10),
                    ..ask(&warming, key)
                })
                .unwrap()
                .member
        };
        let mut owners: Vec<_> = (0..=10).map(at).collect();
        owners
            .iter()
            .enumerate()
            .for_each(|(tenth, &owner)| arrived[tenth] += i32::from(owner < 2));
        owners.dedup();
        assert!(
            owners.len() <= 2 && owners.last() == list(&warming, key).first(),
            "{owners:?}"
        );
    }
    assert_eq!(arrived[0], 0);
    assert!((arrived[5] - arrived[10] / 2).abs() < 60, "{arrived:?}");
}

#[test]
fn requests_without_a_key_go_to_the_least_loaded() {
    let snapshot = changed(&snapshot(5, ""), |members| members[4].status = Status::Down);
    let _held: Vec<_> = (0..40)
        .map(|key| snapshot.choose_least_loaded(&ask(&snapshot, key)).unwrap())
        .collect();
    assert_eq!(loads(&snapshot), [10, 10, 10, 10, 0]);
}

#[test]
fn trying_anyway_leaves_out_members_that_are_gone() {
    let down = changed(&snapshot(3, "when_all_down: try_anyway"), |members| {
        for (index, member) in members.iter_mut().enumerate() {
            (member.status, member.is_gone) = (Status::Down, index != 1);
        }
    });
    assert!((0..50).all(|key| pick(&down, key).unwrap().0 == 1));
    assert_eq!(down.can_keep(0, &[]), Err(Refusal::OwnerDown));
}

#[test]
fn the_previous_owner_is_the_replica_that_stood_in() {
    let config = snapshot(6, "replicas: 2, handoff: 1h").config;
    let zoned = (0..6).map(|index| {
        let mut member = ring::Member::new(format!("b{index}"));
        member.zone = Some(format!("z{}", index / 3));
        (member, State::Active)
    });
    let up = Snapshot::offline(&config, zoned.collect()).unwrap();
    let down = changed(&up, |members| members[0].status = Status::Down);
    let back = changed(&down, |members| members[0].status = Status::Up);
    for key in (0..200).filter(|&key| list(&up, key)[0] == 0) {
        let stood_in = pick(&down, key).unwrap().0;
        let previous = back.choose(&ask(&back, key)).unwrap().previous;
        assert_eq!(
            previous,
            previous_backend_header(&up.members[stood_in].backend)
        );
    }
}

#[test]
fn an_old_placement_is_freed_at_the_time_that_the_snapshot_names() {
    let down = changed(&snapshot(2, "handoff: 1h"), |members| {
        members[0].status = Status::Down
    });
    let (ring, due) = (down.ring.clone(), down.history_expires().unwrap());
    let later = down.succeed(
        down.config.clone(),
        Arc::default(),
        ring,
        down.members.clone(),
        due,
    );
    assert_eq!((later.past.len(), later.history_expires()), (0, None));
}
