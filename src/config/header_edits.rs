//! `request_headers` and `response_headers`

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::str::FromStr;

use http::header::{HOST, HeaderName};
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{Header, from_text};
use super::{Problem, problem};
use crate::key::HeaderText;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct HeaderEdits {
    /// Headers to replace or add, by name. A value may hold [variables](http.md#setting-headers), such as `{client_ip}`.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, HeaderText>")]
    pub(crate) set: BTreeMap<Editable, HeaderText>,
    /// Headers to take out.
    #[serde(default)]
    pub(crate) remove: Vec<Editable>,
}

/// The name of a header that neither frames a message nor belongs to one connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Editable(HeaderName);

impl FromStr for Editable {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Header(name) = text.parse()?;
        let why = match name.as_str() {
            "content-length" | "transfer-encoding" | "trailer" | "expect" => "frames the message",
            "connection"
            | "keep-alive"
            | "te"
            | "upgrade"
            | "proxy-connection"
            | "proxy-authorization"
            | "proxy-authenticate" => "belongs to one connection",
            own if own.starts_with("ringbolt-") => "is Ringbolt's own",
            _ => return Ok(Self(name)),
        };
        Err(format!("`{text}` {why}, so it cannot be set or removed"))
    }
}

impl Deref for Editable {
    type Target = HeaderName;

    fn deref(&self) -> &HeaderName {
        &self.0
    }
}

impl Ord for Editable {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_str().cmp(other.as_str())
    }
}

impl PartialOrd for Editable {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

from_text!(Editable, "string");
from_text!(HeaderText, "string");

impl HeaderEdits {
    pub(super) fn check(&self) -> Result<(), Problem> {
        let Self { set, remove } = self;
        if let Some(index) = remove.iter().position(|name| set.contains_key(name)) {
            return Err(problem!(
                ["remove", index],
                "this header is in `set` too, which replaces it"
            ));
        }
        match remove.iter().position(|name| **name == HOST) {
            Some(index) => Err(problem!(
                ["remove", index],
                "a request needs its Host; it can be set, and not removed"
            )),
            None => Ok(()),
        }
    }
}
