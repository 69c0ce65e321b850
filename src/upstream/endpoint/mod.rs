//! Where a backend is, and how to reach it.

mod unix;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::error::{Fault, UpstreamError};
use super::vitals::Vitals;
use crate::config::{Address, Protocol};
use crate::net::{self, Stream, Tcp};
use crate::task::first_success;
use crate::tls::ClientTls;

/// Pooled connections belong to an endpoint. A change of any part makes a new one.
#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(super) id: u64,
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

    pub(crate) async fn connect(
        &self,
        protocol: Protocol,
        limit: Duration,
    ) -> Result<Stream, UpstreamError> {
        let deadline = Instant::now() + limit;
        let tcp = self.connect_tcp(limit).await?;
        if self.address.unix_path().is_none() {
            net::tune(SockRef::from(&tcp)).map_err(UpstreamError::connecting)?;
        }
        let Some(tls) = &self.transport.tls else {
            return Ok(Stream::Plain(Tcp(tcp)));
        };
        match timeout_at(deadline, tls.connect(tcp, &self.address.host, protocol)).await {
            Ok(connected) => connected.map_err(|error| UpstreamError::unsent(Fault::Tls, error)),
            Err(_) => Err(UpstreamError::stalled("TLS")),
        }
    }

    pub(crate) async fn connect_tcp(&self, limit: Duration) -> Result<TcpStream, UpstreamError> {
        /// RFC 8305's delay between attempts.
        const STAGGER: Duration = Duration::from_millis(250);
        let (sockets, deadline) = (&self.sockets[..], Instant::now() + limit);
        if let Some(path) = self.address.unix_path() {
            let connected = Box::pin(unix::connect(path, deadline)).await;
            return connected.map_err(UpstreamError::connecting);
        }
        let attempt = async |index: usize| {
            let attempt = timeout_at(deadline, TcpStream::connect(sockets[index])).await;
            attempt.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
        };
        let outcome = match sockets.len() {
            1 => attempt(0).await,
            count => {
                let stagger = STAGGER.min(limit / (count as u32 + 1));
                let raced = Box::pin(first_success(count, stagger, &attempt)).await;
                raced.map_err(|errors| {
                    // An address family that this host lacks must not hide what the other one said.
                    (errors.into_iter().min_by_key(net::is_exhaustion))
                        .unwrap_or_else(|| io::Error::other("the host name has not resolved"))
                })
            }
        };
        outcome.map_err(|error| {
            if is_without_source(&error) && sockets.iter().all(has_no_source) {
                let cause = "this host has no address of that family to connect from";
                return UpstreamError::unsent(Fault::Unreachable, cause);
            }
            UpstreamError::connecting(error)
        })
    }

    pub(crate) fn scheme(&self) -> http::uri::Scheme {
        match self.transport.tls {
            Some(_) => http::uri::Scheme::HTTPS,
            None => http::uri::Scheme::HTTP,
        }
    }
}

/// Either the local ports have run out, or there is no local address to connect from.
fn is_without_source(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::AddrNotAvailable
}

/// Tells those two apart. Connecting a UDP socket sends nothing, and needs no TCP port.
fn has_no_source(peer: &SocketAddr) -> bool {
    Socket::new(Domain::for_address(*peer), Type::DGRAM, None)
        .and_then(|socket| socket.connect(&(*peer).into()))
        .is_err_and(|error| is_without_source(&error))
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn every_address_of_a_name_is_tried() {
        let listener = TcpListener::bind("127.0.0.9:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let sockets = (2..=9).map(|last| ([127, 0, 0, last], port).into());
        let endpoint = Endpoint::new(Address::new("app", port), sockets.collect(), Arc::default());
        let stream = endpoint.connect_tcp(Duration::from_secs(30)).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), listener.local_addr().unwrap());
    }
}
