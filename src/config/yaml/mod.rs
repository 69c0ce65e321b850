//! Bytes in, typed values out: everything that knows the file is YAML.

mod expand;
mod locate;
mod preset;
mod reader;
mod text;
mod tree;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

pub(crate) use self::locate::line_of;
pub(super) use self::reader::parse_switch;
pub(crate) use self::text::decode;
use super::error::Problem;

/// Looks up an environment variable.
pub(crate) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Reads `text` as a `T`. Also returns the files it names, with relative paths starting at `folder`.
pub(super) fn read<T: DeserializeOwned>(
    text: &str,
    folder: &Path,
    environment: Environment<'_>,
) -> Result<(T, Vec<PathBuf>), Problem> {
    let root = with_presets(text, environment)?;
    let context = reader::Context {
        folder,
        environment,
        files: RefCell::default(),
    };
    let value = T::deserialize(reader::Reader::new(&root, &context))?;
    Ok((value, context.files.into_inner()))
}

/// `text` with its presets and merges written out. Variables stay as they are, since they may hold secrets.
pub(super) fn written_out(text: &str, environment: Environment<'_>) -> Result<String, Problem> {
    serde_yaml::to_string(&with_presets(text, environment)?).map_err(serde::de::Error::custom)
}

fn with_presets(text: &str, environment: Environment<'_>) -> Result<tree::Node, Problem> {
    let mut root = tree::parse(text)?;
    preset::apply(&mut root, environment)?;
    Ok(root)
}
