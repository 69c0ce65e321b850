//! What must hold of our parsers for any input. The property tests and the fuzz targets in
//! `tests/fuzz` call the same functions.
//!
//! Each panics if a rule is broken, and returns whether the input got past the parser, so that the
//! tests can tell that they are not trying rubbish alone.

mod body;
mod config;
mod header_text;
mod pin_record;
mod prompt;
mod request;
#[cfg(test)]
mod tests;

pub use self::body::{forms_and_ids, json};
pub use self::config::config;
pub use self::header_text::header_values;
pub use self::pin_record::pin_records;
pub use self::prompt::prompts;
pub use self::request::{cookies, forwarded, key_sources, templates};
