//! The wait for a response's head, and what ends it early.

use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::Failure;
use crate::config::PoolTimeouts;
use crate::endpoint::{Outage, Vitals};
use crate::net::{Activity, Ends, Expiry, SocketSlot};
use crate::upstream::{Upload, UpstreamError};

/// A request that has waited this long with no byte moving is worth the health monitor's notice.
const OVERDUE: Duration = Duration::from_millis(250);

pub(super) struct ResponseWait<'a> {
    pub(super) activity: &'a Activity,
    pub(super) upload: Option<&'a Upload>,
    pub(super) timeouts: &'a PoolTimeouts,
    pub(super) vitals: &'a Vitals,
    /// Whether the request was sent in the knowledge that its backend is down.
    pub(super) was_out: bool,
    /// Whether its method and its pool would let it go to another backend.
    pub(super) could_fail_over: bool,
    /// The socket of an upload, which the backend may be reading long after it was written.
    pub(super) slot: Option<SocketSlot>,
    pub(super) checked_at: Instant,
    /// While it is overdue: its last progress, and a future that ends if the backend goes out.
    pub(super) overdue: Option<(Instant, LocalBoxFuture<'a, ()>)>,
}

impl ResponseWait<'_> {
    /// Ready with an error of the backend's, which may be retried, or with a final failure.
    ///
    /// Silence is the client's fault while its body is awaited, and otherwise the backend's.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<UpstreamError, Failure>> {
        let Self {
            activity,
            upload,
            timeouts,
            vitals,
            ..
        } = *self;
        loop {
            let progress = activity.progress.get();
            let is_starved = upload.is_some_and(|upload| upload.is_starved());
            let has_moved = |(since, _): &mut (Instant, _)| *since != progress || is_starved;
            if self.overdue.take_if(has_moved).is_some() {
                vitals.note_life();
            }
            if let Some((_, went_out)) = &mut self.overdue
                && went_out.poll_unpin(cx).is_ready()
            {
                return Poll::Ready(Ok(UpstreamError::went_out()));
            }
            let (deadline, failure) = match is_starved {
                true => (progress + *timeouts.stream_idle, Failure::RequestTimeout),
                false => (progress + *timeouts.response, Failure::ResponseTimeout),
            };
            let may_fall_overdue = self.overdue.is_none() && !self.was_out;
            // An HTTP/2 upload ends in another task, unseen, and the shorter limit then applies.
            let pause = match may_fall_overdue {
                true => OVERDUE,
                false => (*timeouts.response).min(*timeouts.stream_idle),
            };
            let next_check = deadline.min(progress.max(self.checked_at) + pause);
            if ready!(activity.poll_expired(cx, next_check)) == Expiry::KeyMoved {
                return Poll::Ready(Err(Failure::KeyMoved));
            }
            if next_check == deadline {
                if !is_starved && let Some(taken) = self.upload_taken_after(progress) {
                    activity.progress.set(taken);
                    continue;
                }
                if !is_starved {
                    vitals.suspect();
                }
                return Poll::Ready(Err(failure));
            }
            self.checked_at = next_check;
            if may_fall_overdue && !is_starved {
                let went_out = vitals.wait_overdue(self.gives_up_at());
                self.overdue = Some((progress, went_out.boxed_local()));
            }
        }
    }

    /// When the backend last took some of the upload from the kernel, if well after `progress`.
    fn upload_taken_after(&self, progress: Instant) -> Option<Instant> {
        /// The kernel's clock is coarse, and the write itself must not pass for progress.
        const MARGIN: Duration = Duration::from_millis(20);
        let ends = (self.slot.as_ref()?).with_socket(|socket| Ends::of(socket.stream.tcp()))??;
        Some(ends.send_queue()?.moved).filter(|&moved| moved > progress + MARGIN)
    }

    /// A backend that is failing may still answer, which is all that some requests can hope for.
    fn gives_up_at(&self) -> Outage {
        match self.could_fail_over && self.upload.is_none_or(Upload::can_replay) {
            true => Outage::Failing,
            false => Outage::Silent,
        }
    }
}
