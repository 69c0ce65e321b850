//! Answers recorded from other programs. A failure here means that an upgrade would move keys.

use ringbolt::ring::{Layout, Member, Ring};

use crate::{HASHES, equal, home, preference, ring, weighted};

pub(crate) const REFERENCE: &str = include_str!("data/vectors.tsv");

#[test]
fn positions_and_preference_lists_match_the_reference_implementation() {
    let rows: Vec<[&str; 5]> = rows(REFERENCE).collect();
    assert_eq!(rows.len(), 176);
    for rows in rows.chunk_by(|a, b| a[..2] == b[..2]) {
        let ring = reference_ring(rows[0][0], rows[0][1]);
        for row @ [_, _, value, list, key] in rows {
            let position = ring.position(key.as_bytes());
            assert_eq!(position.value().to_string(), *value, "{row:?}");
            assert_eq!(preference(&ring, position).join(" "), *list, "{row:?}");
        }
    }
}

#[test]
fn nginx_matches_what_nginx_did() {
    assert_matches_proxy(Layout::Nginx, 0);
}

#[test]
fn nginxs_remainders_match_what_nginx_did() {
    let members = weighted(&[3.0, 1.0, 5.0, 2.0, 7.0]);
    let rings = [Layout::NginxModulo, Layout::NginxIpHash].map(|layout| ring(layout, &members));
    let rows: Vec<[&str; 3]> = rows(include_str!("data/nginx_modulo.tsv")).collect();
    assert_eq!(rows.len(), 200);
    for row @ [by_key, by_address, key] in rows {
        let homes = rings
            .each_ref()
            .map(|ring| home(ring, ring.position(key.as_bytes())));
        assert_eq!(homes, [by_key, by_address], "{row:?}");
    }
    let by_address = |key: &str| rings[1].position(key.as_bytes());
    assert_eq!(by_address("192.0.2.0/24"), by_address("192.0.2.77"));
}

#[test]
fn envoy_ring_matches_what_envoy_did() {
    assert_matches_proxy(Layout::EnvoyRing, 1);
}

#[test]
fn envoy_maglev_matches_what_envoy_did() {
    assert_matches_proxy(Layout::EnvoyMaglev, 2);
}

#[test]
fn haproxy_matches_what_haproxy_did() {
    assert_matches_proxy(Layout::Haproxy, 3);
}

#[test]
fn ketama_matches_what_libmemcached_did() {
    let servers = [
        ("10.0.0.1:11211", 3.0),
        ("10.0.0.2:11212", 1.0),
        ("cache.internal:11211", 2.0),
        ("10.0.0.4:21101", 5.0),
    ];
    let members = servers.map(|(name, weight)| Member::new(name).with_weight(weight));
    let ring = ring(Layout::Ketama, &members);
    for [server, key] in rows(include_str!("data/ketama.tsv")) {
        assert_eq!(home(&ring, ring.position(key.as_bytes())), server, "{key}");
    }
}

#[test]
fn positions_display_as_each_layout_writes_them() {
    let hash = ringbolt::ring::Hash::Murmur3;
    for (layout, key, text) in [
        (Layout::Nginx, "user-1", "0x7e264614"),
        (Layout::EnvoyRing, "user-1", "0xa173746b114c6be8"),
        (Layout::Haproxy, "user-1", "0x8e25fc29"),
        (Layout::Ketama, "127.0.0.1:21101-0", "0x95ad9d03"),
        (Layout::RedisSlots, "foo", "12182"),
        (Layout::RedisSlots, "{foo}.x", "12182"),
        (Layout::RedisSlots, "a{}{b}", "15033"),
        (Layout::RedisSlots, "a{{b}}", "6215"),
        (
            Layout::Tokens { hash, space: None },
            "123",
            "-7468325962851647638",
        ),
    ] {
        assert_eq!(ring(layout, &[]).position(key.as_bytes()).to_string(), text);
    }
}

#[test]
fn envoy_point_counts_carry_envoys_rounding() {
    let points = |members: Vec<Member>| ring(Layout::EnvoyRing, &members).points();
    assert_eq!(points(equal(10)), 1030);
    assert_eq!(points(equal(75)), 1051);
    assert_eq!(
        points(weighted(&[3.0, 5.0, 2.0, 7.0])),
        182 + 302 + 121 + 424
    );
}

#[test]
fn ketama_point_counts_carry_libmemcacheds_rounding() {
    let short = |count: &usize| ring(Layout::Ketama, &equal(*count)).points() != count * 160;
    let counts: Vec<usize> = (20..=50).filter(short).collect();
    assert_eq!(counts, [25, 47, 50]);
}

