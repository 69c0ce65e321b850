//! A WebSocket that a client opens over HTTP/2 (RFC 8441), as an HTTP/1.1 upgrade at the backend.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{CONNECTION, CONTENT_LENGTH, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use hyper::ext::Protocol;
use sha1::{Digest, Sha1};

use super::Failure;

/// Rewrites a `CONNECT` as the handshake of RFC 6455, or refuses it.
#[cold]
pub(super) fn to_upgrade(head: &mut Parts) -> Result<(), Failure> {
    let protocol = head.extensions.get::<Protocol>();
    if !protocol.is_some_and(|protocol| protocol.as_str().eq_ignore_ascii_case("websocket")) {
        return Err(Failure::BadRequest(
            "CONNECT is supported only for a WebSocket over HTTP/2",
        ));
    }
    // The key is no secret: it only shows that the answer was made for this request.
    let key = BASE64_STANDARD.encode(fastrand::u128(..).to_ne_bytes());
    let key = key.try_into().expect("Base64 is plain ASCII");
    head.method = Method::GET;
    head.headers.insert(SEC_WEBSOCKET_KEY, key);
    head.headers
        .insert(UPGRADE, HeaderValue::from_static("websocket"));
    Ok(())
}

/// Whether `response` can be passed on. The client takes any 2xx for an open WebSocket, and has
/// no key to check it by.
pub(super) fn is_answer<B>(request: &HeaderMap, response: &Response<B>) -> bool {
    const SALT: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return !response.status().is_success();
    }
    let proof = response.headers().get(SEC_WEBSOCKET_ACCEPT);
    proof
        .zip(request.get(SEC_WEBSOCKET_KEY))
        .is_some_and(|(proof, key)| {
            *proof
                == BASE64_STANDARD.encode(Sha1::new_with_prefix(key).chain_update(SALT).finalize())
        })
}

/// Rewrites the backend's 101 as HTTP/2 has it.
pub(super) fn from_upgrade<B>(response: &mut Response<B>) {
    *response.status_mut() = StatusCode::OK;
    for name in [CONNECTION, CONTENT_LENGTH, SEC_WEBSOCKET_ACCEPT, UPGRADE] {
        response.headers_mut().remove(name);
    }
}
