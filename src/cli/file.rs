//! Which configuration file a command reads.

use std::path::{Path, PathBuf};

use super::Outcome;

const USUAL: &str = "ringbolt.yaml";

/// The file that was named, or else the usual one in this folder.
pub(super) fn named_or_usual(named: Option<PathBuf>) -> Outcome<PathBuf> {
    match named {
        Some(path) => Ok(path),
        None if Path::new(USUAL).exists() => Ok(USUAL.into()),
        None => Err(format!(
            "there is no {USUAL} here; name a file with -c, or make one with `ringbolt init > {USUAL}`"
        )
        .into()),
    }
}
