//! A pool's own changes to the heads that pass through it.

use http::header::{HOST, HeaderName};
use http::uri::Authority;
use http::{HeaderMap, Request, Uri, Version};
use smallvec::SmallVec;

use super::Failure;
use super::inbound::Inbound;
use crate::balance::Backend;
use crate::config::HeaderEdits;
use crate::key::Facts;

/// Variables read the request as it came, so no edit depends on another.
pub(super) fn apply(
    edits: &HeaderEdits,
    headers: &mut HeaderMap,
    inbound: &Inbound,
    backend: &Backend,
) {
    let facts = Facts {
        head: &inbound.head,
        client_ip: inbound.client_ip,
        is_https: inbound.is_https(),
        host: inbound.host_name(),
        backend: &backend.name,
    };
    for name in &edits.remove {
        headers.remove(&**name);
    }
    for (name, text) in &edits.set {
        match text.render(&facts) {
            Some(value) => drop(headers.insert(&**name, value)),
            // What the client sent under that name must not pass for ours.
            None if **name != HOST => drop(headers.remove(&**name)),
            None => {}
        }
    }
}

pub(super) fn apply_to_request<B>(
    edits: &HeaderEdits,
    request: &mut Request<B>,
    inbound: &Inbound,
    backend: &Backend,
) -> Result<(), Failure> {
    const BAD_HOST: Failure = Failure::BadRequest("the host is not valid");
    let mut edited = edits.set.keys().chain(&edits.remove);
    let is_twin = |sent: &&HeaderName| edited.clone().any(|name| is_cgi_twin(sent, name));
    let twins: SmallVec<[_; 2]> = request.headers().keys().filter(is_twin).cloned().collect();
    for twin in twins {
        request.headers_mut().remove(twin);
    }
    apply(edits, request.headers_mut(), inbound, backend);

    let sets_host = edited.any(|name| **name == HOST);
    let Some(host) = request.headers().get(HOST).filter(|_| sets_host) else {
        return Ok(());
    };
    let authority = Authority::try_from(host.as_bytes()).ok();
    let authority = (authority.filter(|it| !it.as_str().contains('@'))).ok_or(BAD_HOST)?;
    if request.version() == Version::HTTP_2 {
        request.headers_mut().remove(HOST);
        let mut parts = std::mem::take(request.uri_mut()).into_parts();
        parts.authority = Some(authority);
        *request.uri_mut() = Uri::from_parts(parts).map_err(|_| BAD_HOST)?;
    }
    Ok(())
}

/// CGI and its heirs read `X_Real_IP` as `X-Real-IP`.
fn is_cgi_twin(sent: &HeaderName, name: &HeaderName) -> bool {
    let (sent, name) = (sent.as_str(), name.as_str());
    let dashed = |byte| if byte == b'_' { b'-' } else { byte };
    sent.len() == name.len()
        && sent != name
        && sent.bytes().map(dashed).eq(name.bytes().map(dashed))
}
