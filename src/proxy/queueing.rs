//! Getting a place on a backend, in a pool with `max_in_flight`.

use std::sync::Arc;
use std::time::Instant;

use tokio::time::sleep_until;

use super::Failure;
use super::choose::{Search, Target, Waiting};
use super::exchange::Exchange;
use crate::balance::{Ask, Backend, Place, Reason};

/// As [`Search::find`], and the load that `exchange` holds has a place.
///
/// A request holds nothing while it queues. Once it is called it picks again, since its key may
/// have moved, or its backend gone.
pub(super) async fn find_place(
    search: &mut Search<'_>,
    exchange: &mut Exchange,
    mut now: Instant,
) -> Result<Target, Failure> {
    let (pool, proxy) = (search.pool, &search.inbound.client.proxy);
    let live = &pool.live;
    let deadline = Instant::now() + *search.pool.config.timeouts.wait;
    let (mut offer, mut turn, mut waiting) = (None::<Place>, None, None);
    loop {
        let changed = live.changed.notified();
        // From the snapshot, so that a reload reaches those that queue.
        let max = search.pool.snapshot().load().config.max_in_flight;
        let max = max.map_or(u32::MAX, u32::from);
        search.offer = offer.as_ref().and_then(Place::backend).cloned();
        let target = search.find(exchange, now).await;
        search.offer = None;
        let (target, load) = (target?, exchange.load.as_mut().ok_or(Failure::AllDown)?);
        let is_right = |it: &Place| {
            it.backend()
                .is_some_and(|it| Arc::ptr_eq(it, &load.backend))
        };
        let place = offer.take().filter(is_right);
        if let Some(place) = place.or_else(|| live.queue.take(&load.backend, max)) {
            load.place = Some(place);
            return Ok(target);
        }

        let mut wants = vec![load.backend.clone()];
        wants.extend(alternatives(search, exchange.reason, now));
        exchange.release();
        exchange.reason = None;
        let mut ticket = live.queue.join(wants, max, turn);
        turn = Some(ticket.turn);
        let queued = async {
            if waiting.is_none() {
                waiting = Some(Waiting::join(pool, proxy)?);
            }
            tokio::select! {
                () = changed => Ok(None),
                () = sleep_until(deadline.into()) => Err(Failure::QueueTimeout),
            }
        };
        offer = tokio::select! {
            biased;
            place = ticket.place() => place,
            ended = queued => ended?,
        };
        exchange.activity.touch();
        now = Instant::now();
        if now >= deadline {
            return Err(Failure::QueueTimeout);
        }
    }
}

/// The other backends that the request could take, which was sent to a full one for `reason`.
fn alternatives(search: &Search<'_>, reason: Option<Reason>, now: Instant) -> Vec<Arc<Backend>> {
    let mut cached = search.pool.snapshot();
    let snapshot = cached.load();
    let inbound = search.inbound;
    let may_go_elsewhere = match reason {
        Some(Reason::MissingKey | Reason::Load) => inbound.client.logins.is_empty(),
        Some(Reason::Home | Reason::Spill | Reason::Failover) => {
            snapshot.config.bounded_load().is_some()
                && !search.is_pinned()
                && inbound.client.logins.is_empty()
                && !inbound.logs_in
        }
        _ => false,
    };
    if !may_go_elsewhere {
        return Vec::new();
    }
    let key = search.identity.key.as_deref();
    let position = snapshot.ring.position(key.unwrap_or_default());
    let ask = Ask {
        failed: &search.failed,
        ..Ask::new(position, now)
    };
    snapshot.candidates(&ask, key.is_some())
}
