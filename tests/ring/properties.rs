//! Rules that hold for any members, tried on seeded random ones.

use fastrand::Rng;
use ringbolt::ring::diff::Diff;
use ringbolt::ring::{Layout, Member, Position, Ring};

use crate::{
    LAYOUTS, assert_near, home, partitions, positions, preference, random_members, ring, tokens,
    vnodes, weighted,
};

/// The layouts in which a member's places depend on that member alone, given explicit ids.
const INDEPENDENT: [Layout; 6] = [
    vnodes(64),
    tokens(Some(1000)),
    partitions(271),
    Layout::RedisSlots,
    Layout::Nginx,
    Layout::Haproxy,
];

#[test]
fn the_order_of_members_never_matters() {
    let ordered = [Layout::EnvoyRing, Layout::NginxModulo, Layout::NginxIpHash];
    let layouts = LAYOUTS.into_iter().filter(|l| !ordered.contains(l));
    for_random_rings(layouts, |rng, listed| {
        let mut members = listed.members().to_vec();
        rng.shuffle(&mut members);
        let shuffled = listed.with_members(members).unwrap();
        assert_eq!(shuffled.fingerprint(), listed.fingerprint());
        for position in positions(listed, 100) {
            assert_eq!(
                preference(&shuffled, position),
                preference(listed, position)
            );
        }
    });
}

#[test]
fn a_ring_that_is_changed_equals_one_that_is_built_afresh() {
    for_random_rings([vnodes(64), vnodes(1)], |rng, first| {
        let mut ring = first.clone();
        for step in 0..5 {
            let mut members = ring.members().to_vec();
            members.retain(|_| rng.u8(..5) > 0);
            members.extend((0..rng.u8(..3)).map(|at| Member::new(format!("new-{step}-{at}"))));
            if let Some(member) = members.first_mut() {
                member.weight = f64::from(rng.u8(1..5)) / 2.0;
            }
            rng.shuffle(&mut members);
            let absent: Vec<_> = ring.members().iter().map(|_| rng.u8(..8) == 0).collect();
            ring = ring.without(&absent).with_members(members.clone()).unwrap();
            let fresh = Ring::new(ring.layout(), members).unwrap();
            assert_eq!(ring.fingerprint(), fresh.fingerprint());
            assert_eq!(ring.shares(), fresh.shares());
        }
    });
}

#[test]
fn adding_or_removing_a_member_moves_keys_only_to_or_from_it() {
    for_random_rings(INDEPENDENT, |rng, larger| {
        let mut members = larger.members().to_vec();
        let index = rng.usize(..members.len());
        let name = Some(members.remove(index).name);
        let smaller = larger.with_members(members).unwrap();
        let (added, removed) = (
            Diff::between(&smaller, larger),
            Diff::between(larger, &smaller),
        );
        assert!(added.transfers.iter().all(|moved| moved.to == name));
        assert!(removed.transfers.iter().all(|moved| moved.from == name));
        assert_near(added.moved, larger.shares()[index], 1e-9);
        assert_near(removed.moved, removed.minimum, 1e-9);
    });
}

#[test]
fn raising_a_weight_moves_keys_only_to_that_member() {
    let layouts = INDEPENDENT.into_iter().filter(|l| l.name() != "tokens");
    for_random_rings(layouts, |rng, before| {
        let mut members = before.members().to_vec();
        let index = rng.usize(..members.len());
        members[index].weight *= 3.0;
        let name = Some(members[index].name.clone());
        let diff = Diff::between(before, &before.with_members(members).unwrap());
        assert!(diff.moved > 0.0);
        assert!(diff.transfers.iter().all(|moved| moved.to == name));
    });
}

#[test]
fn a_member_that_is_down_is_as_good_as_removed() {
    for_random_rings(INDEPENDENT, |rng, whole| {
        let mut down: Vec<bool> = whole.members().iter().map(|_| rng.bool()).collect();
        down[0] = false;
        assert_down_equals_removed(whole, &down);
    });
}

#[test]
fn very_uneven_weights_keep_preference_lists_in_walking_order() {
    let mut rng = Rng::with_seed(7);
    for (layout, heavy, light) in [(vnodes(500), 20.0, 0.004), (Layout::Haproxy, 256.0, 1.0)] {
        for heavy_count in [1, 1, 2, 3] {
            let mut weights = vec![light; 6];
            weights[..heavy_count].fill(heavy);
            let mut members = weighted(&weights);
            if layout == Layout::Haproxy {
                (members.iter_mut()).for_each(|member| member.id = Some(rng.u32(1..1_000_000)));
            }
            let whole = ring(layout, &members);
            let heavy_down: Vec<bool> = weights.iter().map(|&weight| weight == heavy).collect();
            assert_down_equals_removed(&whole, &heavy_down);
            assert_down_equals_removed(&whole, &[false, true, false, true, false, false]);
        }
    }
}

#[test]
fn tokens_bunched_together_keep_preference_lists_in_walking_order() {
    let run = |name, first: i128| Member::new(name).with_tokens(first..first + 500);
    let ring = ring(tokens(None), &[run("c", 2000), run("a", 0), run("b", 1000)]);
    let list = |value| preference(&ring, ring.position_at(value).unwrap()).concat();
    assert_eq!(
        [0, 499, 500, 1499, 1500, 2499, 2500].map(list),
        ["abc", "abc", "bca", "bca", "cab", "cab", "abc"]
    );
}

