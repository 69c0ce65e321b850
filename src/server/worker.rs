//! Worker threads, and how connections are shared out among them.
//!
//! One worker accepts for each listener, and passes a connection on only if another has fewer. The
//! kernel's own spreading is by hash, which is uneven for the few long connections of a front proxy.

use std::io::{self, Write};
use std::net::{self, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{interval, sleep, timeout};

use super::ticket::Ticket;
use super::{handshake, listener};
use crate::proxy::{Failure, Proxy};
use crate::running::Balancer;

pub(super) struct Workers {
    /// Each accepting task has a receiver until its socket is closed.
    stop_accepting: watch::Sender<bool>,
    peers: Arc<[Peer]>,
}

struct Peer {
    connections: Arc<AtomicU32>,
    /// Bounded by the connection limit, since each connection in it has been counted.
    inbox: mpsc::UnboundedSender<Message>,
}

enum Message {
    Connection(net::TcpStream, Ticket),
    Drain,
}

impl Workers {
    pub(super) fn spawn(
        count: usize,
        sockets: Vec<net::TcpListener>,
        balancer: &Arc<Balancer>,
    ) -> io::Result<Self> {
        let channels = (0..count).map(|_| mpsc::unbounded_channel());
        let (peers, inboxes): (Vec<_>, Vec<_>) = channels
            .map(|(inbox, queue)| {
                (
                    Peer {
                        connections: Arc::default(),
                        inbox,
                    },
                    queue,
                )
            })
            .unzip();
        let workers = Self {
            stop_accepting: watch::Sender::new(false),
            peers: peers.into(),
        };
        let mut sockets: Vec<_> = sockets.into_iter().enumerate().collect();
        for (index, inbox) in inboxes.into_iter().enumerate() {
            let own = sockets.extract_if(.., |(listener, _)| *listener % count == index);
            let own: Vec<_> = own
                .map(|(listener, socket)| (listener, socket, workers.stop_accepting.subscribe()))
                .collect();
            let (balancer, peers) = (balancer.clone(), workers.peers.clone());
            let (started, outcome) = std::sync::mpsc::channel();
            thread::Builder::new()
                .name(format!("worker-{index}"))
                .spawn(move || {
                    let result = Builder::new_current_thread()
                        .enable_all()
                        .build_local(LocalOptions::default())
                        .and_then(|runtime| {
                            runtime.block_on(async {
                                let worker = Rc::new(Worker {
                                    index,
                                    proxy: Proxy::new(balancer),
                                    peers,
                                });
                                for (listener, socket, stop) in own {
                                    spawn_local(worker.clone().accept(
                                        listener,
                                        TcpListener::from_std(socket)?,
                                        stop,
                                    ));
                                }
                                let _ = started.send(Ok(()));
                                worker.run(inbox).await;
                                Ok(())
                            })
                        });
                    let _ = started.send(result);
                })?;
            outcome.recv().map_err(io::Error::other)??;
        }
        Ok(workers)
    }

    /// Closes the listeners, then asks every connection to finish.
    pub(super) async fn drain(&self) {
        self.stop_accepting.send_replace(true);
        self.stop_accepting.closed().await;
        self.peers
            .iter()
            .for_each(|peer| drop(peer.inbox.send(Message::Drain)));
    }
}

struct Worker {
    index: usize,
    proxy: Rc<Proxy>,
    peers: Arc<[Peer]>,
}

impl Worker {
    async fn run(&self, mut inbox: mpsc::UnboundedReceiver<Message>) {
        let mut sweeps = interval(Duration::from_secs(1));
        loop {
            tokio::select! {
                _ = sweeps.tick() => self.proxy.sweep(),
                Some(message) = inbox.recv() => match message {
                    Message::Connection(stream, ticket) => {
                        if let Ok(stream) = TcpStream::from_std(stream) {
                            handshake::spawn(self.proxy.clone(), stream, ticket);
                        }
                    }
                    Message::Drain => self.proxy.start_draining(),
                },
            }
        }
    }

    async fn accept(
        self: Rc<Self>,
        listener: usize,
        socket: TcpListener,
        mut stop: watch::Receiver<bool>,
    ) {
        /// Long enough for a handshake that is under way to complete.
        const LAST_CALL: Duration = Duration::from_millis(200);
        tokio::select! {
            biased;
            () = self.accept_for_ever(listener, &socket) => {}
            _ = stop.changed() => {}
        }
        let is_shared = socket2::SockRef::from(&socket)
            .reuse_port()
            .unwrap_or(false);
        let last_call = if is_shared && listener::ignore_new_connections(&socket).is_ok() {
            LAST_CALL
        } else {
            Duration::ZERO
        };
        let _ = timeout(last_call, self.accept_for_ever(listener, &socket)).await;
    }

    async fn accept_for_ever(&self, listener: usize, socket: &TcpListener) {
        let mut warned_at = None::<Instant>;
        loop {
            match socket.accept().await {
                Ok((stream, peer)) => self.admit(stream, peer, listener),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if warned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(10)) {
                        tracing::warn!(
                            cause = error.to_string(),
                            "cannot accept connections for now"
                        );
                        warned_at = Some(Instant::now());
                    }
                    // The connection stays in the queue, so trying again at once would spin.
                    sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    fn admit(&self, stream: TcpStream, peer: SocketAddr, listener: usize) {
        let (balancer, routing) = (&self.proxy.balancer, self.proxy.routing());
        let (connections, generation) = (&balancer.connections, &routing.generation);
        if connections.open.load(Relaxed) >= generation.config.limits.connections.get().into() {
            connections
                .refused
                .lock()
                .add(Failure::TooManyConnections.word(), 1);
            if let (None, Ok(mut stream)) = (&generation.listeners[listener].tls, stream.into_std())
            {
                let _ = stream.write(&Failure::TooManyConnections.to_wire());
                // The response is followed by an orderly end, before any unread request causes a reset.
                let _ = stream.shutdown(net::Shutdown::Write);
            }
            return;
        }
        let load = |&index: &usize| {
            (
                self.peers[index].connections.load(Relaxed),
                index != self.index,
            )
        };
        let index = (0..self.peers.len()).min_by_key(load).unwrap_or(self.index);
        let chosen = &self.peers[index];
        connections.open.fetch_add(1, Relaxed);
        connections.accepted.fetch_add(1, Relaxed);
        chosen.connections.fetch_add(1, Relaxed);
        let ticket = Ticket {
            peer,
            listener,
            balancer: balancer.clone(),
            worker_connections: chosen.connections.clone(),
        };
        if index == self.index {
            handshake::spawn(self.proxy.clone(), stream, ticket);
        } else if let Ok(stream) = stream.into_std() {
            let _ = chosen.inbox.send(Message::Connection(stream, ticket));
        }
    }
}
