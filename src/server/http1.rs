//! Serving HTTP/1.
//!
//! hyper keeps 16 KiB of buffers for a connection, and has one timeout for both a silent client and
//! a slow one. So between requests the socket is taken back from it, and waits with no buffer.

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use bytes::Buf;
use futures_util::FutureExt;
use http::Version;
use hyper::body::Body;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::time::timeout;

use super::connection::Connection;
use super::half_close::Watch;
use crate::net::{Phase, Socket, SocketSlot};
use crate::proxy::{self, Failure};

/// A client that comes back within this time keeps its buffers for as long again.
const BUSY: Duration = Duration::from_millis(100);

pub(super) async fn serve(connection: &mut Connection) {
    let mut is_busy = false;
    let ending = loop {
        match Box::pin(attend(connection, is_busy)).await {
            Ending::Idle => {}
            ending => break ending,
        }
        let idle_since = connection.activity.progress.get();
        let timeouts = connection.client.proxy.routing().generation.config.timeouts;
        if !next_request(connection, idle_since + *timeouts.idle).await {
            break Ending::Close;
        }
        let now = Instant::now();
        (is_busy, connection.head_deadline) =
            (now - idle_since < BUSY, now + *timeouts.request_head);
    };
    let Some(socket) = &mut connection.socket else {
        return;
    };
    if ending != Ending::Abort {
        socket.end_message();
    }
    match connection.tunnel.take() {
        Some(mut tunnel) if ending == Ending::Close => {
            let early = std::mem::take(&mut socket.unread);
            Box::pin(tunnel.run(&mut socket.stream, early)).await;
        }
        _ if ending == Ending::Close && !socket.stream.is_tls() && socket.unread.is_empty() => {
            let _ = socket.shutdown().await;
        }
        _ => Box::pin(close(socket, ending)).await,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    /// Between requests.
    Idle,
    Close,
    /// The client may still be sending what nobody will read.
    CloseEarly,
    HeadTimeout,
    /// A response is incomplete.
    Abort,
}

/// Lends the socket to hyper until the connection is idle or over.
async fn attend(connection: &mut Connection, is_busy: bool) -> Ending {
    let Connection {
        client,
        activity,
        head_deadline,
        ..
    } = &*connection;
    let (client, activity, head_deadline) = (client.clone(), activity.clone(), *head_deadline);
    let Some(socket) = connection.socket.take() else {
        return Ending::Abort;
    };
    let (traffic, slot) = (socket.traffic.clone(), SocketSlot::new());
    slot.put(socket);
    let tunnel = RefCell::new(None);
    let service = service_fn(|request| {
        activity.phase.set(Phase::Awaiting);
        Box::pin(proxy::handle(client.clone(), activity.clone(), request)).map(|mut response| {
            tunnel.replace(response.body_mut().take_tunnel());
            let is_old = response.version() == Version::HTTP_10;
            traffic
                .ends_by_close
                .set(is_old && response.size_hint().exact().is_none());
            Ok::<_, Infallible>(response)
        })
    });
    let watch = Watch::default();
    let mut hyper = {
        let config = &client.proxy.routing().generation.config;
        Builder::new()
            .header_read_timeout(None)
            .half_close(true)
            .max_header_size(*config.limits.request_head as usize)
            .preserve_header_case(config.preserve_header_case)
            .serve_connection(TokioIo::new(watch.around(slot.clone())), service)
    };
    activity.phase.set(Phase::Head);

    let ending = poll_fn(|cx| {
        let mut has_looked_idle = false;
        loop {
            let outcome = hyper.poll_without_shutdown(cx);
            if matches!(outcome, Poll::Ready(Ok(()))) && tunnel.borrow().is_none() {
                slot.send_last();
            }
            // Nothing may be left in a batch when the socket is taken back.
            if (outcome.is_ready() || has_looked_idle)
                && let Poll::Ready(Err(_)) = slot.poll_flush_now(cx)
            {
                return Poll::Ready(Ending::Abort);
            }
            match outcome {
                Poll::Ready(Err(error)) if error.is_parse() => {
                    return Poll::Ready(Ending::CloseEarly);
                }
                Poll::Ready(Err(_)) => return Poll::Ready(Ending::Abort),
                // hyper calls itself done while the last response is still in its buffer.
                Poll::Ready(Ok(())) if traffic.unflushed.get() => {}
                Poll::Ready(Ok(())) if activity.body_unread.get() => {
                    return Poll::Ready(Ending::CloseEarly);
                }
                Poll::Ready(Ok(())) => return Poll::Ready(Ending::Close),
                Poll::Pending => {}
            }
            let (wrote, unflushed) = (traffic.wrote.take(), traffic.unflushed.get());
            if wrote && unflushed {
                activity.touch();
            }
            if matches!(activity.phase.get(), Phase::Awaiting | Phase::Streaming)
                && (watch.poll_left(cx, &slot, &activity, wrote, unflushed)).is_ready()
            {
                return Poll::Ready(Ending::Abort);
            }
            return match activity.phase.get() {
                Phase::Head => activity
                    .poll_deadline(cx, head_deadline)
                    .map(|()| Ending::HeadTimeout),
                Phase::Awaiting => Poll::Pending,
                Phase::Done if !traffic.unflushed.get() && !activity.body_unread.get() => {
                    if is_busy {
                        ready!(activity.poll_deadline(cx, activity.progress.get() + BUSY));
                    }
                    // hyper may only have yielded, on its way to closing.
                    if !std::mem::replace(&mut has_looked_idle, true) {
                        continue;
                    }
                    Poll::Ready(Ending::Idle)
                }
                Phase::Streaming | Phase::Done => activity.poll_stalled(cx).map(|_| Ending::Abort),
            };
        }
    })
    .await;

    if let Some(socket) = slot.take() {
        connection
            .socket
            .insert(socket)
            .rewind(&hyper.into_parts().read_buf);
    }
    connection.tunnel = tunnel.take();
    ending
}

/// Waits until the next request has begun. Blank lines may come before it, and are not its start.
async fn next_request(connection: &mut Connection, deadline: Instant) -> bool {
    while let Some(socket) = &mut connection.socket {
        let blank = socket
            .unread
            .iter()
            .take_while(|byte| matches!(byte, b'\r' | b'\n'))
            .count();
        socket.unread.advance(blank);
        if !socket.unread.is_empty() {
            return true;
        }
        socket.unread = bytes::Bytes::new();
        if !connection.fill(deadline).await {
            break;
        }
    }
    false
}

async fn close(socket: &mut Socket, ending: Ending) {
    /// Closing with bytes unread resets the connection, and the client could lose its response.
    const LINGER: Duration = Duration::from_secs(2);
    match ending {
        Ending::Abort | Ending::Idle => {}
        Ending::Close | Ending::CloseEarly | Ending::HeadTimeout => {
            let politely = async {
                if ending == Ending::HeadTimeout {
                    socket.write_all(&Failure::RequestTimeout.to_wire()).await?;
                }
                socket.shutdown().await?;
                if ending != Ending::Close || !socket.unread.is_empty() {
                    copy(socket, &mut sink()).await?;
                }
                std::io::Result::Ok(())
            };
            let _ = timeout(LINGER, politely).await;
        }
    }
}
