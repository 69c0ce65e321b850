//! Connecting to a unix socket.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep};

/// Reads, writes and shutdowns are the same system calls on any stream socket. So the connection
/// goes on as a `TcpStream`, and no request over TCP pays for a second kind. TCP's own options
/// fail on it.
pub(super) async fn connect(path: &Path, deadline: Instant) -> io::Result<TcpStream> {
    let mut pause = Duration::from_millis(1);
    let stream = loop {
        match UnixStream::connect(path).await {
            // The backlog is full, and the kernel does not say when it has room.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let left = deadline.saturating_duration_since(Instant::now());
                if left.is_zero() {
                    return Err(ErrorKind::TimedOut.into());
                }
                sleep(pause.min(left)).await;
                pause = (pause * 2).min(Duration::from_millis(50));
            }
            // A server that has stopped may or may not have left its file behind.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(io::Error::new(ErrorKind::ConnectionRefused, error));
            }
            outcome => break outcome?,
        }
    };
    TcpStream::from_std(OwnedFd::from(stream.into_std()?).into())
}
