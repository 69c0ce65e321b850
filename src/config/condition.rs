//! What a route asks of a request's path, headers and query.

use std::str::FromStr;

use regex::bytes::{Regex, RegexBuilder};
use schemars::JsonSchema;
use serde::Deserialize;

use super::forms::Shorthand;
use super::values::from_text;

/// A test of one header or parameter. An empty value counts as none, as it does for a key.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "Written")]
pub(super) enum Condition {
    Equals(String),
    Matches(Pattern),
    Present(bool),
}

impl Condition {
    pub(super) fn holds(&self, value: Option<&[u8]>) -> bool {
        let value = value.filter(|value| !value.is_empty());
        match self {
            Self::Equals(text) => value == Some(text.as_bytes()),
            Self::Matches(pattern) => value.is_some_and(|value| pattern.is_in(value)),
            Self::Present(is_wanted) => value.is_some() == *is_wanted,
        }
    }
}

impl Shorthand for Condition {
    const EXPECTED: &str = "a value, or a map with `regex` or `present`";

    fn from_text(text: &str) -> Result<Self, String> {
        match text {
            "" => Err("an empty value counts as none; write `{present: false}`".into()),
            _ => Ok(Self::Equals(text.to_owned())),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Written {
    /// A pattern to find in the value.
    regex: Option<Pattern>,
    /// Whether there must be a value, or must be none.
    present: Option<bool>,
}

impl TryFrom<Written> for Condition {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        match (written.regex, written.present) {
            (Some(pattern), None) => Ok(Self::Matches(pattern)),
            (None, Some(is_wanted)) => Ok(Self::Present(is_wanted)),
            _ => Err("expected exactly one of regex and present"),
        }
    }
}

/// A pattern over bytes. `.` matches any, so that no `%0A` or `%FF` takes a request past its route.
#[derive(Clone, Debug)]
pub(super) struct Pattern(Regex);

impl Pattern {
    pub(super) fn is_in(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }
}

impl FromStr for Pattern {
    type Err = regex::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut builder = RegexBuilder::new(text);
        builder.unicode(false).dot_matches_new_line(true);
        builder.build().map(Self)
    }
}

from_text!(Pattern, "string");
