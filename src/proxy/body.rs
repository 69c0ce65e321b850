//! The body that a client gets.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Response, Version};
use hyper::body::{Body, Frame, SizeHint};

use super::exchange::Exchange;
use super::inbound::Inbound;
use super::tunnel::Tunnel;
use super::{Failure, websocket};
use crate::upstream::{BrokenBody, Download};

/// Owns the exchange, so that a request counts until its last byte, however it ends.
pub(crate) struct ResponseBody {
    source: Source,
    exchange: Option<Exchange>,
    tunnel: Option<Box<Tunnel>>,
}

enum Source {
    Own(Bytes),
    Backend(Download),
    Broken,
}

impl ResponseBody {
    pub(super) fn forwarding(
        response: Response<Download>,
        mut exchange: Exchange,
    ) -> Response<Self> {
        exchange.responded(response.status());
        response.body().limit_reads(exchange.activity.ceiling.get());
        response.map(|download| Self {
            source: Source::Backend(download),
            exchange: Some(exchange),
            tunnel: None,
        })
    }

    #[cold]
    pub(super) fn failing(
        failure: Failure,
        inbound: &Inbound,
        mut exchange: Exchange,
    ) -> Response<Self> {
        exchange.describe_unrouted(inbound);
        exchange.error = Some(failure.word());
        exchange.responded(failure.status());
        failure.response_to(&inbound.head).map(|text| Self {
            source: Source::Own(text),
            exchange: Some(exchange),
            tunnel: None,
        })
    }

    /// For a 101. The client's connection takes the tunnel, and runs it once it has sent the response.
    pub(super) fn upgrading(
        mut response: Response<Download>,
        exchange: Exchange,
        inbound: &Inbound,
    ) -> Response<Self> {
        let Some(backend) = response.body_mut().take_upgraded() else {
            return Self::failing(Failure::BackendClosed, inbound, exchange);
        };
        let is_stream = inbound.head.version == Version::HTTP_2;
        if is_stream {
            websocket::from_upgrade(&mut response);
        }
        response.map(|_| Self {
            source: Source::Own(Bytes::new()),
            exchange: None,
            tunnel: Some(Tunnel::new(backend, exchange, is_stream)),
        })
    }

    pub(crate) fn take_tunnel(&mut self) -> Option<Box<Tunnel>> {
        self.tunnel.take()
    }

    /// Parts the exchange from a body that has been read whole, so that it can outlast the backend's side.
    pub(crate) fn take_if_whole(&mut self) -> Option<Self> {
        let is_whole = match &self.source {
            Source::Own(_) => true,
            Source::Backend(download) => download.is_complete() && !self.is_holding_back(),
            Source::Broken => false,
        };
        is_whole.then(|| Self {
            source: Source::Own(Bytes::new()),
            exchange: self.exchange.take(),
            tunnel: None,
        })
    }

    fn is_holding_back(&self) -> bool {
        let learner = self.exchange.as_ref().and_then(|it| it.learner.as_ref());
        learner.is_some_and(|learner| learner.holds_piece())
    }

    /// Records that the client did not get all of it.
    pub(crate) fn note_cut(&mut self) {
        if let Some(exchange) = &mut self.exchange {
            let expiry = exchange.activity.expiry();
            exchange.error = Some(expiry.map_or("client_left", super::exchange::expiry_word));
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BrokenBody;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BrokenBody>>> {
        let this = self.get_mut();
        let frame = match &mut this.source {
            Source::Own(text) => (!text.is_empty()).then(|| Ok(Frame::data(std::mem::take(text)))),
            Source::Backend(download) => {
                match this.exchange.as_mut().and_then(|it| it.learner.as_mut()) {
                    Some(learner) => ready!(learner.poll_frame(download, cx)),
                    None => ready!(Pin::new(download).poll_frame(cx)),
                }
            }
            Source::Broken => return Poll::Ready(Some(Err(BrokenBody))),
        };
        let Ok(frame) = frame.transpose() else {
            this.source = Source::Broken;
            if let Some(exchange) = &mut this.exchange {
                exchange.error = Some("response_broken");
            }
            // hyper drops what it has buffered on an error. One more turn lets it write that first,
            // so that the client can tell a broken response from none.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        let is_last = this.is_end_stream();
        if let (Some(data), Some(exchange)) =
            (frame.as_ref().and_then(Frame::data_ref), &mut this.exchange)
        {
            if !is_last {
                exchange.activity.touch();
            }
            if let Some(log) = &mut exchange.log {
                log.bytes_sent += data.len() as u64;
            }
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Own(text) => text.is_empty(),
            Source::Backend(download) => download.is_end_stream() && !self.is_holding_back(),
            Source::Broken => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Own(text) => SizeHint::with_exact(text.len() as u64),
            Source::Backend(download) => download.size_hint(),
            Source::Broken => SizeHint::new(),
        }
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        if matches!(&self.source, Source::Backend(download) if !download.is_complete()) {
            self.note_cut();
        }
    }
}
