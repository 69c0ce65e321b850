//! What a response says about its client's session: a cookie to set, an id to pin, or a pin to end.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use http::header::ACCEPT_ENCODING;
use http::{HeaderValue, Response};
use hyper::body::{Body, Frame};

use super::identity::Identity;
use super::inbound::Inbound;
use super::local::LocalPool;
use super::outbound::Notes;
use super::{cookies, headers};
use crate::balance::Backend;
use crate::config::Affinity;
use crate::key::coding::Decoder;
use crate::key::cookie;
use crate::key::learn::{BodySearch, spellings};
use crate::upstream::{BrokenBody, Download};

/// Whether [`follow`] could have anything to do. For most requests it has not.
pub(super) fn is_at_stake(
    pool: &LocalPool,
    identity: &Identity<'_>,
    backend: &Arc<Backend>,
) -> bool {
    let has_rules = |it: &Affinity| !it.learn.is_empty() || it.release.is_some();
    identity.is_issued
        || needs_sticky_cookie(pool, identity, backend)
        || pool.config.affinity().is_some_and(has_rules)
}

/// Acts on a response's head before the client has it. Returns what must watch its body.
pub(super) async fn follow<B>(
    response: &mut Response<B>,
    inbound: &Inbound,
    pool: &Rc<LocalPool>,
    identity: &Identity<'_>,
    backend: &Arc<Backend>,
) -> Option<Box<BodyLearner>> {
    let (config, key) = (&pool.config, identity.key.as_deref());
    // An application that sets the issued cookie itself has handed out the key that will come back.
    let own = config.own_cookie().filter(|_| identity.is_issued);
    let own = own.and_then(|name| cookie::find_set(response.headers(), name));
    let ids = (config.learn().iter()).filter_map(|rule| rule.in_head(response.headers()));
    for id in ids
        .chain(own)
        .filter(|&id| Some(id) != key && !id.is_empty())
    {
        learn(pool, id, backend).await;
    }

    let release = config.affinity().and_then(|it| it.release.as_ref());
    if let (Some(pins), Some(release), Some(key)) = (&pool.pins, release, key)
        && response.status().is_success()
        && release.methods.iter().any(|it| **it == inbound.head.method)
    {
        pins.release(key, backend).await;
    }

    let value = match &pool.sticky {
        Some(values) => {
            needs_sticky_cookie(pool, identity, backend).then(|| values.of(&backend.name))
        }
        None => (key.filter(|_| identity.is_issued)).map(|key| String::from_utf8_lossy(key).into()),
    };
    if let Some(value) = value {
        cookies::set(response.headers_mut(), &value, inbound, config);
    }

    // A client that has sent a sticky cookie will find its way back without a pin.
    let has_key = key.is_some() || identity.named.is_some();
    let search = reads_answer(pool, has_key).then(|| BodySearch::new(response.headers(), has_key));
    Some(Box::new(BodyLearner {
        search: search??,
        pool: pool.clone(),
        backend: backend.clone(),
        last: None,
        pinning: None,
    }))
}

/// Keeps the backend to codings in which an id can be read.
pub(super) fn readable_codings(inbound: &Inbound, pool: &LocalPool, has_key: bool) -> Notes {
    let request = &inbound.head.headers;
    if !reads_answer(pool, has_key) || !request.contains_key(ACCEPT_ENCODING) {
        return Notes::new();
    }
    let is_readable = |offer: &&[u8]| {
        let name = offer.split(|&byte| byte == b';').next().unwrap_or(offer);
        (Decoder::CODINGS.iter()).any(|it| name.trim_ascii().eq_ignore_ascii_case(it.as_bytes()))
    };
    let offers: Vec<_> = headers::tokens(request, &ACCEPT_ENCODING)
        .filter(is_readable)
        .collect();
    let line = HeaderValue::from_bytes(&offers.join(&b", "[..])).ok();
    let line = line.filter(|line| !line.is_empty());
    vec![(
        ACCEPT_ENCODING,
        line.unwrap_or(HeaderValue::from_static("identity")),
    )]
}

/// Holds back the piece of a body that completes an id, until the id is pinned.
pub(super) struct BodyLearner {
    search: BodySearch,
    pool: Rc<LocalPool>,
    backend: Arc<Backend>,
    last: Option<Learned>,
    pinning: Option<(Bytes, LocalBoxFuture<'static, Learned>)>,
}

/// An id so far, and whether its pin was made for it.
type Learned = (Vec<u8>, bool);

impl BodyLearner {
    pub(super) fn poll_frame(
        &mut self,
        download: &mut Download,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BrokenBody>>> {
        if !self.holds_piece() {
            let frame = ready!(Pin::new(download).poll_frame(cx));
            let piece = frame.iter().flatten().find_map(Frame::data_ref);
            if !piece.is_some_and(|piece| self.takes(piece)) {
                return Poll::Ready(frame);
            }
        }
        if let Some((_, pinning)) = &mut self.pinning {
            self.last = Some(ready!(pinning.poll_unpin(cx)));
        }
        Poll::Ready(self.pinning.take().map(|(piece, _)| Ok(Frame::data(piece))))
    }

    fn takes(&mut self, piece: &Bytes) -> bool {
        if !self.search.wants_more {
            return false;
        }
        let id = self.search.feed(piece, self.pool.config.learn());
        let Some(id) = id.filter(|id| self.last.as_ref().is_none_or(|(last, _)| last != id)) else {
            return false;
        };
        let (id, pool, backend) = (id.to_vec(), self.pool.clone(), self.backend.clone());
        let cut_short = self.last.take().filter(|(_, is_ours)| *is_ours);
        let pinning = async move {
            if let (Some(pins), Some((start, _))) = (&pool.pins, cut_short) {
                pins.release(&start, &backend).await;
            }
            let is_ours = learn(&pool, &id, &backend).await;
            (id, is_ours)
        };
        self.pinning = Some((piece.clone(), pinning.boxed_local()));
        true
    }

    pub(super) fn holds_piece(&self) -> bool {
        self.pinning.is_some()
    }
}

/// Returns whether the id had no pin before.
async fn learn(pool: &LocalPool, id: &[u8], backend: &Arc<Backend>) -> bool {
    let Some(pins) = &pool.pins else {
        return false;
    };
    let mut is_new = true;
    let keys = spellings(id, &pool.config.key);
    // A client with a sticky cookie needs no id, and one that each answer carries is seldom used.
    let is_needed = pool.sticky.is_none() && !reads_answer(pool, true);
    if let ([key], true) = (&keys[..], is_needed) {
        pool.live.traffic.sticking.note_learned(key);
    }
    for key in keys {
        is_new &= pins.learn(&key, backend).await;
    }
    is_new
}

fn reads_answer(pool: &LocalPool, has_key: bool) -> bool {
    pool.config
        .learn()
        .iter()
        .any(|it| it.reads_answer(has_key))
}

fn needs_sticky_cookie(pool: &LocalPool, identity: &Identity<'_>, backend: &Arc<Backend>) -> bool {
    let is_named = |named: &Arc<Backend>| Arc::ptr_eq(named, backend) || named.name == backend.name;
    pool.sticky.is_some() && !identity.named.as_ref().is_some_and(is_named)
}
