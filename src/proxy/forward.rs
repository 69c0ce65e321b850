//! Sending a request to one backend after another, for as long as that is safe.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::{Response, StatusCode};

use super::call::{Call, CallError};
use super::choose::{Search, wait_out};
use super::exchange::Exchange;
use super::identity::Identity;
use super::inbound::Inbound;
use super::local::LocalPool;
use super::{Failure, queueing};
use crate::balance::{Backend, Refusal};
use crate::config::{OnFailure, Statuses};
use crate::endpoint::Endpoint;
use crate::health::STRIKES;
use crate::upstream::{Delivery, Download, Fault, Upload, UpstreamError};

pub(super) async fn send(
    inbound: &Inbound,
    pool: &LocalPool,
    identity: &Identity<'_>,
    upload: Option<Rc<Upload>>,
    exchange: &mut Exchange,
) -> Result<Response<Download>, Failure> {
    pool.budget.note_request();
    let mut search = Search {
        inbound,
        pool,
        identity,
        failed: Vec::new(),
        offer: None,
    };
    let mut retries = Retries::default();
    let mut now = exchange.started;
    loop {
        let found = match pool.config.max_in_flight {
            None => search.find(exchange, now).await,
            Some(_) => Box::pin(queueing::find_place(&mut search, exchange, now)).await,
        };
        let target = found.map_err(|failure| retries.blame(failure, pool))?;
        let backend = exchange.backend().ok_or(Failure::AllDown)?;
        let call = Call {
            inbound,
            pool,
            backend,
            target,
            upload: upload.as_ref(),
            activity: &exchange.activity,
        };
        let error = match call.send().await {
            Ok(response) if retries.declines(response.status(), &call, backend, &mut search) => {
                exchange.release();
                exchange.activity.touch();
                now = Instant::now();
                continue;
            }
            Ok(response) => return call.accept(response),
            Err(CallError::Final(failure)) => return Err(failure),
            Err(CallError::Moved) => {
                exchange.release();
                now = Instant::now();
                continue;
            }
            Err(CallError::Repeatable(error)) => error,
        };

        now = Instant::now();
        let retired = Some(call.target.link.endpoint.clone()).filter(|used| used.is_retired());
        let gives_up = retries.gives_up_on(backend, &error, pool, search.is_pinned(), now)?;
        if gives_up && retired.is_none() {
            search.failed.push(backend.clone());
        }
        exchange.release();
        if let Some(retired) = retired {
            retries.in_a_row = 0;
            Box::pin(outlast(retired, &search, exchange.started))
                .await
                .map_err(|failure| retries.blame(failure, pool))?;
            exchange.activity.touch();
            now = Instant::now();
        }
    }
}

/// An endpoint retires a moment before the snapshot without it comes, and would be picked again.
async fn outlast(
    retired: Arc<Endpoint>,
    search: &Search<'_>,
    started: Instant,
) -> Result<(), Failure> {
    let is_listed = || {
        let snapshot = search.pool.live.snapshot.load();
        (snapshot.members.iter()).any(|member| Arc::ptr_eq(&member.endpoint, &retired))
    };
    while is_listed() {
        wait_out(
            Refusal::Undecided,
            &search.inbound.client.proxy,
            search.pool,
            started,
        )
        .await?;
    }
    Ok(())
}

/// What has gone wrong for one request so far.
#[derive(Default)]
struct Retries {
    last: Option<(Arc<Backend>, Fault)>,
    in_a_row: u32,
    failed_connects: u32,
    timeouts: u32,
    resends: u32,
    has_declined: bool,
}

impl Retries {
    /// Whether `retry_on` sends the request on to another backend. With none to go to, the client
    /// gets the answer that there is.
    fn declines(
        &mut self,
        status: StatusCode,
        call: &Call<'_>,
        backend: &Arc<Backend>,
        search: &mut Search<'_>,
    ) -> bool {
        let pool = call.pool;
        if !Statuses::include(&pool.config.retry_on, status)
            || self.has_declined
            || search.is_pinned()
            || call.target.link.is_private
            || !call.can_repeat()
        {
            return false;
        }
        search.failed.push(backend.clone());
        let now = Instant::now();
        self.has_declined = search.has_next(now) && pool.budget.take_retry(now);
        if self.has_declined {
            pool.live.stats.local().retries.add("status", 1);
        }
        self.has_declined
    }

    /// Fails if the request is not to be tried again. Otherwise says whether it must avoid `backend`.
    #[cold]
    fn gives_up_on(
        &mut self,
        backend: &Arc<Backend>,
        error: &UpstreamError,
        pool: &LocalPool,
        is_pinned: bool,
        now: Instant,
    ) -> Result<bool, Failure> {
        const MAX_FAILED_CONNECTS: u32 = 32;
        const MAX_TIMEOUTS: u32 = 4;
        /// A request that breaks backends must not get to try them all.
        const MAX_RESENDS: u32 = 1;

        let (is_strike, is_stall) = (
            error.fault.is_strike(),
            error.fault == Fault::StalledHandshake,
        );
        let is_same = (self.last.as_ref()).is_some_and(|(last, fault)| {
            Arc::ptr_eq(last, backend) && fault.is_strike() == is_strike
        });
        self.in_a_row = if is_same { self.in_a_row + 1 } else { 1 };
        self.last = Some((backend.clone(), error.fault));

        // A request that never left costs the backends nothing, so it needs no budget.
        let (may_retry, word) = if error.delivery == Delivery::Unsent {
            self.failed_connects += 1;
            self.timeouts += u32::from(is_stall || error.fault == Fault::ConnectTimeout);
            let is_within_limits =
                self.failed_connects < MAX_FAILED_CONNECTS && self.timeouts < MAX_TIMEOUTS;
            let is_hopeless = is_pinned && !is_strike && self.in_a_row > STRIKES;
            (
                !is_hopeless && (is_within_limits || pool.config.on_failure == OnFailure::Wait),
                "connect",
            )
        } else {
            self.resends += 1;
            (
                self.resends <= MAX_RESENDS && pool.budget.take_retry(now),
                "reset",
            )
        };
        if !may_retry {
            return Err(error.fault.into());
        }
        pool.live.stats.local().retries.add(word, 1);
        Ok(match is_pinned {
            // Moving a live key takes the same evidence as ejecting its backend.
            true => is_strike && self.in_a_row >= STRIKES,
            false => !is_stall || self.in_a_row > 1,
        })
    }

    /// When no backend is left to try, what went wrong with the last one says more.
    fn blame(&self, failure: Failure, pool: &LocalPool) -> Failure {
        match (failure, &self.last) {
            // A request that has broken a connection must not go on to break another pool's.
            _ if pool.config.fallback.is_some() && self.resends == 0 => failure,
            (Failure::AllDown, Some((_, fault))) => (*fault).into(),
            _ => failure,
        }
    }
}
