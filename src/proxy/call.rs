//! One request to one backend.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use http::{Response, StatusCode};

use super::choose::Target;
use super::inbound::Inbound;
use super::local::LocalPool;
use super::response_wait::ResponseWait;
use super::{Failure, header_edits, headers, outbound};
use crate::balance::Backend;
use crate::config::{OnFailure, Protocol};
use crate::net::Activity;
use crate::upstream::{Delivery, Download, Fault, Upload, UpstreamError, is_unusual};

pub(super) struct Call<'a> {
    pub(super) inbound: &'a Inbound,
    pub(super) pool: &'a LocalPool,
    pub(super) backend: &'a Backend,
    pub(super) target: Target,
    pub(super) upload: Option<&'a Rc<Upload>>,
    pub(super) activity: &'a Rc<Activity>,
}

pub(super) enum CallError {
    /// The backend failed, and the request is safe to send again.
    Repeatable(UpstreamError),
    /// Its key moved before any of it was sent.
    Moved,
    Final(Failure),
}

impl From<Failure> for CallError {
    fn from(failure: Failure) -> Self {
        Self::Final(failure)
    }
}

impl Call<'_> {
    /// A pooled connection that turns out dead says nothing of its backend, so that is retried here.
    pub(super) async fn send(&self) -> Result<Response<Download>, CallError> {
        const MAX_STALE: u32 = 4;
        let (link, timeouts) = (&self.target.link, &self.pool.config.timeouts);
        let protocol = if self.inbound.wants_upgrade {
            Protocol::Http1
        } else {
            link.endpoint.transport.protocol
        };
        let needs_lane =
            protocol == Protocol::Http2 && !link.is_private && is_unusual(&self.inbound.head);
        let lane = needs_lane.then(|| link.lane());
        let link = lane.as_ref().unwrap_or(link);
        let (mut stale, keep_alive) = (0, self.keep_alive());
        let was_out = link.endpoint.vitals.is_out();
        loop {
            // Idle connections die together, so after one the next is a new one.
            let may_reuse = stale == 0 || protocol == Protocol::Http2;
            let pooled = may_reuse
                .then(|| link.pooled(protocol, keep_alive, self.activity.progress.get()))
                .flatten();
            let connection = match pooled {
                Some(connection) => connection,
                None => {
                    let mut opening = Box::pin(link.open(protocol, keep_alive, *timeouts.connect));
                    let opened = poll_fn(|cx| match self.activity.poll_moved(cx) {
                        Poll::Ready(()) => Poll::Ready(Err(CallError::Moved)),
                        Poll::Pending => opening.as_mut().poll(cx).map(Ok),
                    });
                    let opened = opened.await;
                    self.activity.touch();
                    opened?.map_err(|error| self.judge(error))?
                }
            };

            let body = self.upload.map(Upload::reader).unwrap_or_default();
            let mut request = outbound::request(
                self.inbound,
                &link.endpoint,
                protocol,
                &self.target.notes,
                body,
            )?;
            if let Some(edits) = &self.pool.config.request_headers {
                header_edits::apply_to_request(edits, &mut request, self.inbound, self.backend)?;
            }
            let mut wait = ResponseWait {
                activity: self.activity,
                upload: self.upload.map(|upload| &**upload),
                timeouts,
                vitals: &self.target.link.endpoint.vitals,
                was_out,
                could_fail_over: self.pool.config.on_failure == OnFailure::Next
                    && self.can_repeat(),
                slot: self.upload.and_then(|_| connection.own_socket()),
                checked_at: self.activity.progress.get(),
                overdue: None,
            };
            let mut response = pin!(connection.send(request));
            let outcome = poll_fn(|cx| match response.as_mut().poll(cx) {
                Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
                Poll::Pending => wait.poll(cx).map(|ended| ended.map(Err)),
            });
            match outcome.await?.map_err(|error| self.judge(error)) {
                Ok(response) => {
                    link.endpoint.vitals.note_life();
                    if self.backend.strikes.load(Relaxed) != 0 {
                        self.backend.strikes.store(0, Relaxed);
                    }
                    return Ok(response);
                }
                Err(CallError::Repeatable(error))
                    if error.fault == Fault::Stale && stale < MAX_STALE =>
                {
                    stale += 1;
                    self.pool
                        .live
                        .stats
                        .local()
                        .retries
                        .add("stale_connection", 1);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Whether the request is safe to send again after a backend may have acted on it.
    pub(super) fn can_repeat(&self) -> bool {
        let method = &self.inbound.head.method;
        (method.is_idempotent() || method == "PURGE")
            && self.upload.is_none_or(|upload| upload.can_replay())
    }

    /// How long a connection may idle. A login must last as long as its client's connection.
    fn keep_alive(&self) -> Duration {
        match self.target.link.is_private {
            true => Duration::from_secs(24 * 3600),
            false => *self.pool.config.timeouts.keep_alive,
        }
    }

    /// Settles on `response` as the one that the client gets.
    pub(super) fn accept(
        &self,
        mut response: Response<Download>,
    ) -> Result<Response<Download>, Failure> {
        let is_upgrade = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let is_invited =
            self.inbound.wants_upgrade && self.upload.is_none_or(|upload| upload.is_received());
        if (is_upgrade && !is_invited) || headers::has_extra_coding(response.headers()) {
            return Err(Failure::BackendProtocol);
        }
        let keep_alive = self.keep_alive();
        let keep_alive = outbound::keep_alive_hint(response.headers())
            .map_or(keep_alive, |hint| hint.min(keep_alive));
        // Only a backend that has accepted the request can want its body after it has answered.
        let is_accepted = response.status().is_success();
        let download = response.body_mut();
        self.upload.inspect(|upload| upload.answered());
        match self.upload {
            _ if is_upgrade => {}
            Some(upload) if !upload.is_received() || download.is_still_sending() => {
                download.finish_upload_apart(self.activity.clone(), is_accepted)
            }
            _ => download.reuse_for(self.target.link.idle.clone(), keep_alive),
        }
        Ok(response)
    }

    #[cold]
    fn judge(&self, error: UpstreamError) -> CallError {
        if let Some(fault) = self.upload.and_then(|upload| upload.fault()) {
            return CallError::Final(fault.into());
        }
        let (pool, backend) = (&*self.pool.live.name, &*self.backend.name);
        tracing::debug!(
            pool,
            backend,
            cause = error.to_string(),
            "request failed on its backend"
        );
        // A wrong `tls` or `protocol` passes a TCP probe, so nothing else would show it.
        if matches!(error.fault, Fault::Tls | Fault::Protocol) && self.pool.live.take_warning() {
            tracing::warn!(
                pool,
                backend,
                cause = error.to_string(),
                "cannot talk to a backend; check the pool's `tls` and `protocol`"
            );
        }
        let is_harmless = match error.delivery {
            Delivery::Unsent => self.upload.is_none_or(|upload| upload.can_replay()),
            Delivery::MaybeSent => self.can_repeat(),
            Delivery::Answered => false,
        };
        let endpoint = &self.target.link.endpoint;
        match error.fault {
            // What happens at an address that the backend has left says nothing of its new one.
            _ if endpoint.is_retired() => {}
            fault if fault.is_strike() => self.pool.live.strike(self.backend),
            // The retry on a new connection will show more.
            Fault::Stale if is_harmless => {}
            Fault::Stale | Fault::Closed | Fault::Tls | Fault::StalledHandshake => {
                endpoint.vitals.suspect()
            }
            _ => {}
        }
        match is_harmless && !matches!(error.fault, Fault::Exhausted | Fault::Protocol) {
            true => CallError::Repeatable(error),
            false => CallError::Final(error.fault.into()),
        }
    }
}
