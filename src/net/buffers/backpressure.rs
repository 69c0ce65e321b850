//! Holds a body back until the pieces that it gave have been written.
//!
//! hyper and `h2` would each queue hundreds of kilobytes for a peer that does not read. They drop a
//! piece once they have written it, whatever the protocol, so that is the signal.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::task::AtomicWaker;

/// Whoever takes pieces through a backpressure must drop them to get more.
#[derive(Default)]
pub(crate) struct Backpressure(Option<Box<Loans>>);

#[derive(Default)]
struct Loans {
    unwritten: Arc<Unwritten>,
    /// While this shares hyper's buffer, hyper cannot reuse it, and makes the next one to measure.
    latest: Bytes,
}

#[derive(Default)]
struct Unwritten {
    bytes: AtomicUsize,
    reader: AtomicWaker,
}

impl Backpressure {
    /// Enough for small pieces to share a write.
    pub(crate) const NARROW: usize = 8 << 10;

    /// Ready while less than `width` is unwritten.
    pub(crate) fn poll_open(&self, cx: &mut Context<'_>, width: usize) -> Poll<()> {
        let Some(Loans { unwritten, .. }) = self.0.as_deref() else {
            return Poll::Ready(());
        };
        if unwritten.bytes.load(SeqCst) >= width {
            unwritten.reader.register(cx.waker());
            if unwritten.bytes.load(SeqCst) >= width {
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    /// Counts `piece` as unwritten until the result is dropped.
    pub(crate) fn lend(&mut self, piece: Bytes) -> Bytes {
        let loans = self.0.get_or_insert_default();
        loans.latest = piece.clone();
        // A small piece would keep a whole read buffer alive.
        let piece = match piece.len() < Self::NARROW {
            true => Bytes::copy_from_slice(&piece),
            false => piece,
        };
        let loan = Loan {
            piece,
            unwritten: loans.unwritten.clone(),
        };
        loans.unwritten.bytes.fetch_add(loan.weight(), SeqCst);
        Bytes::from_owner(loan)
    }
}

struct Loan {
    piece: Bytes,
    unwritten: Arc<Unwritten>,
}

impl Loan {
    /// With its place in a queue, which is most of what a tiny piece costs.
    fn weight(&self) -> usize {
        self.piece.len() + 256
    }
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        &self.piece
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.unwritten.bytes.fetch_sub(self.weight(), SeqCst);
        self.unwritten.reader.wake();
    }
}
