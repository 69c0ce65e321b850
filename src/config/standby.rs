//! Who serves when a pool's backends cannot: its backups, and then its fallback.

use super::{Name, OnFailure, Pool, Problem, Settings, problem};
use crate::ring::{Layout, Member, Ring};

impl Pool {
    pub(crate) fn backup_names(&self) -> Vec<String> {
        let backups = self.backends.iter().filter(|backend| backend.backup);
        backups.map(|backend| backend.member().name).collect()
    }

    /// Whether each of `members` is a backup.
    pub(crate) fn backups_among(&self, members: &[Member]) -> Vec<bool> {
        let names = self.backup_names();
        let is_backup = |member: &Member| names.contains(&member.name);
        members.iter().map(is_backup).collect()
    }

    /// `ring` with its backups still listed, and holding nothing.
    pub(crate) fn without_backups(&self, ring: Ring) -> Ring {
        let backups = self.backups_among(ring.members());
        match backups.contains(&true) {
            true => ring.without(&backups),
            false => ring,
        }
    }

    /// The ring of only the backups that `ring` lists, if there are any.
    pub(crate) fn backup_ring(&self, ring: &Ring) -> Option<Ring> {
        let names = self.backup_names();
        let members = ring.members().iter();
        let backups: Vec<_> = (members.filter(|it| names.contains(&it.name)).cloned()).collect();
        (!backups.is_empty()).then(|| ring.with_members(backups).ok())?
    }

    pub(super) fn check_backups(&self) -> Result<(), Problem> {
        let Some(index) = self.backends.iter().position(|backend| backend.backup) else {
            return Ok(());
        };
        let mut members = self.backends.iter().map(|backend| backend.member());
        let why = if self.backends.iter().all(|backend| backend.backup) {
            "at least one backend must not be a backup"
        } else if self.on_failure != OnFailure::Next {
            "would never serve, since `wait` and `reject` keep a key from every other backend; see `fallback`"
        } else if self.replicas.is_some() {
            "cannot be combined with `replicas`, which confines a key to its own backends"
        } else if matches!(
            self.ring.layout,
            Layout::Ketama | Layout::NginxModulo | Layout::NginxIpHash
        ) {
            "would move keys, since in this layout each backend's points depend on all the others"
        } else if members.any(|member| !member.tokens.is_empty() || !member.slots.is_empty()) {
            "cannot be combined with `tokens` or `slots`, which give every backend its keys"
        } else {
            return Ok(());
        };
        Err(problem!(["backends", index, "backup"], "{why}"))
    }
}

impl Settings {
    /// Whether a route leads to the pool, at once or by fallbacks.
    pub(super) fn is_routed(&self, pool: &Name) -> bool {
        let mut routed = self.routes.iter().flat_map(|route| route.pools());
        routed.any(|first| self.chain(first).any(|name| name == pool))
    }

    /// Where requests go without routes: the one pool that is no other's fallback.
    pub(crate) fn only_entrance(&self) -> Option<&Name> {
        let fallbacks = self.pools.values().filter_map(|it| it.fallback.as_ref());
        let fallbacks: Vec<_> = fallbacks.collect();
        let mut entrances = self.pools.keys().filter(|name| !fallbacks.contains(name));
        entrances.next().filter(|_| entrances.next().is_none())
    }

    pub(super) fn check_fallbacks(&self) -> Result<(), Problem> {
        for (name, pool) in &self.pools {
            let Some(fallback) = &pool.fallback else {
                continue;
            };
            let why = if !self.pools.contains_key(fallback) {
                let known: Vec<_> = self.pools.keys().map(|name| name.as_str()).collect();
                let known = known.join(", ");
                format!("no pool is called `{fallback}`; there are: {known}")
            } else if let Some(length) = self.chain(fallback).position(|next| next == name) {
                let circle = self.chain(fallback).take(length + 1);
                let circle: Vec<_> = circle.map(|name| name.as_str()).collect();
                format!("leads in a circle: {name}, {}", circle.join(", "))
            } else if !pool.fan_out.is_empty() {
                "cannot be combined with `fan_out`, whose quorum decides alone".into()
            } else {
                continue;
            };
            return Err(problem!(["pools", name.as_str(), "fallback"], "{why}"));
        }
        Ok(())
    }

    /// `first` and its fallbacks. It ends even if they go in a circle.
    fn chain<'a>(&'a self, first: &'a Name) -> impl Iterator<Item = &'a Name> {
        let next = |name: &&'a Name| self.pools.get(*name)?.fallback.as_ref();
        std::iter::successors(Some(first), next).take(self.pools.len())
    }
}
