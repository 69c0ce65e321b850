//! The example file and the manual stay true.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::run;
use crate::support::*;

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

#[tokio::test]
async fn the_example_file_serves_each_of_its_pools() {
    let mut config = read("config.example.yaml");
    assert!(
        run(&["check"], &config)
            .unwrap()
            .starts_with("ok: 1 listener, 3 pools")
    );
    let mut backends = Vec::new();
    for (pool, first_port, count) in [("cache", 9001, 3), ("rooms", 9011, 3), ("shard", 9021, 2)] {
        for index in 0..count {
            let backend = Backend::start(&format!("{pool}-{index}")).await;
            config = config.replace(
                &format!("127.0.0.1:{}", first_port + index),
                &backend.address.to_string(),
            );
            backends.push(backend);
        }
    }
    let mut command = command();
    command.env("PORT", "0").env("ADMIN_PORT", "0");
    let ringbolt = Ringbolt::start_with(
        command,
        tempfile::tempdir().unwrap(),
        &config.replace("format: text", "format: json"),
    )
    .await;
    let cached = get(ringbolt.address, "/logo.png", &[]).await;
    assert_eq!(cached.header("ringbolt-backend"), Some(&*cached.backend()));
    assert!(
        ["rooms-0", "rooms-1"]
            .contains(&&*get(ringbolt.address, "/rooms/lobby", &[]).await.backend())
    );
    let sharded = get(
        ringbolt.address,
        "/?account=1",
        &[("host", "shards.example.com"), ("x-tenant", "t")],
    )
    .await;
    assert!(sharded.backend().starts_with("shard-"));
}

#[test]
fn the_readme_and_the_recipes_show_valid_files() {
    for page in ["README.md", "docs/recipes.md"] {
        let text = read(page);
        let blocks: Vec<_> = text
            .split("```yaml\n")
            .skip(1)
            .filter_map(|rest| rest.split("```").next())
            .collect();
        assert!(!blocks.is_empty(), "{page}");
        for block in blocks {
            let listeners = if block.contains("listeners:") {
                ""
            } else {
                "listeners: [{address: '127.0.0.1:8080'}]\n"
            };
            let checked = run(&["check"], format!("{listeners}{block}"));
            assert!(
                checked
                    .as_ref()
                    .is_ok_and(|output| output.starts_with("ok:")),
                "{page}: {checked:?}"
            );
        }
    }
}

/// `UPDATE_DOCS=1 cargo test --test config` rewrites the reference.
#[test]
fn the_reference_is_in_step_with_the_schema() {
    const START: &str =
        "<!-- The rest of this page is generated from the schema by tests/config/manual.rs. -->\n";
    let schema: Value =
        serde_json::from_slice(&command().arg("schema").output().unwrap().stdout).unwrap();
    let page = read("docs/configuration.md");
    let mut wanted = format!("{}{START}", page.split_once(START).unwrap().0);
    let section = |title: &str, node: &Value, wanted: &mut String| {
        write!(wanted, "\n## {title}\n\n| Field | Meaning |\n|---|---|\n").unwrap();
        rows(&schema, node, "", wanted);
    };
    section("Top level", &schema, &mut wanted);
    section(
        "A pool: `pools.NAME`",
        &schema["$defs"]["Pool"],
        &mut wanted,
    );
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(
            Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/configuration.md"),
            &wanted,
        )
        .unwrap();
    }
    assert!(
        read("docs/configuration.md") == wanted,
        "run: UPDATE_DOCS=1 cargo test --test config"
    );
}

fn rows(schema: &Value, section: &Value, parent: &str, out: &mut String) {
    let required = |name: &str| {
        section["required"]
            .as_array()
            .is_some_and(|names| names.contains(&name.into()))
    };
    let mut fields: Vec<_> = section["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .collect();
    fields.sort_by_key(|(name, _)| !required(name));
    for (name, field) in fields {
        let (inner, is_list) = resolve(schema, field);
        let words: Vec<_> = inner["enum"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|word| format!("`{}`", word.as_str().unwrap()))
            .collect();
        let words = if words.is_empty() {
            String::new()
        } else {
            format!(" One of {}.", words.join(", "))
        };
        let meaning = field["description"]
            .as_str()
            .unwrap_or_else(|| panic!("{parent}{name} has no description"));
        writeln!(
            out,
            "| `{parent}{name}` | {meaning}{words}{} |",
            if required(name) { " Required." } else { "" }
        )
        .unwrap();
        // `all_of` holds key sources again.
        if inner != section {
            rows(
                schema,
                inner,
                &format!("{parent}{name}{}.", if is_list { "[]" } else { "" }),
                out,
            );
        }
    }
}

/// The section or enum behind a field, and whether the field is a list of them.
fn resolve<'a>(schema: &'a Value, field: &'a Value) -> (&'a Value, bool) {
    let branch = field["anyOf"]
        .as_array()
        .and_then(|branches| branches.iter().find(|branch| branch["$ref"].is_string()));
    let mut forms = field["anyOf"]
        .as_array()
        .into_iter()
        .flatten()
        .chain([field]);
    match (
        field["$ref"].as_str(),
        branch,
        forms.find_map(|form| form.get("items")),
    ) {
        (Some(reference), ..) => resolve(schema, schema.pointer(&reference[1..]).unwrap()),
        (_, Some(branch), _) => resolve(schema, branch),
        (.., Some(items)) => (resolve(schema, items).0, true),
        _ => (field, false),
    }
}
