//! Whose request it is: by its sticky cookie, by its key, or by a key that is issued to it.

use std::future::poll_fn;
use std::ops::ControlFlow::Break;
use std::sync::Arc;
use std::task::{Poll, ready};

use super::inbound::Inbound;
use super::local::LocalPool;
use super::{Failure, cookies};
use crate::balance::{Backend, Reason};
use crate::config::{Limits, OnMissingKey};
use crate::key::body::{Field, Scan};
use crate::key::{self, Key};
use crate::net::Activity;
use crate::upstream::{Charge, Upload, UploadFault};

#[derive(Default)]
pub(super) struct Identity<'a> {
    pub(super) key: Option<Key<'a>>,
    /// Whether the key was made up for this request, and has yet to come back.
    pub(super) is_issued: bool,
    /// The member that the sticky cookie names.
    pub(super) named: Option<Arc<Backend>>,
}

impl<'a> Identity<'a> {
    pub(super) async fn of(
        inbound: &'a Inbound,
        pool: &LocalPool,
        upload: Option<&Upload>,
        activity: &Activity,
    ) -> Result<Self, Failure> {
        let mut identity = Self::default();
        if let Some((backend, is_up)) = cookies::named_backend(inbound, pool) {
            identity.named = Some(backend);
            if is_up {
                return Ok(identity);
            }
        }
        identity.key = find_key(inbound, pool, upload, activity).await?;
        if identity.key.is_none() && identity.named.is_none() && !pool.config.key.is_empty() {
            identity.apply_on_missing_key(inbound, pool)?;
        }
        Ok(identity)
    }

    #[cold]
    fn apply_on_missing_key(
        &mut self,
        inbound: &'a Inbound,
        pool: &LocalPool,
    ) -> Result<(), Failure> {
        let word = Reason::MissingKey.word();
        pool.live.stats.local().decisions.add(word, 1);
        match pool.config.on_missing_key {
            OnMissingKey::Reject => return Err(Failure::MissingKey),
            OnMissingKey::IssueCookie if !cookies::may_be_held_back(inbound, &pool.config) => {
                self.key = inbound.spare_key().map(|key| key.as_bytes().into());
                self.is_issued = self.key.is_some();
            }
            OnMissingKey::IssueCookie | OnMissingKey::LeastLoaded => {}
        }
        Ok(())
    }
}

/// The key by the pool's sources, reading as much of the body as that takes.
pub(super) async fn find_key<'a>(
    inbound: &'a Inbound,
    pool: &LocalPool,
    upload: Option<&Upload>,
    activity: &Activity,
) -> Result<Option<Key<'a>>, Failure> {
    let mut scanned = Vec::new();
    loop {
        match key::extract(&pool.config.key, &inbound.head, inbound.client_ip, &scanned) {
            Ok(key) => return Ok(key),
            Err(field) => {
                let value = match upload {
                    Some(upload) => Box::pin(scan(field, inbound, upload, activity)).await?,
                    None => None,
                };
                scanned.push((field, value));
            }
        }
    }
}

/// Reads the body ahead until `field` is found, or cannot be within the limits.
async fn scan(
    field: &Field,
    inbound: &Inbound,
    upload: &Upload,
    activity: &Activity,
) -> Result<Option<Vec<u8>>, Failure> {
    let limits: Limits = inbound.client.proxy.routing().generation.config.limits;
    let (limit, budget) = (*limits.key_body as usize, *limits.held_bodies as usize);
    let most_held =
        (limits.request_body).map_or(limit, |most| limit.min((*most as usize).saturating_add(1)));
    let mut charge = Charge::default();
    let scan = Scan::new(field, &inbound.head.headers, limit);
    let Some(mut scan) = scan.filter(|scan| charge.add(scan.footprint(), budget)) else {
        return Ok(None);
    };
    let older = upload.unsent().map(|body| scan.feed(body.ahead()[0]));
    if let Break(value) = older.unwrap_or(Break(None)) {
        return Ok(value);
    }
    poll_fn(|cx| {
        while let Some(mut body) = upload.unsent() {
            if let Break(value) = scan.feed(body.ahead()[1]) {
                return Poll::Ready(Ok(value));
            }
            if body.has_ended() {
                return Poll::Ready(Ok(scan.finish()));
            }
            if !body.make_way(most_held, budget) {
                break;
            }
            inbound.has_continued.set(true);
            let Poll::Ready(read) = body.poll_ahead(cx) else {
                ready!(activity.poll_stalled(cx));
                return Poll::Ready(Err(Failure::RequestTimeout));
            };
            read.map_err(|_| UploadFault::Broken)?;
            activity.touch();
        }
        Poll::Ready(Ok(None))
    })
    .await
}
