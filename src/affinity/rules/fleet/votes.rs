//! Whether a backend is down for the fleet, or only for this balancer.
//!
//! While any balancer says that a backend is down, the others probe it at once and say what they
//! find, so a majority forms without waiting for their regular probes or their traffic.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::peers::{Peers, Vote};
use crate::affinity::rules::time::Now;
use crate::affinity::rules::unlisted::Unlisted;
use crate::balance::{Snapshot, Status};
use crate::config::OnFailure;
use crate::endpoint::Endpoint;

/// How long a request's failure counts, unless a probe says otherwise.
const ACCUSATION: Duration = Duration::from_secs(2);
const PROBE_PERIOD: Duration = Duration::from_millis(250);
/// How long a new question is worth more frequent exchanges.
const URGENT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Votes {
    pub(super) own: BTreeMap<String, Vote>,
    questions: BTreeMap<String, Question>,
}

/// What to do with a request whose key's backend is out of this balancer's reach.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ruling {
    /// Most of the live balancers that list it agree.
    Down,
    Pending,
    /// It has just answered a probe from here, so the request may try it.
    Reachable,
    /// It serves the others.
    Unreachable,
}

/// An action: find out whether a backend answers.
pub(crate) struct Probe {
    pub(crate) backend: String,
    pub(crate) endpoint: Arc<Endpoint>,
}

struct Question {
    raised_at: Instant,
    accused_at: Option<Instant>,
    /// Since when this balancer has been unable to use it.
    doubted_at: Option<Instant>,
    /// Since when too many have said that it is up.
    refuted_at: Option<Instant>,
    probing_since: Option<Instant>,
    /// When the last probe began, and whether it passed.
    probed: Option<(Instant, bool)>,
    /// The majority that was last given out by [`Votes::take_outcomes`].
    reported: Option<bool>,
}

impl Votes {
    /// Notes that a request has found the backend out of reach. Returns whether that is news.
    pub(super) fn accuse(&mut self, backend: &str, now: Instant) -> bool {
        let question = self.question(backend, now);
        question.accused_at = Some(now);
        question.probed.take_if(|(_, has_passed)| *has_passed);
        !matches!(self.own.get(backend), Some(Vote::Down | Vote::Asks))
    }

    pub(super) fn probed(&mut self, backend: &str, has_passed: bool) {
        if let Some(question) = self.questions.get_mut(backend)
            && let Some(began) = question.probing_since.take()
        {
            question.probed = Some((began, has_passed));
            question.accused_at.take_if(|_| has_passed);
        }
    }

    /// `read_at` is the start of the exchange that brought `peers`.
    pub(super) fn ruling(
        &self,
        backend: &str,
        is_listed: bool,
        peers: &Peers,
        read_at: Instant,
    ) -> Ruling {
        let question = self.questions.get(backend);
        let probed = question.and_then(|question| question.probed);
        let refuted_at = question.and_then(|question| question.refuted_at);
        let doubted_at = question.and_then(|question| question.doubted_at);
        match (majority(backend, is_listed, peers), probed) {
            (Some(true), _) if doubted_at.is_some_and(|at| at <= read_at) => Ruling::Down,
            // Older reports can lack a balancer that has just started.
            (Some(true), _) => Ruling::Pending,
            (_, Some((_, true))) => Ruling::Reachable,
            // An earlier probe may have fallen in a restart that the others came too late to see.
            (Some(false), Some((began, false))) if refuted_at.is_some_and(|at| at <= began) => {
                Ruling::Unreachable
            }
            _ => Ruling::Pending,
        }
    }

    /// The backends that this balancer has lost, and whether most others agree, where that is news.
    pub(super) fn take_outcomes(&mut self, peers: &Peers) -> Vec<(String, bool)> {
        let is_alone = peers.reports().next().is_none();
        let news = self.questions.iter_mut().filter_map(|(name, question)| {
            let is_lost = !is_alone && self.own.get(name) == Some(&Vote::Down);
            let is_down = majority(name, true, peers).filter(|_| is_lost)?;
            (question.reported.replace(is_down) != Some(is_down)).then(|| (name.clone(), is_down))
        });
        news.collect()
    }

    pub(super) fn is_urgent(&self, now: Instant) -> bool {
        (self.questions.values()).any(|question| now < question.raised_at + URGENT)
    }

