//! An upgraded connection, such as a WebSocket: bytes in both directions until both have ended.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::mem::{self, MaybeUninit};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::StatusCode;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::exchange::{Exchange, expiry_word};
use crate::net::{Backpressure, Expiry, Socket};

const PIECE: usize = 64 << 10;

pub(crate) struct Tunnel {
    backend: Socket,
    exchange: Exchange,
    /// The most that is read from the backend at once.
    piece: usize,
}

impl Tunnel {
    /// `is_stream` says that the client's side is an HTTP/2 stream.
    pub(super) fn new(backend: Socket, mut exchange: Exchange, is_stream: bool) -> Box<Self> {
        exchange.responded(StatusCode::SWITCHING_PROTOCOLS);
        exchange.become_tunnel();
        Box::new(Self {
            backend,
            exchange,
            // hyper queues several pieces for a stream that is not read.
            piece: if is_stream {
                Backpressure::NARROW
            } else {
                PIECE
            },
        })
    }

    /// `early` is what has already been read from the client.
    pub(crate) async fn run(
        &mut self,
        client: &mut (impl AsyncRead + AsyncWrite + Unpin),
        early: Bytes,
    ) {
        /// How long one direction may stand still once the other has failed.
        const LAST_WORDS: Duration = Duration::from_secs(2);
        let Self {
            backend,
            exchange,
            piece,
        } = self;
        let (mut up, mut down) = (
            Flow::new(early, PIECE),
            Flow::new(mem::take(&mut backend.unread), *piece),
        );
        let ended = poll_fn(|cx| {
            let activity = &exchange.activity;
            if activity.poll_moved(cx).is_ready() {
                return Poll::Ready(Some(Expiry::KeyMoved));
            }
            let before = up.written + down.written;
            let up_ended = up.poll(cx, client, &mut backend.stream);
            let down_ended = down.poll(cx, &mut backend.stream, client);
            if up_ended.is_ready() && down_ended.is_ready() {
                return Poll::Ready(None);
            }
            if up.written + down.written > before {
                activity.touch();
            }
            if up.has_failed || down.has_failed {
                let deadline = activity.progress.get() + LAST_WORDS;
                return activity.poll_deadline(cx, deadline).map(|()| None);
            }
            activity.poll_stalled(cx).map(Some)
        });
        exchange.error = ended.await.map(expiry_word);
        if let Some(log) = &mut exchange.log {
            log.bytes_sent = down.written;
        }
    }
}

/// One direction. It has a buffer only for bytes that the receiver has not taken yet.
struct Flow {
    pending: Bytes,
    piece: usize,
    written: u64,
    state: State,
    has_failed: bool,
}

#[derive(PartialEq)]
enum State {
    Open,
    Closing,
    Closed,
}

impl Flow {
    fn new(pending: Bytes, piece: usize) -> Self {
        Self {
            pending,
            piece,
            written: 0,
            state: State::Open,
            has_failed: false,
        }
    }

    /// Ready once this direction has ended. The other goes on even after an error, since a peer
    /// that no longer reads may have left its last words to be read.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut (impl AsyncRead + Unpin),
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<()> {
        if self.state == State::Open {
            self.has_failed = ready!(self.poll_copy(cx, from, to)).is_err();
            (self.state, self.pending) = (State::Closing, Bytes::new());
        }
        if self.state == State::Closing {
            let _ = ready!(Pin::new(to).poll_shutdown(cx));
            self.state = State::Closed;
        }
        Poll::Ready(())
    }

    fn poll_copy(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut (impl AsyncRead + Unpin),
        to: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        thread_local!(static SCRATCH: RefCell<Box<[MaybeUninit<u8>]>> = Box::new_uninit_slice(PIECE).into());
        while self.state == State::Open {
            while !self.pending.is_empty() {
                let written = ready!(Pin::new(&mut *to).poll_write(cx, &self.pending))?;
                self.advance(written)?;
                self.pending.advance(written);
            }
            self.pending = Bytes::new();
            // TLS may still hold what it has accepted.
            ready!(Pin::new(&mut *to).poll_flush(cx))?;
            ready!(SCRATCH.with_borrow_mut(|scratch| self.poll_relay(
                cx,
                from,
                to,
                ReadBuf::uninit(&mut scratch[..self.piece])
            )))?;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_relay(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut (impl AsyncRead + Unpin),
        to: &mut (impl AsyncWrite + Unpin),
        mut buf: ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(from).poll_read(cx, &mut buf))?;
        let mut rest = buf.filled();
        if rest.is_empty() {
            self.state = State::Closing;
        } else if let Poll::Ready(written) = Pin::new(to).poll_write(cx, rest)? {
            self.advance(written)?;
            rest = &rest[written..];
        }
        self.pending = Bytes::copy_from_slice(rest);
        Poll::Ready(Ok(()))
    }

    fn advance(&mut self, written: usize) -> io::Result<()> {
        self.written += written as u64;
        if written == 0 {
            Err(io::ErrorKind::WriteZero.into())
        } else {
            Ok(())
        }
    }
}
