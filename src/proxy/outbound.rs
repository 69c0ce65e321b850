//! The heads that leave: a request to its backend, and a response to its client.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, Entry, FORWARDED, HOST, HeaderName, TE, TRAILER,
    TRANSFER_ENCODING, UPGRADE,
};
use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri, Version};
use hyper::body::Body;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

use super::headers::{self, BACKEND, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, KEEP_ALIVE};
use super::inbound::Inbound;
use super::{Failure, header_edits};
use crate::balance::Backend;
use crate::config::{self, Protocol};
use crate::endpoint::Endpoint;
use crate::upstream::{RequestBody, Upload};

/// The headers that follow from a request's placement, such as `Ringbolt-Home`.
pub(super) type Notes = Vec<(HeaderName, HeaderValue)>;

pub(super) fn request(
    inbound: &Inbound,
    endpoint: &Endpoint,
    protocol: Protocol,
    notes: &Notes,
    mut body: RequestBody,
) -> Result<Request<RequestBody>, Failure> {
    let head = &inbound.head;
    let host = head.headers.get(HOST);
    let is_http1 = protocol == Protocol::Http1;
    let (mut headers, mut expects_continue, mut takes_trailers) = (
        HeaderMap::with_capacity(head.headers.len() + 4),
        false,
        false,
    );
    for (name, value) in &head.headers {
        match *name {
            HOST if !is_http1 => {}
            TE => takes_trailers = headers::has_token(&head.headers, &TE, "trailers"),
            EXPECT if value.as_bytes().eq_ignore_ascii_case(b"100-continue") => {
                // hyper shows interim responses only on HTTP/1, and HTTP/1.0 clients know of none.
                expects_continue = is_http1
                    && head.version == Version::HTTP_11
                    && !body.is_end_stream()
                    && !inbound.has_continued.get();
                headers.extend(expects_continue.then(|| (EXPECT, value.clone())));
            }
            CONTENT_LENGTH => {
                if let Some(length) = headers::plain_length(value) {
                    headers.insert(CONTENT_LENGTH, length);
                }
            }
            _ if headers::is_hop_by_hop(name) => {}
            _ if is_ours_to_set(name, inbound.is_from_trusted_proxy) => {}
            _ if !is_http1 => drop(headers.append(name, headers::trimmed(value))),
            _ => drop(headers.append(name, value.clone())),
        }
    }
    for name in headers::named_by_connection(&head.headers) {
        headers.remove(name);
    }
    add_forwarded(&mut headers, inbound, host);
    for (name, value) in notes {
        headers.insert(name, value.clone());
    }

    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    let path = head
        .uri
        .path_and_query()
        .filter(|path| path.as_str().starts_with(['/', '*']))
        .cloned();
    let path = path.map_or_else(|| origin_form(&head.uri), Ok)?;
    let backend_host =
        || HeaderValue::try_from(endpoint.authority()).map_err(|_| Failure::BackendUnreachable);
    let uri = if is_http1 {
        add_http1_framing(&mut headers, inbound, takes_trailers, &body);
        if host.is_none() {
            headers.insert(HOST, backend_host()?);
        }
        Uri::from(path)
    } else {
        let host = host
            .filter(|host| !host.is_empty())
            .cloned()
            .map_or_else(backend_host, Ok)?;
        // Unannounced, they come on a shared connection, which such a backend would close.
        if endpoint.refuses_trailers.load(Relaxed) && !head.headers.contains_key(TRAILER) {
            body.leave_out_trailers();
        }
        let path = escaped(path)?;
        let uri = Authority::try_from(host.as_bytes())
            .map_err(http::Error::from)
            .and_then(|authority| {
                Uri::builder()
                    .scheme(endpoint.scheme())
                    .authority(authority)
                    .path_and_query(path)
                    .build()
            });
        uri.map_err(|_| Failure::BadRequest("the host is not valid"))?
    };

    let mut request = Request::new(body);
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = uri;
    *request.version_mut() = if is_http1 {
        Version::HTTP_11
    } else {
        Version::HTTP_2
    };
    *request.headers_mut() = headers;
    if endpoint.transport.preserve_header_case {
        *request.extensions_mut() = head.extensions.clone();
    }
    if expects_continue {
        Upload::await_continue(&mut request);
    }
    Ok(request)
}

