//! One HTTP/2 connection to a backend.
//!
//! This uses `h2` itself. hyper's client sends a request's body in a task that nothing can stop
//! once the response has begun, so a stream that is open both ways could never be cancelled.

mod answer;
mod pulse;
mod windows;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{Builder, Connection, SendRequest};
use h2::{Ping, Reason, SendStream};
use http::{Method, Request, Response};
use hyper::body::{Body, Frame};
use tokio::time::{MissedTickBehavior, interval_at};

pub(super) use self::answer::Answer;
use self::pulse::{Pulse, Verdict};
use self::windows::Windows;
use super::error::{Delivery, Fault, UpstreamError};
use super::{MAX_RESPONSE_HEAD, RequestBody};
use crate::endpoint::Endpoint;
use crate::net::{self, Socket, Stream, Traffic};

pub(super) struct Http2 {
    sender: RefCell<SendRequest<Bytes>>,
    state: Rc<State>,
    /// Uploads that have left the backend with little room for more.
    crowding: Cell<usize>,
    expires: Cell<Instant>,
    has_answered: Cell<bool>,
    is_spent: Cell<bool>,
}

/// What the connection's task shares. It must not hold the sender, whose end is its own.
struct State {
    windows: RefCell<Windows>,
    pulse: RefCell<Pulse>,
    traffic: Rc<Traffic>,
    endpoint: Arc<Endpoint>,
    has_sent_trailers: Cell<bool>,
}

impl Http2 {
    /// Returns once the backend's settings have said how many streams it allows.
    ///
    /// `beat` is how long a living backend may take to answer a ping.
    pub(super) async fn new(
        stream: Stream,
        endpoint: Arc<Endpoint>,
        beat: Duration,
    ) -> Result<Rc<Self>, UpstreamError> {
        net::limit_unacknowledged(&stream, beat * Pulse::BEATS_TO_DEATH);
        let socket = Socket::new(stream);
        let state = Rc::new(State {
            windows: Windows::new().into(),
            pulse: RefCell::default(),
            traffic: socket.traffic.clone(),
            endpoint,
            has_sent_trailers: Cell::new(false),
        });
        let handshake = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .initial_window_size(windows::NARROW as u32)
            // Room for every stream's window, so that slow readers cannot stall the others.
            .initial_connection_window_size((windows::WIDEST * (MAX_STREAMS + 1)) as u32)
            .max_header_list_size(MAX_RESPONSE_HEAD)
            // With these limits, a few clients that leave or are slow to read small messages would
            // end the connection for all who share it. The windows still bound what is buffered.
            .max_local_error_reset_streams(None)
            .data_frame_budget(usize::MAX)
            .handshake(socket);
        // `h2` keeps only the kind of an I/O error, and only TLS makes this one.
        let unusable = |error: h2::Error| match error.get_io().map(io::Error::kind) {
            Some(io::ErrorKind::InvalidData) => UpstreamError::unsent(Fault::Tls, error),
            _ => UpstreamError::unsent(Fault::Closed, error),
        };
        let (sender, mut driver) = handshake.await.map_err(unusable)?;
        poll_fn(|cx| match driver.poll_unpin(cx).map_err(unusable)? {
            Poll::Ready(()) => Poll::Ready(Err(UpstreamError::unsent(
                Fault::Closed,
                "the backend did not speak HTTP/2",
            ))),
            Poll::Pending if sender.current_max_send_streams() == 0 => Poll::Pending,
            Poll::Pending => Poll::Ready(Ok(())),
        })
        .await?;
        tokio::task::spawn_local(drive(driver, state.clone(), beat));
        Ok(Rc::new(Self {
            sender: sender.into(),
            state,
            crowding: Cell::new(0),
            expires: Cell::new(Instant::now()),
            has_answered: Cell::new(false),
            is_spent: Cell::new(false),
        }))
    }

    /// Takes a stream, if one is free and would not be held up.
    pub(super) fn reserve(self: &Rc<Self>, keep_alive: Duration) -> Option<Slot> {
        let is_free = self.streams() < self.stream_limit()?;
        let is_silent = self.state.pulse.borrow().is_faint() && !self.state.traffic.read.get();
        (is_free && !is_silent && self.crowding.get() == 0).then(|| self.take(keep_alive))
    }

    pub(super) fn take(self: &Rc<Self>, keep_alive: Duration) -> Slot {
        self.state.pulse.borrow_mut().note_request();
        Slot {
            connection: self.clone(),
            key: self.state.windows.borrow_mut().open(),
            keep_alive,
            is_crowding: Cell::new(false),
            is_sent: Cell::new(false),
        }
    }

    pub(super) fn is_worth_keeping(&self, now: Instant) -> bool {
        (self.streams() > 0 || now < self.expires.get()) && self.stream_limit().is_some()
    }

    fn streams(&self) -> usize {
        self.state.windows.borrow().streams()
    }

    /// `None` once the connection takes no more streams.
    fn stream_limit(&self) -> Option<usize> {
        let mut sender = self.sender.borrow_mut();
        let state = sender.poll_ready(&mut Context::from_waker(Waker::noop()));
        let is_open = !self.is_spent.get() && !matches!(state, Poll::Ready(Err(_)));
        is_open.then(|| sender.current_max_send_streams().min(MAX_STREAMS))
    }