#[test]
fn haproxy_numbers_servers_without_an_id_as_haproxy_does() {
    let with_ids = |ids: [Option<u32>; 5]| {
        let mut members = equal(5);
        members.iter_mut().zip(ids).for_each(|(m, id)| m.id = id);
        ring(Layout::Haproxy, &members).arcs().collect::<Vec<_>>()
    };
    assert_eq!(
        with_ids([None, Some(50), None, Some(1), None]),
        with_ids([2, 50, 4, 1, 6].map(Some))
    );
}

#[test]
fn nginx_splits_host_from_port_as_nginx_does() {
    // A point hashes the host, a zero byte, the port and the previous point, at first zero.
    for (name, first_point) in [
        ("127.0.0.1:21101", "127.0.0.1\x0021101\0\0\0\0"),
        ("[::1]:080", "[::1]\x00080\0\0\0\0"),
        ("[::1]", "[::1]\0\0\0\0\0"),
        ("app", "app\0\0\0\0\0"),
        ("UNIX:/run/app:1", "/run/app:1\0\0\0\0\0"),
    ] {
        let ring = ring(
            Layout::Nginx,
            &[Member::new(name), Member::new("z").with_weight(50.0)],
        );
        let point = ring.position(first_point.as_bytes());
        let found = ring.arcs().any(|arc| arc.owner == 0 && arc.last == point);
        assert!(found, "{name}");
    }
}

fn assert_matches_proxy(layout: Layout, column: usize) {
    let backends = [
        ("127.0.0.3:21103", 3.0),
        ("127.0.0.1:21101", 1.0),
        ("127.0.0.10:21110", 5.0),
        ("127.0.0.2:21102", 2.0),
        ("127.0.0.1:21105", 7.0),
    ];
    let members = backends.map(|(name, weight)| Member::new(name).with_weight(weight));
    let whole = ring(layout, &members);
    let rows: Vec<[&str; 5]> = rows(include_str!("data/proxies.tsv")).collect();
    assert_eq!(rows.len(), 1000);
    for (case, down) in [&[][..], &[2], &[1, 4]].into_iter().enumerate() {
        let rest = whole.without(&[0, 1, 2, 3, 4].map(|member| down.contains(&member)));
        for row in &rows {
            let expected = row[column][case..=case].parse().ok();
            let position = whole.position(row[4].as_bytes());
            assert_eq!(rest.home(position), expected, "{row:?}, {down:?} down");
            if !layout.rebuilds_on_failure() {
                let first_up = whole.preference(position).find(|m| !down.contains(m));
                assert_eq!(first_up, expected, "{row:?}, {down:?} skipped");
            }
        }
    }
}

fn reference_ring(name: &str, hash: &str) -> Ring {
    let hash = HASHES
        .into_iter()
        .find(|h| h.name() == hash)
        .unwrap_or_default();
    let weighted = weighted(&[1.0, 0.5, 2.5, 1.0]);
    let numbered = |set: &dyn Fn(u16, Member) -> Member| -> Vec<Member> {
        (0..)
            .zip(equal(4))
            .map(|(i, member)| set(i, member))
            .collect()
    };
    let lowest = if hash.name() == "murmur3" {
        -1 << 63
    } else {
        0
    };
    let (layout, members) = match name {
        "vnodes" => (Layout::Vnodes { vnodes: 4096, hash }, weighted),
        "partitions" => (
            Layout::Partitions {
                partitions: 271,
                hash,
            },
            weighted,
        ),
        "redis_slots" => (Layout::RedisSlots, weighted),
        "tokens" => (
            Layout::Tokens { hash, space: None },
            numbered(&|i, member| member.with_tokens([lowest + (i128::from(i) << 62)])),
        ),
        "space" => (
            Layout::Tokens {
                hash,
                space: Some(100),
            },
            numbered(&|i, member| member.with_tokens([25 * i128::from(i)])),
        ),
        "listed_slots" => (
            Layout::RedisSlots,
            numbered(&|i, member| member.with_slots([i * 4096..=i * 4096 + 4095])),
        ),
        _ => panic!("no reference ring is named {name}"),
    };
    ring(layout, &members)
}

fn rows<const N: usize>(table: &str) -> impl Iterator<Item = [&str; N]> {
    let lines = table.lines().filter(|line| !line.starts_with('#'));
    lines.map(|line| line.split('\t').collect::<Vec<_>>().try_into().unwrap())
}
