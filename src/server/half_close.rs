//! Telling an HTTP/1 client that has left from one that has only closed its sending side.
//!
//! Both send the same FIN, but only a closed socket answers a byte with a reset. Every response
//! starts with `HTTP/1.`, so those bytes can go ahead of it to find out.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep_until};

use crate::net::{Activity, Phase, Socket, SocketSlot};

/// Watches the client while its request is served.
#[derive(Default)]
pub(super) struct Watch {
    /// How much of the next response the client already has.
    sent_ahead: Cell<usize>,
    doubt: Cell<Option<Box<Doubt>>>,
}

/// What is known of a client that has sent its FIN.
struct Doubt {
    next_look: Pin<Box<Sleep>>,
    pause: Duration,
    /// Whether it has been sent a byte since.
    is_tried: bool,
}

impl Watch {
    /// The socket as hyper must use it.
    pub(super) fn around(&self, slot: SocketSlot) -> Watched<'_> {
        Watched {
            slot,
            sent_ahead: &self.sent_ahead,
        }
    }

    /// Ready once the client has left. hyper has just had its turn, in which it `wrote` or not.
    pub(super) fn poll_left(
        &self,
        cx: &mut Context<'_>,
        slot: &SocketSlot,
        activity: &Activity,
        wrote: bool,
        unflushed: bool,
    ) -> Poll<()> {
        let mut doubt = match self.doubt.take() {
            Some(mut doubt) => {
                doubt.is_tried |= wrote || unflushed;
                doubt
            }
            None => {
                let is_in_body = activity.body_unread.get();
                let ended = slot.with_socket(|socket| poll_ended(cx, socket, is_in_body));
                ready!(ended.unwrap_or(Poll::Pending));
                Box::new(Doubt {
                    next_look: Box::pin(sleep_until(Instant::now().into())),
                    pause: FIRST_PAUSE,
                    // What it `wrote` may have gone out in a batch, and been read, before the FIN.
                    is_tried: unflushed,
                })
            }
        };
        while doubt.next_look.as_mut().poll(cx).is_ready() {
            if activity.phase.get() == Phase::Awaiting && !unflushed {
                doubt.is_tried |= self.send_ahead(cx, slot);
            }
            let is_reset = slot.with_socket(|socket| socket.stream.tcp().peer_addr().is_err());
            // A response that has begun and is quiet has no byte to try the client with.
            if is_reset.unwrap_or(true) || (!doubt.is_tried && doubt.pause >= UNTRIED_PAUSE) {
                return Poll::Ready(());
            }
            let next_look = Instant::now() + doubt.pause;
            doubt.next_look.as_mut().reset(next_look.into());
            doubt.pause = LONGEST_PAUSE.min(doubt.pause * 2);
        }
        self.doubt.set(Some(doubt));
        Poll::Pending
    }

    /// One byte at a time, since a TCP proxy in front needs one to learn that its client has left,
    /// and another to say so.
    fn send_ahead(&self, cx: &mut Context<'_>, slot: &SocketSlot) -> bool {
        let sent = self.sent_ahead.get();
        let Some(byte) = b"HTTP/1.".get(sent..=sent) else {
            return false;
        };
        let is_taken = matches!(
            Pin::new(&mut slot.clone()).poll_write(cx, byte),
            Poll::Ready(Ok(1))
        );
        self.sent_ahead.set(sent + usize::from(is_taken));
        let _ = slot.poll_flush_now(cx);
        is_taken
    }
}

/// Ready once the client can send no more. Bytes that nobody has read yet hide that.
fn poll_ended(cx: &mut Context<'_>, socket: &mut Socket, is_in_body: bool) -> Poll<()> {
    let has_more = if !socket.unread.is_empty() {
        true
    } else if is_in_body {
        let peeked = ready!(
            socket
                .stream
                .tcp()
                .poll_peek(cx, &mut ReadBuf::new(&mut [0]))
        );
        matches!(peeked, Ok(1..))
    } else {
        ready!(socket.poll_fill(cx))
    };
    match has_more {
        true => Poll::Pending,
        false => Poll::Ready(()),
    }
}

/// Leaves out of a response what has gone ahead of it.
pub(super) struct Watched<'a> {
    slot: SocketSlot,
    sent_ahead: &'a Cell<usize>,
}

impl AsyncRead for Watched<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.slot).poll_read(cx, buf)
    }
}

impl AsyncWrite for Watched<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self.sent_ahead.take() {
            0 => Pin::new(&mut self.slot).poll_write_vectored(cx, bufs),
            // hyper writes a head in one piece, which is longer than this.
            sent => Poll::Ready(Ok(sent)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.slot).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.slot).poll_shutdown(cx)
    }
}

const FIRST_PAUSE: Duration = Duration::from_millis(25);
/// The pauses before this one add up to 175 ms.
const UNTRIED_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
