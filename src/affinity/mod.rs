//! Pins: a live key stays on the backend that it first reached.
//!
//! `rules` decides everything, and `table` keeps its state in memory. `pins` and `tasks` add the
//! clock and the waiting, and `store` adds Redis. `simulation` takes the place of those three.

mod pins;
mod rules;
#[cfg(test)]
mod simulation;
mod store;
mod table;
mod tasks;

pub(crate) use self::pins::{Hold, Pins};
#[cfg(any(test, fuzzing))]
pub(crate) use self::rules::record;
pub(crate) use self::rules::{Delay, Digest, Progress, Request, Steering};
pub(crate) use self::store::StoreClient;
