//! An HTTP/2 stream after its response's head.

use std::mem;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use h2::RecvStream;
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};
use hyper::body::Frame;

use super::{Slot, windows};
use crate::net::{Backpressure, Laps, Speed};

pub(in crate::upstream) struct Answer {
    /// Only `drop` takes it.
    stream: Option<RecvStream>,
    /// How much of its `Content-Length` is still to come. `h2` holds the backend to it.
    pub(in crate::upstream) left: Option<u64>,
    is_bodiless: bool,
    /// What is left to do for the request's body. Somebody must run it.
    pub(in crate::upstream) sending: Option<LocalBoxFuture<'static, ()>>,
    /// The last piece, which counts against the window until the next is wanted.
    unreleased: usize,
    laps: Laps,
    /// How much of this lap was spent waiting for the backend.
    starved: Duration,
    starved_since: Option<Instant>,
    slot: Rc<Slot>,
}

impl Answer {
    pub(super) fn of(
        response: Response<RecvStream>,
        is_head: bool,
        sending: Option<LocalBoxFuture<'static, ()>>,
        slot: Rc<Slot>,
    ) -> Response<Self> {
        let is_bodiless = is_head
            || [StatusCode::NO_CONTENT, StatusCode::NOT_MODIFIED].contains(&response.status());
        let length = response.headers().get(CONTENT_LENGTH);
        let left = length.and_then(|length| length.to_str().ok()?.parse().ok());
        response.map(|mut stream| {
            let windows = &slot.connection.state.windows;
            (windows.borrow_mut()).receive(slot.key, stream.flow_control().clone());
            Self {
                stream: Some(stream),
                left,
                is_bodiless,
                sending,
                unreleased: 0,
                laps: Laps::default(),
                starved: Duration::ZERO,
                starved_since: None,
                slot,
            }
        })
    }

    /// How much may be on its way to the client at once.
    pub(in crate::upstream) fn gate_width(&self) -> usize {
        match self.slot.connection.state.windows.borrow().size() {
            windows::NARROW => Backpressure::NARROW,
            wide => wide / 2,
        }
    }

    pub(in crate::upstream) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(stream) = &mut self.stream else {
            return Poll::Ready(None);
        };
        if self.unreleased > 0 {
            (stream.flow_control()).release_capacity(mem::take(&mut self.unreleased))?;
        }
        let Poll::Ready(data) = stream.poll_data(cx)? else {
            self.starved_since.get_or_insert_with(Instant::now);
            return Poll::Pending;
        };
        let Some(data) = data else {
            let trailers = ready!(stream.poll_trailers(cx)?);
            return Poll::Ready(trailers.map(Frame::trailers).map(Ok));
        };
        self.note_data(data.len());
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    pub(in crate::upstream) fn is_end_stream(&self) -> bool {
        self.is_bodiless || self.stream.as_ref().is_none_or(RecvStream::is_end_stream)
    }

    fn note_data(&mut self, length: usize) {
        let state = &self.slot.connection.state;
        self.unreleased = length;
        self.left = self.left.map(|left| left.saturating_sub(length as u64));
        // Data that was not waited for may have come long ago.
        if let Some(since) = self.starved_since.take() {
            self.starved += since.elapsed();
            state.pulse.borrow_mut().note_answer();
        }
        if let Some(lap) = self.laps.count(length) {
            // From a distant backend, it is the window that makes a download slow.
            if mem::take(&mut self.starved) > lap / 2 || Speed::of(lap) == Speed::Fast {
                state.windows.borrow_mut().widen();
            }
        }
    }
}

impl Drop for Answer {
    /// An HTTP/1 client is done at the last byte, and the frame that ends the stream may follow that.
    /// Letting go before it comes would reset the stream, which backends count as a cancellation.
    fn drop(&mut self) {
        const LAST_FRAME: Duration = Duration::from_secs(1);
        let is_whole = (self.is_bodiless || self.left == Some(0)) && self.slot.is_sent.get();
        if let Some(mut stream) =
            (self.stream).take_if(|stream| is_whole && !stream.is_end_stream())
        {
            let slot = self.slot.clone();
            tokio::task::spawn_local(async move {
                let end = async {
                    while let Some(Ok(_)) = stream.data().await {}
                    stream.trailers().await
                };
                let _ = tokio::time::timeout(LAST_FRAME, end).await;
                drop(slot);
            });
        }
    }
}
