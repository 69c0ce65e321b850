//! Watching one backend: regular probes, and a question whenever requests have cast doubt on it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::probe::{self, Miss, Pass};
use crate::config::{HealthCheck, Probe};
use crate::endpoint::Endpoint;
use crate::task::first_success;

pub(crate) struct Monitor {
    pub(crate) endpoint: Arc<Endpoint>,
    /// `None` if the pool has no probes. A suspected backend is asked all the same.
    pub(crate) check: Option<HealthCheck>,
}

pub(crate) enum Finding {
    Probed(Result<Pass, Miss>),
    /// What came of asking a suspected backend for any answer at all.
    Asked(Result<(), Miss>),
}

#[derive(Clone, Copy, PartialEq)]
enum Suspicion {
    /// A request's connection broke or timed out.
    Fault,
    /// Requests are waiting, and nothing has come. Even a close would show that it is not frozen.
    Silence,
}

impl Monitor {
    /// `unanswered` says that an earlier monitor's question is still open.
    pub(crate) async fn run<F: Future>(self, unanswered: bool, report: impl Fn(Finding) -> F) {
        let probing = async {
            if let Some(check) = &self.check {
                self.probe_for_ever(check, &report).await;
            }
        };
        tokio::join!(probing, self.ask_for_ever(unanswered, &report));
    }

    /// Probes at once, and then at every interval.
    async fn probe_for_ever<F: Future>(&self, check: &HealthCheck, report: &impl Fn(Finding) -> F) {
        let endpoint = match check.port {
            Some(port) => self.endpoint.on_port(port.get()),
            None => self.endpoint.clone(),
        };
        // The first pause is of any length, so that backends that start together do not stay in step.
        let mut pause = check.interval.mul_f64(0.1 + 0.9 * fastrand::f64());
        loop {
            let probing = Box::pin(probe::probe(&endpoint, check, *check.timeout));
            match timeout(*check.timeout, probing).await {
                Ok(Err(Miss::Inconclusive)) => pause = pause.min(Duration::from_millis(250)),
                Ok(outcome) => drop(report(Finding::Probed(outcome)).await),
                Err(_) => drop(report(Finding::Probed(Err(Miss::timed_out()))).await),
            }
            sleep(pause).await;
            pause = check.interval.mul_f64(0.9 + 0.2 * fastrand::f64());
        }
    }

    async fn ask_for_ever<F: Future>(&self, unanswered: bool, report: &impl Fn(Finding) -> F) {
        /// However many requests fail, a backend gets no more questions than this allows.
        const PAUSE: Duration = Duration::from_millis(100);
        let (vitals, check) = (
            &self.endpoint.vitals,
            self.check.clone().unwrap_or_default(),
        );
        let mut open = unanswered.then_some(Suspicion::Fault);
        loop {
            let suspicion = match open {
                Some(suspicion) => suspicion,
                None => tokio::select! {
                    () = vitals.suspected() => Suspicion::Fault,
                    () = self.fallen_silent() => Suspicion::Silence,
                },
            };
            vitals.take_life();
            let mut answer = Box::pin(self.ask(&check, suspicion)).await;
            // A backend that is slow to take new connections may be answering on its old ones.
            if open.is_none() && vitals.take_life() && matches!(answer, Err(Miss::Silent(_))) {
                answer = Ok(());
            }
            if !matches!(answer, Err(Miss::Inconclusive)) && (open.is_some() || answer.is_err()) {
                open = answer.is_err().then_some(suspicion);
                report(Finding::Asked(answer)).await;
            }
            let pause = open.map(|_| (*check.interval).clamp(PAUSE, Duration::from_secs(1)));
            sleep(pause.unwrap_or(PAUSE)).await;
        }
    }

    /// Returns once a whole interval has passed with a request overdue and no sign of life.
    async fn fallen_silent(&self) {
        let Some(check) = self.check.as_ref().filter(|check| !reaches_server(check)) else {
            return std::future::pending().await;
        };
        let (vitals, mut was_overdue) = (&self.endpoint.vitals, false);
        loop {
            sleep(*check.interval).await;
            let is_silent = !vitals.take_life();
            if std::mem::replace(&mut was_overdue, vitals.take_overdue(is_silent)) && is_silent {
                return;
            }
        }
    }

    /// It takes as many failed tries as a probe would, each on a connection of its own. A late
    /// answer to an earlier one still counts.
    async fn ask(&self, check: &HealthCheck, suspicion: Suspicion) -> Result<(), Miss> {
        let (endpoint, tries) = (&*self.endpoint, check.fall.get());
        let patience = check.timeout.saturating_mul(tries.min(100));
        let attempt = |_| async move {
            let answer = match reaches_server(check) {
                true => probe::probe(endpoint, check, patience).await.map(drop),
                false => probe::any_answer(endpoint, patience).await,
            };
            match answer {
                Err(Miss::Wrong(_)) => Ok(()),
                Err(Miss::Closed(_)) if suspicion == Suspicion::Silence => Ok(()),
                answer => answer,
            }
        };
        let attempts = first_success(tries.min(100) as usize, *check.timeout, attempt);
        match timeout(patience, attempts).await {
            Ok(outcome) => outcome.map_err(|mut misses| misses.pop().unwrap_or(Miss::Inconclusive)),
            Err(_) => Err(Miss::timed_out()),
        }
    }
}

/// For a backend that some balancer cannot use: whether it passes the pool's probe, if there is
/// one, and its server answers, in `fall` tries. If not, its own monitor looks into it too.
pub(crate) async fn is_serving(endpoint: &Arc<Endpoint>, check: Option<&HealthCheck>) -> bool {
    let HealthCheck {
        timeout: limit,
        fall,
        ..
    } = check.cloned().unwrap_or_default();
    let limit = *limit;
    let look = || async move {
        if let Some(check) = check {
            let port = check.port.map(|port| endpoint.on_port(port.get()));
            probe::probe(port.as_ref().unwrap_or(endpoint), check, limit).await?;
        }
        match check.is_some_and(reaches_server) {
            true => Ok(()),
            false => match probe::any_answer(endpoint, limit).await {
                Err(Miss::Wrong(_) | Miss::Closed(_)) => Ok(()),
                answer => answer,
            },
        }
    };
    for _ in 0..fall.get().min(10) {
        if matches!(
            timeout(limit, look()).await,
            Ok(Ok(()) | Err(Miss::Inconclusive))
        ) {
            return true;
        }
    }
    endpoint.vitals.suspect();
    false
}

/// Whether a probe shows that the server which takes the requests is running. The kernel accepts
/// connections for one that is frozen.
fn reaches_server(check: &HealthCheck) -> bool {
    !matches!(check.probe(), Probe::Tcp) && check.port.is_none()
}
