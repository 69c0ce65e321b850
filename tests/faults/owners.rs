//! Whether each key had one owner at a time, by the backends' records.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::check::{Breach, Violation};
use crate::fleet::PIN_IDLE;
use crate::records::{Ailment, Call, Fault, Pool, Records, Trouble, Visit, WINDOW};

type Stay<'a> = (&'a Call, &'a Visit);
type Stays<'a> = BTreeMap<(Pool, u64), Vec<Stay<'a>>>;

/// Each key's visits, in their order.
pub fn stays(records: &Records) -> Stays<'_> {
    let calls: HashMap<_, _> = records.calls.iter().map(|call| (call.id, call)).collect();
    let mut stays = Stays::new();
    for visit in &records.visits {
        if let Some(call) = calls.get(&visit.id) {
            let of_key = stays.entry((call.pool, call.key)).or_default();
            of_key.push((call, visit));
        }
    }
    stays
}

pub fn violations(records: &Records, stays: &Stays<'_>) -> Vec<Violation> {
    let of_key = stays.iter().filter_map(|((pool, _), stays)| {
        let place = match pool {
            Pool::Cache | Pool::Streams | Pool::Homes => return None,
            Pool::Shards => stays
                .iter()
                .position(|stay| stay.1.backend != stays[0].1.backend)?,
            Pool::Rooms | Pool::Halls => first_stray(records, stays)?,
        };
        let shown = &stays[place.saturating_sub(6)..stays.len().min(place + 3)];
        let mut evidence = format!("{:?}", stays[place].0);
        for (call, visit) in shown {
            evidence += &format!(
                "\n    at {:?} backend {} had a {:?}, sent at {:?} through balancer {}",
                visit.at, visit.backend, call.kind, call.sent, call.balancer
            );
        }
        for fault in records.troubles(shown[0].0.sent, stays[place].1.at) {
            evidence += &format!("\n    {fault:?}");
        }
        Some(Violation {
            breach: Breach::TwoOwners,
            evidence,
        })
    });
    of_key.collect()
}

