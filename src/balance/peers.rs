//! The requests that other balancers have in flight, which new keys must reckon with.

use std::collections::BTreeMap;

/// As of their last reports.
#[derive(Debug, Default)]
pub(crate) struct PeerLoads {
    pub(crate) balancers: u32,
    pub(super) total: u32,
    by_backend: BTreeMap<String, u32>,
}

impl PeerLoads {
    pub(crate) fn sum<'a>(reports: impl Iterator<Item = &'a BTreeMap<String, u32>>) -> Self {
        let mut loads = Self::default();
        for report in reports {
            loads.balancers += 1;
            for (backend, &count) in report {
                let sum = loads.by_backend.entry(backend.clone()).or_default();
                (*sum, loads.total) =
                    (sum.saturating_add(count), loads.total.saturating_add(count));
            }
        }
        loads
    }

    pub(super) fn on(&self, backend: &str) -> u32 {
        self.by_backend.get(backend).copied().unwrap_or(0)
    }
}
