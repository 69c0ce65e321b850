//! A stream lent to hyper, and what can be seen of it from outside meanwhile.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::mem::{self, MaybeUninit};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;

pub(crate) struct Socket {
    pub(crate) stream: Stream,
    /// Bytes taken from the stream that the next reader must see first.
    pub(crate) unread: Bytes,
    pub(crate) traffic: Rc<Traffic>,
    hides_write_errors: bool,
    lingers: bool,
    resets_on_close: bool,
}

#[derive(Default)]
pub(crate) struct Traffic {
    /// Set by every read or write that moves a byte. Whoever watches clears it.
    pub(crate) read: Cell<bool>,
    pub(crate) wrote: Cell<bool>,
    /// Whether hyper holds bytes that the socket has not taken yet.
    pub(crate) unflushed: Cell<bool>,
    /// Set when the peer would take an orderly close for the end of the message being written.
    /// From then until [`Socket::end_message`] any close is a reset, even that of a dying process.
    pub(crate) ends_by_close: Cell<bool>,
}

impl Socket {
    pub(crate) fn new(stream: Stream) -> Self {
        Self::watched_by(stream, Rc::default())
    }

    pub(crate) fn watched_by(stream: Stream, traffic: Rc<Traffic>) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
            traffic,
            hides_write_errors: false,
            lingers: false,
            resets_on_close: false,
        }
    }

    /// Makes a failed write wait for the read side to end the connection.
    ///
    /// A backend may answer and close without reading the whole upload. Its answer is still there
    /// to read, and would be lost if the broken pipe were reported first.
    pub(crate) fn hiding_write_errors(self) -> Self {
        Self {
            hides_write_errors: true,
            ..self
        }
    }

    /// Makes a shutdown wait for the peer's own, discarding what it still sends.
    ///
    /// A closed socket answers any byte with a reset, which destroys what it has yet to deliver.
    pub(crate) fn lingering(self) -> Self {
        Self {
            lingers: true,
            ..self
        }
    }

    /// Puts `bytes` in front of whatever is still unread.
    pub(crate) fn rewind(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            // A copy, so that a few bytes do not keep a whole read buffer alive.
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    /// Adds what has arrived to `unread`, holding no buffer while it waits. `false` is the end.
    pub(crate) fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut buf = ReadBuf::uninit(&mut space);
        if ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buf)).is_err()
            || buf.filled().is_empty()
        {
            return Poll::Ready(false);
        }
        let mut unread = Vec::from(mem::take(&mut self.unread));
        unread.extend_from_slice(buf.filled());
        self.unread = unread.into();
        Poll::Ready(true)
    }

    /// Notes that all that was written is whole, so that a close may be orderly.
    pub(crate) fn end_message(&mut self) {
        if self.traffic.ends_by_close.take() {
            self.reset_on_close(false);
        }
    }

    /// Gives the kernel what it will take at once, to hold for the FIN. Returns how much that is.
    pub(super) fn write_before_shutdown(&mut self, bytes: &[u8]) -> usize {
        match &self.stream {
            #[cfg(target_os = "linux")]
            Stream::Plain(tcp) if !self.traffic.ends_by_close.get() => SockRef::from(tcp)
                .send_with_flags(bytes, libc::MSG_MORE | libc::MSG_NOSIGNAL)
                .unwrap_or(0),
            _ => 0,
        }
    }

    #[cold]
    fn reset_on_close(&mut self, resets: bool) {
        self.resets_on_close = resets;
        let _ = SockRef::from(self.stream.tcp()).set_linger(resets.then_some(Duration::ZERO));
    }

    /// Comes before the write, since the process could die right after it.
    fn prepare_write(&mut self) {
        if self.traffic.ends_by_close.get() && !self.resets_on_close {
            self.reset_on_close(true);
        }
    }

    fn note_write(&mut self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.traffic.unflushed.set(true);
        match written {
            Poll::Ready(Ok(1..)) => self.traffic.wrote.set(true),
            Poll::Ready(Err(_)) if self.hides_write_errors => {
                // TLS does not say whether some of its records left before the error.
                self.traffic
                    .wrote
                    .update(|wrote| wrote || self.stream.is_tls());
                return Poll::Pending;
            }
            _ => {}
        }
        written
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let length = self.unread.len().min(buf.remaining());
            buf.put_slice(&self.unread.split_to(length));
            return Poll::Ready(Ok(()));
        }
        let room = buf.remaining();
        let result = ready!(Pin::new(&mut self.stream).poll_read(cx, buf));
        if buf.remaining() < room {
            self.traffic.read.set(true);
        }
        Poll::Ready(result)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.prepare_write();
        let written = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.prepare_write();
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = ready!(Pin::new(&mut self.stream).poll_flush(cx));
        if flushed.is_err() && self.hides_write_errors {
            return Poll::Pending;
        }
        self.traffic.unflushed.set(false);
        Poll::Ready(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
        while self.lingers && ready!(self.poll_fill(cx)) {
            self.unread.clear();
        }
        Poll::Ready(Ok(()))
    }
}
