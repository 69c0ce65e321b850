//! A request's body as it comes from the client. Its start can be read ahead, to find a key in it.

use std::mem;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, Incoming, SizeHint};

/// Gives the client's own bytes, whether or not they were read ahead.
pub(crate) struct ClientBody {
    rest: Incoming,
    ahead: Option<Box<Ahead>>,
}

#[derive(Default)]
struct Ahead {
    /// Copies, since a piece of one byte can keep a whole read buffer alive.
    older: Held,
    newest: Bytes,
    trailers: Option<HeaderMap>,
    has_ended: bool,
}

impl ClientBody {
    pub(crate) fn new(rest: Incoming) -> Self {
        Self { rest, ahead: None }
    }

    /// What has been read ahead, in order.
    pub(crate) fn ahead(&self) -> [&[u8]; 2] {
        (self.ahead.as_ref()).map_or([&[]; 2], |ahead| [&ahead.older.bytes, &ahead.newest])
    }

    /// Whether there is no more to read ahead.
    pub(crate) fn has_ended(&self) -> bool {
        self.rest.is_end_stream() || self.ahead.as_ref().is_some_and(|ahead| ahead.has_ended)
    }

    /// Makes way for another piece, unless this body would then hold over `limit` bytes, or all
    /// bodies over `budget`.
    pub(crate) fn make_way(&mut self, limit: usize, budget: usize) -> bool {
        let to_come = (self.rest.size_hint().exact()).map_or(limit, |length| length as usize);
        let Ahead { older, newest, .. } = &mut **self.ahead.get_or_insert_default();
        let (needed, capacity) = (older.bytes.len() + newest.len(), older.bytes.capacity());
        if needed >= limit {
            return false;
        }
        if needed > capacity {
            let wanted = (capacity * 2).clamp(needed, limit.min(needed.saturating_add(to_come)));
            if !older.charge.add(wanted - capacity, budget) {
                return false;
            }
            older.bytes.reserve_exact(wanted - older.bytes.len());
        }
        older.bytes.extend_from_slice(&mem::take(newest));
        true
    }

    /// Reads one more piece ahead, after [`Self::make_way`]. At the end it is empty.
    pub(crate) fn poll_ahead(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        let frame = ready!(Pin::new(&mut self.rest).poll_frame(cx)).transpose()?;
        let ahead = self.ahead.get_or_insert_default();
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => ahead.newest = data,
            Some(Err(frame)) => {
                (ahead.trailers, ahead.has_ended) = (frame.into_trailers().ok(), true)
            }
            None => ahead.has_ended = true,
        }
        Poll::Ready(Ok(()))
    }
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { rest, ahead } = self.get_mut();
        let frame = match ahead.as_deref_mut() {
            Some(Ahead { older, .. }) if !older.bytes.is_empty() => {
                Some(Frame::data(Bytes::from_owner(mem::take(older))))
            }
            Some(Ahead { newest, .. }) if !newest.is_empty() => {
                Some(Frame::data(mem::take(newest)))
            }
            Some(ahead) if ahead.has_ended => ahead.trailers.take().map(Frame::trailers),
            _ => return Pin::new(rest).poll_frame(cx),
        };
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_end_stream()
            && self.ahead().iter().all(|part| part.is_empty())
            && (self.ahead.as_ref()).is_none_or(|ahead| ahead.trailers.is_none())
    }

    fn size_hint(&self) -> SizeHint {
        let ahead: usize = self.ahead().iter().map(|part| part.len()).sum();
        let rest = self.rest.size_hint().exact();
        rest.map_or_else(SizeHint::new, |rest| {
            SizeHint::with_exact(rest + ahead as u64)
        })
    }
}

/// Bytes that count against the budget until the backend has been given the last of them.
#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    charge: Charge,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A part of the process's memory for held bodies, given back on drop.
#[derive(Default)]
pub(crate) struct Charge(usize);

impl Charge {
    pub(crate) fn total() -> usize {
        HELD.load(Relaxed)
    }

    pub(crate) fn add(&mut self, bytes: usize, budget: usize) -> bool {
        let raised = |held: usize| held.checked_add(bytes).filter(|&held| held <= budget);
        let fits = bytes == 0 || HELD.try_update(Relaxed, Relaxed, raised).is_ok();
        self.0 += if fits { bytes } else { 0 };
        fits
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.0 > 0 {
            HELD.fetch_sub(self.0, Relaxed);
        }
    }
}

static HELD: AtomicUsize = AtomicUsize::new(0);
