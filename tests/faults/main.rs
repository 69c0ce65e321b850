//! Mixed traffic through two balancers while things break, judged by the backends' own records.
//!
//! `FAULT_SEED` chooses the faults and the calls, and `FAULT_SECONDS` how long they go on.
#![cfg(target_os = "linux")]
#![allow(unreachable_pub, reason = "a test binary exports nothing")]

#[path = "../support/mod.rs"]
mod support;

mod backend;
mod check;
mod deaf;
mod director;
mod fleet;
mod footprint;
mod homes;
mod owners;
mod payload;
mod planted;
mod records;
mod run;
mod traffic;
