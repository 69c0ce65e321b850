//! ingress-nginx's annotations as a pool's settings.

use std::cell::RefCell;

use super::node::Node;
use crate::cli::import::draft::Settings;
use crate::cli::import::key::Key;
use crate::cli::import::notes::{Notes, Origin};
use crate::cli::import::units::duration;
use crate::cli::import::yaml::Yaml;

pub(super) struct Annotations<'a> {
    node: Node<'a>,
    /// Those that have been asked for. All others are listed at the end.
    handled: RefCell<Vec<&'static str>>,
}

impl<'a> Annotations<'a> {
    pub(super) fn of(ingress: &Node<'a>) -> Self {
        Self {
            node: ingress.get("metadata").get("annotations"),
            handled: RefCell::default(),
        }
    }

    pub(super) fn is_canary(&self) -> bool {
        self.peek("canary").is("true")
    }

    /// Whether the paths of its hosts, in any Ingress, are patterns.
    pub(super) fn makes_patterns(&self) -> bool {
        self.take("use-regex").is_some_and(|(it, _)| it == "true")
            || self.peek("rewrite-target").exists()
    }

    pub(super) fn guard(&self, notes: &Notes) -> bool {
        let guards = [
            "auth-type",
            "auth-url",
            "auth-tls-secret",
            "whitelist-source-range",
            "allowlist-source-range",
            "denylist-source-range",
        ];
        let present = guards
            .into_iter()
            .filter_map(|name| Some((name, self.take(name)?.1)));
        let note = |(name, origin)| {
            notes.left_out(&origin, format!("`{name}`: Ringbolt has no access rules, so the routes that this guards answer 503"));
        };
        present.map(note).count() > 0
    }

    /// `path` is that of the rule, unless it is a pattern.
    pub(super) fn write(&self, path: Option<&str>, settings: &mut Settings, notes: &Notes) {
        match self.peek("affinity").is("cookie") {
            true => self.cookie(path, settings, notes),
            false => self.hash(settings, notes),
        }
        let timeouts = [
            ("connect", "proxy-connect-timeout"),
            ("response", "proxy-read-timeout"),
            ("stream_idle", "proxy-read-timeout"),
        ];
        for (field, name) in timeouts {
            if let Some((seconds, origin)) = self.take(name) {
                settings.set(&["timeouts", field], duration(&seconds), &origin);
            }
        }
        if let Some((host, origin)) = self.take("upstream-vhost") {
            match host.contains(['$', '{']) {
                true => notes.left_out(&origin, "`upstream-vhost`: it has a variable"),
                false => settings.set(
                    &["request_headers", "set", "Host"],
                    Yaml::text(&host),
                    &origin,
                ),
            }
        }
        if let Some((protocol, origin)) = self.take("backend-protocol") {
            let protocol = protocol.to_ascii_uppercase();
            if protocol.starts_with("GRPC") {
                settings.set(&["protocol"], Yaml::text("http2"), &origin);
            } else if !protocol.starts_with("HTTP") {
                notes.left_out(&origin, "`backend-protocol`: the pool speaks HTTP");
            }
            if matches!(&*protocol, "HTTPS" | "GRPCS") {
                settings.set(&["tls"], Yaml::flag(true), &origin);
                notes.differs(&origin, "Ringbolt verifies the backends' certificates; see `tls.ca` and `tls.server_name`");
            }
        }
    }

    pub(super) fn list_unhandled(&self, notes: &Notes) {
        for name in self.node.names() {
            let short = name.strip_prefix(PREFIX);
            if !short.is_some_and(|it| self.handled.borrow().contains(&it)) {
                notes.left_out(
                    &self.node.get(name).origin(),
                    format!("`{}`", short.unwrap_or(name)),
                );
            }
        }
    }

    fn hash(&self, settings: &mut Settings, notes: &Notes) {
        let Some((expression, origin)) = self.take("upstream-hash-by") else {
            return;
        };
        match Key::of(&expression, &()) {
            Ok(mut key) => {
                let why = "ingress-nginx hashes in Lua, on a ring that is not nginx's";
                key.other_bytes = Some(why.into());
                key.write(settings, &origin, notes);
                settings.set(&["bounded_load"], Yaml::flag(false), &origin);
                notes.keys_move(&origin, why);
            }
            Err(why) => notes.left_out(
                &origin,
                format!(
                    "`upstream-hash-by`: {why}; requests go by load until the pool has a `key`"
                ),
            ),
        }
    }

    fn cookie(&self, path: Option<&str>, settings: &mut Settings, notes: &Notes) {
        let Some((_, origin)) = self.take("affinity") else {
            return;
        };
        notes.keys_move(
            &origin,
            "Ringbolt's cookie has other values, so each client is placed once more",
        );
        if self
            .take("affinity-mode")
            .is_none_or(|(mode, _)| mode != "persistent")
        {
            notes.differs(
                &origin,
                "clients keep their pods through a scale-up, as with `affinity-mode: persistent`",
            );
        }
        let (name, at) = self
            .take("session-cookie-name")
            .unwrap_or(("INGRESSCOOKIE".into(), origin.clone()));
        settings.set(
            &["sticky_cookie"],
            Yaml::map([("name", Yaml::text(&name))]),
            &at,
        );
        let own_path = path
            .filter(|&it| it != "/")
            .map(|it| (it.to_owned(), origin));
        let attributes = [
            ("path", self.take("session-cookie-path").or(own_path)),
            ("domain", self.take("session-cookie-domain")),
            ("same_site", self.take("session-cookie-samesite")),
            (
                "secure",
                self.take("session-cookie-secure")
                    .filter(|(it, _)| it == "true"),
            ),
        ];
        for (field, found) in attributes {
            if let Some((value, origin)) = found {
                settings.set(&["set_cookie", field], Yaml::text(&value), &origin);
            }
        }
        // A browser that gets both goes by the first.
        if let Some((seconds, origin)) = self
            .take("session-cookie-max-age")
            .or(self.take("session-cookie-expires"))
        {
            settings.set(&["set_cookie", "max_age"], duration(&seconds), &origin);
        }
    }

    fn take(&self, name: &'static str) -> Option<(String, Origin)> {
        let node = self.peek(name);
        let text = node.text()?;
        self.handled.borrow_mut().push(name);
        Some((text, node.origin()))
    }

    fn peek(&self, name: &str) -> Node<'a> {
        self.node.get(&format!("{PREFIX}{name}"))
    }
}

const PREFIX: &str = "nginx.ingress.kubernetes.io/";
