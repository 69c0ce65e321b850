//! HTTP/1 connections between requests. The socket waits by itself, and hyper's client serves others.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use super::http1::Http1;
use crate::net::Stream;

/// One endpoint's sockets.
pub(crate) struct Idle {
    /// Each with its expiry. The newest is used first, so that spare ones run out.
    streams: RefCell<Vec<(Stream, Instant)>>,
    pub(super) spares: Rc<Spares>,
}

impl Idle {
    pub(super) fn new(spares: &Rc<Spares>) -> Rc<Self> {
        Rc::new(Self {
            streams: RefCell::default(),
            spares: spares.clone(),
        })
    }

    pub(super) fn take(&self, now: Instant) -> Option<Stream> {
        let mut streams = self.streams.borrow_mut();
        std::iter::from_fn(|| streams.pop())
            .find_map(|(stream, expires)| (now < expires).then_some(stream))
    }

    pub(super) fn keep(&self, mut client: Box<Http1>, expires: Instant) {
        const MAX_IDLE: usize = 1024;
        const MAX_SPARES: usize = 256;
        let Some(stream) = client.detach() else {
            return;
        };
        let (mut streams, mut spares) = (self.streams.borrow_mut(), self.spares.0.borrow_mut());
        if streams.len() < MAX_IDLE {
            streams.push((stream, expires));
        }
        if spares.len() < MAX_SPARES && !client.has_met_http10 {
            spares.push(client);
        }
    }

    /// Closes what has expired or been closed. Says whether any socket is left, or will come back.
    pub(super) fn sweep(self: &Rc<Self>, now: Instant) -> bool {
        let mut streams = self.streams.borrow_mut();
        streams.retain_mut(|(stream, expires)| now < *expires && stream.is_silent());
        !streams.is_empty() || Rc::strong_count(self) > 1
    }
}

/// hyper clients with no socket. Sharing them between backends keeps an idle connection small, and
/// the buffers in use in the CPU's cache.
#[derive(Default)]
#[allow(
    clippy::vec_box,
    reason = "each passes in and out of a future as a pointer"
)]
pub(super) struct Spares(RefCell<Vec<Box<Http1>>>);

impl Spares {
    pub(super) fn attach(
        &self,
        stream: Stream,
        is_reused: bool,
        preserves_case: bool,
    ) -> Box<Http1> {
        let mut client = (self.0.borrow_mut().pop())
            .filter(|spare| spare.preserves_header_case == preserves_case)
            .unwrap_or_else(|| Http1::new(preserves_case));
        client.attach(stream, is_reused);
        client
    }

    /// A spare keeps a grown buffer, which is worth having only while it is used.
    pub(super) fn sweep(&self) {
        (self.0.borrow_mut()).retain_mut(|spare| std::mem::take(&mut spare.was_used));
    }
}
