//! Whether a key with no pin went to its home, unless that very backend had failed.

use ringbolt::ring::{Layout, Member, Ring};

use crate::records::{Ailment, Call, Kind, Quirk, Records, Trouble, Visit};

pub struct Homes(Ring);

impl Homes {
    pub fn among(backends: usize) -> Self {
        let members = (0..backends).map(|index| Member::new(format!("b{index}")));
        Self(Ring::new(Layout::default(), members.collect::<Vec<_>>()).unwrap())
    }

    pub fn of(&self, key: u64) -> usize {
        let position = self.0.position(key.to_string().as_bytes());
        self.0.home(position).unwrap()
    }

    pub fn has_strayed(&self, records: &Records, call: &Call, visits: &[&Visit]) -> bool {
        let home = self.of(call.key);
        // Nothing closes a WebSocket that was opened elsewhere while its home was away.
        if matches!(call.kind, Kind::Message { .. }) || visits.is_empty() {
            return false;
        }
        let began_at_home = visits[0].backend == home;
        let mut faults = records.troubles(call.sent, visits[visits.len() - 1].at);
        let is_excused = faults.any(|fault| match fault.what {
            Trouble::Backend(backend, Ailment::Resets) => backend == home && began_at_home,
            Trouble::Backend(backend, ailment) => backend == home && ailment.is_failure(),
            what => what == Trouble::Stall,
        });
        let has_tried_home = began_at_home && call.quirk == Some(Quirk::Drops);
        !is_excused && !has_tried_home && visits.iter().any(|visit| visit.backend != home)
    }
}
