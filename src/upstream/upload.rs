//! A request body on its way to a backend, with its start kept in case it must be sent again.

use std::cell::{RefCell, RefMut};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::Notify;

use super::client_body::ClientBody;
use crate::net::{Activity, Backpressure};

/// The client's body, shared by the attempts to send it.
pub(crate) struct Upload {
    state: RefCell<State>,
    length: Option<u64>,
    limit: u64,
    activity: Rc<Activity>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum UploadFault {
    #[error("the request body is over the limit")]
    TooLarge,
    #[error("the request body broke off")]
    Broken,
}

#[derive(Default)]
struct State {
    /// `None` after its end.
    incoming: Option<ClientBody>,
    received: u64,
    kept: Vec<Bytes>,
    trailers: Option<HeaderMap>,
    /// Set once a byte has been sent and not kept.
    is_spent: bool,
    /// Only the newest reader may go on, since a failed attempt's may still be polled.
    readers: u32,
    is_starved: bool,
    is_answered: bool,
    fault: Option<UploadFault>,
}

impl Upload {
    pub(crate) fn new(incoming: Incoming, limit: u64, activity: Rc<Activity>) -> Rc<Self> {
        let length = incoming.size_hint().exact();
        let state = State {
            incoming: Some(ClientBody::new(incoming)),
            ..State::default()
        };
        Rc::new(Self {
            state: state.into(),
            length,
            limit,
            activity,
        })
    }

    /// A body that has been read whole.
    pub(crate) fn buffered(
        data: Bytes,
        trailers: Option<HeaderMap>,
        activity: Rc<Activity>,
    ) -> Rc<Self> {
        let length = trailers.is_none().then_some(data.len() as u64);
        let state = State {
            kept: vec![data],
            trailers,
            ..State::default()
        };
        Rc::new(Self {
            state: state.into(),
            length,
            limit: u64::MAX,
            activity,
        })
    }

    /// The body, to read ahead in, unless some of it has left. It must not be held across an await.
    pub(crate) fn unsent(&self) -> Option<RefMut<'_, ClientBody>> {
        let body = RefMut::filter_map(self.state.borrow_mut(), |state| match state.received {
            0 => state.incoming.as_mut(),
            _ => None,
        });
        body.ok()
    }

    /// Reads the body from its start.
    pub(crate) fn reader(self: &Rc<Self>) -> RequestBody {
        let mut state = self.state.borrow_mut();
        state.readers += 1;
        let reader = Reader {
            upload: self.clone(),
            id: state.readers,
            next: 0,
            sent: 0,
            go_ahead: None,
            backpressure: Backpressure::default(),
            is_done: false,
            sends_trailers: true,
        };
        RequestBody(Some(Box::new(reader)))
    }

    /// Holds the body back until the backend says `100 Continue`, so that it can refuse an upload
    /// before the client starts on it. A backend that says nothing gets the body after a second.
    pub(crate) fn await_continue(request: &mut Request<RequestBody>) {
        let Some(reader) = request
            .body_mut()
            .0
            .as_mut()
            .filter(|reader| reader.upload.state.borrow().received == 0)
        else {
            return;
        };
        let go_ahead = std::sync::Arc::new(Notify::new());
        let heard = go_ahead.clone();
        reader.go_ahead = Some(Box::pin(async move {
            let _ = tokio::time::timeout(Duration::from_secs(1), heard.notified()).await;
        }));
        hyper::ext::on_informational(request, move |interim| {
            if interim.status() == StatusCode::CONTINUE {
                go_ahead.notify_one();
            }
        });
    }

    /// Notes that a response has come. Whatever the client still sends goes on at once.
    pub(crate) fn answered(&self) {
        let mut state = self.state.borrow_mut();
        state.is_answered = true;
        state.is_spent = true;
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.length
    }

    pub(crate) fn can_replay(&self) -> bool {
        !self.state.borrow().is_spent
    }

    /// Whether the client has sent all of it.
    pub(crate) fn is_received(&self) -> bool {
        let state = self.state.borrow();
        state.incoming.is_none() || Some(state.received) == self.length
    }

