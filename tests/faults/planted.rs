//! The checks fail when they should: a faulty hop in front of a sound balancer is found out.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::backend::Backend;
use crate::check::{self, Breach};
use crate::fleet::Fleet;
use crate::footprint::Footprint;
use crate::records::{Ledger, Pool};
use crate::support::{self, Body, Ringbolt, full, send, websocket};
use crate::traffic::{Client, Door};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Plant {
    Nothing,
    FlipsARequestBit,
    FlipsAResponseBit,
    ShortensAResponse,
    GivesTheLastResponse,
    SendsTwice,
    IgnoresTheKey,
    SharesALogin,
    RetriesEverywhere,
    HoldsUpAnUpload,
    InventsAnError,
    HangsUp,
}

#[tokio::test]
async fn each_planted_fault_is_reported_as_what_it_is() {
    use Breach::*;
    for (plant, pool, expected) in [
        (Plant::Nothing, Pool::Rooms, None),
        (Plant::Nothing, Pool::Homes, None),
        (Plant::FlipsARequestBit, Pool::Cache, Some(CorruptRequest)),
        (Plant::FlipsAResponseBit, Pool::Cache, Some(CorruptResponse)),
        (Plant::ShortensAResponse, Pool::Cache, Some(CorruptResponse)),
        (Plant::GivesTheLastResponse, Pool::Cache, Some(WrongClient)),
        (Plant::SendsTwice, Pool::Streams, Some(SentTwice)),
        (Plant::IgnoresTheKey, Pool::Shards, Some(TwoOwners)),
        (Plant::IgnoresTheKey, Pool::Rooms, Some(TwoOwners)),
        (Plant::IgnoresTheKey, Pool::Homes, Some(LeftItsHome)),
        (Plant::SharesALogin, Pool::Cache, Some(TakenForAnother)),
        (Plant::RetriesEverywhere, Pool::Cache, Some(SentAround)),
        (Plant::HoldsUpAnUpload, Pool::Streams, Some(HeldUp)),
        (Plant::InventsAnError, Pool::Cache, Some(UnexplainedFailure)),
        (Plant::HangsUp, Pool::Cache, Some(UnexplainedFailure)),
    ] {
        let found = breaches_behind(plant, pool).await;
        assert_eq!(
            found,
            BTreeSet::from_iter(expected),
            "{plant:?} in {pool:?}"
        );
    }
}

#[tokio::test]
async fn an_open_tunnel_is_reported_as_left_over() {
    let backends = support::Backend::several(1).await;
    let config = support::pool(&backends, "affinity: true\nhealth_check: false");
    let ringbolt = Ringbolt::start(&config).await;
    let base = Footprint::of(&ringbolt).await;
    assert_eq!(base.leftovers(&ringbolt).await, [""; 0]);

    let _tunnel = websocket(ringbolt.address, "key").await.unwrap();
    let leftovers = base.leftovers(&ringbolt).await.join(" ");
    let expected = "connections backend_in_flight backend_tunnels backend_pins descriptors:";
    assert!(leftovers.starts_with(expected), "{leftovers}");
}

async fn breaches_behind(plant: Plant, pool: Pool) -> BTreeSet<Breach> {
    let ledger = Ledger::new();
    let backends = join_all((0..3).map(|index| Backend::start(index, &ledger))).await;
    let fleet = Fleet::start(&backends, false).await;
    let real = fleet.doors().borrow()[0];
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    let hop = tokio::spawn(Hop::serve(socket, plant, real.address));

    let doors = watch::channel([Door { address, ..real }; 2]).1;
    let mut random = Rng::with_seed(1);
    let clients = (0..10).map(|_| Client::new(&mut random, &[pool], doors.clone(), &ledger));
    join_all(clients.map(async |mut client| {
        for _ in 0..6 {
            client.request().await;
        }
    }))
    .await;
    hop.abort();
    let violations = check::violations(&ledger.records(), backends.len());
    violations.iter().map(|found| found.breach).collect()
}

struct Hop {
    plant: Plant,
    balancer: SocketAddr,
    last: Mutex<Option<Response<Bytes>>>,
    has_held_up: AtomicBool,
}

impl Hop {
    async fn serve(socket: TcpListener, plant: Plant, balancer: SocketAddr) {
        let hop = Arc::new(Self {
            plant,
            balancer,
            last: Mutex::default(),
            has_held_up: AtomicBool::new(false),
        });
        while let Ok((stream, _)) = socket.accept().await {
            let hop = hop.clone();
            let service = service_fn(move |request| hop.clone().relay(request));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    }

    async fn relay(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, String> {
        let (mut head, body) = request.into_parts();
        let body = body.collect().await.map_err(|error| error.to_string())?;
        let mut body = body.to_bytes().to_vec();
        match self.plant {
            Plant::FlipsARequestBit => flip(&mut body),
            Plant::IgnoresTheKey => {
                drop(head.headers.insert("x-key", head.headers["x-id"].clone()))
            }
            Plant::SharesALogin => drop(
                head.headers
                    .insert("authorization", "NTLM 1".parse().unwrap()),
            ),
            Plant::RetriesEverywhere if head.method == "GET" => {
                for key in 0..12 {
                    let mut request = Request::from_parts(head.clone(), full(""));
                    request.headers_mut().insert("x-key", key.into());
                    send(self.balancer, request).await.unwrap();
                }
            }
            _ => {}
        }
        let is_held = self.plant == Plant::HoldsUpAnUpload
            && body.len() > 1
            && !self.has_held_up.swap(true, SeqCst);
        let forward = async || {
            let body = match is_held {
                true => with_a_late_end(body.clone().into()),
                false => full(body.clone()),
            };
            let request = Request::from_parts(head.clone(), body);
            send(self.balancer, request).await.unwrap()
        };
        if self.plant == Plant::SendsTwice {
            forward().await;
        }
        let reply = forward().await;

        let (mut body, mut response) = (reply.body.to_vec(), Response::builder());
        for name in ["x-id", "x-backend", "proxy-status"] {
            for value in reply.headers.get_all(name) {
                response = response.header(name, value);
            }
        }
        response = response.status(reply.status);
        match self.plant {
            Plant::FlipsAResponseBit => flip(&mut body),
            Plant::ShortensAResponse => drop(body.pop()),
            Plant::InventsAnError => {
                let status = "ringbolt; details=\"backend_closed\"";
                response = response.status(502).header("proxy-status", status);
            }
            Plant::HangsUp => return Err("planted".into()),
            _ => {}
        }
        let mut response = response.body(Bytes::from(body)).unwrap();
        if self.plant == Plant::GivesTheLastResponse && reply.status == 200 {
            let last = self.last.lock().unwrap().replace(response.clone());
            response = last.unwrap_or(response);
        }
        Ok(response.map(full))
    }
}

fn with_a_late_end(mut body: Bytes) -> Body {
    let end = body.split_off(1);
    let end = stream::once(sleep(Duration::from_secs(3)).map(|()| end));
    let parts = stream::iter([body]).chain(end);
    BodyExt::boxed(StreamBody::new(parts.map(|part| Ok(Frame::data(part)))))
}

fn flip(body: &mut [u8]) {
    if let Some(byte) = body.last_mut() {
        *byte ^= 1;
    }
}
