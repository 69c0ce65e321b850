//! hyper's HTTP/1.1 client, attached to a backend's socket for one request at a time.
//!
//! It has no task of its own. The request that uses it drives it, which saves two task switches
//! for each request, and dropping the request closes it.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use http::{Request, Response, Version};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::coop::unconstrained;

use super::error::{Delivery, Fault, UpstreamError};
use super::wake_latch::WakeLatch;
use super::{RequestBody, lenient_http1};
use crate::net::{Ceiling, Socket, SocketSlot, Stream, Traffic};

pub(crate) struct Http1 {
    sender: SendRequest<RequestBody>,
    driver: Option<Connection<TokioIo<SocketSlot>, RequestBody>>,
    pub(super) slot: SocketSlot,
    traffic: Rc<Traffic>,
    latch: Arc<WakeLatch>,
    waker: Waker,
    pub(super) preserves_header_case: bool,
    is_socket_reused: bool,
    /// Since the last sweep.
    pub(super) was_used: bool,
    /// hyper answers in kind from then on.
    pub(super) has_met_http10: bool,
}

impl Http1 {
    /// It has no socket yet.
    pub(super) fn new(preserves_header_case: bool) -> Box<Self> {
        let (slot, latch) = (SocketSlot::new(), Arc::<WakeLatch>::default());
        let (sender, driver) = lenient_http1()
            .preserve_header_case(preserves_header_case)
            .handshake(TokioIo::new(slot.clone()))
            .now_or_never()
            .and_then(Result::ok)
            .expect("HTTP/1 has no handshake that could wait or fail");
        Box::new(Self {
            sender,
            driver: Some(driver),
            slot,
            traffic: Rc::default(),
            waker: latch.clone().into(),
            latch,
            preserves_header_case,
            is_socket_reused: false,
            was_used: false,
            has_met_http10: false,
        })
    }

    pub(super) fn attach(&mut self, stream: Stream, is_reused: bool) {
        self.slot
            .put(Socket::watched_by(stream, self.traffic.clone()).hiding_write_errors());
        self.is_socket_reused = is_reused;
        self.was_used = true;
    }

    /// Gives up the socket after a complete exchange, if both could take another request.
    ///
    /// hyper ends a connection that has bytes left over, so none can pass to the next socket.
    pub(super) fn detach(&mut self) -> Option<Stream> {
        if !self.sender.is_ready() {
            self.drive();
        }
        let is_ready = self.driver.is_some() && self.sender.is_ready();
        Some(self.slot.take().filter(|_| is_ready)?.stream)
    }

    pub(super) async fn send(
        &mut self,
        request: Request<RequestBody>,
    ) -> Result<Response<Incoming>, UpstreamError> {
        self.traffic.read.set(false);
        self.traffic.wrote.set(false);
        // Only the driver can complete this future, so it needs no waker, nor a budget to run out of.
        let mut response = pin!(unconstrained(self.sender.try_send_request(request)));
        self.latch.set();
        let result = poll_fn(|cx| self.drive_until(cx, |idle| response.as_mut().poll(idle))).await;
        self.has_met_http10 = result
            .as_ref()
            .is_ok_and(|response| response.version() == Version::HTTP_10);
        result.map_err(|error| {
            let error = error.into_error();
            let delivery = match (self.traffic.wrote.get(), self.traffic.read.get()) {
                (false, _) => Delivery::Unsent,
                (true, false) => Delivery::MaybeSent,
                (true, true) => Delivery::Answered,
            };
            let fault = match delivery {
                _ if error.is_parse() || error.is_user() => Fault::Protocol,
                Delivery::Unsent | Delivery::MaybeSent if self.is_socket_reused => Fault::Stale,
                _ => Fault::Closed,
            };
            UpstreamError::new(fault, delivery, error)
        })
    }

    /// Drives the connection until `outcome`, which only the connection can bring about, is ready.
    pub(super) fn drive_until<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut outcome: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let mut unwoken = Context::from_waker(Waker::noop());
        for round in 0.. {
            if let Poll::Ready(value) = outcome(&mut unwoken) {
                return Poll::Ready(value);
            }
            if round == 4 || !self.latch.take() {
                break;
            }
            self.drive();
        }
        self.latch.forward_to(cx.waker());
        Poll::Pending
    }

    /// The connection as a future, for a task of its own.
    pub(super) fn into_driver(self) -> LocalBoxFuture<'static, ()> {
        // The bodies report any error to those who read them.
        OptionFuture::from(self.driver).map(drop).boxed_local()
    }

    /// The socket after a 101 response, with whatever the backend has already sent on it.
    pub(super) fn into_upgraded(mut self) -> Option<Socket> {
        self.drive();
        self.slot.take().filter(|_| self.driver.is_none())
    }

    pub(super) fn limit_reads(&self, ceiling: Ceiling) {
        self.slot.limit_reads(ceiling);
    }

    pub(super) fn is_sending(&self) -> bool {
        self.traffic.unflushed.get()
    }

    fn drive(&mut self) {
        let mut cx = Context::from_waker(&self.waker);
        if let Some(driver) = self
            .driver
            .take_if(|driver| driver.poll_without_shutdown(&mut cx).is_ready())
            && let Some(mut socket) = self.slot.take()
        {
            socket.rewind(&driver.into_parts().read_buf);
            self.slot.put(socket);
        }
    }
}
