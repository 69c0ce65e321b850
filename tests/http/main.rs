//! What crosses the wire, in both directions, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod aborts;
mod bodies;
mod early;
mod errors;
mod forwarded;
mod framing;
mod grpc;
mod half_close;
mod heads;
mod http2;
mod keys_in_bodies;
mod logins;
mod retries;
mod rig;
mod shared_connections;
mod slow;
mod timeouts;
mod tls;
mod unusual;
mod upgrades;
mod websockets;
