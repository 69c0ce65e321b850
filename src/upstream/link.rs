//! One worker's pooled connections.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use http::{Request, Response};
use tokio::sync::Mutex;
use tokio::time::{timeout, timeout_at};

use super::RequestBody;
use super::download::{Download, Source};
use super::error::UpstreamError;
use super::http1::Http1;
use super::http2::{Http2, Slot};
use super::idle::{Idle, Spares};
use crate::config::Protocol;
use crate::endpoint::Endpoint;
use crate::net::{SocketSlot, Stream};

#[derive(Default)]
pub(crate) struct Links {
    by_endpoint: RefCell<AHashMap<u64, Rc<Link>>>,
    spares: Rc<Spares>,
}

impl Links {
    pub(crate) fn to(&self, endpoint: &Arc<Endpoint>) -> Rc<Link> {
        let new = || Link::new(endpoint, &self.spares, false);
        self.by_endpoint
            .borrow_mut()
            .entry(endpoint.id)
            .or_insert_with(new)
            .clone()
    }

    /// A link whose connections no other caller gets. They close when it is dropped.
    pub(crate) fn private_to(&self, endpoint: &Arc<Endpoint>) -> Rc<Link> {
        Link::new(endpoint, &self.spares, true)
    }

    /// Closes the connections that have idled too long, or that the backend has closed.
    pub(crate) fn sweep(&self, now: Instant) {
        self.spares.sweep();
        (self.by_endpoint.borrow_mut()).retain(|_, link| link.sweep(now));
    }
}

/// The connections to one endpoint.
pub(crate) struct Link {
    pub(crate) endpoint: Arc<Endpoint>,
    pub(crate) is_private: bool,
    pub(crate) idle: Rc<Idle>,
    shared: RefCell<Vec<Rc<Http2>>>,
    /// Lets a burst of requests open one HTTP/2 connection between them.
    opening: Mutex<()>,
    /// Links that carry one request at a time.
    lanes: RefCell<Vec<Rc<Self>>>,
}

impl Link {
    fn new(endpoint: &Arc<Endpoint>, spares: &Rc<Spares>, is_private: bool) -> Rc<Self> {
        Rc::new(Self {
            endpoint: endpoint.clone(),
            is_private,
            idle: Idle::new(spares),
            shared: RefCell::default(),
            opening: Mutex::new(()),
            lanes: RefCell::default(),
        })
    }

    /// Says whether the link is still of use.
    fn sweep(self: &Rc<Self>, now: Instant) -> bool {
        let (mut shared, mut lanes) = (self.shared.borrow_mut(), self.lanes.borrow_mut());
        shared.retain(|connection| connection.is_worth_keeping(now));
        lanes.retain(|lane| lane.sweep(now));
        let is_empty = !self.idle.sweep(now) && shared.is_empty() && lanes.is_empty();
        (Rc::strong_count(self) > 1 || !is_empty) && !self.endpoint.is_retired()
    }

    /// A link to the same endpoint whose HTTP/2 connection is the caller's alone, for one request.
    #[cold]
    pub(crate) fn lane(&self) -> Rc<Self> {
        // A request holds its link until it has a stream, which holds its connection.
        let is_free = |lane: &&Rc<Self>| {
            Rc::strong_count(lane) == 1
                && (lane.shared.borrow().iter()).all(|it| Rc::strong_count(it) == 1)
        };
        let mut lanes = self.lanes.borrow_mut();
        lanes.iter().find(is_free).cloned().unwrap_or_else(|| {
            let lane = Self::new(&self.endpoint, &self.idle.spares, self.is_private);
            lanes.push(lane.clone());
            lane
        })
    }

    pub(crate) fn pooled(
        &self,
        protocol: Protocol,
        keep_alive: Duration,
        now: Instant,
    ) -> Option<Connection> {
        if protocol == Protocol::Http2 {
            let shared = self.shared.borrow();
            let mut open = shared
                .iter()
                .filter(|connection| connection.is_worth_keeping(now));
            return open
                .find_map(|connection| connection.reserve(keep_alive))
                .map(Connection::Http2);
        }
        let stream = self.idle.take(now)?;
        Some(self.attach(stream, true))
    }

    fn attach(&self, stream: Stream, is_reused: bool) -> Connection {
        let preserves_case = self.endpoint.transport.preserve_header_case;
        Connection::Http1(self.idle.spares.attach(stream, is_reused, preserves_case))
    }

    pub(crate) async fn open(
        &self,
        protocol: Protocol,
        keep_alive: Duration,
        limit: Duration,
    ) -> Result<Connection, UpstreamError> {
        if protocol == Protocol::Http1 {
            let stream = self.endpoint.connect(protocol, limit).await?;
            return Ok(self.attach(stream, false));
        }
        // Those who queue behind a handshake learn nothing of the backend from its delay.
        let stalled = |_| UpstreamError::stalled("HTTP/2");
        let _turn = timeout(limit, self.opening.lock()).await.map_err(stalled)?;
        let now = Instant::now();
        if let Some(connection) = self.pooled(protocol, keep_alive, now) {
            return Ok(connection);
        }
        let stream = self.endpoint.connect(protocol, limit).await?;
        let handshake = Http2::new(stream, self.endpoint.clone(), limit);
        let connection = (timeout_at((now + limit).into(), handshake).await).map_err(stalled)??;
        let mut shared = self.shared.borrow_mut();
        shared.retain(|connection| connection.is_worth_keeping(now));
        shared.push(connection.clone());
        Ok(Connection::Http2(connection.take(keep_alive)))
    }
}

/// A way to send one request.
pub(crate) enum Connection {
    Http1(Box<Http1>),
    Http2(Slot),
}

impl Connection {
    /// The socket, if it carries this request only.
    pub(crate) fn own_socket(&self) -> Option<SocketSlot> {
        match self {
            Self::Http1(connection) => Some(connection.slot.clone()),
            Self::Http2(_) => None,
        }
    }

    pub(crate) async fn send(
        self,
        request: Request<RequestBody>,
    ) -> Result<Response<Download>, UpstreamError> {
        Ok(match self {
            Self::Http1(mut connection) => {
                let response = connection.send(request).await?;
                response.map(|body| Download::new(Source::Http1(body, Some(connection))))
            }
            Self::Http2(slot) => {
                let response = Box::pin(slot.send(request)).await?;
                response.map(|answer| Download::new(Source::Http2(Box::new(answer))))
            }
        })
    }
}
