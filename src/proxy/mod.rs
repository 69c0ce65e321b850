//! One request, from its route to its response.

mod access_log;
mod body;
mod budget;
mod call;
mod choose;
mod exchange;
mod failure;
mod fan_out;
mod forward;
pub(crate) mod forwarded;
mod header_edits;
mod headers;
mod inbound;
mod local;
mod login;
mod outbound;
mod queueing;
mod tunnel;
mod vigil;
mod websocket;

use std::rc::Rc;

use http::header::{CONNECTION, SET_COOKIE};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};

pub(crate) use self::body::ResponseBody;
use self::exchange::Exchange;
pub(crate) use self::failure::Failure;
use self::inbound::Inbound;
use self::local::LocalPool;
pub(crate) use self::local::{Client, Proxy};
use crate::config::{Learn, OnMissingKey};
use crate::key::{self, Key, cookie};
use crate::net::Activity;
use crate::upstream::{Download, Upload};

/// Answers one request. It never fails: whatever goes wrong becomes a response.
pub(crate) async fn handle(
    client: Rc<Client>,
    activity: Rc<Activity>,
    request: Request<Incoming>,
) -> Response<ResponseBody> {
    let (head, body) = request.into_parts();
    activity.body_unread.set(!body.is_end_stream());
    let mut inbound = Inbound::new(head, client);
    let mut exchange = Exchange::begin(&inbound, activity);

    let served = serve(&mut inbound, body, &mut exchange).await;

    // The rest of an unread body would be taken for the next request.
    let must_close = exchange.activity.body_unread.get() || inbound.client.proxy.is_draining();
    let mut response = match served {
        Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
            return tunnel::open(response, exchange, &inbound);
        }
        Ok(response) => ResponseBody::forwarding(response, exchange),
        Err(failure) => ResponseBody::failing(failure, &inbound, exchange),
    };
    // HTTP/1.0 has no chunks, so there only a close can end a body of unknown length.
    let version = inbound.head.version;
    let ends_by_close = version == Version::HTTP_10 && response.size_hint().exact().is_none();
    if (must_close || ends_by_close) && version != Version::HTTP_2 {
        // Left to lower the version itself, hyper would add `keep-alive`.
        *response.version_mut() = version;
        response
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Route, key, pick, connect, forward.
async fn serve(
    inbound: &mut Inbound,
    body: Incoming,
    exchange: &mut Exchange,
) -> Result<Response<Download>, Failure> {
    let routing = inbound.client.proxy.routing();
    let settings = &routing.generation.config;
    inbound.check(&settings.trusted_proxies)?;
    let inbound = &*inbound;

    let mut pool = routing.pool_for(inbound)?;
    let body_limit = settings
        .limits
        .request_body
        .map_or(u64::MAX, |limit| *limit);
    let is_too_large = body.size_hint().lower() > body_limit;
    let upload =
        (!body.is_end_stream()).then(|| Upload::new(body, body_limit, exchange.activity.clone()));

    let (mut response, key, set_cookie) = loop {
        let (key, set_cookie) =
            match key::extract(&pool.config.key, &inbound.head, inbound.client_ip) {
                Some(key) => (Ok(Some(key)), None),
                None => missing_key(pool, inbound),
            };
        exchange.routed(pool, inbound, key.as_ref().ok().and_then(Option::as_deref));
        let (key, upload) = (key?, upload.clone());
        if is_too_large {
            return Err(Failure::BodyTooLarge);
        }
        let sent = match (fan_out::rule_for(pool, inbound), key.as_deref()) {
            (Some(rule), Some(key)) => {
                Box::pin(fan_out::send(inbound, pool, rule, key, upload, exchange)).await
            }
            (_, key) => forward::send(inbound, pool, key, upload, exchange).await,
        };
        match sent {
            Ok(response) => break (response, key, set_cookie),
            Err(failure) => pool = routing.fallback(pool, failure).ok_or(failure)?,
        }
    };

    if !inbound.can_take(&response) {
        return Err(Failure::BackendProtocol);
    }

    if let (Some(pins), Some(id), Some(backend)) =
        (&pool.pins, id_to_learn(pool, &response), exchange.backend())
        && key.as_deref() != Some(id)
    {
        Box::pin(pins.learn(id, backend)).await;
    }
    let exposed = exchange.backend().filter(|_| pool.config.expose_backend);
    outbound::prepare_response(&mut response, exposed.map(|backend| &**backend));
    if let (Some(edits), Some(backend)) = (&pool.config.response_headers, exchange.backend()) {
        header_edits::apply(edits, response.headers_mut(), inbound, backend);
    }
    response
        .headers_mut()
        .extend(set_cookie.map(|cookie| (SET_COOKIE, cookie)));
    Ok(response)
}

/// Applies `on_missing_key`. Returns the key to go by, if any, and the cookie that issues it.
#[cold]
fn missing_key(
    pool: &LocalPool,
    inbound: &Inbound,
) -> (Result<Option<Key<'static>>, Failure>, Option<HeaderValue>) {
    pool.live
        .stats
        .local()
        .decisions
        .add(crate::balance::Reason::MissingKey.word(), 1);
    let issue = || {
        let key = format!("{:032x}", u128::from_ne_bytes(crate::tls::random_bytes()?));
        let (_, name) = pool.config.cookie_source()?;
        let secure = if inbound.is_https() { "; Secure" } else { "" };
        let cookie = format!("{name}={key}; Path=/; HttpOnly; SameSite=Lax{secure}")
            .try_into()
            .ok()?;
        Some((Key::from(key.into_bytes()), cookie))
    };
    match pool.config.on_missing_key {
        OnMissingKey::LeastLoaded => (Ok(None), None),
        OnMissingKey::Reject => (Err(Failure::MissingKey), None),
        OnMissingKey::IssueCookie => {
            let (key, cookie) = issue().unzip();
            (Ok(key), cookie)
        }
    }
}

fn id_to_learn<'a>(pool: &LocalPool, response: &'a Response<Download>) -> Option<&'a [u8]> {
    let id = match pool.config.affinity()?.learn.as_ref()? {
        Learn::Header(name) => response.headers().get(name)?.as_bytes().trim_ascii(),
        Learn::Cookie(name) => cookie::find_set(response.headers(), name)?,
    };
    (!id.is_empty()).then_some(id)
}
