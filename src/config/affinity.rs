//! A pool's `affinity` section.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::forms::{OneOrList, Short, Switch};
use super::key::Pattern;
use super::store::Store;
use super::values::{CookieName, Header, Method, Span, Timeout};
use crate::key::learn::{Learn, LearnPlace};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Affinity {
    /// How long a pin lives after its key's last request or stream has ended. Default `10m`.
    pub(crate) idle: Timeout,
    /// How long a draining backend keeps its pins. The rest then move at a paced rate. Default `1h`.
    pub(crate) drain_timeout: Span,
    /// The most pins that this process holds. Further keys go to their home, unpinned. Default `1000000`.
    pub(crate) max_keys: NonZeroU32,
    /// Pins an id that a backend hands out in a response: one rule, or a list.
    #[schemars(with = "OneOrList<LearnFields>")]
    pub(crate) learn: OneOrList<Learn>,
    /// Ends a pin early.
    pub(crate) release: Option<Release>,
    /// Shares pins through Redis or Valkey: a URL, or a map with `url`. Default: this process's memory.
    pub(crate) store: Option<Short<Store>>,
    /// What a key with no cached pin gets while the store is away. Default `home`, or `reject` with `fencing` and in `wait` and `reject` pools.
    pub(super) on_store_failure: Option<OnStoreFailure>,
    /// Sends `Ringbolt-Epoch`, a number that rises whenever the key gets another backend. Default `false`.
    pub(crate) fencing: bool,
    /// Moves live keys off backends that hold more than their share. `rebalance: true` takes every default. Default off.
    rebalance: Switch<Rebalance>,
}

impl Affinity {
    pub(crate) fn rebalance(&self) -> Option<&Rebalance> {
        self.rebalance.on()
    }
}

impl Default for Affinity {
    fn default() -> Self {
        Self {
            idle: Timeout::seconds(600),
            drain_timeout: Span::seconds(3600),
            max_keys: const { NonZeroU32::new(1_000_000).unwrap() },
            learn: OneOrList::default(),
            release: None,
            store: None,
            on_store_failure: None,
            fencing: false,
            rebalance: Switch::Unset,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OnStoreFailure {
    Home,
    Reject,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Release {
    /// A 2xx answer to one of these methods ends the key's pin.
    pub(crate) methods: Vec<Method>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rebalance {
    /// Keys leave a backend whose load is over this many times its share. Above 1. Default `1.1`.
    #[serde(deserialize_with = "above_one")]
    pub(crate) above: f64,
    /// The most keys that move in a second, over all balancers. Default `10`.
    pub(crate) rate: NonZeroU32,
}

impl Default for Rebalance {
    fn default() -> Self {
        Self {
            above: 1.1,
            rate: const { NonZeroU32::new(10).unwrap() },
        }
    }
}

fn above_one<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    match f64::deserialize(deserializer)? {
        above if above > 1.0 && above.is_finite() => Ok(above),
        _ => Err(D::Error::custom("must be above 1, such as 1.1")),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct LearnFields {
    /// The response header that carries the id.
    header: Option<Header>,
    /// The cookie that the response sets.
    cookie: Option<CookieName>,
    /// A pattern whose group is the id, in the first 4 KiB of a response to a request without a key.
    body: Option<Pattern>,
    /// Narrows the id to this pattern's first matching group.
    regex: Option<Pattern>,
    /// Reads `body` in responses to requests with a key too. Default `false`.
    #[serde(default)]
    always: bool,
}

impl<'de> Deserialize<'de> for Learn {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = LearnFields::deserialize(deserializer)?;
        let place = match (fields.header, fields.cookie, fields.body) {
            (Some(Header(name)), None, None) => LearnPlace::Header(name),
            (None, Some(CookieName(name)), None) => LearnPlace::Cookie(name),
            (None, None, Some(Pattern(pattern))) => LearnPlace::Body(pattern),
            _ => {
                return Err(D::Error::custom(
                    "expected exactly one of header, cookie and body",
                ));
            }
        };
        let regex = fields.regex.map(|Pattern(regex)| regex);
        if fields.always && !matches!(place, LearnPlace::Body(_)) {
            return Err(D::Error::custom(
                "`always` goes with `body`; headers and cookies are always read",
            ));
        }
        Ok(Self {
            place,
            regex,
            always: fields.always,
        })
    }
}
