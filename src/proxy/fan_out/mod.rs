//! One request to all of its key's replicas, answered by a quorum.

mod backlog;

use std::cmp::Reverse;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Response};
use hyper::body::Body;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use self::backlog::{Errand, Errands};
use super::Failure;
use super::call::Call;
use super::choose::{Target, placement_notes, wait_out};
use super::exchange::Exchange;
use super::headers::HOME;
use super::inbound::Inbound;
use super::local::LocalPool;
use crate::balance::{Load, Reason, Refusal};
use crate::config::{FanOut, State};
use crate::net::Activity;
use crate::upstream::{Download, Upload};

pub(super) fn rule_for<'a>(pool: &'a LocalPool, inbound: &Inbound) -> Option<&'a FanOut> {
    let covers = |rule: &&FanOut| {
        rule.methods
            .iter()
            .any(|method| **method == inbound.head.method)
    };
    pool.config
        .fan_out
        .iter()
        .find(covers)
        .filter(|_| !inbound.wants_upgrade)
}

pub(super) async fn send(
    inbound: &Inbound,
    pool: &Rc<LocalPool>,
    rule: &FanOut,
    key: &[u8],
    upload: Option<Rc<Upload>>,
    exchange: &mut Exchange,
) -> Result<Response<Download>, Failure> {
    let proxy = &inbound.client.proxy;
    let body = match upload {
        Some(upload) => Some(
            buffer(
                &upload,
                *proxy.routing().generation.config.limits.fan_out_body,
                &exchange.activity,
            )
            .await?,
        ),
        None => None,
    };
    while !pool.snapshot().load().is_settled {
        wait_out(Refusal::Undecided, proxy, pool, exchange.started).await?;
    }

    let (replicas, reason) = replicas(inbound, pool, key, body.as_ref());
    let _errands = Errands(
        replicas
            .iter()
            .map(|it| Rc::downgrade(&it.errand))
            .collect(),
    );
    let (mut outstanding, quorum) = (replicas.len(), rule.quorum.get() as usize);
    let (sender, mut receiver) = mpsc::channel(outstanding.max(1));
    let inbound = Rc::new(inbound.clone());
    for replica in replicas {
        // In tasks of their own, so that they complete whenever the client is answered or leaves.
        spawn_local(replica.ask(inbound.clone(), pool.clone(), body.clone(), sender.clone()));
    }
    drop(sender);
    let mut replies = Vec::new();
    while replies.len() < quorum {
        if replies.len() + outstanding < quorum {
            return Err(Failure::NoQuorum);
        }
        replies.extend(receiver.recv().await.flatten());
        outstanding -= 1;
    }

    let newest = (replies.iter_mut().map(|reply| &mut reply.0))
        .max_by_key(|answer| answer.as_ref().map(|answer| answer.precedence(rule)))
        .and_then(Option::take)
        .ok_or(Failure::NoQuorum)?;
    (exchange.load, exchange.reason) = (Some(newest.load), Some(reason));
    exchange.activity.touch();
    Ok(newest.response)
}

type Buffered = (Bytes, Option<HeaderMap>);

async fn buffer(upload: &Rc<Upload>, limit: u64, activity: &Activity) -> Result<Buffered, Failure> {
    if upload.length().is_some_and(|length| length > limit) {
        return Err(Failure::BodyTooLarge);
    }
    let (mut reader, mut data, mut trailers) = (pin!(upload.reader()), BytesMut::new(), None);
    loop {
        let frame = poll_fn(|cx| match reader.as_mut().poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(frame.transpose().map_err(Failure::from)),
            Poll::Pending => activity
                .poll_stalled(cx)
                .map(|_| Err(Failure::RequestTimeout)),
        });
        match frame.await?.map(|frame| frame.into_data()) {
            Some(Ok(more)) if (data.len() + more.len()) as u64 > limit => {
                return Err(Failure::BodyTooLarge);
            }
            Some(Ok(more)) => data.extend_from_slice(&more),
            Some(Err(frame)) => trailers = frame.into_trailers().ok(),
            None => return Ok((data.freeze(), trailers)),
        }
    }
}

