//! Sockets and timers, as both sides of the proxy use them.

mod activity;
mod buffers;
mod send_queue;
mod slot;
mod socket;
mod stream;

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

pub(crate) use self::activity::{Activity, Cutoff, Expiry, Phase};
pub(crate) use self::buffers::{Backpressure, Ceiling, Grant, Laps, Speed, halvings};
pub(crate) use self::send_queue::Ends;
pub(crate) use self::slot::SocketSlot;
pub(crate) use self::socket::{Socket, Traffic};
pub(crate) use self::stream::Stream;

/// Sends small writes at once, and notices a peer whose host has vanished.
pub(crate) fn tune(socket: SockRef<'_>) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    // A peer that does not read would otherwise hold megabytes of the kernel's memory.
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(64 << 10)?;
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(60))
        .with_interval(Duration::from_secs(10));
    socket.set_tcp_keepalive(&keepalive)
}

/// Ends a connection whose peer has taken no byte for `limit`.
///
/// Linux counts a full window too, so this is not for HTTP/1, where that is how a peer slows a body.
pub(crate) fn limit_unacknowledged(stream: &Stream, limit: Duration) {
    // The only failure is a limit of over 24 days.
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream.tcp()).set_tcp_user_timeout(Some(limit));
    #[cfg(not(target_os = "linux"))]
    let _ = (stream, limit);
}

/// Whether `error` means that this process has run out of something, which is no fault of the peer.
pub(crate) fn is_exhaustion(error: &io::Error) -> bool {
    let codes = [
        libc::EMFILE,
        libc::ENFILE,
        libc::ENOBUFS,
        libc::ENOMEM,
        libc::EADDRNOTAVAIL,
    ];
    error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&code))
}
