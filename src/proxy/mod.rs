//! One request, from its route to its response.

mod access_log;
mod body;
mod budget;
mod call;
mod choose;
mod client;
mod cookies;
mod exchange;
mod failure;
mod fan_out;
mod forward;
pub(crate) mod forwarded;
mod header_edits;
mod headers;
mod identity;
mod inbound;
mod local;
mod login;
mod outbound;
mod queueing;
mod response_wait;
mod route;
mod session;
mod tunnel;
mod websocket;

use std::rc::Rc;

use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};

pub(crate) use self::body::ResponseBody;
pub(crate) use self::client::Client;
use self::exchange::Exchange;
pub(crate) use self::failure::Failure;
use self::identity::Identity;
use self::inbound::Inbound;
pub(crate) use self::local::Proxy;
use self::route::Destination;
pub(crate) use self::tunnel::Tunnel;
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
            return ResponseBody::upgrading(response, exchange, &inbound);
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

    let body_limit = (settings.limits.request_body).map_or(u64::MAX, |limit| *limit);
    let is_too_large = body.size_hint().lower() > body_limit;
    let upload =
        (!body.is_end_stream()).then(|| Upload::new(body, body_limit, exchange.activity.clone()));

    let readable = upload.as_deref().filter(|_| !is_too_large);
    let mut pool = match route::find(&routing, inbound)? {
        Destination::Pool(pool) => pool,
        Destination::Split(split, pools) => {
            let activity = &exchange.activity;
            Box::pin(route::divide(
                &routing,
                (split, pools),
                inbound,
                readable,
                activity,
            ))
            .await?
        }
    };

    // Once for the pool, and again for each fallback.
    let (mut response, identity) = loop {
        (exchange.activity.patience).set(*pool.config.timeouts.stream_idle);
        let identity = match is_too_large {
            true => Err(Failure::BodyTooLarge),
            false => Identity::of(inbound, pool, readable, &exchange.activity).await,
        };
        exchange.routed(pool, inbound, identity.as_ref().ok());
        let (identity, upload) = (identity?, upload.clone());
        let sent = match (fan_out::rule_for(pool, inbound), identity.key.as_deref()) {
            (Some(rule), Some(key)) => {
                Box::pin(fan_out::send(inbound, pool, rule, key, upload, exchange)).await
            }
            _ => forward::send(inbound, pool, &identity, upload, exchange).await,
        };
        match sent {
            Ok(response) => break (response, identity),
            Err(failure) => pool = routing.fallback(pool, failure).ok_or(failure)?,
        }
    };

    if !inbound.can_take(&response) {
        return Err(Failure::BackendProtocol);
    }
    if response.status().as_u16() >= 400 && identity.key.is_some() {
        pool.live.traffic.sticking.note_trouble(&inbound.head);
    }
    let backend = exchange.backend();
    outbound::prepare_response(
        &mut response,
        inbound,
        &pool.config,
        backend.map(|it| &**it),
    );
    if let Some(backend) = backend
        && session::is_at_stake(pool, &identity, backend)
    {
        let following = session::follow(&mut response, inbound, pool, &identity, backend);
        exchange.learner = Box::pin(following).await;
    }
    Ok(response)
}
