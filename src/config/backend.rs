//! A backend listed in the file.

use std::ops::RangeInclusive;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::address::Address;
use super::forms::Shorthand;
use super::values::{Name, from_text};
use crate::ring::Member;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Backend {
    /// The identity that decides its keys. Default: the address as written, less any scheme.
    name: Option<Name>,
    /// `HOST:PORT`, with an IPv4 address, an `[IPv6]` address or a host name; or `unix:/PATH`.
    pub(crate) address: Address,
    /// Its share of the keys, as a multiplier around 1, such as 0.5 or 4. Default `1`.
    pub(super) weight: Option<f64>,
    /// Its failure domain. `replicas` spreads a key over zones.
    zone: Option<Name>,
    /// `drain` takes no new keys, and `down` takes no requests. Default `active`.
    #[serde(default)]
    pub(crate) state: State,
    /// Holds no keys while any other backend is usable. Default `false`.
    #[serde(default)]
    pub(super) backup: bool,
    /// Its points on the ring, in the `tokens` layout.
    #[serde(default)]
    tokens: Vec<i128>,
    /// Its slots, such as `0-5460`, in the `redis_slots` layout.
    #[serde(default)]
    slots: Vec<Slots>,
    /// Its server id, in the `haproxy` layout.
    id: Option<u32>,
}

impl Backend {
    /// The backend as the ring sees it.
    pub(crate) fn member(&self) -> Member {
        let name = self
            .name
            .as_ref()
            .map_or_else(|| self.address.to_string(), Name::to_string);
        let mut member = Member::new(name);
        member.weight = self.weight.unwrap_or(1.0);
        member.zone = self.zone.as_ref().map(Name::to_string);
        member.tokens.clone_from(&self.tokens);
        member.slots = self
            .slots
            .iter()
            .map(|Slots(range)| range.clone())
            .collect();
        member.id = self.id;
        member
    }
}

impl Shorthand for Backend {
    const EXPECTED: &str = "an address, or a map with `address`";

    fn from_text(text: &str) -> Result<Self, String> {
        Ok(Self {
            name: None,
            address: text.parse()?,
            weight: None,
            zone: None,
            state: State::Active,
            backup: false,
            tokens: Vec::new(),
            slots: Vec::new(),
            id: None,
        })
    }
}

/// What the operator wants of a backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    #[default]
    Active,
    Drain,
    Down,
}

#[derive(Clone, Debug)]
struct Slots(RangeInclusive<u16>);

impl FromStr for Slots {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) => Ok(Self(first..=last)),
            _ => Err(format!(
                "expected a slot or a range such as 0-5460, found `{text}`"
            )),
        }
    }
}

from_text!(Slots, ["string", "integer"]);