    /// Works out this balancer's votes anew, and returns the probes that it needs.
    pub(super) fn review(
        &mut self,
        snapshot: &Snapshot,
        unlisted: &Unlisted,
        peers: &Peers,
        now: Now,
    ) -> Vec<Probe> {
        let accused = self.questions.iter_mut().filter_map(|(name, question)| {
            question.accused_at.take_if(|at| now.at >= *at + ACCUSATION);
            question.accused_at.map(|_| name.clone())
        });
        let mut raised: BTreeSet<_> = accused.collect();
        if snapshot.config.on_failure == OnFailure::Next {
            let down = snapshot
                .members
                .iter()
                .filter(|it| it.status == Status::Down);
            raised.extend(down.map(|member| member.backend.name.to_string()));
        }
        let votes = peers.reports().flat_map(|report| &report.votes);
        let doubts = votes.filter(|(_, vote)| matches!(vote, Vote::Down | Vote::Asks));
        raised.extend(doubts.map(|(name, _)| name.clone()));
        self.questions.retain(|name, _| raised.contains(name));

        let (mut own, mut probes) = (BTreeMap::new(), Vec::new());
        for name in raised {
            let (question, member) = (self.question(&name, now.at), snapshot.member(&name));
            let has_passed = question.probed.map(|(_, has_passed)| has_passed);
            let is_down = member.is_some_and(|member| member.status == Status::Down);
            let is_doubted = is_down || question.accused_at.is_some() || has_passed == Some(false);
            question.doubted_at = is_doubted.then(|| question.doubted_at.unwrap_or(now.at));
            let vote = match (member, question.accused_at.is_some(), has_passed) {
                // Before its first list, a balancer does not know what it lists.
                _ if !snapshot.is_settled => None,
                (None, true, _) => Some(Vote::Asks),
                (None, false, _) => Some(Vote::Unlisted),
                _ if is_doubted => Some(Vote::Down),
                (_, _, has_passed) => has_passed.map(|_| Vote::Up),
            };
            let majority = majority(&name, member.is_some(), peers);
            question.refuted_at =
                (majority == Some(false)).then(|| question.refuted_at.unwrap_or(now.at));
            let endpoint = match member {
                Some(member) if member.is_gone || (is_down && majority == Some(true)) => None,
                Some(member) => Some(member.endpoint.clone()),
                None if vote == Some(Vote::Asks) => unlisted.endpoint(&name, now.unix),
                None => None,
            };
            let is_due = question.probed.is_none_or(|(began, _)| {
                now.at >= began + PROBE_PERIOD || question.refuted_at > Some(began)
            });
            match endpoint {
                Some(endpoint) if is_due && question.probing_since.is_none() => {
                    question.probing_since = Some(now.at);
                    let backend = name.clone();
                    probes.push(Probe { backend, endpoint });
                }
                Some(_) => {}
                // One that is gone counts as having failed a probe, since it must not be sent any.
                None => question.probed = member.filter(|it| it.is_gone).map(|_| (now.at, false)),
            }
            own.extend(vote.map(|vote| (name, vote)));
        }
        self.own = own;
        probes
    }

    fn question(&mut self, backend: &str, now: Instant) -> &mut Question {
        let question = self.questions.entry(backend.to_owned());
        question.or_insert(Question {
            raised_at: now,
            accused_at: None,
            doubted_at: None,
            refuted_at: None,
            probing_since: None,
            probed: None,
            reported: None,
        })
    }
}

/// Whether most of those that list the backend see it down, once the missing votes cannot change
/// that. This balancer, which would not ask otherwise, counts as seeing it down.
fn majority(backend: &str, is_listed: bool, peers: &Peers) -> Option<bool> {
    let views = peers
        .reports()
        .filter_map(|report| match report.votes.get(backend) {
            Some(Vote::Unlisted | Vote::Asks) => None,
            vote => Some(vote.map(|vote| *vote == Vote::Down)),
        });
    let (mut voters, mut down, mut up) = (0, 0, 0);
    for view in views.chain(is_listed.then_some(Some(true))) {
        voters += 1;
        down += u32::from(view == Some(true));
        up += u32::from(view == Some(false));
    }
    let is_down = voters == 0 || down * 2 > voters;
    (is_down || up * 2 >= voters).then_some(is_down)
}
