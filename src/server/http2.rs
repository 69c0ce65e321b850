//! Serving HTTP/2, with the timeouts that hyper lacks.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use http::{Method, Request};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::connection::Connection;
use super::tail::Tail;
use crate::net::{Activity, Ceiling, Ends, Phase};
use crate::proxy;

const MAX_STREAMS: u32 = 256;
/// What an unread upload holds. hyper cannot change it later.
const STREAM_WINDOW: u32 = 64 << 10;
/// How long a client with no open stream has to show that it has heard a GOAWAY.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) async fn serve(connection: &mut Connection) {
    let Some(socket) = connection.socket.take() else {
        return;
    };
    let Connection {
        client,
        activity,
        head_deadline,
        ..
    } = &*connection;
    let traffic = socket.traffic.clone();
    let mut backlog = Backlog {
        ends: Ends::of(socket.stream.tcp()),
        shortest: None,
    };
    let streams = Rc::new(Streams {
        open: Cell::new(0),
        newest: Cell::new(None),
        sender: Cell::new(None),
        connection: activity.clone(),
    });
    let (limits, idle) = {
        let config = &client.proxy.routing().generation.config;
        (config.limits, *config.timeouts.idle)
    };
    let service = service_fn(|mut request: Request<_>| {
        let stream = Rc::new(Activity::new(activity.progress.get(), idle));
        stream.ceiling.set(Ceiling::of_stream(streams.open.get()));
        let tail = Tail::new(stream.clone());
        let upgrade =
            (request.method() == Method::CONNECT).then(|| hyper::upgrade::on(&mut request));
        streams.newest.set(Some((tail.clone(), upgrade)));
        // hyper would copy this large future several times on its way to a task.
        Box::pin(proxy::handle(client.clone(), stream, request))
            .map(|response| Ok::<_, Infallible>(response.map(|body| tail.follow(body))))
    });
    let mut hyper = pin!(
        Builder::new(Executor(streams.clone()))
            .enable_connect_protocol()
            .max_concurrent_streams(MAX_STREAMS)
            // A client may cancel all that it has just opened. The default would end its connection.
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .initial_stream_window_size(STREAM_WINDOW)
            // Room for every stream's window, so that one stalled upload cannot stop the others.
            .initial_connection_window_size(STREAM_WINDOW * (MAX_STREAMS + 1))
            .max_header_list_size(*limits.request_head as u32)
            // `h2` writes a frame at a time, so more would only wait.
            .max_send_buf_size(16 << 10)
            .serve_connection(TokioIo::new(socket.lingering()), service)
    );

    let mut drain_started = pin!(client.proxy.drain_started());
    let mut is_leaving = false;
    poll_fn(|cx| {
        loop {
            if hyper.as_mut().poll(cx).is_ready() {
                return Poll::Ready(());
            }
            let is_draining =
                client.proxy.is_draining() || drain_started.as_mut().poll(cx).is_ready();
            if is_leaving || !is_draining {
                let deadline = match activity.phase.get() {
                    // The client may have yet to read the end of a response.
                    Phase::Done
                        if is_leaving && (traffic.read.get() || traffic.unflushed.get()) =>
                    {
                        activity.progress.get() + idle.max(FAREWELL)
                    }
                    _ if is_leaving => activity.progress.get() + FAREWELL,
                    Phase::Head => *head_deadline,
                    _ => activity.progress.get() + idle,
                };
                ready!(activity.poll_deadline(cx, deadline));
                if streams.open.get() > 0 {
                    activity.touch();
                    continue;
                }
                if is_leaving {
                    let patience = activity.patience.get().max(FAREWELL);
                    if activity.phase.get() == Phase::Head || !backlog.is_leaving(patience) {
                        return Poll::Ready(());
                    }
                    activity.touch();
                    continue;
                }
            }
            hyper.as_mut().graceful_shutdown();
            activity.touch();
            traffic.read.set(false);
            is_leaving = true;
        }
    })
    .await;
}

/// What the kernel has yet to deliver. A closed socket would answer the client's next frame with a
/// reset, which destroys that.
struct Backlog {
    ends: Option<Ends>,
    /// Its least length so far, and when that was first seen.
    shortest: Option<(u32, Instant)>,
}

impl Backlog {
    /// It must shrink as well as move, since the answers to a client's pings move for ever.
    fn is_leaving(&mut self, patience: Duration) -> bool {
        let Some(queue) = self.ends.and_then(Ends::send_queue) else {
            return false;
        };
        let now = Instant::now();
        self.shortest.take_if(|(bytes, _)| queue.bytes < *bytes);
        let (_, shrank) = *self.shortest.get_or_insert((queue.bytes, now));
        queue.bytes > 0 && now < queue.moved.min(shrank) + patience
    }
}

struct Streams {
    open: Cell<u32>,
    /// hyper calls the service for a stream, and then the executor. This carries its state across.
    newest: Cell<Option<(Rc<Tail>, Option<OnUpgrade>)>>,
    /// What writes to a stream that has just become a tunnel, until that stream's task takes it.
    sender: Cell<Option<LocalBoxFuture<'static, ()>>>,
    connection: Rc<Activity>,
}

impl Streams {
    /// Runs the tunnel that a stream has just opened, if any. Dropping `sender` resets the stream.
    async fn run_tunnel(&self, tail: &Tail, upgrade: OnUpgrade) {
        let (Some(mut tunnel), Some(sender)) = (tail.tunnel.take(), self.sender.take()) else {
            return;
        };
        let Ok(stream) = upgrade.await else {
            return;
        };
        let (mut stream, mut sender) = (TokioIo::new(stream), sender.fuse());
        let mut running = pin!(tunnel.run(&mut stream, Bytes::new()));
        poll_fn(|cx| {
            let _ = sender.poll_unpin(cx);
            running.as_mut().poll(cx)
        })
        .await;
    }
}

/// Runs each stream in a task, and ends it, which resets the stream, if its response stalls.
#[derive(Clone)]
struct Executor(Rc<Streams>);

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, stream: F) {
        let (streams, mut stream) = (self.0.clone(), Box::pin(stream));
        let Some((tail, upgrade)) = streams.newest.take() else {
            return streams.sender.set(Some(stream));
        };
        streams.open.set(streams.open.get() + 1);
        streams.connection.phase.set(Phase::Done);
        tokio::task::spawn_local(async move {
            let activity = &tail.activity;
            poll_fn(move |cx| match stream.as_mut().poll(cx) {
                Poll::Pending if activity.phase.get() == Phase::Streaming => {
                    activity.poll_stalled(cx).map(drop)
                }
                outcome => outcome,
            })
            .await;
            if let Some(upgrade) = upgrade {
                Box::pin(streams.run_tunnel(&tail, upgrade)).await;
            }
            tail.finish().await;
            streams.open.set(streams.open.get() - 1);
            if streams.open.get() == 0 {
                streams.connection.touch();
                streams.connection.patience.set(activity.patience.get());
            }
        });
    }
}
