//! What a task that serves requests is doing, and how long it may keep at it.
//!
//! hyper stops polling a body while its reader is slow, so a body cannot time itself. The exchange
//! notes its progress here, and the task that owns the connection or stream enforces the deadline.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use tokio::time::{Sleep, sleep_until};

use super::Ceiling;

/// There is one for each HTTP/1 connection, and one for each HTTP/2 stream.
pub(crate) struct Activity {
    pub(crate) phase: Cell<Phase>,
    /// When bytes last moved.
    pub(crate) progress: Cell<Instant>,
    /// How long a body may stand still.
    pub(crate) patience: Cell<Duration>,
    /// Whether some of the request's body is still to be read from the client.
    pub(crate) body_unread: Cell<bool>,
    /// For the buffer of its response.
    pub(crate) ceiling: Cell<Ceiling>,
    cutoff: RefCell<Option<Arc<Cutoff>>>,
    cut_at: Cell<Option<Instant>>,
    expiry: Cell<Option<Expiry>>,
    timer: RefCell<Option<Pin<Box<Sleep>>>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Phase {
    /// No request has come yet.
    Head,
    /// A request waits for its response, and keeps its own time.
    Awaiting,
    Streaming,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Expiry {
    Deadline,
    KeyMoved,
}

impl Activity {
    pub(crate) fn new(now: Instant, patience: Duration) -> Self {
        Self {
            phase: Cell::new(Phase::Head),
            progress: Cell::new(now),
            patience: Cell::new(patience),
            body_unread: Cell::new(false),
            ceiling: Cell::default(),
            cutoff: RefCell::default(),
            cut_at: Cell::default(),
            expiry: Cell::default(),
            timer: RefCell::default(),
        }
    }

    pub(crate) fn touch(&self) {
        self.progress.set(Instant::now());
    }

    /// Sets the signal that says when the current exchange's key has moved.
    pub(crate) fn watch(&self, cutoff: Option<Arc<Cutoff>>) {
        self.cutoff.replace(cutoff);
        self.cut_at.set(None);
    }

    pub(crate) fn poll_moved(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.cutoff
            .borrow()
            .as_ref()
            .map_or(Poll::Pending, |cutoff| cutoff.poll(cx))
    }

    /// Ready once nothing has moved for as long as `patience` allows.
    pub(crate) fn poll_stalled(&self, cx: &mut Context<'_>) -> Poll<Expiry> {
        let expiry = ready!(self.poll_expired(cx, self.progress.get() + self.patience.get()));
        self.expiry.set(Some(expiry));
        Poll::Ready(expiry)
    }

    /// Why the task is giving up, once it has stalled.
    pub(crate) fn expiry(&self) -> Option<Expiry> {
        self.expiry.get()
    }

    /// Ready at `deadline`, or soon after the key has moved.
    pub(crate) fn poll_expired(&self, cx: &mut Context<'_>, deadline: Instant) -> Poll<Expiry> {
        /// Lets an ordinary request finish, where a stream would go on for ever.
        const MOVE_GRACE: Duration = Duration::from_secs(2);
        if self.cut_at.get().is_none() && self.poll_moved(cx).is_ready() {
            self.cut_at.set(Some(Instant::now() + MOVE_GRACE));
        }
        match self.cut_at.get().filter(|&cut_at| cut_at < deadline) {
            Some(cut_at) => self.poll_deadline(cx, cut_at).map(|()| Expiry::KeyMoved),
            None => self.poll_deadline(cx, deadline).map(|()| Expiry::Deadline),
        }
    }

    /// A deadline that moves later leaves the timer alone until it fires, so a busy connection
    /// registers one timer now and then, not several for each request.
    pub(crate) fn poll_deadline(&self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let deadline = deadline.into();
        let mut timer = self.timer.borrow_mut();
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.deadline() > deadline {
            timer.as_mut().reset(deadline);
        }
        loop {
            ready!(timer.as_mut().poll(cx));
            if timer.deadline() == deadline {
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline);
        }
    }
}

/// Tells one exchange, on any worker, that its key now belongs to another backend.
#[derive(Default)]
pub(crate) struct Cutoff {
    fired: AtomicBool,
    waker: AtomicWaker,
}

impl Cutoff {
    pub(crate) fn fire(&self) {
        self.fired.store(true, Ordering::Release);
        self.waker.wake();
    }

    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.fired.load(Ordering::Acquire) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}
