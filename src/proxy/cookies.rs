//! Ringbolt's own cookies: the sticky one, which names a backend, and an issued key.

use std::sync::Arc;

use http::header::{ACCEPT, CACHE_CONTROL, ORIGIN, REFERER, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Uri};

use super::headers;
use super::inbound::Inbound;
use super::local::LocalPool;
use crate::balance::Backend;
use crate::config::{self, SameSite};
use crate::key::cookie;

/// The member that the request's sticky cookie names, and whether it is up.
pub(super) fn named_backend(inbound: &Inbound, pool: &LocalPool) -> Option<(Arc<Backend>, bool)> {
    let (values, settings) = pool.sticky.as_ref().zip(pool.config.sticky_cookie())?;
    let mut cached = pool.snapshot();
    let snapshot = cached.load();
    let index = cookie::find_all(&inbound.head.headers, settings.name())
        .find_map(|value| values.member(&snapshot.ring, value))?;
    let member = &snapshot.members[index];
    Some((member.backend.clone(), member.is_up()))
}

/// Gives the client the pool's cookie with `value`, unless that would overwrite one.
pub(super) fn set(response: &mut HeaderMap, value: &str, inbound: &Inbound, pool: &config::Pool) {
    let Some(name) = pool.own_cookie() else {
        return;
    };
    if cookie::find_set(response, name).is_some() || may_be_held_back(inbound, pool) {
        return;
    }
    let attributes = pool.set_cookie.clone().unwrap_or_default();
    if let Ok(line) = attributes.line(name, value, inbound.is_https()).try_into() {
        response.append(SET_COOKIE, line);
        keep_from_shared_caches(response);
    }
}

/// Whether the browser may have the pool's cookie, and have left it out because of `SameSite`.
pub(super) fn may_be_held_back(inbound: &Inbound, pool: &config::Pool) -> bool {
    let head = &inbound.head;
    let is_held_from_other_sites = match pool.set_cookie.as_ref().map(|it| it.same_site) {
        Some(SameSite::None) => false,
        Some(SameSite::Strict) => true,
        // Only a link that the whole tab follows takes such a cookie along.
        Some(SameSite::Lax) | None => {
            let destination = head.headers.get("sec-fetch-dest");
            !head.method.is_safe() || destination.is_some_and(|it| it != "document")
        }
    };
    let is_sent = |name| cookie::find(&head.headers, name).is_some();
    is_held_from_other_sites && is_cross_site(inbound) && !pool.own_cookie().is_some_and(is_sent)
}

fn is_cross_site(inbound: &Inbound) -> bool {
    let request = &inbound.head.headers;
    if let Some(site) = request.get("sec-fetch-site") {
        return site == "cross-site";
    }
    // Browsers send that header only over HTTPS and to localhost.
    let Some(from) = request.get(ORIGIN).or_else(|| request.get(REFERER)) else {
        return false;
    };
    let from = Uri::try_from(from.as_bytes()).unwrap_or_default();
    let from = from.host().unwrap_or_default().to_ascii_lowercase();
    let to = String::from_utf8_lossy(inbound.host_name()).to_ascii_lowercase();
    // Where a site's name begins takes a list to know. If in doubt, a page can wait for its next
    // request to get the cookie, while a script that calls a sister host would never get one.
    let is_page = headers::has_token(request, &ACCEPT, "text/html");
    from != to && (is_page || from.rsplit('.').take(2).ne(to.rsplit('.').take(2)))
}

/// A shared cache would give one client's cookie to all. The browser's own cache is not affected.
fn keep_from_shared_caches(response: &mut HeaderMap) {
    let is_for_shared = |directive: &[u8]| {
        let name = directive.split(|&byte| byte == b'=').next();
        let names = ["public", "s-maxage", "private"];
        names
            .iter()
            .any(|it| name.is_some_and(|name| name.eq_ignore_ascii_case(it.as_bytes())))
    };
    let directives = headers::tokens(response, &CACHE_CONTROL);
    // A quoted list of header names would not survive being split at its commas.
    let mut kept: Vec<_> = directives.filter(|it| !is_for_shared(it)).collect();
    if kept.iter().any(|directive| directive.contains(&b'"')) {
        kept = vec![b"no-cache"];
    }
    kept.insert(0, b"private");
    if let Ok(line) = HeaderValue::from_bytes(&kept.join(&b", "[..])) {
        response.insert(CACHE_CONTROL, line);
    }
    // Caches that know these prefer them.
    for name in ["cdn-cache-control", "surrogate-control", "x-accel-expires"] {
        response.remove(name);
    }
}
