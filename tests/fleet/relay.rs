//! One balancer's route to one server, which a test can cut.

use std::net::SocketAddr;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use socket2::SockRef;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::support::{eventually, free_address};

pub(crate) struct Relay {
    pub(crate) address: SocketAddr,
    server: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<Sockets>)>,
    silenced: Option<Sockets>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Cut {
    /// Connections close, and new ones are refused.
    Refusal,
    /// Connections stay and carry nothing, and new ones time out.
    Silence,
}

struct Sockets {
    listener: TcpListener,
    _connections: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl Relay {
    pub(crate) async fn to(server: SocketAddr) -> Self {
        let mut relay = Self {
            address: free_address(),
            server,
            running: None,
            silenced: None,
        };
        relay.mend().await;
        relay
    }

    pub(crate) async fn cut(&mut self, how: Cut) {
        let (stop, task) = self.running.take().unwrap();
        drop(stop);
        let sockets = task.await.unwrap();
        if let Cut::Silence = how {
            // The kernel ignores new connections to a full backlog.
            SockRef::from(&sockets.listener).listen(0).unwrap();
            self.silenced = Some(sockets);
        }
    }

    pub(crate) async fn mend(&mut self) {
        self.silenced = None;
        let mut listener = None;
        eventually("the port is free", async || {
            listener = TcpListener::bind(self.address).await.ok();
            listener.is_some()
        })
        .await;
        let (listener, mut connections) =
            (listener.unwrap(), FuturesUnordered::<BoxFuture<_>>::new());
        SockRef::from(&listener).listen(1024).unwrap();
        let (server, (stop, mut stopped)) = (self.server, oneshot::channel());
        let task = tokio::spawn(async move {
            loop {
                tokio::select! {
                    Ok((near, _)) = listener.accept() => connections.push(Box::pin(pass_on(near, server))),
                    Some(()) = connections.next() => {}
                    _ = &mut stopped => return Sockets { listener, _connections: connections },
                }
            }
        });
        self.running = Some((stop, task));
    }
}

async fn pass_on(mut near: TcpStream, server: SocketAddr) {
    if let Ok(mut far) = TcpStream::connect(server).await {
        let _ = (near.set_nodelay(true), far.set_nodelay(true));
        let _ = copy_bidirectional(&mut near, &mut far).await;
    }
}
