//! Which of a pool's settings for keys, learned ids and cookies go together.

use super::pool::{OnFailure, OnMissingKey, Pool};
use super::presets::Preset;
use super::{Problem, Settings, foreign, problem};
use crate::key::learn::{Learn, LearnPlace};
use crate::key::{Place, Source};

impl Pool {
    pub(super) fn check_key(&self) -> Result<(), Problem> {
        let needing_a_key = [
            ("affinity", self.affinity().is_some()),
            (
                "on_missing_key",
                self.on_missing_key == OnMissingKey::Reject,
            ),
            ("replicas", self.replicas.is_some()),
            ("handoff", !self.handoff.is_zero()),
        ];
        if let Some((field, _)) = needing_a_key.into_iter().find(|(_, is_set)| *is_set)
            && self.key.is_empty()
        {
            return Err(problem!(
                [field],
                "needs a `key`, such as `- header: X-User-Id`"
            ));
        }
        if self.affinity().is_some() && !self.key.iter().any(|source| source.is_pinned) {
            return Err(problem!(
                ["affinity"],
                "has nothing to pin: every source in `key` is a prompt, or has `pin: false`"
            ));
        }
        if self.on_failure != OnFailure::Next
            && self
                .key
                .iter()
                .any(|it| it.reads_prompt() || (!it.is_pinned && self.affinity().is_some()))
        {
            return Err(problem!(
                ["on_failure"],
                "cannot keep a prompt, or a key with `pin: false`, on one backend; use `next`"
            ));
        }
        if self.learn().iter().any(is_whole) && !self.key.iter().any(Source::is_whole) {
            return Err(problem!(
                ["affinity", "learn"],
                "pins the whole id, so it needs a `regex` too, or `key` needs a source without `regex`, `claim` or `all_of`"
            ));
        }
        if self.learn().iter().any(|it| it.reads_body() && !it.always)
            && self.on_missing_key != OnMissingKey::LeastLoaded
        {
            return Err(problem!(
                ["affinity", "learn"],
                "`body` reads answers to requests without a key, so it needs `on_missing_key: least_loaded`"
            ));
        }
        if self.has_hot_headroom() && (self.key.is_empty() || self.pins_every_key()) {
            return Err(problem!(
                ["bounded_load", "hot_headroom"],
                "could never apply: it needs a `key` that `affinity` does not pin"
            ));
        }
        let release = self.affinity().and_then(|it| it.release.as_ref());
        if release.is_some_and(|release| release.methods.is_empty()) {
            return Err(problem!(
                ["affinity", "release", "methods"],
                "at least one method is required"
            ));
        }
        self.check_cookie()
    }

    pub(super) fn pins_every_key(&self) -> bool {
        self.affinity().is_some() && self.key.iter().all(|source| source.is_pinned)
    }

    fn check_cookie(&self) -> Result<(), Problem> {
        let issues = self.on_missing_key == OnMissingKey::IssueCookie;
        if issues && !(self.cookie_source()).is_some_and(|(source, _)| source.is_whole()) {
            return Err(problem!(
                ["on_missing_key"],
                "issue_cookie needs a `cookie` source, without a regex, in `key`"
            ));
        }
        if self.sticky_cookie().is_some() && (issues || self.replicas.is_some()) {
            let other = if issues { "issue_cookie" } else { "replicas" };
            return Err(problem!(
                ["sticky_cookie"],
                "cannot be combined with `{other}`"
            ));
        }
        match (&self.set_cookie, self.own_cookie()) {
            (Some(attributes), Some(name)) => {
                (attributes.check(name)).map_err(|problem| problem.under("set_cookie"))
            }
            (Some(_), None) => Err(problem!(
                ["set_cookie"],
                "needs `sticky_cookie` or `on_missing_key: issue_cookie`"
            )),
            (None, _) => Ok(()),
        }
    }

    pub(super) fn key_warnings(&self) -> Vec<Problem> {
        let mut warnings = foreign::warnings(&self.key, self.learn());
        let is_read = |learn: &Learn| {
            let is_learned = |place: &Place| match (place, &learn.place) {
                (Place::Header(read), LearnPlace::Header(learned)) => read == learned,
                (Place::Cookie(read), LearnPlace::Cookie(learned)) => read == learned,
                _ => false,
            };
            !is_whole(learn) || self.key.iter().any(|source| source.reads(&is_learned))
        };
        if !self.learn().iter().all(is_read) {
            warnings.push(problem!(
                ["affinity", "learn"],
                "no source in `key` reads this, so it works only if clients send the id back where `key` looks"
            ));
        }
        if self.preset.is_some() && self.affinity().is_some_and(|it| it.store.is_none()) {
            let lost = self.lost_without_a_store();
            warnings.push(problem!(
                ["preset"],
                "without `affinity.store`, a restart or a second balancer loses {lost}"
            ));
        }
        warnings
    }

    /// The sessions that only a pin can find, since the ring alone would not.
    fn lost_without_a_store(&self) -> &'static str {
        if self.sticky_cookie().is_some() {
            "some sessions of clients that keep no cookies"
        } else if self.preset == Some(Preset::Openai) {
            "the way back to a stored response (`affinity: false` if clients name none)"
        } else if !self.learn().is_empty() {
            "the sessions whose ids backends make"
        } else if self.bounded_load().is_some() {
            "the sessions that spilled, or began before a change of backends"
        } else {
            "the sessions that began before a change of backends"
        }
    }
}

/// Pools whose sticky cookies would replace each other in a browser that visits both.
pub(super) fn cookie_clashes(settings: &Settings) -> Vec<Problem> {
    let sticky = settings.pools.iter().filter_map(|(name, pool)| {
        let attributes = pool.set_cookie.clone().unwrap_or_default();
        Some((name, pool.sticky_cookie()?.name(), attributes))
    });
    let sticky: Vec<_> = sticky.collect();
    let clashes = sticky.iter().enumerate().filter_map(|(index, (pool, cookie, attributes))| {
        let mut earlier = sticky[..index].iter();
        // A client is in one pool of a split, so they can share a cookie.
        let is_split_with = |other| {
            let mut routes = settings.routes.iter();
            routes.any(|route| route.pools().filter(|it| it == pool || *it == other).count() == 2)
        };
        let (other, ..) = earlier.find(|it| it.1 == *cookie && it.2.has_scope_of(attributes) && !is_split_with(it.0))?;
        Some(problem!(
            ["pools", pool.as_str(), "sticky_cookie"],
            "pool `{other}` sets `{cookie}` too; if they share a host, give each its own `name` or `set_cookie.path`"
        ))
    });
    clashes.collect()
}

fn is_whole(learn: &Learn) -> bool {
    learn.regex.is_none() && !learn.reads_body()
}
