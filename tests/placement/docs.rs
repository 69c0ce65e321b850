//! The manual's examples and recipes do what it says.

use futures_util::{SinkExt, StreamExt};

use crate::layouts::assert_only_new_keys_follow;
use crate::support::*;
use crate::{Folder, entries, looked_up};

const PLACEMENT: &str = include_str!("../../docs/placement.md");
const MIGRATION: &str = include_str!("../../docs/migration.md");

/// The fenced blocks of one language, without the indent that a list gives them.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let fenced = page.split("```").skip(1).step_by(2);
    let dedent = |block: &str| {
        let indent = block.len() - block.trim_start().len();
        let lines = block.trim_end().lines();
        lines
            .map(|line| format!("{}\n", line.get(indent..).unwrap_or("")))
            .collect()
    };
    let of_language = fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    of_language.map(dedent).collect()
}

/// Makes a file of an example that shows only some fields of a pool.
fn completed(example: &str) -> String {
    match example {
        _ if let Some(at) = example.find("pools:") => example[at..].to_owned(),
        _ if example.contains("backends:") => {
            pool_of(&[], example).replace("    backends: []\n", "")
        }
        _ => pool_of(&entries(3), example),
    }
}

#[test]
fn every_example_passes_check_without_a_warning() {
    for page in [PLACEMENT, MIGRATION] {
        let examples = blocks(page, "yaml");
        assert!(examples.len() >= 3);
        for example in examples {
            let output = Folder::new()
                .config("file", &completed(&example))
                .run("check -c file");
            assert_eq!(String::from_utf8_lossy(&output.0.stderr), "", "{example}");
            assert!(output.text().starts_with("ok"));
        }
    }
}

#[test]
fn the_commands_print_what_the_manual_shows() {
    let folder = Folder::new()
        .config("old.yaml", &pool_of(&entries(3), ""))
        .config("new.yaml", &pool_of(&entries(4), ""));
    let sessions = blocks(PLACEMENT, "console").concat();
    let commands: Vec<_> = sessions.split("$ ringbolt ").skip(1).collect();
    assert!(commands.len() >= 3);
    for command in commands {
        let (words, shown) = command.split_once('\n').unwrap();
        assert_eq!(folder.run(words).text(), shown);
    }
}

#[tokio::test]
async fn moving_on_to_the_default_layout_under_affinity_moves_no_live_key() {
    const KEYS: usize = 40;
    for layout in ["nginx", "envoy_ring", "envoy_maglev", "haproxy"] {
        let backends = Backend::several(4).await;
        let file = |layout: &str, affinity: &str| {
            pool(
                &backends,
                &format!("ring: {{layout: {layout}}}\naffinity: {affinity}"),
            )
        };
        let ringbolt = Ringbolt::start(&file(layout, "false")).await;
        let before = owners(ringbolt.address, KEYS).await;

        ringbolt.reload(&file(layout, "{idle: 30m}")).await;
        assert_eq!(owners(ringbolt.address, KEYS).await, before);
        let last = file("vnodes", "{idle: 30m}");
        let homes = looked_up(&last, KEYS);
        let rehomed = (0..KEYS).find(|&key| homes[key] != before[key]).unwrap();
        let opened = websocket(ringbolt.address, &format!("key-{rehomed}")).await;
        let (mut socket, _) = opened.unwrap();

        ringbolt.reload(&last).await;
        assert_only_new_keys_follow(&ringbolt, &last, &before).await;
        socket.send("who".into()).await.unwrap();
        let answer = within_patience("an answer", socket.next()).await;
        assert_eq!(answer.unwrap().unwrap().to_text().unwrap(), before[rehomed]);
    }
}