/// Replicas that fail their probes are asked too: one may still hold what a purge must reach.
/// The request counts as at home while its home is up, whichever replica answers first.
fn replicas(
    inbound: &Inbound,
    pool: &LocalPool,
    key: &[u8],
    body: Option<&Buffered>,
) -> (Vec<Replica>, Reason) {
    let mut cached = pool.snapshot();
    let snapshot = cached.load();
    let position = snapshot.ring.position(key);
    let (notes, home) = (
        placement_notes(snapshot, position),
        snapshot.home_backend(position),
    );
    let members = snapshot
        .ring
        .replicas(position, pool.config.replicas().unwrap_or(1))
        .into_iter()
        .map(|index| &snapshot.members[index]);
    let enabled = members
        .enumerate()
        .filter(|(_, member)| member.state != State::Down && !backlog::is_full(&member.backend));
    let replicas = enabled.map(|(rank, member)| {
        let mut notes = notes.clone();
        notes.extend(
            home.filter(|_| rank > 0)
                .map(|home| (HOME, home.header.clone())),
        );
        Replica {
            rank,
            errand: Errand::new(&member.backend, body.map_or(0, |(data, _)| data.len())),
            load: member.backend.admit(),
            target: Target::new(inbound, &member.endpoint, notes),
        }
    });
    let is_home_up =
        (snapshot.ring.home(position)).is_some_and(|home| snapshot.members[home].is_up());
    let reason = if is_home_up {
        Reason::Home
    } else {
        Reason::Failover
    };
    (replicas.collect(), reason)
}

struct Replica {
    /// Its place in the key's preference list.
    rank: usize,
    errand: Rc<Errand>,
    load: Load,
    target: Target,
}

impl Replica {
    async fn ask(
        self,
        inbound: Rc<Inbound>,
        pool: Rc<LocalPool>,
        body: Option<Buffered>,
        replies: mpsc::Sender<Option<Reply>>,
    ) {
        let Self {
            rank,
            errand,
            load,
            target,
        } = self;
        let activity = Rc::new(Activity::new(
            Instant::now(),
            *pool.config.timeouts.stream_idle,
        ));
        let upload =
            body.map(|(data, trailers)| Upload::buffered(data, trailers, activity.clone()));
        let call = Call {
            inbound: &inbound,
            pool: &pool,
            backend: &load.backend,
            target,
            upload: upload.as_ref(),
            activity: &activity,
        };
        let Ok(response) = call.send().await.and_then(|it| Ok(call.accept(it)?)) else {
            let _ = replies.try_send(None);
            return;
        };
        activity.touch();
        let is_good = !response.status().is_server_error();
        let reply = Reply(Some(Answer {
            response,
            load,
            rank,
            activity,
            _errand: errand,
        }));
        let _ = replies.try_send(is_good.then_some(reply));
    }
}

/// An answer that the client does not get is still read to its end, so that the replica finishes.
struct Reply(Option<Answer>);

struct Answer {
    response: Response<Download>,
    load: Load,
    rank: usize,
    activity: Rc<Activity>,
    _errand: Rc<Errand>,
}

impl Answer {
    /// The highest version wins, and among equals the replica that the key prefers.
    fn precedence(&self, rule: &FanOut) -> (Option<i128>, Reverse<usize>) {
        let version = || {
            let header = self.response.headers().get(&**rule.newest_by.as_ref()?)?;
            // An ETag has its number in quotes.
            header.to_str().ok()?.trim().trim_matches('"').parse().ok()
        };
        (version(), Reverse(self.rank))
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let Some(mut answer) = self
            .0
            .take()
            .filter(|answer| !answer.response.body().is_end_stream())
        else {
            return;
        };
        // The limit runs from the answer's head, so an endless stream does not stay for ever.
        spawn_local(poll_fn(move |cx| {
            let answer = &mut answer;
            while answer.activity.poll_stalled(cx).is_pending()
                && let Some(Ok(_)) = ready!(Pin::new(answer.response.body_mut()).poll_frame(cx))
            {
            }
            Poll::Ready(())
        }));
    }
}
