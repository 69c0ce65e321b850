//! The admin port and the commands that talk to it, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod bounds;
mod commands;
mod demo;
mod drain;
mod hot_keys;
mod lookup;
mod overrides;
mod rings;
mod sticking;

use self::support::operator;
