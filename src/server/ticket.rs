//! A connection's place in the counts.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::running::Balancer;

/// Counts a connection as open, from its accept until it is dropped.
pub(super) struct Ticket {
    pub(super) peer: SocketAddr,
    pub(super) listener: usize,
    pub(super) balancer: Arc<Balancer>,
    pub(super) worker_connections: Arc<AtomicU32>,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.balancer.connections.open.fetch_sub(1, Relaxed);
        self.worker_connections.fetch_sub(1, Relaxed);
    }
}
