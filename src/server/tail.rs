//! The end of an HTTP/2 response.
//!
//! hyper is done with a body once it has queued the last piece, which a slow client may be taking
//! for long after. So each piece reports what is written of it, and the request lasts until all is.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, Bytes};
use hyper::body::{Body, Frame, SizeHint};

use crate::net::Activity;
use crate::proxy::{ResponseBody, Tunnel};

pub(super) struct Tail {
    pub(super) activity: Rc<Activity>,
    /// What the stream becomes once its response has been sent.
    pub(super) tunnel: Cell<Option<Box<Tunnel>>>,
    unwritten: Cell<usize>,
    /// Set when a piece is thrown away, as after a reset.
    is_cut: Cell<bool>,
    /// What is left of a body that hyper has dropped with pieces unwritten.
    rest: Cell<Option<ResponseBody>>,
    waiting: Cell<Option<Waker>>,
}

impl Tail {
    pub(super) fn new(activity: Rc<Activity>) -> Rc<Self> {
        Rc::new(Self {
            activity,
            tunnel: Cell::new(None),
            unwritten: Cell::new(0),
            is_cut: Cell::new(false),
            rest: Cell::new(None),
            waiting: Cell::new(None),
        })
    }

    pub(super) fn follow(self: Rc<Self>, mut body: ResponseBody) -> Followed {
        self.tunnel.set(body.take_tunnel());
        Followed { body, tail: self }
    }

    /// Ends the request, once what hyper has left queued is written, lost or stalled.
    pub(super) async fn finish(&self) {
        let Some(mut rest) = self.rest.take() else {
            return;
        };
        poll_fn(|cx| {
            if self.unwritten.get() == 0 || self.is_cut.get() || self.activity.expiry().is_some() {
                return Poll::Ready(());
            }
            self.waiting.set(Some(cx.waker().clone()));
            self.activity.poll_stalled(cx).map(drop)
        })
        .await;
        if self.unwritten.get() > 0 {
            rest.note_cut();
        }
    }

    fn wake(&self) {
        if let Some(waker) = self.waiting.take() {
            waker.wake();
        }
    }
}

pub(super) struct Followed {
    body: ResponseBody,
    tail: Rc<Tail>,
}

impl Body for Followed {
    type Data = Piece;
    type Error = <ResponseBody as Body>::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Piece>, Self::Error>>> {
        let Self { body, tail } = self.get_mut();
        Pin::new(body).poll_frame(cx).map_ok(|frame| {
            frame.map_data(|data| {
                tail.unwritten.update(|unwritten| unwritten + data.len());
                let tail = tail.clone();
                Piece { data, tail }
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Followed {
    fn drop(&mut self) {
        if self.tail.unwritten.get() > 0 {
            self.tail.rest.set(self.body.take_if_whole());
        }
    }
}

pub(super) struct Piece {
    data: Bytes,
    tail: Rc<Tail>,
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.data.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.data
    }

    fn advance(&mut self, count: usize) {
        self.data.advance(count);
        self.tail.unwritten.update(|unwritten| unwritten - count);
        match self.tail.unwritten.get() {
            0 => self.tail.wake(),
            _ => self.tail.activity.touch(),
        }
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        if !self.data.is_empty() {
            self.tail.is_cut.set(true);
            self.tail.wake();
        }
    }
}
