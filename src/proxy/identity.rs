//! Whose request it is: by its sticky cookie, by its key, or by a key that is issued to it.

use std::future::poll_fn;
use std::ops::ControlFlow::Break;
use std::slice;
use std::sync::Arc;
use std::task::{Poll, ready};

use super::inbound::Inbound;
use super::local::LocalPool;
use super::{Failure, cookies};
use crate::balance::{Backend, Reason};
use crate::config::{Limits, OnMissingKey};
use crate::key::body::{Field, Found, Scan};
use crate::key::{self, Key, Source, prefixes};
use crate::net::Activity;
use crate::pool::Presence;
use crate::upstream::{Charge, Upload, UploadFault};

#[derive(Default)]
pub(super) struct Identity<'a> {
    pub(super) key: Option<Key<'a>>,
    /// What found the key, unless it was issued.
    source: Option<&'a Source>,
    /// Whether the key was made up for this request, and has yet to come back.
    pub(super) is_issued: bool,
    /// The member that the sticky cookie names.
    pub(super) named: Option<Arc<Backend>>,
}

impl<'a> Identity<'a> {
    pub(super) async fn of(
        inbound: &'a Inbound,
        pool: &'a LocalPool,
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
        (identity.key, identity.source) = find_key(inbound, pool, upload, activity).await?.unzip();
        if identity.key.is_none() && identity.named.is_none() && !pool.config.key.is_empty() {
            identity.apply_on_missing_key(inbound, pool)?;
        }
        Ok(identity)
    }

    /// Whether the pool's pins, if it has any, are to hold the key.
    pub(super) fn takes_pin(&self) -> bool {
        self.key.is_some() && self.source.is_none_or(|source| source.is_pinned)
    }

    /// The key, unless it is a prompt's hash, against which a guess at the prompt could be checked.
    pub(super) fn key_to_show(&self) -> Option<&[u8]> {
        (self.key.as_deref()).filter(|_| !self.source.is_some_and(Source::reads_prompt))
    }

    pub(super) fn presence(&self, pool: &LocalPool) -> Option<Presence> {
        let key = self
            .key
            .as_deref()
            .filter(|_| pool.config.has_hot_headroom())?;
        Some(pool.live.traffic.enter(key))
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
    pool: &'a LocalPool,
    upload: Option<&Upload>,
    activity: &Activity,
) -> Result<Option<(Key<'a>, &'a Source)>, Failure> {
    let (mut scanned, mut met) = (Vec::new(), Vec::<(&Field, _)>::new());
    let mut sources = pool.config.key.iter().peekable();
    while let Some(&source) = sources.peek() {
        match key::extract(
            slice::from_ref(source),
            &inbound.head,
            inbound.client_ip,
            &scanned,
        ) {
            Ok(Some(key)) => return Ok(Some((key, source))),
            Ok(None) => _ = sources.next(),
            Err(field) => {
                let known = met.iter().position(|(it, _)| *it == field);
                let value = match (known, upload) {
                    (Some(index), _) => met.swap_remove(index).1,
                    (None, Some(upload)) => {
                        let later = sources.clone().skip(1).filter_map(Source::body_field);
                        let fields = (field, &Vec::from_iter(later)[..]);
                        Box::pin(scan(fields, &mut met, inbound, upload, activity)).await?
                    }
                    (None, None) => None,
                };
                scanned.push((field, value.and_then(|found| key_of(found, pool))));
            }
        }
    }
    Ok(None)
}

fn key_of(found: Found, pool: &LocalPool) -> Option<Vec<u8>> {
    match found {
        Found::Key(key) => Some(key),
        Found::Prompt(prompt) => {
            let backends = pool.snapshot().load().members.len();
            let shared = pool.live.traffic.prefixes.lock().count(&prompt, backends);
            Some(prefixes::past_shared(&prompt, shared)?.key())
        }
    }
}

/// Reads the body ahead until `field` is found, or cannot be within the limits. Those of
/// `others` that it settles on the way are put in `met`.
async fn scan<'a>(
    (field, others): (&'a Field, &[&'a Field]),
    met: &mut Vec<(&'a Field, Option<Found>)>,
    inbound: &Inbound,
    upload: &Upload,
    activity: &Activity,
) -> Result<Option<Found>, Failure> {
    let limits: Limits = inbound.client.proxy.routing().generation.config.limits;
    let (limit, budget) = (*limits.key_body as usize, *limits.held_bodies as usize);
    let most_held =
        (limits.request_body).map_or(limit, |most| limit.min((*most as usize).saturating_add(1)));
    let mut charge = Charge::default();
    let scan = Scan::new(field, others, &inbound.head, limit);
    let Some(mut scan) = scan.filter(|scan| charge.add(scan.footprint(), budget)) else {
        return Ok(None);
    };
    let older = upload.unsent().map(|body| scan.feed(body.ahead()[0]));
    if let Break(value) = older.unwrap_or(Break(None)) {
        met.extend(scan.into_others());
        return Ok(value);
    }
    let value = poll_fn(|cx| {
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
    .await;
    met.extend(scan.into_others());
    value
}
