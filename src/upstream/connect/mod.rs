//! Opening a connection to an endpoint.

mod unix;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::error::{Fault, UpstreamError};
use crate::config::Protocol;
use crate::endpoint::Endpoint;
use crate::net::{self, Stream};
use crate::task::first_success;

impl Endpoint {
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
            return Ok(Stream::Plain(tcp));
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
    use std::sync::Arc;

    use tokio::net::TcpListener;

    use super::*;
    use crate::config::Address;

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
