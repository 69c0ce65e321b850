//! The configuration file.

use std::path::Path;

use crate::config::{Config, Pool};
use crate::ring::Layout;

/// The input is a file. It reads alike however it is saved, an error says where it is, and a pool
/// that is accepted can place keys.
pub fn config(input: &[u8]) -> bool {
    let parsed = parse(input);
    // A NUL near the start is taken for UTF-16.
    if let Some(text) = str::from_utf8(input).ok().filter(|_| !input.contains(&0)) {
        let marked = format!("\u{feff}{text}");
        let mut copies = vec![
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.into_bytes(),
        ];
        copies.extend((!text.contains('\r')).then(|| text.replace('\n', "\r\n").into()));
        let meaning = |parsed: &Result<Config, String>| {
            parsed.as_ref().ok().map(|config| format!("{config:?}"))
        };
        // One for each input keeps the fuzzer fast.
        let copy = &copies[input.len() % copies.len()];
        assert_eq!(meaning(&parse(copy)), meaning(&parsed));
    }
    match &parsed {
        Ok(config) => {
            let warnings = config.warnings();
            warnings
                .iter()
                .for_each(|warning| names_its_place(&warning.to_string(), input));
            config.pools.values().for_each(places_keys);
            let mut routes = config.routes.iter();
            assert!(routes.all(|route| route.pools().all(|it| config.pools.contains_key(it))));
        }
        Err(message) => names_its_place(message, input),
    }
    parsed.is_ok()
}

pub(super) fn parse(bytes: &[u8]) -> Result<Config, String> {
    let environment = |name: &str| match name {
        "EMPTY" => Some(String::new()),
        "NUMBER" => Some("80".into()),
        "YAML" => Some("a: [b, ${NUMBER}] # c".into()),
        _ => None,
    };
    Config::parse(Path::new("file"), bytes, &environment).map_err(|error| error.to_string())
}

fn names_its_place(message: &str, input: &[u8]) {
    let (place, cause) = message.split_once(": ").expect("a place and a cause");
    assert!(!cause.trim().is_empty());
    if place != "file" {
        let line = place.strip_prefix("file, line ").expect("a line");
        // YAML also ends a line at U+0085, U+2028 and U+2029.
        let breaks = input
            .iter()
            .filter(|byte| b"\n\r\x85\xa8\xa9\x28\x29".contains(byte));
        assert!(
            line.parse()
                .is_ok_and(|line| (1..=breaks.count() + 2).contains(&line))
        );
    }
}

fn places_keys(pool: &Pool) {
    let members: Vec<_> = pool
        .backends
        .iter()
        .map(|backend| backend.member())
        .collect();
    let weight: f64 = members.iter().map(|member| member.weight).sum();
    let cost = match pool.ring.layout {
        Layout::Vnodes { vnodes, .. } => weight * f64::from(vnodes),
        Layout::Partitions { partitions, .. } => members.len() as f64 * f64::from(partitions),
        Layout::RedisSlots | Layout::EnvoyMaglev => f64::INFINITY,
        _ => weight * 160.0,
    };
    if members.is_empty() || cost > 2000.0 {
        return;
    }
    let ring = pool.build_ring(members).expect("what is accepted builds");
    let position = ring.position(b"key");
    assert!(ring.home(position).is_some());
    assert_eq!(ring.preference(position).next(), ring.home(position));
    assert!((ring.shares().iter().sum::<f64>() - 1.0).abs() < 1e-6);
}
