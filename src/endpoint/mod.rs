//! Where a backend is, and what is spoken to it. `upstream` makes the connections.

mod vitals;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub(crate) use self::vitals::{Outage, Vitals};
use crate::config::{Address, Protocol};
use crate::tls::ClientTls;

/// Pooled connections belong to an endpoint. A change of any part makes a new one.
#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) id: u64,
    pub(crate) address: Address,
    /// Tried in order. Empty for a unix socket, and while a host name has not resolved.
    pub(crate) sockets: Vec<SocketAddr>,
    pub(crate) transport: Arc<Transport>,
    pub(crate) vitals: Vitals,
    /// Set once it has ended an HTTP/2 connection in error after a request's trailers, as nginx does.
    pub(crate) refuses_trailers: AtomicBool,
    retired: AtomicBool,
}

/// What is spoken to a pool's backends.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Transport {
    pub(crate) protocol: Protocol,
    pub(crate) tls: Option<ClientTls>,
    pub(crate) preserve_header_case: bool,
}

impl Endpoint {
    pub(crate) fn new(
        address: Address,
        sockets: Vec<SocketAddr>,
        transport: Arc<Transport>,
    ) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Arc::new(Self {
            id,
            address,
            sockets,
            transport,
            vitals: Vitals::default(),
            refuses_trailers: AtomicBool::new(false),
            retired: AtomicBool::new(false),
        })
    }

    /// The same hosts, on another port.
    pub(crate) fn on_port(&self, port: u16) -> Arc<Self> {
        let sockets = self.sockets.iter();
        Self::new(
            Address::new(&self.address.host, port),
            sockets.map(|at| SocketAddr::new(at.ip(), port)).collect(),
            self.transport.clone(),
        )
    }

    /// The `Host` of a request that has none of its own.
    pub(crate) fn authority(&self) -> String {
        let name = self.transport.tls.as_ref().and_then(ClientTls::server_name);
        match name {
            Some(name) if name.contains(':') => format!("[{name}]"),
            Some(name) => name.into_owned(),
            None if self.address.unix_path().is_some() => self.address.host.clone(),
            None => self.address.to_string(),
        }
    }

    /// Tells the workers to close their idle connections to this endpoint.
    pub(crate) fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }

    pub(crate) fn scheme(&self) -> http::uri::Scheme {
        match self.transport.tls {
            Some(_) => http::uri::Scheme::HTTPS,
            None => http::uri::Scheme::HTTP,
        }
    }
}
