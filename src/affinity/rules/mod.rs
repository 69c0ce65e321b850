//! Every decision about pins. Events and the time go in, and actions come out: nothing here does
//! I/O, takes a lock, reads a clock or draws a random number.
//!
//! The state is in two parts, so that workers seldom share any: a [`Shard`] has some of the pins,
//! and the [`Node`] has all else that this balancer knows. Start with `life`.

mod digest;
mod epoch;
mod fleet;
mod life;
mod map;
mod node;
mod overrides;
mod pin;
mod protocol;
mod rebalance;
pub(crate) mod record;
mod shard;
mod sweep;
mod time;
mod unlisted;

pub(crate) use self::digest::Digest;
pub(super) use self::fleet::Probe;
pub(crate) use self::life::{Delay, Progress, Request};
pub(super) use self::life::{Life, Outcome, Query, Routed};
pub(super) use self::node::Node;
pub(crate) use self::overrides::Steering;
pub(super) use self::protocol::{
    Cursor, Exchange, Exchanged, Fault, LOG_LENGTH, Mark, Stored, Write,
};
pub(super) use self::shard::Shard;
pub(super) use self::sweep::SHARDS;
pub(super) use self::time::Now;
