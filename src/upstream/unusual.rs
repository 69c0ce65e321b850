//! Requests that must not share an HTTP/2 connection.
//!
//! Servers answer some valid requests by closing the whole connection, each at limits of its own
//! that few announce. Such a request is sent as it is, on a connection where it can hurt no other.

use http::header::{HOST, TRAILER};
use http::request::Parts;

/// Whether `head` is outside what every server takes, once the forwarding headers are added.
pub(crate) fn is_unusual(head: &Parts) -> bool {
    /// Netty, Jetty and Tomcat take 8 KiB in all, and nginx as much in one field.
    const MAX_SIZE: usize = 7 << 10;
    /// Envoy and HAProxy take about 100.
    const MAX_FIELDS: usize = 80;
    /// What HTTP/2 counts for each field, beside its name and value.
    const OVERHEAD: usize = 32;
    /// HAProxy takes 255.
    const MAX_NAME: usize = 128;

    let target = head.uri.path_and_query().map_or("", |path| path.as_str());
    let host = head
        .headers
        .get(HOST)
        .map_or(&[][..], |host| host.as_bytes());
    let escapes = 2 * target.bytes().filter(|byte| !byte.is_ascii()).count();
    // The host goes out twice, as `:authority` and `X-Forwarded-Host`.
    let mut size = head.method.as_str().len() + target.len() + escapes + host.len();
    for (name, value) in &head.headers {
        let (name, value) = (name.as_str().as_bytes(), value.as_bytes());
        if name.len() > MAX_NAME || !is_word(name, b"-_.") || !value.is_ascii() {
            return true;
        }
        size += name.len() + value.len() + OVERHEAD;
    }
    size > MAX_SIZE
        || head.headers.len() > MAX_FIELDS
        || !is_word(host, b"-_.:[]")
        || !head.method.as_str().bytes().all(|byte| byte.is_ascii_uppercase())
        // nginx takes no trailers at all.
        || head.headers.contains_key(TRAILER)
}

fn is_word(text: &[u8], marks: &[u8]) -> bool {
    text.iter()
        .all(|byte| byte.is_ascii_alphanumeric() || marks.contains(byte))
}
