//! hyper's hold on a socket, which its owner can reach and swap meanwhile.
//!
//! Small writes can wait until every task that is ready has had its turn. Running hyper for all of
//! them and then the kernel for all of them keeps each one's code in the CPU's caches.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;

use super::Socket;
use super::buffers::{Ceiling, Pace};

#[derive(Clone)]
pub(crate) struct SocketSlot(Rc<RefCell<Held>>);

struct Held {
    socket: Option<Socket>,
    is_in_batch: bool,
    /// Accepted from hyper, and not yet by the socket.
    unsent: Vec<u8>,
    /// Here and not in the socket, since it accounts for a buffer of hyper's.
    pace: Pace,
}

impl SocketSlot {
    pub(crate) fn new() -> Self {
        Self(Rc::new(RefCell::new(Held {
            socket: None,
            is_in_batch: false,
            unsent: Vec::new(),
            pace: Pace::default(),
        })))
    }

    pub(crate) fn put(&self, socket: Socket) {
        self.0.borrow_mut().socket = Some(socket);
        self.limit_reads(Ceiling::default());
    }

    /// Lasts until the next socket.
    pub(crate) fn limit_reads(&self, ceiling: Ceiling) {
        self.0.borrow_mut().pace.ceiling = ceiling;
    }

    /// A socket that has not been given all that was written is of no more use, and is closed.
    pub(crate) fn take(&self) -> Option<Socket> {
        let held = &mut *self.0.borrow_mut();
        let is_whole = held.unsent.is_empty();
        held.unsent.clear();
        held.socket.take().filter(|_| is_whole)
    }

    pub(crate) fn with_socket<T>(&self, action: impl FnOnce(&mut Socket) -> T) -> Option<T> {
        self.0.borrow_mut().socket.as_mut().map(action)
    }

    /// Flushes without waiting for the batch.
    pub(crate) fn poll_flush_now(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let held = &mut *self.0.borrow_mut();
        held.is_in_batch = false;
        ready!(held.poll_caught_up(cx))?.poll_flush(cx)
    }

    /// For a connection that is about to be shut down: what waits for the batch leaves in one
    /// packet with the FIN.
    pub(crate) fn send_last(&self) {
        let held = &mut *self.0.borrow_mut();
        if let (Some(socket), true) = (&mut held.socket, held.is_in_batch) {
            let sent = socket.write_before_shutdown(&held.unsent);
            held.unsent.drain(..sent);
        }
    }

    fn join_batch(&self, task: &Waker) {
        let waiting = BATCH.with_borrow_mut(|batch| {
            batch.push((Rc::downgrade(&self.0), task.clone()));
            batch.len()
        });
        if waiting == 1 {
            tokio::task::spawn_local(unconstrained(async { send_batch() }));
        }
    }
}

impl Held {
    fn socket(&mut self) -> io::Result<Pin<&mut Socket>> {
        Ok(Pin::new(
            self.socket.as_mut().ok_or(io::ErrorKind::NotConnected)?,
        ))
    }

    fn poll_caught_up(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Pin<&mut Socket>>> {
        while let (Some(socket), false) = (&mut self.socket, self.unsent.is_empty()) {
            match ready!(Pin::new(socket).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unsent.drain(..written)),
            }
        }
        Poll::Ready(self.socket())
    }
}

impl AsyncRead for SocketSlot {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let held = &mut *self.0.borrow_mut();
        let (longest, before) = (held.pace.longest_read(), buf.filled().len());
        ready!(Pin::new(&mut held.socket()?.take(longest as u64)).poll_read(cx, buf))?;
        held.pace.note_read(buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for SocketSlot {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        const SMALL: usize = 4096;
        const MAX_BATCH: usize = 128;
        let held = &mut *self.0.borrow_mut();
        let length = bufs.iter().map(|buf| buf.len()).sum();
        if length <= SMALL && held.unsent.is_empty() && BATCH.with_borrow(Vec::len) < MAX_BATCH {
            held.unsent.reserve(length);
            bufs.iter()
                .for_each(|buf| held.unsent.extend_from_slice(buf));
            held.is_in_batch = true;
            self.join_batch(cx.waker());
            return Poll::Ready(Ok(length));
        }
        held.is_in_batch = false;
        ready!(held.poll_caught_up(cx))?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.0.borrow().is_in_batch {
            return Poll::Ready(Ok(()));
        }
        self.poll_flush_now(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.0.borrow_mut().poll_caught_up(cx))?.poll_shutdown(cx)
    }
}

/// What does not go out at once is left to the task that wrote it, whose next flush finds it.
fn send_batch() {
    BATCH.with_borrow_mut(|batch| {
        for (held, task) in batch.drain(..) {
            let flush = |held| SocketSlot(held).poll_flush_now(&mut Context::from_waker(&task));
            if let Some(Poll::Pending | Poll::Ready(Err(_))) = held.upgrade().map(flush) {
                task.wake();
            }
        }
    });
}

thread_local! {
    /// Weak, so that nothing is sent for a request that has since been dropped or tried elsewhere.
    static BATCH: RefCell<Vec<(Weak<RefCell<Held>>, Waker)>> = const { RefCell::new(Vec::new()) };
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};
    use tokio::task::{LocalSet, yield_now};

    use super::*;
    use crate::net::Stream;

    async fn connected() -> (SocketSlot, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await;
        let slot = SocketSlot::new();
        slot.put(Socket::new(Stream::Plain(near.unwrap())));
        (slot, listener.accept().await.unwrap().0)
    }

    #[tokio::test]
    async fn small_writes_meet_back_pressure_and_arrive_whole() {
        let test = async {
            let (mut slot, mut peer) = connected().await;
            let (mut sent, mut received) = (Vec::<u8>::new(), Vec::new());
            for piece in (0..=250).cycle().map(|byte| [byte; 3001]) {
                let Some(written) = slot.write(&piece).now_or_never() else {
                    break;
                };
                sent.extend(&piece[..written.unwrap()]);
                assert!(sent.len() < 64 << 20, "the writer was never held up");
                yield_now().await;
            }
            tokio::try_join!(slot.shutdown(), peer.read_to_end(&mut received)).unwrap();
            assert!(sent.len() > 3001 && received == sent);
        };
        LocalSet::new().run_until(test).await;
    }

    #[tokio::test]
    async fn a_batch_sends_for_a_living_holder_and_not_for_a_dropped_one() {
        let test = async {
            let (mut kept, mut kept_peer) = connected().await;
            let (mut dropped, mut dropped_peer) = connected().await;
            kept.write_all(b"k").await.unwrap();
            dropped.write_all(b"d").await.unwrap();
            drop(dropped);
            assert_eq!(kept_peer.read_u8().await.unwrap(), b'k');
            assert_eq!(dropped_peer.read(&mut [0]).await.unwrap(), 0);
        };
        LocalSet::new().run_until(test).await;
    }
}
