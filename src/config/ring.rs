//! A pool's `ring` section.

use std::num::{NonZeroU32, NonZeroU64};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::ring::{Hash, Layout};

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "RingFields")]
#[schemars(with = "RingFields")]
pub(crate) struct Placement {
    pub(crate) layout: Layout,
    pub(crate) hash_tags: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct RingFields {
    /// The rule that places keys. Default `vnodes`.
    layout: LayoutName,
    /// Points for a backend of weight 1, in the `vnodes` layout. Default `4096`.
    vnodes: Option<NonZeroU32>,
    /// The hash of the `vnodes`, `tokens` and `partitions` layouts. Default `xxh3`.
    hash: Option<HashName>,
    /// The number of equal arcs. Required by the `partitions` layout.
    partitions: Option<NonZeroU32>,
    /// The size of a small circle, in the `tokens` layout. Default: the hash's whole range.
    space: Option<NonZeroU64>,
    /// Hashes only the `{tag}` of a key that has one. Default `false`.
    hash_tags: bool,
}

impl TryFrom<RingFields> for Placement {
    type Error = String;

    fn try_from(mut fields: RingFields) -> Result<Self, String> {
        let mut hash = || fields.hash.take().map(Hash::from).unwrap_or_default();
        let layout = match fields.layout {
            LayoutName::Vnodes => Layout::Vnodes {
                vnodes: fields.vnodes.take().map_or(4096, u32::from),
                hash: hash(),
            },
            LayoutName::Tokens => Layout::Tokens {
                space: fields.space.take().map(u64::from),
                hash: hash(),
            },
            LayoutName::Partitions => {
                let partitions = fields
                    .partitions
                    .take()
                    .ok_or("the partitions layout needs `partitions`, such as 256")?;
                Layout::Partitions {
                    partitions: partitions.get(),
                    hash: hash(),
                }
            }
            LayoutName::RedisSlots => Layout::RedisSlots,
            LayoutName::Ketama => Layout::Ketama,
            LayoutName::Nginx => Layout::Nginx,
            LayoutName::EnvoyRing => Layout::EnvoyRing,
            LayoutName::EnvoyMaglev => Layout::EnvoyMaglev,
            LayoutName::Haproxy => Layout::Haproxy,
            LayoutName::NginxModulo => Layout::NginxModulo,
            LayoutName::NginxIpHash => Layout::NginxIpHash,
        };
        let left_over = [
            ("vnodes", fields.vnodes.is_some()),
            ("hash", fields.hash.is_some()),
            ("partitions", fields.partitions.is_some()),
            ("space", fields.space.is_some()),
        ];
        match left_over.iter().find(|(_, is_set)| *is_set) {
            Some((field, _)) => Err(format!(
                "the {} layout does not use `{field}`",
                layout.name()
            )),
            None => Ok(Self {
                layout,
                hash_tags: fields.hash_tags,
            }),
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum LayoutName {
    #[default]
    Vnodes,
    Tokens,
    Partitions,
    RedisSlots,
    Ketama,
    Nginx,
    NginxModulo,
    NginxIpHash,
    EnvoyRing,
    EnvoyMaglev,
    Haproxy,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum HashName {
    Xxh3,
    Murmur3,
    Md5,
    Sha1,
    Sha256,
}

impl From<HashName> for Hash {
    fn from(name: HashName) -> Self {
        match name {
            HashName::Xxh3 => Self::Xxh3,
            HashName::Murmur3 => Self::Murmur3,
            HashName::Md5 => Self::Md5,
            HashName::Sha1 => Self::Sha1,
            HashName::Sha256 => Self::Sha256,
        }
    }
}
