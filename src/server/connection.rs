//! A client connection, whichever protocol it speaks.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use super::ticket::Ticket;
use crate::net::{Activity, Socket};
use crate::proxy::{Client, Tunnel};

pub(super) struct Connection {
    /// `None` while hyper has it.
    pub(super) socket: Option<Socket>,
    pub(super) client: Rc<Client>,
    pub(super) activity: Rc<Activity>,
    /// When the request head that is awaited must be complete.
    pub(super) head_deadline: Instant,
    pub(super) is_http2: bool,
    /// What an HTTP/1 connection becomes once its 101 response has been written.
    pub(super) tunnel: Option<Box<Tunnel>>,
    pub(super) _ticket: Ticket,
}

impl Connection {
    /// Waits for more bytes, with no buffer. `false` means that none came by `deadline`, or none will.
    pub(super) async fn fill(&mut self, deadline: Instant) -> bool {
        /// While draining, a client that was active this lately may have a request on its way.
        const QUIET: Duration = Duration::from_secs(1);
        let (proxy, Some(socket)) = (&self.client.proxy, &mut self.socket) else {
            return false;
        };
        let mut drain_started = pin!(proxy.drain_started());
        poll_fn(|cx| {
            if let Poll::Ready(has_more) = socket.poll_fill(cx) {
                return Poll::Ready(has_more);
            }
            let is_draining = proxy.is_draining() || drain_started.as_mut().poll(cx).is_ready();
            let deadline = if is_draining {
                deadline.min(self.activity.progress.get() + QUIET)
            } else {
                deadline
            };
            ready!(self.activity.poll_deadline(cx, deadline));
            Poll::Ready(false)
        })
        .await
    }
}
