//! The rules for which pods hold keys in a `wait` or `reject` pool. Told the cluster's state and the time.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Identity;
use crate::discovery::membership::Nominations;
use crate::discovery::{Condition, Found, Membership, is_name};

/// The members, by their names on the ring. Its JSON is what the cluster stores.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Seats(BTreeMap<String, Seat>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Seat {
    address: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    zone: Option<String>,
    /// In Unix milliseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    gone_since: Option<u64>,
}

/// The Service's endpoints, by their names on the ring.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Pods(BTreeMap<String, Found>);

/// What matters of each StatefulSet, by its name.
pub(super) type StatefulSets = BTreeMap<String, StatefulSet>;

pub(super) struct StatefulSet {
    pub(super) ordinals: Range<u64>,
    /// Whether it makes a pod only once all before it are ready.
    pub(super) is_ordered: bool,
}

impl Seats {
    pub(super) fn parse(json: &str) -> Option<Self> {
        let seats: Self = serde_json::from_str(json).ok()?;
        let is_sound = |(name, seat): (&String, &Seat)| {
            is_name(name) && seat.zone.as_deref().is_none_or(is_name)
        };
        seats.0.iter().all(is_sound).then_some(seats)
    }

    /// The pods that are known to have been ready, for a pool that has no record yet.
    pub(super) fn first(pods: &Pods, sets: &StatefulSets) -> Self {
        let mut highest = BTreeMap::new();
        for (set, ordinal) in pods.0.keys().filter_map(|name| ordinal(name)) {
            let most = highest.entry(set).or_default();
            *most = ordinal.max(*most);
        }
        let precedes_another = |(set, ordinal)| {
            sets.get(set).is_some_and(|it| it.is_ordered) && ordinal < highest[set]
        };
        let seated = (pods.0.iter())
            .filter(|(name, pod)| serves(pod) || ordinal(name).is_some_and(precedes_another));
        Self(seated.filter_map(Seat::of).collect())
    }

    pub(super) fn next(
        &self,
        pods: &Pods,
        nominated: &BTreeSet<String>,
        sets: &StatefulSets,
        forget_after: Duration,
        now: Duration,
    ) -> Self {
        let present = pods.0.iter().filter(|(name, pod)| {
            self.0.contains_key(*name) || (serves(pod) && nominated.contains(*name))
        });
        let awaited = self.absent(pods).filter_map(|(name, seat)| {
            let since = seat.gone_since.unwrap_or(now.as_millis() as u64);
            let waited = now.saturating_sub(Duration::from_millis(since));
            let seat = Seat {
                gone_since: Some(since),
                ..seat.clone()
            };
            (waited < forget_after && may_return(name, sets)).then(|| (name.clone(), seat))
        });
        Self(present.filter_map(Seat::of).chain(awaited).collect())
    }

    /// The names of the StatefulSets that `first` and `next` may ask about.
    pub(super) fn sets_in_question<'a>(&'a self, pods: &'a Pods) -> BTreeSet<&'a str> {
        let unready = (pods.0.iter()).filter(|(_, pod)| self.is_empty() && !serves(pod));
        (self.absent(pods).map(|(name, _)| name))
            .chain(unready.map(|(name, _)| name))
            .filter_map(|name| Some(ordinal(name)?.0))
            .collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether every pod is a member and every member is there, so that nothing is about to change.
    pub(super) fn match_up_with(&self, pods: &Pods) -> bool {
        self.0.keys().eq(pods.0.keys())
    }

    pub(super) fn is_candidate(&self, name: &str, pods: &Pods) -> bool {
        !self.0.contains_key(name) && pods.0.get(name).is_some_and(serves)
    }

    /// The pods with their membership, and the members that have no pod.
    pub(super) fn found(&self, pods: &Pods, nominations: &Nominations) -> Vec<Found> {
        let present = pods.0.iter().map(|(name, pod)| Found {
            membership: match self.0.contains_key(name) {
                true => Membership::Member,
                false => Membership::Candidate(nominations.clone()),
            },
            ..pod.clone()
        });
        let absent = self.absent(pods).map(|(name, seat)| Found {
            name: name.clone(),
            zone: seat.zone.clone(),
            condition: Condition::Gone,
            membership: Membership::Member,
            ..Found::at(seat.address.ip(), seat.address.port())
        });
        present.chain(absent).collect()
    }

    fn absent<'a>(&'a self, pods: &'a Pods) -> impl Iterator<Item = (&'a String, &'a Seat)> {
        (self.0.iter()).filter(|(name, _)| !pods.0.contains_key(*name))
    }
}

impl Seat {
    fn of((name, pod): (&String, &Found)) -> Option<(String, Self)> {
        let seat = Self {
            address: pod.socket()?,
            zone: pod.zone.clone(),
            gone_since: None,
        };
        Some((name.clone(), seat))
    }
}

impl Pods {
    pub(super) fn new(mut found: Vec<Found>, identity: Identity) -> Self {
        // A new pod can have the address of one that is still listed as stopping. The last one stays.
        found.sort_by_key(|pod| pod.condition == Condition::Ready);
        let named = found.into_iter().map(|pod| (pod.name_by(identity), pod));
        Self(named.collect())
    }

