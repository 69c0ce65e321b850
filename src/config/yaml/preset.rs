//! Laying each pool's preset under its own fields, before anything reads them.

use super::Environment;
use super::expand::expand;
use super::reader::parse_switch;
use super::tree::{self, Node};
use crate::config::error::Problem;
use crate::config::presets;

/// A name that is no preset's is left for the reader to refuse.
pub(super) fn apply(root: &mut Node, environment: Environment<'_>) -> Result<(), Problem> {
    let Some(Node::Map(pools)) = field(root, "pools") else {
        return Ok(());
    };
    for (_, pool) in pools {
        if let Some(Node::Text(name)) = field(pool, "preset")
            && let Ok(name) = expand(name, environment)
            && let Some(text) = presets::text(&name.trim().to_ascii_lowercase())
        {
            fill_in(pool, tree::parse(text)?);
        }
    }
    Ok(())
}

/// Maps are merged field by field. A list or a single value of the pool's replaces the preset's.
fn fill_in(own: &mut Node, preset: Node) {
    let Node::Map(defaults) = preset else {
        return;
    };
    if matches!(own, Node::Text(text) if parse_switch(text) == Some(true)) {
        *own = Node::Map(Vec::new());
    }
    for (name, default) in defaults {
        if let Some(value) = field(own, &name) {
            fill_in(value, default);
        } else if let Node::Map(entries) = own {
            entries.push((name, default));
        }
    }
}

fn field<'a>(node: &'a mut Node, name: &str) -> Option<&'a mut Node> {
    match node {
        Node::Map(entries) => entries
            .iter_mut()
            .find(|(it, _)| it == name)
            .map(|it| &mut it.1),
        _ => None,
    }
}
