//! Ringbolt, an HTTP load balancer for stateful services: a key stays with its backend.
//!
//! The library offers the placement code, in [`ring`], so that a backend or a client can work out
//! who owns a key. That is its whole API: the balancer itself is the `ringbolt` command.

mod admin;
mod affinity;
mod balance;
#[doc(hidden)]
pub mod cli;
mod config;
mod discovery;
mod endpoint;
mod events;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod health;
mod key;
mod log;
mod metrics;
mod net;
mod pool;
mod proxy;
pub mod ring;
mod running;
mod server;
mod stats;
mod task;
mod tls;
mod upstream;
