//! Whether a backend holds keys, where the cluster keeps a record of that for all balancers.

use std::collections::BTreeSet;

use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(not(feature = "kubernetes"), allow(dead_code))]
pub(crate) enum Membership {
    /// There is no record, so the pool goes by what it has seen.
    Unrecorded,
    Member,
    /// It holds no keys until some balancer has seen it up, and has said so here.
    Candidate(Nominations),
}

/// The candidates that a pool has seen up.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nominations(pub(super) watch::Sender<BTreeSet<String>>);

impl Nominations {
    pub(crate) fn add(&self, name: &str) {
        self.0
            .send_if_modified(|names| names.insert(name.to_owned()));
    }
}

impl PartialEq for Nominations {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}
