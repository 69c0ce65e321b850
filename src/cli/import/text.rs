//! Reading a file as editors save it.

use std::path::Path;

use crate::config;

pub(super) fn read_text(path: &Path) -> Result<String, String> {
    let bytes = config::read_file(path)?;
    // nginx takes any bytes, and old files have Latin-1 in their comments.
    let text = config::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}
