//! Work that goes on beside the requests.

use std::time::Duration;
use std::{panic, thread};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::task::AbortHandle;
use tokio::time::timeout;

/// Stops its task when dropped.
#[derive(Debug)]
pub(crate) struct OwnedTask(AbortHandle);

impl OwnedTask {
    pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(task).abort_handle())
    }
}

impl Drop for OwnedTask {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The first of `count` attempts to succeed, or else all their errors. Each starts `stagger` after
/// the last, or when one fails, so an attempt that hangs holds up no other.
pub(crate) async fn first_success<T, E, F: Future<Output = Result<T, E>>>(
    count: usize,
    stagger: Duration,
    attempt: impl Fn(usize) -> F,
) -> Result<T, Vec<E>> {
    let (mut unstarted, mut running, mut errors) = (0..count, FuturesUnordered::new(), Vec::new());
    loop {
        running.extend(unstarted.next().map(&attempt));
        match timeout(stagger, running.next()).await {
            Ok(Some(Ok(value))) => return Ok(value),
            Ok(Some(Err(error))) => errors.push(error),
            Ok(None) => return Err(errors),
            Err(_) => {}
        }
    }
}

/// Runs `work` on a thread that gets about a seventh of a core that a worker also wants.
///
/// The thread is a new one, since a priority cannot be raised again.
pub(crate) fn at_low_priority<T: Send>(work: impl Fn() -> T + Sync) -> T {
    thread::scope(|scope| {
        let spawned = thread::Builder::new().spawn_scoped(scope, || {
            // Elsewhere this would lower the whole process.
            #[cfg(target_os = "linux")]
            let _ = rustix::process::nice(8);
            work()
        });
        match spawned {
            Ok(thread) => thread
                .join()
                .unwrap_or_else(|cause| panic::resume_unwind(cause)),
            Err(_) => work(),
        }
    })
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    #[test]
    fn only_the_work_runs_at_low_priority() {
        let niceness = || rustix::process::getpriority_process(None).unwrap();
        let own = niceness();
        assert_eq!(super::at_low_priority(niceness), (own + 8).min(19));
        assert_eq!(niceness(), own);
    }
}
