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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::net::UnixSocket;

    use super::*;

    #[tokio::test]
    async fn a_full_backlog_is_waited_out() {
        let folder = tempfile::tempdir().unwrap();
        let (path, socket) = (folder.path().join("s"), UnixSocket::new_stream().unwrap());
        socket.bind(&path).unwrap();
        let listener = socket.listen(0).unwrap();
        let within = |millis| connect(&path, Instant::now() + Duration::from_millis(millis));
        let _first = within(30_000).await.unwrap();
        assert_eq!(within(5).await.unwrap_err().kind(), ErrorKind::TimedOut);
        let (second, accepted) = tokio::join!(within(30_000), listener.accept());
        assert!(second.is_ok() && accepted.is_ok());
    }
}
