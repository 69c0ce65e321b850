//! Key sources as they are written.

use std::str::FromStr;

use regex::bytes::Regex;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::foreign;
use super::forms::{Short, Shorthand, Switch};
use super::values::{CookieName, Header, from_text};
use crate::key::body::{Field, Pointer};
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
    /// A JSON Pointer, such as `/user/id`, to a string or a number in the request's body.
    json: Option<Pointer>,
    /// A field of a URL-encoded body.
    form: Option<String>,
    /// The prompt of a request to a model server, up to just past the part that many share. The bare word `prompt` means `prompt: true`.
    #[serde(default)]
    prompt: bool,
    /// The client's address, or with a map its network. The bare word `client_ip` means `client_ip: true`.
    #[serde(default)]
    client_ip: Switch<ClientNetwork>,
    /// The request target's raw bytes.
    uri: Option<UriPart>,
    /// A list of sources that together make one key. Each must have a value.
    #[schemars(with = "Option<Vec<Short<KeySource>>>")]
    all_of: Option<Vec<Source>>,
    /// Narrows the value to this pattern's first matching group.
    regex: Option<Pattern>,
    /// Reads a `header`, `cookie` or `query` as a JWT, unverified, and takes this claim.
    claim: Option<String>,
    /// Ignores the key's letter case. Default `false`.
    #[serde(default)]
    lowercase: bool,
    /// Whether `affinity` pins the keys from this source. Default `true`; a prompt is never pinned.
    pin: Option<bool>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ClientNetwork {
    /// The leading bits of an IPv4 address that count. Default `32`.
    ipv4: Option<u32>,
    /// The leading bits of an IPv6 address that count. Default `128`.
    ipv6: Option<u32>,
}

impl ClientNetwork {
    fn place(&self) -> Result<Place, &'static str> {
        match (self.ipv4.unwrap_or(32), self.ipv6.unwrap_or(128)) {
            (ipv4 @ 1..=32, ipv6 @ 1..=128) => Ok(Place::ClientIp {
                ipv4: ipv4 as u8,
                ipv6: ipv6 as u8,
            }),
            _ => Err("`ipv4` is a length from 1 to 32, and `ipv6` from 1 to 128"),
        }
    }
}

impl Shorthand for KeySource {
    const EXPECTED: &str = "a key source such as `header: X-User-Id`";

    fn from_text(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "prompt" => Ok(Self {
                prompt: true,
                ..Self::default()
            }),
            "client_ip" => Ok(Self {
                client_ip: Switch::On(ClientNetwork::default()),
                ..Self::default()
            }),
            _ => Err(format!(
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
        let network = written.client_ip.on().map(ClientNetwork::place);
        let places = [
            written.header.map(|Header(name)| Place::Header(name)),
            written.path.map(Place::Path),
            written
                .query
                .filter(|name| !name.is_empty())
                .map(Place::Query),
            written.cookie.map(|CookieName(name)| Place::Cookie(name)),
            written.json.map(|it| Place::Body(Field::Json(it))),
            (written.form.filter(|name| !name.is_empty())).map(|it| Place::Body(Field::Form(it))),
            written.prompt.then_some(Place::Body(Field::Prompt)),
            network.transpose().map_err(D::Error::custom)?,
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
            (Some(Place::Path(_) | Place::Body(_) | Place::ClientIp { .. }), None)
            | (Some(Place::RawPath | Place::RawPathAndQuery | Place::AllOf(_)), None)
                if written.claim.is_some() =>
            {
                Err(D::Error::custom(
                    "`claim` goes with header, cookie or query",
                ))
            }
            (Some(Place::Body(Field::Prompt)), None)
                if written.regex.is_some() || written.lowercase =>
            {
                Err(D::Error::custom(
                    "a prompt is hashed as it is sent, so `regex` and `lowercase` cannot apply",
                ))
            }
            (Some(place), None) if written.pin == Some(true) && !can_pin(&place) => {
                Err(D::Error::custom(
                    "a prompt cannot be pinned, nor can an `all_of` with a part that is not",
                ))
            }
            (Some(place), None) => Ok(Self {
                is_pinned: written.pin.unwrap_or(can_pin(&place)),
                place,
                claim: written.claim,
                lowercase: written.lowercase,
                regex: written.regex.map(|Pattern(regex)| regex),
            }),
            _ => Err(D::Error::custom(
                "expected exactly one of header, path, query, cookie, json, form, prompt, client_ip, uri and all_of, with a value",
            )),
        }
    }
}

/// A prompt's key names no session, and stands for many while its prefix is not yet known to be shared.
fn can_pin(place: &Place) -> bool {
    match place {
        Place::AllOf(parts) => parts.iter().all(|part| part.is_pinned),
        place => !matches!(place, Place::Body(Field::Prompt)),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum UriPart {
    Path,
    PathAndQuery,
}

from_text!(Template, "string");
from_text!(Pointer, "string");

/// A regular expression with a group.
pub(super) struct Pattern(pub(super) Regex);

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