#[test]
fn a_preference_list_starts_at_home_and_has_every_member_once() {
    for_random_rings(LAYOUTS, |_, ring| {
        for position in positions(ring, 100) {
            let mut list: Vec<usize> = ring.preference(position).collect();
            assert_eq!(list.first().copied(), ring.home(position));
            list.sort_unstable();
            assert_eq!(list, Vec::from_iter(0..ring.members().len()));
        }
    });
}

#[test]
fn arcs_cover_the_circle_and_agree_with_lookups_and_shares() {
    for_random_rings(LAYOUTS, |_, ring| {
        let mut shares = vec![0.0; ring.members().len()];
        let (mut next, mut previous_owner) = (ring.position_at(0), None);
        for arc in ring.arcs() {
            assert_eq!(Some(arc.first), next);
            assert_ne!(previous_owner.replace(arc.owner), Some(arc.owner));
            assert_eq!(
                [ring.home(arc.first), ring.home(arc.last)],
                [Some(arc.owner); 2]
            );
            let middle = ring.position_at(arc.first.value().midpoint(arc.last.value()));
            assert_eq!(ring.home(middle.unwrap()), Some(arc.owner));
            shares[arc.owner] += arc.share();
            next = ring.position_at(arc.last.value() + 1);
        }
        assert_eq!(next, None);
        for (summed, stated) in shares.into_iter().zip(ring.shares()) {
            assert_near(summed, *stated, 1e-9);
        }
    });
}

#[test]
fn a_large_ring_matches_a_plain_sort_of_its_points() {
    let members = crate::equal(20);
    let mut points: Vec<(u64, usize)> = (0..20 * 4096)
        .map(|n| (format!("app-{}#{}", n / 4096, n % 4096), n / 4096))
        .map(|(label, owner)| (xxhash_rust::xxh3::xxh3_64(label.as_bytes()), owner))
        .collect();
    points.sort_unstable();
    let ring = ring(Layout::default(), &members);
    let home = |at: u64| ring.home(ring.position_at(at.into()).unwrap());
    for (&(at, owner), &(next, next_owner)) in points.iter().zip(points.iter().cycle().skip(1)) {
        assert_eq!((home(at), home(at + 1)), (Some(owner), Some(next_owner)));
        let middle = at.wrapping_add(next.wrapping_sub(at) / 2);
        assert_eq!(home(middle), Some(next_owner));
    }
}

#[test]
fn an_empty_ring_places_nothing() {
    for layout in LAYOUTS {
        let members = random_members(&mut Rng::with_seed(1), layout, 2);
        for empty in [
            ring(layout, &[]),
            ring(layout, &members).without(&[true; 2]),
        ] {
            let position = empty.position(b"key");
            assert_eq!(empty.home(position), None);
            assert_eq!(empty.preference(position).nth(1), None);
            assert!(empty.replicas(position, 3).is_empty());
            assert_eq!((empty.points(), empty.arcs().count()), (0, 0));
            assert!(empty.shares().iter().all(|&share| share == 0.0));
        }
    }
}

#[test]
fn hash_tags_keep_keys_with_one_tag_together_in_every_layout() {
    for layout in LAYOUTS {
        let plain = ring(layout, &[]);
        let tagged = plain.with_members(vec![]).unwrap().with_hash_tags(true);
        assert_eq!(
            tagged.position(b"cart:{user-1}:items"),
            plain.position(b"user-1")
        );
        assert_eq!(tagged.position(b"{}user-1"), plain.position(b"{}user-1"));
        assert_eq!(tagged.without(&[]).hashed_part(b"a}{b}{c}"), b"b");
        let always = layout == Layout::RedisSlots;
        assert_eq!(
            plain.with_hash_tags(false).hashed_part(b"{a}b") == b"a",
            always
        );
    }
}

#[test]
fn a_position_from_another_layout_still_has_a_home() {
    let foreign: Position = ring(vnodes(1), &[]).position_at(u64::MAX.into()).unwrap();
    assert!(foreign.fraction() < 1.0);
    for layout in LAYOUTS {
        let ring = ring(layout, &random_members(&mut Rng::with_seed(1), layout, 2));
        assert_eq!(ring.preference(foreign).count(), 2);
    }
}

/// Skipping, [`Ring::without`] and a ring built from the other members all give the same lists.
fn assert_down_equals_removed(whole: &Ring, down: &[bool]) {
    let members = whole.members().iter().zip(down);
    let up: Vec<Member> = members.filter(|m| !m.1).map(|m| m.0.clone()).collect();
    let (removed, without) = (whole.with_members(up).unwrap(), whole.without(down));
    assert_eq!(without.fingerprint(), removed.fingerprint());
    for position in positions(whole, 100) {
        let skipping: Vec<&str> = (whole.preference(position).filter(|&member| !down[member]))
            .map(|member| whole.members()[member].name.as_str())
            .collect();
        assert_eq!(skipping[0], home(&removed, position));
        assert_eq!(skipping, preference(&removed, position));
        assert_eq!(skipping, preference(&without, position));
    }
}

fn for_random_rings(layouts: impl IntoIterator<Item = Layout>, check: impl Fn(&mut Rng, &Ring)) {
    for layout in layouts {
        let is_large = matches!(layout, Layout::RedisSlots | Layout::EnvoyMaglev);
        for seed in 0..if is_large { 2 } else { 20 } {
            println!("{layout:?} with seed {seed}");
            let mut rng = Rng::with_seed(seed);
            let count = rng.usize(2..=10);
            let members = random_members(&mut rng, layout, count);
            check(&mut rng, &ring(layout, &members));
        }
    }
}
