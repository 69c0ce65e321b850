//! Header names, and which headers stop at this hop.

use http::header::{CONNECTION, HOST, HeaderName, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderValue};

macro_rules! names {
    ($($constant:ident = $name:literal),* $(,)?) => {
        $(pub(super) const $constant: HeaderName = HeaderName::from_static($name);)*
    };
}

names! {
    FORWARDED_FOR = "x-forwarded-for",
    FORWARDED_HOST = "x-forwarded-host",
    FORWARDED_PROTO = "x-forwarded-proto",
    KEEP_ALIVE = "keep-alive",
    PROXY_STATUS = "proxy-status",
    BACKEND = "ringbolt-backend",
    EPOCH = "ringbolt-epoch",
    HOME = "ringbolt-home",
    PARTITION = "ringbolt-partition",
    PREVIOUS_BACKEND = "ringbolt-previous-backend",
    REPLICAS = "ringbolt-replicas",
}

/// Whether a header concerns one connection only, whatever `Connection` says.
pub(super) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(*name, CONNECTION | TE | TRANSFER_ENCODING | UPGRADE)
        || matches!(
            name.as_str(),
            "keep-alive" | "proxy-connection" | "proxy-authorization" | "proxy-authenticate"
        )
}

/// The headers that `Connection` declares to be hop-by-hop, other than the usual ones.
///
/// `Host` is never among them, since the backend must see the one that the request was routed by.
pub(super) fn named_by_connection(headers: &HeaderMap) -> Vec<HeaderName> {
    let usual: [&[u8]; 3] = [b"keep-alive", b"close", b"upgrade"];
    let unusual = tokens(headers, &CONNECTION)
        .filter(|token| !usual.iter().any(|usual| token.eq_ignore_ascii_case(usual)));
    unusual
        .filter_map(|token| HeaderName::from_bytes(token).ok())
        .filter(|name| name != HOST)
        .collect()
}

/// The items of a comma-separated header, over all its lines.
pub(super) fn tokens<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let items = headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items
        .map(<[u8]>::trim_ascii)
        .filter(|token| !token.is_empty())
}

pub(super) fn has_token(headers: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// Whether the body has a transfer coding that hyper leaves on it.
pub(super) fn has_extra_coding(headers: &HeaderMap) -> bool {
    let mut codings = tokens(headers, &TRANSFER_ENCODING);
    codings
        .next()
        .is_some_and(|first| !first.eq_ignore_ascii_case(b"chunked") || codings.next().is_some())
}

/// The one way to write a `Content-Length`, which every peer reads alike. Some would take a leading
/// zero for octal, and some refuse a list such as `5, 5`.
pub(super) fn plain_length(length: &HeaderValue) -> Option<HeaderValue> {
    match length.as_bytes() {
        [b'0'] => Some(length.clone()),
        [b'1'..=b'9', rest @ ..] if rest.iter().all(u8::is_ascii_digit) => Some(length.clone()),
        _ => {
            let first = length.to_str().ok()?.split(',').next()?;
            first.trim().parse::<u64>().ok().map(HeaderValue::from)
        }
    }
}

/// The value without blanks at its ends, which HTTP/2 forbids and its parser here lets through.
pub(super) fn trimmed(value: &HeaderValue) -> HeaderValue {
    match value.as_bytes().trim_ascii() {
        inner if inner.len() == value.len() => value.clone(),
        inner => HeaderValue::from_bytes(inner).unwrap_or_else(|_| value.clone()),
    }
}

/// Makes one line of several.
pub(super) fn join<'a>(
    lines: impl IntoIterator<Item = &'a HeaderValue>,
    separator: &str,
) -> Option<HeaderValue> {
    let lines: Vec<_> = lines
        .into_iter()
        .map(HeaderValue::as_bytes)
        .filter(|line| !line.is_empty())
        .collect();
    lines.join(separator.as_bytes()).try_into().ok()
}
