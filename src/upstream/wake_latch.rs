//! A waker for a connection that is driven by whichever task is using it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

use futures_util::task::AtomicWaker;

/// Remembers a wake-up, and passes it on only while a task is waiting for one.
///
/// hyper's channels wake the connection at each hand-over. With the task's own waker, each of
/// those would poll the task again, or the task that had the connection before.
#[derive(Default)]
pub(super) struct WakeLatch {
    woken: AtomicBool,
    task: AtomicWaker,
}

impl WakeLatch {
    pub(super) fn set(&self) {
        self.woken.store(true, Ordering::Release);
    }

    /// Whether there has been a wake-up since the last call.
    pub(super) fn take(&self) -> bool {
        self.woken.load(Ordering::Acquire) && self.woken.swap(false, Ordering::AcqRel)
    }

    /// Passes the next wake-up to `task`, or one that has already come.
    pub(super) fn forward_to(&self, task: &Waker) {
        self.task.register(task);
        if self.woken.load(Ordering::Acquire) {
            self.task.wake();
        }
    }
}

impl Wake for WakeLatch {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.set();
        self.task.wake();
    }
}
