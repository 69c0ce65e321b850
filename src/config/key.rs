//! Key sources as they are written.

use std::str::FromStr;

use regex::bytes::Regex;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::foreign;
use super::forms::{Short, Shorthand};
use super::values::{CookieName, Header, from_text};
use crate::key::{Place, Source, Template};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct KeySource {
    /// A header. Repeated lines are joined with `, `.
    header: Option<Header>,
    /// A template for the start of the path: `{name}` captures a segment, `*` skips one, `{*rest}` captures the rest.
    path: Option<Template>,
    /// A query parameter's first value, decoded.
    query: Option<String>,
    /// A cookie, by its exact name.
    cookie: Option<CookieName>,
    /// The client's address. The bare word `client_ip` means the same.
    #[serde(default)]
    client_ip: bool,
    /// The request target's raw bytes.
    uri: Option<UriPart>,
    /// A list of sources that together make one key. Each must have a value.
    #[schemars(with = "Option<Vec<Short<KeySource>>>")]
    all_of: Option<Vec<Source>>,
    /// Narrows the value to this pattern's first matching group.
    regex: Option<Pattern>,
}

impl Shorthand for KeySource {
    const EXPECTED: &str = "a key source such as `header: X-User-Id`";

    fn from_text(text: &str) -> Result<Self, String> {
        match text.eq_ignore_ascii_case("client_ip") {
            true => Ok(Self {
                client_ip: true,
                ..Self::default()
            }),
            false => Err(format!(
                "expected {}, found `{text}`{}",
                Self::EXPECTED,
                foreign::hint(text)
            )),
        }
    }
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Short(written) = Short::<KeySource>::deserialize(deserializer)?;
        let places = [
            written.header.map(|Header(name)| Place::Header(name)),
            written.path.map(Place::Path),
            written
                .query
                .filter(|name| !name.is_empty())
                .map(Place::Query),
            written.cookie.map(|CookieName(name)| Place::Cookie(name)),
            written.client_ip.then_some(Place::ClientIp),
            written.uri.map(|part| match part {
                UriPart::Path => Place::RawPath,
                UriPart::PathAndQuery => Place::RawPathAndQuery,
            }),
            written
                .all_of
                .filter(|parts| !parts.is_empty())
                .map(Place::AllOf),
        ];
        let mut places = places.into_iter().flatten();
        match (places.next(), places.next()) {
            (Some(place), None) => Ok(Self {
                place,
                regex: written.regex.map(|Pattern(regex)| regex),
            }),
            _ => Err(D::Error::custom(
                "expected exactly one of header, path, query, cookie, client_ip, uri and all_of, with a value",
            )),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum UriPart {
    Path,
    PathAndQuery,
}

from_text!(Template, "string");

struct Pattern(Regex);

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Regex::new(text) {
            Ok(regex) if regex.captures_len() > 1 => Ok(Self(regex)),
            Ok(_) => Err(format!(
                "`{text}` needs a group in parentheses, which is the key"
            )),
            Err(error) => Err(error.to_string()),
        }
    }
}

from_text!(Pattern, "string");
