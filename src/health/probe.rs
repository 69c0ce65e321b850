//! Asking a backend whether it is well.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, HOST, TE, USER_AGENT};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::config::{HealthCheck, Probe, Protocol};
use crate::endpoint::Endpoint;
use crate::task::OwnedTask;
use crate::upstream::{self, Fault, MAX_RESPONSE_HEAD, UpstreamError};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pass {
    Well,
    AsksToDrain,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Miss {
    /// The backend answered, and not as it should.
    #[error("{0}")]
    Wrong(String),
    /// It took the connection, and closed it without an answer.
    #[error("{0}")]
    Closed(String),
    #[error("{0}")]
    Refused(String),
    /// Nothing came at all.
    #[error("{0}")]
    Silent(String),
    #[error("this process could not even try")]
    Inconclusive,
}

impl Miss {
    pub(super) fn timed_out() -> Self {
        Self::Silent("timed out".into())
    }
}

impl From<UpstreamError> for Miss {
    fn from(error: UpstreamError) -> Self {
        match error.fault {
            Fault::Exhausted => Self::Inconclusive,
            Fault::ConnectTimeout | Fault::StalledHandshake | Fault::Unreachable => {
                Self::Silent(error.to_string())
            }
            _ => Self::Refused(error.to_string()),
        }
    }
}

impl From<hyper::Error> for Miss {
    fn from(error: hyper::Error) -> Self {
        let stream = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref());
        match error.is_parse() || stream.is_some_and(h2::Error::is_reset) {
            true => failed(error),
            false => Self::Closed(error.to_string()),
        }
    }
}

fn failed(cause: impl ToString) -> Miss {
    Miss::Wrong(cause.to_string())
}

/// `limit` is for the connection to open.
pub(super) async fn probe(
    endpoint: &Endpoint,
    check: &HealthCheck,
    limit: Duration,
) -> Result<Pass, Miss> {
    let question = |method, path| Question {
        host: check.host.as_deref(),
        ..Question::new(method, path)
    };
    match check.probe() {
        Probe::Tcp => drop(endpoint.connect_tcp(limit).await?),
        Probe::Http(path) => {
            let question = question(Method::GET, path.as_str());
            let status = question.send(endpoint, limit).await?.0.status();
            if check.drains_on(status) {
                return Ok(Pass::AsksToDrain);
            }
            if !check.expects(status) {
                return Err(failed(format!("status {}", status.as_u16())));
            }
        }
        Probe::Grpc(service) => {
            let question = Question {
                grpc: Some(grpc_question(service)),
                ..question(Method::POST, "/grpc.health.v1.Health/Check")
            };
            let (response, _driver) = question.send(endpoint, limit).await?;
            check_grpc_answer(response).await?;
        }
    }
    Ok(Pass::Well)
}

/// Asks what any live server answers.
pub(super) async fn any_answer(endpoint: &Endpoint, limit: Duration) -> Result<(), Miss> {
    if endpoint.transport.protocol == Protocol::Http2 {
        let stream = endpoint.connect(Protocol::Http2, limit).await?;
        let closed = |error: h2::Error| Miss::Closed(error.to_string());
        let (_sender, mut driver) = h2::client::handshake(stream).await.map_err(closed)?;
        let mut pings = driver.ping_pong().ok_or(Miss::Inconclusive)?;
        let _driver = OwnedTask::spawn(async { drop(driver.await) });
        return (pings.ping(h2::Ping::opaque()).await.map(drop)).map_err(closed);
    }
    let ask = |method, path| Question::new(method, path).send(endpoint, limit);
    match ask(Method::OPTIONS, "*").await {
        // Some WebSocket servers hang up on every method but GET.
        Err(Miss::Closed(_)) => ask(Method::GET, "/").await.map(drop),
        answer => answer.map(drop),
    }
}

struct Question<'a> {
    method: Method,
    path: &'a str,
    host: Option<&'a str>,
    grpc: Option<Bytes>,
}

impl<'a> Question<'a> {
    fn new(method: Method, path: &'a str) -> Self {
        Self {
            method,
            path,
            host: None,
            grpc: None,
        }
    }

    async fn send(
        self,
        endpoint: &Endpoint,
        limit: Duration,
    ) -> Result<(Response<Incoming>, OwnedTask), Miss> {
        let Self { path, .. } = self;
        let protocol = endpoint.transport.protocol;
        let io = TokioIo::new(endpoint.connect(protocol, limit).await?);
        let host = (self.host).map_or_else(|| endpoint.authority(), str::to_owned);
        let mut request = Request::builder()
            .method(self.method)
            .header(USER_AGENT, "ringbolt-health-check");
        if self.grpc.is_some() {
            request = (request.header(CONTENT_TYPE, "application/grpc")).header(TE, "trailers");
        }
        let request = match protocol {
            Protocol::Http1 => (request.uri(path).header(HOST, host)).header(CONNECTION, "close"),
            Protocol::Http2 => request.uri(format!("{}://{host}{path}", endpoint.scheme())),
        };
        let request = (request.body(Full::new(self.grpc.unwrap_or_default()))).map_err(failed)?;
        Ok(match protocol {
            Protocol::Http1 => {
                let (mut sender, driver) = upstream::lenient_http1().handshake(io).await?;
                let response = sender.send_request(request);
                let driver = OwnedTask::spawn(async { drop(driver.await) });
                (response.await?, driver)
            }
            Protocol::Http2 => {
                let (mut sender, driver) = http2::Builder::new(TokioExecutor::new())
                    .max_header_list_size(MAX_RESPONSE_HEAD)
                    .handshake(io)
                    .await?;
                let driver = OwnedTask::spawn(async { drop(driver.await) });
                (sender.send_request(request).await?, driver)
            }
        })
    }
}

/// A framed `HealthCheckRequest`, whose one field is the service's name.
fn grpc_question(service: &str) -> Bytes {
    let mut message = vec![0x0a];
    let mut length = service.len();
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend_from_slice(service.as_bytes());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message]
        .concat()
        .into()
}

async fn check_grpc_answer(response: Response<Incoming>) -> Result<(), Miss> {
    let (head, body) = response.into_parts();
    if head.status != StatusCode::OK {
        return Err(failed(format!("status {}", head.status.as_u16())));
    }
    let body = Limited::new(body, 4096).collect().await.map_err(failed)?;
    let status = body
        .trailers()
        .unwrap_or(&head.headers)
        .get("grpc-status")
        .cloned();
    match (
        status.and_then(|status| status.to_str().ok()?.parse::<u8>().ok()),
        &body.to_bytes()[..],
    ) {
        // An uncompressed frame whose field 1 is 1, SERVING.
        (Some(0), [0, _, _, _, _, 0x08, 1, ..]) => Ok(()),
        (Some(0), _) => Err(failed("the service is not SERVING")),
        (Some(status), _) => Err(failed(format!("gRPC status {status}"))),
        (None, _) => Err(failed("the answer was not gRPC")),
    }
}
