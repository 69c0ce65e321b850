//! The cookies that Ringbolt sets.

use std::fmt::Write;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::address::is_host_name;
use super::values::{CookieName, FilePath, Timeout, from_text};
use super::yaml::parse_switch;
use super::{Problem, problem};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct StickyCookie {
    /// The cookie's name. Default `ringbolt`.
    name: Option<CookieName>,
    /// A file with a secret, the same on every balancer. Without one, whoever guesses a backend's name can work out its cookie.
    pub(crate) secret_file: Option<FilePath>,
}

impl StickyCookie {
    pub(crate) fn name(&self) -> &str {
        self.name.as_ref().map_or("ringbolt", |name| name)
    }
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct SetCookie {
    /// Default `/`.
    path: Option<String>,
    /// Default: the request's host alone.
    domain: Option<String>,
    /// How long the browser keeps it, from when it is set. Default: until the browser closes.
    max_age: Option<Timeout>,
    /// `none` also sends it with other sites' requests, and needs HTTPS. Default `lax`.
    pub(crate) same_site: SameSite,
    /// `true`, `false`, or `auto` for requests that came over HTTPS. Default `auto`.
    secure: Secure,
    /// Hides it from scripts. Default `true`.
    http_only: Option<bool>,
}

impl SetCookie {
    /// A whole `Set-Cookie` value.
    pub(crate) fn line(&self, name: &str, value: &str, is_https: bool) -> String {
        let mut line = format!("{name}={value}; Path={}", self.path());
        if let Some(domain) = &self.domain {
            let _ = write!(line, "; Domain={domain}");
        }
        if let Some(age) = self.max_age {
            let _ = write!(line, "; Max-Age={}", age.as_secs().max(1));
        }
        if self.http_only.unwrap_or(true) {
            line += "; HttpOnly";
        }
        let _ = write!(line, "; SameSite={:?}", self.same_site);
        if (self.secure.0).unwrap_or(is_https || self.must_be_secure(name)) {
            line += "; Secure";
        }
        line
    }

    /// Whether a browser would take two cookies of one name for the same one.
    pub(super) fn has_scope_of(&self, other: &Self) -> bool {
        self.path() == other.path() && self.domain == other.domain
    }

    pub(super) fn check(&self, name: &str) -> Result<(), Problem> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b';';
        if !self.path().starts_with('/') || !self.path().bytes().all(is_plain) {
            return Err(problem!(["path"], "expected a path such as /app"));
        }
        if (self.domain.as_ref()).is_some_and(|it| !is_host_name(it.trim_start_matches('.'))) {
            return Err(problem!(["domain"], "expected a name such as example.com"));
        }
        if self.secure.0 == Some(false) && self.must_be_secure(name) {
            return Err(problem!(
                ["secure"],
                "browsers drop this cookie unless it is secure"
            ));
        }
        if name.starts_with("__Host-") && !self.has_scope_of(&Self::default()) {
            return Err(problem!(
                [],
                "browsers drop a __Host- cookie with a path or a domain"
            ));
        }
        Ok(())
    }

    fn path(&self) -> &str {
        self.path.as_deref().unwrap_or("/")
    }

    fn must_be_secure(&self, name: &str) -> bool {
        self.same_site == SameSite::None
            || name.starts_with("__Host-")
            || name.starts_with("__Secure-")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SameSite {
    Strict,
    #[default]
    Lax,
    None,
}

/// `None` is `auto`.
#[derive(Clone, Copy, Debug, Default)]
struct Secure(Option<bool>);

impl FromStr for Secure {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_switch(text) {
            None if !text.eq_ignore_ascii_case("auto") => {
                Err(format!("expected auto, true or false, found `{text}`"))
            }
            choice => Ok(Self(choice)),
        }
    }
}

from_text!(Secure, ["string", "boolean"]);
