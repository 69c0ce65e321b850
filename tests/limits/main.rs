//! Each stated limit from both sides, with the binary under a cap on memory.

#[path = "../support/mod.rs"]
mod support;

mod crowds;
mod files;
mod messages;
mod paths;
mod sizes;
mod slow;
mod stalled;

use std::process::Command;

use support::Ringbolt;

/// The binary with its writable memory capped. The allocator is told to take only what it needs.
fn capped(mebibytes: u32) -> Command {
    let script = format!("ulimit -d {} && exec \"$0\" \"$@\"", mebibytes * 1024);
    let mut capped = Command::new("sh");
    capped.env("MIMALLOC_ARENA_RESERVE", "32MiB");
    capped.args(["-c", &script]);
    capped.arg(support::command().get_program());
    capped
}

async fn start_capped(mebibytes: u32, config: &str) -> Ringbolt {
    // These tests open thousands of sockets between them.
    rlimit::increase_nofile_limit(16_384).unwrap();
    Ringbolt::start_with(capped(mebibytes), tempfile::tempdir().unwrap(), config).await
}