pub(super) fn prepare_response<B>(
    response: &mut Response<B>,
    inbound: &Inbound,
    pool: &config::Pool,
    backend: Option<&Backend>,
) {
    let status = response.status();
    let names_protocol = matches!(
        status,
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED
    );
    // hyper lowers this for a client that needs it. A backend's version must not do the same.
    *response.version_mut() = Version::HTTP_11;
    let headers = response.headers_mut();
    let hop_by_hop: SmallVec<[_; 4]> = headers
        .keys()
        .filter(|name| headers::is_hop_by_hop(name))
        .cloned()
        .collect();
    if !hop_by_hop.is_empty() {
        for name in hop_by_hop
            .iter()
            .chain(&headers::named_by_connection(headers))
        {
            if !(names_protocol && name == UPGRADE) {
                headers.remove(name);
            }
        }
    }
    if let Entry::Occupied(mut lines) = headers.entry(CONTENT_LENGTH) {
        match headers::plain_length(lines.get()).filter(|_| status != StatusCode::NO_CONTENT) {
            Some(length) => drop(lines.insert(length)),
            None => drop(lines.remove()),
        }
    }
    if names_protocol {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }
    let Some(backend) = backend else { return };
    if pool.expose_backend {
        headers.insert(BACKEND, backend.header.clone());
    }
    if let Some(edits) = &pool.response_headers {
        header_edits::apply(edits, headers, inbound, backend);
    }
}

/// How long a connection is safe to keep by the backend's `Keep-Alive: timeout=N`, if it says.
pub(super) fn keep_alive_hint(headers: &HeaderMap) -> Option<Duration> {
    let seconds = headers::tokens(headers, &KEEP_ALIVE).find_map(|parameter| {
        let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
        name.trim()
            .eq_ignore_ascii_case("timeout")
            .then(|| value.trim().parse().ok())?
    })?;
    // Stopping short leaves no moment at which a request could cross the backend's close.
    let timeout = Duration::from_secs(seconds);
    Some(
        timeout
            .saturating_sub(Duration::from_secs(1))
            .max(timeout / 2),
    )
}

/// Headers that a client must not be able to forge. CGI and its heirs read `_` in a name as `-`.
fn is_ours_to_set(name: &HeaderName, is_from_trusted_proxy: bool) -> bool {
    const SEPARATORS: [char; 2] = ['-', '_'];
    let text = name.as_str();
    let is_forwarded = || {
        let rest = text.strip_prefix('x')?.strip_prefix(SEPARATORS)?;
        rest.strip_prefix("forwarded")?.strip_prefix(SEPARATORS)?;
        // A proxy in front would not have taken the other spelling for its own.
        Some(!is_from_trusted_proxy || text.contains('_'))
    };
    text.strip_prefix("ringbolt")
        .is_some_and(|rest| rest.starts_with(SEPARATORS))
        || is_forwarded().unwrap_or(!is_from_trusted_proxy && name == FORWARDED)
}

fn add_forwarded(headers: &mut HeaderMap, inbound: &Inbound, host: Option<&HeaderValue>) {
    let client = &inbound.client;
    let chain = match inbound.is_from_trusted_proxy {
        true => headers::join(
            headers
                .get_all(FORWARDED_FOR)
                .iter()
                .chain([&client.ip_header]),
            ", ",
        ),
        false => None,
    };
    headers.insert(
        FORWARDED_FOR,
        chain.unwrap_or_else(|| client.ip_header.clone()),
    );
    let scheme = match client.is_tls {
        true => const { HeaderValue::from_static("https") },
        false => const { HeaderValue::from_static("http") },
    };
    headers.entry(FORWARDED_PROTO).or_insert(scheme);
    if let Some(host) = host {
        headers
            .entry(FORWARDED_HOST)
            .or_insert_with(|| host.clone());
    }
}

fn add_http1_framing(
    headers: &mut HeaderMap,
    inbound: &Inbound,
    takes_trailers: bool,
    body: &RequestBody,
) {
    // Without this hyper would drop a GET's body of unknown length.
    if body.size_hint().exact().is_none() {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if takes_trailers {
        headers.append(CONNECTION, HeaderValue::from_static("te"));
    }
    if inbound.wants_upgrade {
        headers.append(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.extend(
            inbound
                .head
                .headers
                .get_all(UPGRADE)
                .iter()
                .map(|protocol| (UPGRADE, protocol.clone())),
        );
    }
}

/// Some HTTP/2 servers close the whole connection over a target that is not ASCII.
fn escaped(target: PathAndQuery) -> Result<PathAndQuery, Failure> {
    if target.as_str().is_ascii() {
        return Ok(target);
    }
    let escaped = utf8_percent_encode(target.as_str(), CONTROLS).to_string();
    PathAndQuery::try_from(escaped)
        .map_err(|_| Failure::BadRequest("the request target is too long"))
}

/// The target of `GET http://host` or `GET http://host?query`, which have no path.
fn origin_form(uri: &Uri) -> Result<PathAndQuery, Failure> {
    let target = uri
        .query()
        .map_or_else(|| "/".to_owned(), |query| format!("/?{query}"));
    target
        .parse()
        .map_err(|_| Failure::BadRequest("the request target is not valid"))
}