    #[cold]
    fn judge(&self, error: h2::Error) -> UpstreamError {
        let is_refused = error.is_reset() && error.reason() == Some(Reason::REFUSED_STREAM);
        let (fault, delivery) = match error.is_remote() {
            // The backend's word that it has not acted: a GOAWAY fails only the streams past its last.
            true if error.is_go_away() || is_refused => (Fault::Stale, Delivery::Unsent),
            _ if !error.is_io() => (Fault::Protocol, Delivery::Answered),
            _ if self.has_answered.get() => (Fault::Stale, Delivery::MaybeSent),
            _ => (Fault::Closed, Delivery::MaybeSent),
        };
        UpstreamError::new(fault, delivery, error)
    }
}

/// Ends when the streams and the sender are gone, or the backend is. The streams report any error.
async fn drive(mut driver: Connection<Socket, Bytes>, state: Rc<State>, beat: Duration) {
    let Some(mut pings) = driver.ping_pong() else {
        return;
    };
    let beat = beat.max(Duration::from_millis(1));
    let mut beats = interval_at(tokio::time::Instant::now() + beat, beat);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    poll_fn(|cx| {
        state.windows.borrow_mut().announce(&mut driver);
        loop {
            if let Poll::Ready(ended) = driver.poll_unpin(cx) {
                if ended.is_err_and(|error| error.is_go_away()) && state.has_sent_trailers.get() {
                    state.endpoint.refuses_trailers.store(true, Relaxed);
                }
                break;
            }
            let mut windows = state.windows.borrow_mut();
            windows.settle(cx);
            if windows.announce(&mut driver) {
                continue;
            }
            if beats.poll_tick(cx).is_pending() {
                return Poll::Pending;
            }
            let (has_read, has_streams) = (state.traffic.read.take(), windows.streams() > 0);
            let mut pulse = state.pulse.borrow_mut();
            match pulse.beat(has_read, has_streams, Instant::now()) {
                Verdict::Wait => {}
                Verdict::Ping => {
                    // `h2` sends no ping until the last pong is taken. If that is still due, it will do.
                    let _ = pings.poll_pong(cx);
                    let _ = pings.send_ping(Ping::opaque());
                }
                Verdict::Dead => break,
            }
        }
        Poll::Ready(())
    })
    .await;
}

/// The right to one stream of a connection.
pub(crate) struct Slot {
    connection: Rc<Http2>,
    key: usize,
    keep_alive: Duration,
    is_crowding: Cell<bool>,
    /// Whether the whole request has been handed over.
    is_sent: Cell<bool>,
}

impl Slot {
    pub(super) async fn send(
        self,
        request: Request<RequestBody>,
    ) -> Result<Response<Answer>, UpstreamError> {
        let (head, body) = request.into_parts();
        let (slot, is_head) = (Rc::new(self), head.method == Method::HEAD);
        let connection = &slot.connection;
        // A sender can wait for only one stream to open, so each request has its own.
        let mut sender = connection.sender.borrow().clone();
        let (mut response, stream) = sender
            .send_request(Request::from_parts(head, ()), body.is_end_stream())
            .map_err(|error| {
                connection.is_spent.set(true);
                UpstreamError::unsent(Fault::Stale, error)
            })?;
        slot.is_sent.set(body.is_end_stream());
        let mut sending =
            (!body.is_end_stream()).then(|| send_body(body, stream, slot.clone()).boxed_local());
        let response = poll_fn(|cx| {
            sending.take_if(|sending| sending.poll_unpin(cx).is_ready());
            response.poll_unpin(cx)
        });
        let response = response.await.map_err(|error| connection.judge(error))?;
        connection.has_answered.set(true);
        connection.state.pulse.borrow_mut().note_answer();
        Ok(Answer::of(response, is_head, sending, slot))
    }

    fn set_crowding(&self, is_crowding: bool) {
        let was_crowding = self.is_crowding.replace(is_crowding);
        (self.connection.crowding)
            .update(|count| count + usize::from(is_crowding) - usize::from(was_crowding));
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let connection = &self.connection;
        self.set_crowding(false);
        connection.state.windows.borrow_mut().close(self.key);
        if connection.streams() == 0 {
            connection.expires.set(Instant::now() + self.keep_alive);
        }
    }
}

/// Sends the whole body, or resets the stream.
async fn send_body(mut body: RequestBody, mut stream: SendStream<Bytes>, slot: Rc<Slot>) {
    /// Some backends give back no room until half of a 64 KiB window has been read.
    const HEADROOM: usize = 32 << 10;
    let sent = async {
        while !body.is_end_stream() {
            let next = poll_fn(|cx| match stream.poll_reset(cx) {
                Poll::Ready(_) => Poll::Ready(None),
                Poll::Pending => Pin::new(&mut body).poll_frame(cx).map(Some),
            });
            let data = match next.await?.transpose().ok()?.map(Frame::into_data) {
                Some(Ok(data)) => data,
                Some(Err(frame)) => {
                    slot.connection.state.has_sent_trailers.set(true);
                    return stream.send_trailers(frame.into_trailers().ok()?).ok();
                }
                None => Bytes::new(),
            };
            // Room is claimed only with data in hand, so that a quiet upload takes none from others.
            if !data.is_empty() {
                stream.reserve_capacity(1);
                while stream.capacity() == 0 {
                    poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
                }
                // Many backends have no more room for a connection than for one stream. If this
                // upload is never read it takes all of that, so new requests go another way.
                stream.reserve_capacity(data.len() + HEADROOM);
                slot.set_crowding(stream.capacity() < data.len() + HEADROOM);
                stream.reserve_capacity(data.len());
            }
            stream.send_data(data, body.is_end_stream()).ok()?;
        }
        Some(())
    };
    match sent.await {
        Some(()) => slot.is_sent.set(true),
        None => stream.send_reset(Reason::CANCEL),
    }
}

const MAX_STREAMS: usize = 256;
