//! What the process uses, under the names that Prometheus's own clients give it.

use procfs::process::{LimitValue, Process};

use super::families::Families;

/// What cannot be read is left out.
pub(super) fn usage(out: &mut Families) {
    let Ok(process) = Process::myself() else {
        return;
    };
    if let Ok(count) = process.fd_count() {
        out.gauge("process_open_fds", "Open file descriptors.")
            .add(&[], count as f64);
    }
    let limit = process.limits().map(|all| all.max_open_files.soft_limit);
    if let Ok(LimitValue::Value(limit)) = limit {
        out.gauge("process_max_fds", "The limit on open file descriptors.")
            .add(&[], limit as f64);
    }
    let Ok(stat) = process.stat() else { return };
    let ticks = procfs::ticks_per_second();
    out.counter("process_cpu_seconds_total", "User and system CPU time.")
        .add(&[], (stat.utime + stat.stime) as f64 / ticks as f64);
    out.gauge("process_resident_memory_bytes", "Resident memory.")
        .add(&[], (stat.rss * procfs::page_size()) as f64);
    out.gauge("process_virtual_memory_bytes", "Virtual memory.")
        .add(&[], stat.vsize as f64);
    out.gauge("process_threads", "Threads.")
        .add(&[], stat.num_threads as f64);
    if let Ok(boot) = procfs::boot_time_secs() {
        out.gauge("process_start_time_seconds", "When the process started.")
            .add(&[], (boot + stat.starttime / ticks) as f64);
    }
}
