//! A response body on its way from a backend.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::task::AbortHandle;

use super::http1::Http1;
use super::http2::Answer;
use super::idle::Idle;
use crate::net::{Activity, Backpressure, Ceiling, Socket};

/// Dropping it before its end closes the connection or resets the stream, which cancels the
/// backend's work.
pub(crate) struct Download {
    source: Source,
    /// Where the connection goes after a complete body, and for how long.
    reuse: Option<(Rc<Idle>, Duration)>,
    /// The task that sends the rest of the request.
    upload: Option<AbortHandle>,
    may_upload_outlast: bool,
    has_ended: bool,
    backpressure: Backpressure,
}

pub(super) enum Source {
    /// It has no connection once that has a task of its own.
    Http1(Incoming, Option<Box<Http1>>),
    Http2(Box<Answer>),
}

/// Says nothing of its cause on purpose: hyper would pass a backend's HTTP/2 reset code on, and
/// some of those tell a client that all is well.
#[derive(Debug, thiserror::Error)]
#[error("the backend's response broke off")]
pub(crate) struct BrokenBody;

impl Download {
    pub(super) fn new(source: Source) -> Self {
        Self {
            source,
            reuse: None,
            upload: None,
            may_upload_outlast: false,
            has_ended: false,
            backpressure: Backpressure::default(),
        }
    }

    pub(crate) fn reuse_for(&mut self, idle: Rc<Idle>, keep_alive: Duration) {
        self.reuse = (!keep_alive.is_zero()).then_some((idle, keep_alive));
    }

    pub(crate) fn limit_reads(&self, ceiling: Ceiling) {
        if let Source::Http1(_, Some(connection)) = &self.source {
            connection.limit_reads(ceiling);
        }
    }

    /// Whether the connection has yet to send some of the request.
    pub(crate) fn is_still_sending(&self) -> bool {
        match &self.source {
            Source::Http1(_, connection) => connection.as_deref().is_some_and(Http1::is_sending),
            Source::Http2(answer) => answer.sending.is_some(),
        }
    }

    /// Gives the rest of the request's body a task of its own, since a client that is slow to read
    /// must not hold up what it is sending. The task ends with this body, unless that is complete
    /// and it `may_outlast` it.
    pub(crate) fn finish_upload_apart(&mut self, activity: Rc<Activity>, may_outlast: bool) {
        let sending = match &mut self.source {
            Source::Http1(_, connection) => connection.take().map(|taken| taken.into_driver()),
            Source::Http2(answer) => answer.sending.take(),
        };
        let Some(mut sending) = sending else {
            return;
        };
        let patience = activity.patience.get();
        let clock = Activity::new(activity.progress.get(), patience);
        let task = tokio::task::spawn_local(poll_fn(move |cx| match sending.poll_unpin(cx) {
            Poll::Ready(()) => Poll::Ready(()),
            Poll::Pending => clock.poll_deadline(cx, activity.progress.get() + patience),
        }));
        (self.upload, self.may_upload_outlast) = (Some(task.abort_handle()), may_outlast);
    }

    /// The backend's side of a tunnel, after a 101 response.
    pub(crate) fn take_upgraded(&mut self) -> Option<Socket> {
        match &mut self.source {
            Source::Http1(_, connection) => connection.take()?.into_upgraded(),
            Source::Http2(_) => None,
        }
    }

    /// Whether all of it has been read, though HTTP/2 may not have said so yet.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_end_stream() || self.size_hint().exact() == Some(0)
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BrokenBody;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BrokenBody>>> {
        let this = self.get_mut();
        let width = match &this.source {
            Source::Http1(..) => Backpressure::NARROW,
            Source::Http2(answer) => answer.gate_width(),
        };
        ready!(this.backpressure.poll_open(cx, width));
        let frame = ready!(match &mut this.source {
            Source::Http1(body, Some(connection)) => connection
                .drive_until(cx, |cx| Pin::new(&mut *body).poll_frame(cx))
                .map_err(|_| BrokenBody),
            Source::Http1(body, None) => Pin::new(body).poll_frame(cx).map_err(|_| BrokenBody),
            Source::Http2(answer) => answer.poll_frame(cx).map_err(|_| BrokenBody),
        });
        this.has_ended = match &frame {
            Some(frame) => frame.as_ref().is_ok_and(Frame::is_trailers),
            None => true,
        };
        match this.is_end_stream() {
            true => Poll::Ready(frame),
            false => Poll::Ready(frame)
                .map_ok(|frame| frame.map_data(|data| this.backpressure.lend(data))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended
            || match &self.source {
                Source::Http1(body, _) => body.is_end_stream(),
                Source::Http2(answer) => answer.is_end_stream(),
            }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Http1(body, _) => body.size_hint(),
            Source::Http2(answer) => answer.left.map_or_else(SizeHint::new, SizeHint::with_exact),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let is_complete = self.is_complete();
        if let Some(upload) = &self.upload
            && !(is_complete && self.may_upload_outlast)
        {
            upload.abort();
        }
        if is_complete
            && let Some((idle, keep_alive)) = self.reuse.take()
            && let Source::Http1(_, connection) = &mut self.source
            && let Some(connection) = connection.take()
        {
            idle.keep(connection, Instant::now() + keep_alive);
        }
    }
}
