//! The one place that makes Ringbolt's own error responses.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};

use super::headers::PROXY_STATUS;
use crate::balance::Refusal;
use crate::upstream::{Fault, UploadFault};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Failure {
    BadRequest(&'static str),
    MissingKey,
    NoRoute,
    RequestTimeout,
    BodyTooLarge,
    BackendRefused,
    BackendUnreachable,
    BackendTls,
    BackendClosed,
    BackendProtocol,
    BackendDown,
    AllDown,
    OwnerDown,
    OwnerUnreachable,
    TooManyWaiting,
    QueueTimeout,
    TooManyConnections,
    Exhausted,
    StoreAway,
    NoQuorum,
    KeyMoved,
    ConnectTimeout,
    ResponseTimeout,
}

struct Facts {
    status: u16,
    /// Shared by logs, metrics and the manual.
    word: &'static str,
    /// From RFC 9209's registry.
    proxy_error: &'static str,
    message: &'static str,
}

impl Failure {
    pub(crate) fn word(self) -> &'static str {
        self.facts().word
    }

    pub(super) fn status(self) -> StatusCode {
        StatusCode::from_u16(self.facts().status).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    pub(super) fn response_to(self, request: &Parts) -> Response<Bytes> {
        let content_type = request.headers.get(CONTENT_TYPE);
        match content_type
            .filter(|content_type| content_type.as_bytes().starts_with(b"application/grpc"))
        {
            Some(content_type) => self.grpc_response(content_type),
            None if request.method == Method::HEAD => self.response().map(|_| Bytes::new()),
            None => self.response(),
        }
    }

    /// The whole response as HTTP/1.1 bytes, for a connection that hyper is not serving.
    pub(crate) fn to_wire(self) -> Vec<u8> {
        let response = self.response();
        let mut wire =
            format!("HTTP/1.1 {}\r\nconnection: close\r\n", response.status()).into_bytes();
        for (name, value) in response.headers() {
            wire.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        [&wire[..], b"\r\n", response.body()].concat()
    }

    fn response(self) -> Response<Bytes> {
        let mut response = self.with_proxy_status(format!("{}\n", self.facts().message).into());
        *response.status_mut() = self.status();
        let length = response.body().len();
        let headers = response.headers_mut();
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static("text/plain; charset=utf-8"),
        );
        headers.insert(CONTENT_LENGTH, length.into());
        if self.status() == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }

    /// A trailers-only response, which is a 200 whatever went wrong.
    fn grpc_response(self, content_type: &HeaderValue) -> Response<Bytes> {
        let code: u16 = match self {
            Self::BadRequest(_) | Self::MissingKey => 3, // INVALID_ARGUMENT
            Self::RequestTimeout | Self::ResponseTimeout => 4, // DEADLINE_EXCEEDED
            Self::BodyTooLarge => 8,                     // RESOURCE_EXHAUSTED
            Self::NoRoute => 12,                         // UNIMPLEMENTED
            _ => 14,                                     // UNAVAILABLE
        };
        let mut response = self.with_proxy_status(Bytes::new());
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, content_type.clone());
        headers.insert("grpc-status", code.into());
        headers.insert(
            "grpc-message",
            HeaderValue::from_static(self.facts().message),
        );
        response
    }

    fn with_proxy_status(self, body: Bytes) -> Response<Bytes> {
        let Facts {
            word, proxy_error, ..
        } = self.facts();
        let status =
            HeaderValue::try_from(format!("ringbolt; error={proxy_error}; details=\"{word}\""));
        let mut response = Response::new(body);
        response
            .headers_mut()
            .extend(status.map(|status| (PROXY_STATUS, status)));
        response
    }

    #[rustfmt::skip]
    fn facts(self) -> Facts {
        let (status, word, proxy_error, message) = match self {
            Self::BadRequest(message) => (400, "bad_request", "http_request_error", message),
            Self::MissingKey => (400, "missing_key", "http_request_error", "the request has no routing key"),
            Self::NoRoute => (404, "no_route", "destination_not_found", "no route matches the request"),
            Self::RequestTimeout => (408, "request_timeout", "http_request_error", "the request took too long to arrive"),
            Self::BodyTooLarge => (413, "body_too_large", "http_request_error", "the request body is too large"),
            Self::BackendRefused => (502, "backend_refused", "connection_refused", "the backend refused the connection"),
            Self::BackendUnreachable => (502, "backend_unreachable", "destination_ip_unroutable", "the backend cannot be reached"),
            Self::BackendTls => (502, "backend_tls", "tls_protocol_error", "TLS with the backend failed"),
            Self::BackendClosed => (502, "backend_closed", "connection_terminated", "the backend closed the connection before it had answered"),
            Self::BackendProtocol => (502, "backend_protocol", "http_protocol_error", "the backend gave no valid response"),
            Self::BackendDown => (502, "backend_down", "destination_unavailable", "the backend went down before it had answered"),
            Self::AllDown => (503, "all_down", "destination_unavailable", "no backend is available"),
            Self::OwnerDown => (503, "owner_down", "destination_unavailable", "the backend that owns this key is down"),
            Self::OwnerUnreachable => (503, "owner_unreachable", "destination_unavailable", "this balancer cannot reach the backend that owns this key, and others can"),
            Self::TooManyWaiting => (503, "too_many_waiting", "destination_unavailable", "too many requests are waiting for a backend"),
            Self::QueueTimeout => (503, "queue_timeout", "connection_limit_reached", "the backend stayed full for too long"),
            Self::TooManyConnections => (503, "too_many_connections", "connection_limit_reached", "the balancer has too many connections"),
            Self::Exhausted => (503, "exhausted", "proxy_internal_error", "the balancer is out of sockets"),
            Self::StoreAway => (503, "store_away", "proxy_internal_error", "the store of pins cannot be reached"),
            Self::NoQuorum => (503, "no_quorum", "destination_unavailable", "too few replicas answered"),
            Self::KeyMoved => (503, "key_moved", "destination_unavailable", "the key moved to another backend"),
            Self::ConnectTimeout => (504, "connect_timeout", "connection_timeout", "connecting to the backend took too long"),
            Self::ResponseTimeout => (504, "response_timeout", "http_response_timeout", "the backend took too long to answer"),
        };
        Facts { status, word, proxy_error, message }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused => Self::BackendRefused,
            Fault::ConnectTimeout | Fault::StalledHandshake => Self::ConnectTimeout,
            Fault::Unreachable => Self::BackendUnreachable,
            Fault::Tls => Self::BackendTls,
            Fault::Exhausted => Self::Exhausted,
            Fault::Stale | Fault::Closed => Self::BackendClosed,
            Fault::Protocol => Self::BackendProtocol,
            Fault::WentOut => Self::BackendDown,
        }
    }
}

impl From<UploadFault> for Failure {
    fn from(fault: UploadFault) -> Self {
        match fault {
            UploadFault::TooLarge => Self::BodyTooLarge,
            UploadFault::Broken => Self::BadRequest("the request body broke off"),
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::AllDown | Refusal::Undecided => Self::AllDown,
            Refusal::OwnerDown => Self::OwnerDown,
            Refusal::Disputed | Refusal::OwnerUnreachable => Self::OwnerUnreachable,
            Refusal::StoreAway | Refusal::Recovering => Self::StoreAway,
        }
    }
}