    pub(super) fn unrecorded(&self) -> Vec<Found> {
        self.0.values().cloned().collect()
    }
}

fn serves(pod: &Found) -> bool {
    matches!(pod.condition, Condition::Ready | Condition::Terminating)
}

fn may_return(name: &str, sets: &StatefulSets) -> bool {
    match ordinal(name).and_then(|(set, ordinal)| Some((sets.get(set)?, ordinal))) {
        // Scaled to zero, it is paused: its keys have nowhere to go, and belong to the same pods afterwards.
        Some((set, ordinal)) => set.ordinals.is_empty() || set.ordinals.contains(&ordinal),
        None => !is_generated(name),
    }
}

/// Splits the name that a StatefulSet would give a pod.
fn ordinal(name: &str) -> Option<(&str, u64)> {
    let (set, ordinal) = name.rsplit_once('-')?;
    // The set's name goes into a URL.
    let is_allowed = |c| matches!(c, 'a'..='z' | '0'..='9' | '-' | '.');
    let is_set = set.starts_with(char::is_alphanumeric) && set.chars().all(is_allowed);
    Some((set, ordinal.parse().ok().filter(|_| is_set)?))
}

/// Whether a name ends as those that the API server makes up for the pods of Deployments and DaemonSets.
fn is_generated(name: &str) -> bool {
    let is_random = |c| "bcdfghjklmnpqrstvwxz2456789".contains(c);
    (name.rsplit_once('-')).is_some_and(|(_, end)| end.len() == 5 && end.chars().all(is_random))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// A name that ends in `?` is not ready.
    fn pods(names: &str) -> Pods {
        let pod = |name: &str| Found {
            name: name.trim_end_matches('?').to_owned(),
            condition: match name.ends_with('?') {
                true => Condition::NotReady,
                false => Condition::Ready,
            },
            ..Found::at([10, 0, 0, 1].into(), 80)
        };
        Pods::new(names.split_whitespace().map(pod).collect(), Identity::Name)
    }

    fn app(ordinals: Range<u64>, is_ordered: bool) -> StatefulSets {
        let set = StatefulSet {
            ordinals,
            is_ordered,
        };
        [("app".to_owned(), set)].into()
    }

    fn seats(names: &str) -> Seats {
        Seats::first(&pods(names), &StatefulSets::new())
    }

    fn after(seats: &Seats, listed: &str, sets: &StatefulSets, now: Duration) -> Seats {
        seats.next(&pods(listed), &BTreeSet::new(), sets, MINUTE, now)
    }

    fn names(seats: &Seats) -> String {
        Vec::from_iter(seats.0.keys().cloned()).join(" ")
    }

    #[test]
    fn an_unready_pod_is_first_seated_only_if_a_later_one_shows_that_it_was_ready() {
        let listed = pods("app-0 app-1? app-2?");
        let first = |is_ordered| names(&Seats::first(&listed, &app(0..3, is_ordered)));
        assert_eq!(first(true), "app-0 app-1");
        assert_eq!(first(false), "app-0");
    }

    #[test]
    fn a_pod_is_seated_when_it_is_both_ready_and_nominated() {
        let nominated = ["b".to_owned(), "c".to_owned()].into();
        let sets = StatefulSets::new();
        let next = seats("a").next(&pods("a? b c? d"), &nominated, &sets, MINUTE, MINUTE);
        assert_eq!(names(&next), "a b");
    }

    #[test]
    fn a_seat_is_kept_for_a_pod_that_may_return() {
        let before = seats("app-1 app-2 app-3 bare other-7 web-5d8f7c9b6-x2k4p");
        let kept = |ordinals| names(&after(&before, "", &app(ordinals, true), MINUTE));
        assert_eq!(kept(1..4), "app-1 app-2 app-3 bare other-7");
        assert_eq!(kept(2..3), "app-2 bare other-7");
        assert_eq!(kept(1..1), kept(1..4));
    }

    #[test]
    fn an_absence_is_timed_from_the_record_and_ends_when_the_pod_is_listed() {
        let sets = app(0..1, true);
        let gone = after(&seats("app-0"), "", &sets, MINUTE);
        let gone = Seats::parse(&serde_json::to_string(&gone).unwrap()).unwrap();
        for now in [Duration::ZERO, MINUTE * 3 / 2] {
            assert_eq!(after(&gone, "", &sets, now), gone);
        }
        assert!(after(&gone, "", &sets, MINUTE * 2).is_empty());
        assert_eq!(after(&gone, "app-0?", &sets, MINUTE * 2), seats("app-0"));
    }

    #[test]
    fn a_stored_record_stays_readable_and_a_spoilt_one_is_none() {
        let stored = r#"{"app-0":{"address":"10.0.0.1:80","zone":"a","gone_since":1,"later":1}}"#;
        assert_eq!(names(&Seats::parse(stored).unwrap()), "app-0");
        for spoilt in ["", "[]", &stored.replace("app-0", "two\\nlines")] {
            assert_eq!(Seats::parse(spoilt), None);
        }
        assert_eq!(ordinal("../secrets/a-0"), None);
    }
}