/// The first visit that is neither to the key's owner, nor a move with a cause, nor late for one.
fn first_stray(records: &Records, stays: &[Stay<'_>]) -> Option<usize> {
    let mut tenure = vec![stays[0]];
    for (place, &stay) in stays.iter().enumerate().skip(1) {
        if stay.1.backend == tenure[0].1.backend {
            tenure.push(stay);
        } else if may_move(records, &tenure, stay) {
            tenure = vec![stay];
        } else if !is_straggler(records, tenure[0], stay) {
            return Some(place);
        }
    }
    None
}

fn may_move(records: &Records, tenure: &[Stay<'_>], (call, visit): Stay<'_>) -> bool {
    let last_sent = tenure.iter().map(|stay| stay.0.sent).max().unwrap();
    let is_cached_by = |balancer: &usize, outage: &Fault| {
        tenure.iter().any(|(call, earlier)| {
            call.balancer == *balancer
                && earlier.at < outage.from
                && visit.at < call.sent + PIN_IDLE
        })
    };
    let mut faults = records.troubles(last_sent.min(call.sent), visit.at);
    visit.at >= last_sent + PIN_IDLE
        || faults.any(|fault| match fault.what {
            Trouble::Backend(backend, ailment) => {
                backend == tenure[0].1.backend && ailment.moves_pins()
            }
            Trouble::StoreRestart(balancers) => {
                !balancers.iter().all(|one| is_cached_by(one, fault))
            }
            Trouble::Stall => true,
            Trouble::Reload | Trouble::Rollout | Trouble::Crash { .. } => false,
        })
}

/// Whether a visit went to a backend that the key has only just left.
fn is_straggler(records: &Records, (mover, moved): Stay<'_>, (call, visit): Stay<'_>) -> bool {
    let was_left = |fault: &Fault| match fault.what {
        Trouble::Backend(backend, ailment) => backend == visit.backend && ailment.moves_pins(),
        Trouble::StoreRestart(_) | Trouble::Stall => true,
        Trouble::Reload | Trouble::Rollout | Trouble::Crash { .. } => false,
    };
    let faults = || records.troubles(mover.sent.min(call.sent), moved.at);
    // The others learn of a move that was never logged when they next renew the pin.
    let balancer = mover.balancer;
    let is_planned = |fault: &Fault| matches!(fault.what, Trouble::Backend(_, Ailment::Leaves));
    let delay = if faults().any(|fault| fault.what == Trouble::Crash { balancer }) {
        WINDOW + PIN_IDLE / 4 + Duration::from_secs(1)
    } else if faults().filter(|fault| was_left(fault)).all(is_planned) {
        // The new backend has waited 750 ms for the log to be read. With this, that is a stall.
        Duration::from_millis(450)
    } else {
        WINDOW
    };
    call.sent <= moved.at + delay && faults().any(was_left)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::{Kind, Outcome};

    /// Each visit is its second, its backend and its balancer. The fault is from second 10 to 11.
    fn is_allowed(what: Trouble, visits: &[(f64, usize, usize)]) -> bool {
        let mut records = Records::default();
        let (from, until) = (Duration::from_secs(10), Duration::from_secs(11));
        records.faults.push(Fault { what, from, until });
        for (id, &(second, backend, balancer)) in (0..).zip(visits) {
            let at = Duration::from_secs_f64(second);
            records.visits.push(Visit {
                id,
                backend,
                at,
                login: None,
                body: None,
                began_answer: Some(at),
            });
            records.calls.push(Call {
                id,
                kind: Kind::Get,
                quirk: None,
                client: 0,
                over_http2: false,
                pool: Pool::Rooms,
                key: 0,
                balancer,
                sent: at,
                ended: at,
                outcome: Outcome::Abandoned,
            });
        }
        violations(&records, &stays(&records)).is_empty()
    }

    #[test]
    fn a_key_may_leave_a_failed_backend_and_may_not_return() {
        let died = Trouble::Backend(0, Ailment::Dies);
        assert!(is_allowed(died, &[(9.0, 0, 0), (10.1, 1, 0), (10.3, 0, 1)]));
        assert!(!is_allowed(
            died,
            &[(9.0, 0, 0), (10.1, 1, 0), (11.9, 0, 1)]
        ));
        assert!(!is_allowed(died, &[(9.0, 2, 0), (10.1, 1, 0)]));
    }

    #[test]
    fn a_key_stays_with_a_backend_that_only_fails_some_requests() {
        use Ailment::*;
        for ailment in [Hangs, Resets, GoesSilent, StallsAHandshake] {
            let what = Trouble::Backend(0, ailment);
            assert!(!is_allowed(what, &[(9.0, 0, 0), (10.1, 1, 0)]));
        }
    }

    #[test]
    fn a_planned_move_reaches_the_other_balancer_sooner_than_a_failure() {
        let visits = [(9.0, 0, 0), (10.1, 1, 0), (10.9, 0, 1)];
        assert!(is_allowed(Trouble::Backend(0, Ailment::Dies), &visits));
        assert!(!is_allowed(Trouble::Backend(0, Ailment::Leaves), &visits));
    }

    #[test]
    fn a_key_that_both_balancers_know_outlasts_the_store() {
        let restart = Trouble::StoreRestart([0, 1]);
        assert!(is_allowed(restart, &[(9.0, 0, 0), (10.5, 1, 1)]));
        assert!(!is_allowed(
            restart,
            &[(8.0, 0, 1), (9.0, 0, 0), (10.5, 1, 1)]
        ));
    }

    #[test]
    fn only_an_idle_key_may_move_across_a_reload_or_a_new_balancer() {
        for what in [
            Trouble::Reload,
            Trouble::Rollout,
            Trouble::Crash { balancer: 1 },
        ] {
            assert!(!is_allowed(what, &[(9.0, 0, 1), (10.5, 1, 2)]));
            assert!(is_allowed(what, &[(4.0, 0, 1), (10.5, 1, 2)]));
        }
    }
}