    /// Whether the backend is waiting for the client, rather than the other way round.
    pub(crate) fn is_starved(&self) -> bool {
        self.state.borrow().is_starved
    }

    pub(crate) fn fault(&self) -> Option<UploadFault> {
        self.state.borrow().fault
    }

    fn poll_client(
        &self,
        state: &mut State,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, UploadFault>> {
        // Each kept piece can hold on to a whole read buffer, so their number is bounded too.
        const MAX_KEPT_BYTES: u64 = 64 << 10;
        const MAX_KEPT_PIECES: usize = 16;

        let Some(incoming) = &mut state.incoming else {
            return Poll::Ready(Ok(None));
        };
        state.is_starved = true;
        let frame = ready!(Pin::new(&mut *incoming).poll_frame(cx));
        state.is_starved = false;
        self.activity.touch();
        let data = match frame
            .transpose()
            .map_err(|_| UploadFault::Broken)?
            .map(Frame::into_data)
        {
            Some(Ok(data)) => Some(data),
            Some(Err(frame)) => {
                state.trailers = frame.into_trailers().ok();
                None
            }
            None => None,
        };
        if data.is_none() || incoming.is_end_stream() {
            state.incoming = None;
            self.activity.body_unread.set(false);
        }
        if let Some(data) = &data {
            state.received += data.len() as u64;
            if state.received > self.limit {
                return Poll::Ready(Err(UploadFault::TooLarge));
            }
            state.is_spent |=
                state.received > MAX_KEPT_BYTES || state.kept.len() == MAX_KEPT_PIECES;
            match state.is_spent {
                true => state.kept = Vec::new(),
                false => state.kept.push(data.clone()),
            }
        }
        Poll::Ready(Ok(data))
    }
}

/// What hyper sends as a request's body.
#[derive(Default)]
pub(crate) struct RequestBody(Option<Box<Reader>>);

impl RequestBody {
    pub(crate) fn leave_out_trailers(&mut self) {
        if let Some(reader) = &mut self.0 {
            reader.sends_trailers = false;
        }
    }
}

struct Reader {
    upload: Rc<Upload>,
    id: u32,
    /// The next kept piece.
    next: usize,
    sent: u64,
    go_ahead: Option<Pin<Box<dyn Future<Output = ()>>>>,
    backpressure: Backpressure,
    is_done: bool,
    sends_trailers: bool,
}

impl Reader {
    fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UploadFault>>> {
        let state = &mut *self.upload.state.borrow_mut();
        if state.readers != self.id || state.fault.is_some() {
            return Poll::Ready(Some(Err(UploadFault::Broken)));
        }
        if let Some(go_ahead) = self.go_ahead.as_mut().filter(|_| !state.is_answered) {
            ready!(go_ahead.as_mut().poll(cx));
            self.go_ahead = None;
        }
        ready!(self.backpressure.poll_open(cx, Backpressure::NARROW));
        let data = match state.kept.get(self.next) {
            Some(kept) => Some(kept.clone()),
            None => ready!(self.upload.poll_client(state, cx))
                .inspect_err(|&fault| state.fault = Some(fault))?,
        };
        let Some(data) = data else {
            let trailers = state
                .trailers
                .clone()
                .filter(|_| !self.is_done && self.sends_trailers);
            self.is_done = true;
            return Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))));
        };
        self.next += 1;
        self.sent += data.len() as u64;
        self.is_done =
            state.incoming.is_none() && state.trailers.is_none() && self.next >= state.kept.len();
        let data = match self.is_done {
            true => data,
            false => self.backpressure.lend(data),
        };
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = UploadFault;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UploadFault>>> {
        self.get_mut()
            .0
            .as_mut()
            .map_or(Poll::Ready(None), |reader| reader.poll_next(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|reader| reader.is_done)
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.0.as_ref().map_or(Some(0), |reader| {
            Some(reader.upload.length?.saturating_sub(reader.sent))
        });
        left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
