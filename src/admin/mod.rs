//! The admin port: probes, metrics, the API and the status page.

mod access;
mod api;
mod connections;
mod lane;
mod page;
mod reply;

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use tokio::net::TcpListener;

use self::access::Access;
pub(crate) use self::api::overview::{BackendView, Health, Overview, PoolView};
use self::lane::Lane;
use self::reply::{Rejection, Reply};
use crate::metrics;
use crate::running::Balancer;

pub(crate) async fn serve(socket: TcpListener, balancer: Arc<Balancer>) {
    let admin = Admin {
        balancer,
        scrapes: Lane::new(64),
        reads: Lane::new(64),
        ring_scans: Lane::new(8),
    };
    connections::accept(socket, Arc::new(admin)).await;
}

/// Each kind of work has a lane of its own, so that none holds up another, or a probe.
struct Admin {
    balancer: Arc<Balancer>,
    scrapes: Lane,
    reads: Lane,
    /// For what builds a ring or walks all of one.
    ring_scans: Lane,
}

impl Admin {
    async fn answer(&self, peer: IpAddr, request: Request<Incoming>) -> Result<Reply, Rejection> {
        let generation = self.balancer.current.load_full();
        let access = Access::of(&request, peer, generation.admin_token.as_deref());
        if request.uri().path().starts_with(api::PREFIX) {
            return api::answer(self, generation, access?, request).await;
        }
        reply::allow(request.method(), Method::GET)?;
        Ok(match request.uri().path() {
            "/healthz" => reply::text(StatusCode::OK, "ok\n"),
            "/readyz" if self.balancer.is_ready() => reply::text(StatusCode::OK, "ready\n"),
            "/readyz" => reply::text(StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
            "/metrics" => {
                let balancer = self.balancer.clone();
                let text = self.scrapes.run(move || Ok(metrics::render(&balancer)));
                reply::typed(StatusCode::OK, metrics::CONTENT_TYPE, text.await?)
            }
            "/" => page::document(access.err()),
            path => page::asset(path).ok_or_else(Rejection::no_such_path)?,
        })
    }
}
