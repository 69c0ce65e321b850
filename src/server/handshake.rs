//! A client connection from its accept until its protocol is known.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;
use tokio::time::{timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::connection::Connection;
use super::ticket::Ticket;
use super::{http1, http2};
use crate::config::Network;
use crate::net::{Activity, Socket, Stream};
use crate::proxy::{Client, Failure, Proxy, forwarded};
use crate::running::Listener;

/// The task's size is what an idle connection costs, so all that is large and brief is boxed.
pub(super) fn spawn(proxy: Rc<Proxy>, tcp: TcpStream, ticket: Ticket) {
    let opening = Box::pin(open(proxy, tcp, ticket));
    tokio::task::spawn_local(async move {
        let Some(mut connection) = opening.await else {
            return;
        };
        match connection.is_http2 {
            true => Box::pin(http2::serve(&mut connection)).await,
            false => http1::serve(&mut connection).await,
        }
    });
}

async fn open(proxy: Rc<Proxy>, tcp: TcpStream, ticket: Ticket) -> Option<Connection> {
    const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";
    let (routing, now) = (proxy.routing(), Instant::now());
    let (config, listener) = (
        &routing.generation.config,
        &routing.generation.listeners[ticket.listener],
    );
    let head_deadline = now + *config.timeouts.request_head;

    let (stream, ip) = if listener.tls.is_some() || listener.config.proxy_protocol {
        let handshake = timeout_at(
            head_deadline.into(),
            shake_hands(tcp, ticket.peer.ip(), listener, &config.trusted_proxies),
        );
        let outcome = Box::pin(handshake)
            .await
            .unwrap_or(Err("handshake_timeout"));
        outcome
            .inspect_err(|reason| proxy.balancer.connections.refused.lock().add(reason, 1))
            .ok()?
    } else {
        (Stream::Plain(tcp), ticket.peer.ip())
    };
    let mut connection = Connection {
        client: Client::new(proxy.clone(), ip, stream.is_tls()),
        activity: Rc::new(Activity::new(now, *config.timeouts.idle)),
        head_deadline,
        is_http2: stream.negotiated_http2(),
        socket: Some(Socket::new(stream)),
        tunnel: None,
        _ticket: ticket,
    };
    while !connection.is_http2 {
        let seen = &connection.socket.as_ref()?.unread;
        if !HTTP2_PREFACE.starts_with(seen) {
            connection.is_http2 = seen.starts_with(HTTP2_PREFACE);
            break;
        }
        connection.fill(head_deadline).await.then_some(())?;
    }
    Some(connection)
}

/// The PROXY protocol and then TLS, as the listener asks. An error is the word that it is counted under.
async fn shake_hands(
    mut tcp: TcpStream,
    mut ip: IpAddr,
    listener: &Listener,
    trusted: &[Network],
) -> Result<(Stream, IpAddr), &'static str> {
    if listener.config.proxy_protocol {
        if !forwarded::is_trusted(ip, trusted) {
            return Err("untrusted_proxy");
        }
        ip = read_proxy_header(&mut tcp)
            .await
            .ok_or("bad_proxy_header")?
            .unwrap_or(ip);
    }
    let Some(tls) = &listener.tls else {
        return Ok((Stream::Plain(tcp), ip));
    };
    // Until the client has said something, its connection needs no TLS state.
    let mut first = [0];
    tcp.peek(&mut first).await.map_err(|_| "tls_handshake")?;
    // A method starts with a letter, and no TLS record does.
    if first[0].is_ascii_alphabetic() {
        refuse_plain_http(tcp).await;
        return Err("tls_handshake");
    }
    match TlsAcceptor::from(tls.clone()).accept(tcp).await {
        Ok(tls) => Ok((Stream::Tls(Box::new(tls.into())), ip)),
        Err(error) => {
            tracing::debug!(cause = error.to_string(), "TLS handshake failed");
            Err("tls_handshake")
        }
    }
}

async fn refuse_plain_http(mut tcp: TcpStream) {
    /// Closing with bytes unread resets the connection, and the client could lose its response.
    const LINGER: Duration = Duration::from_millis(500);
    let refusal = Failure::BadRequest("plain HTTP was sent to a TLS port; use https://");
    let politely = async {
        tcp.write_all(&refusal.to_wire()).await?;
        tcp.shutdown().await?;
        copy(&mut tcp, &mut sink()).await
    };
    let _ = timeout(LINGER, politely).await;
}

/// Reads the header and not a byte more, so that TLS can start on the bare socket. A header for
/// the proxy's own connection, such as its health check, has no address.
async fn read_proxy_header(tcp: &mut TcpStream) -> Option<Option<IpAddr>> {
    const LONGEST: usize = 4096;
    const V2_LOCAL: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20";
    let (mut header, mut taken) = (vec![0; LONGEST], 0);
    loop {
        let seen = taken
            + tcp
                .peek(&mut header[taken..])
                .await
                .ok()
                .filter(|&more| more > 0)?;
        // LOCAL's address family is to be ignored, but the parser would look for its addresses.
        if header.starts_with(V2_LOCAL) {
            header[V2_LOCAL.len()] = 0;
        }
        let (found, end) = match ProxyHeader::parse(&header[..seen], ParseConfig::default()) {
            Ok((parsed, length)) => (
                Some(parsed.proxied_address().map(|address| address.source.ip())),
                length,
            ),
            Err(proxy_header::Error::BufferTooShort) if seen < LONGEST => (None, seen),
            Err(_) => return None,
        };
        tcp.read_exact(header.get_mut(taken..end)?).await.ok()?;
        taken = end;
        if found.is_some() {
            return found;
        }
    }
}
