//! Bugs that the simulation must catch. Each undoes one safeguard, by tampering with what the rules
//! are told or with what they ask for, so the rules themselves hold no switch.

use std::time::{Duration, Instant};

use super::process::{Call, Reply};
use super::setup::Bug;
use super::store::Model;
use super::world::World;

impl World {
    pub(super) fn plant_in_call(&self, call: &mut Call) {
        if let (Some(Bug::ClaimsOverwrite), Call::Write(write)) = (self.setup.bug, call)
            && write.creates
        {
            write.replaces = self
                .store
                .pin(write.digest, self.now)
                .map(|pin| pin.name.clone());
        }
    }

    pub(super) fn plant_in_reply(&self, reply: &mut Reply) {
        match (self.setup.bug, reply) {
            (Some(Bug::IgnoresTheLog), Reply::Exchange(Ok(reply))) => {
                reply.moves.iter_mut().for_each(Vec::clear)
            }
            (Some(Bug::DecidesAlone), Reply::Exchange(Ok(reply))) => reply.reports.clear(),
            _ => {}
        }
    }

    pub(super) fn plant_in_loss(&self, left: Model) -> Model {
        let mut store = self.store.clone();
        store.pins.clear();
        if self.setup.bug == Some(Bug::MissesALoss) {
            store
        } else {
            left
        }
    }

    pub(super) fn time_for_request(&self, index: usize) -> Instant {
        match self.setup.bug {
            Some(Bug::TrustsAfterAPause) => {
                self.origin + Duration::from_millis(self.balancers[index].ran_at)
            }
            _ => self.time(index).at,
        }
    }
}

/// Each with a seed that shows it, since finding one can take hundreds. If a change to the rules
/// shifts the seeds, this prints new ones.
#[test]
fn every_planted_bug_is_caught() {
    for (bug, known, symptom) in [
        (Bug::ClaimsOverwrite, 0, "for no reason"),
        (Bug::IgnoresTheLog, 2, "after it had moved"),
        (Bug::CutsNothing, 2, "after it had moved"),
        (Bug::NeverRenews, 6, "for no reason"),
        (Bug::DecidesAlone, 45, "for no reason"),
        (Bug::MissesALoss, 0, "for no reason"),
        (Bug::ForgetsOverrides, 39, "drains, and got"),
        (Bug::OneEpoch, 2, "one epoch on two"),
    ] {
        let shows = |&seed: &u64| {
            (World::after_random_run(seed, Some(bug))
                .ledger
                .broken
                .iter())
            .any(|it| it.contains(symptom))
        };
        let seed = [known].into_iter().chain(0..2000).find(shows);
        println!("{bug:?}: seed {seed:?}");
        assert_eq!(
            World::after_random_run(seed.expect("a seed shows it"), None)
                .ledger
                .broken,
            [""; 0]
        );
    }
}
