//! Settings that are valid, and seldom what their author wants.

use super::{Pool, Problem, Settings, problem};
use crate::key::Place;

impl Pool {
    pub(super) fn unwise(&self) -> Vec<Problem> {
        let mut found = Vec::new();
        // A preset has been tried on its application.
        let sources = self
            .key
            .iter()
            .enumerate()
            .filter(|_| self.preset.is_none());
        for (index, source) in sources {
            let is_address = matches!(source.place, Place::ClientIp { .. });
            let is_url = matches!(source.place, Place::RawPath | Place::RawPathAndQuery);
            let is_whole = source.regex.is_none();
            let mut warn = |message: &str| found.push(problem!(["key", index], "{message}"));
            if is_address && self.affinity().is_some() {
                warn(
                    "an address that many clients share is never idle, so with `affinity` a drain lasts for all of `drain_timeout`; `sticky_cookie` needs no pins",
                );
            }
            if (is_address || is_url) && is_whole && index + 1 < self.key.len() {
                warn("every request has this, so the later sources are never read");
            }
            if let Place::Header(name) = &source.place
                && is_whole
                && matches!(
                    name.as_str(),
                    "x-request-id" | "traceparent" | "sec-websocket-key"
                )
            {
                warn("this differs in every request, so nothing would stick");
            }
            if matches!(&source.place, Place::Header(name) if name == "cookie") && is_whole {
                warn(
                    "the key would change whenever any cookie does; name one, as in `cookie: sid`",
                );
            }
        }
        found
    }
}

impl Settings {
    pub(super) fn unwise(&self) -> Option<Problem> {
        let index = (self.trusted_proxies.iter()).position(|block| block.prefix_len() == 0)?;
        Some(problem!(
            ["trusted_proxies", index],
            "this trusts every peer, so any client can choose the address that it is known by"
        ))
    }
}
