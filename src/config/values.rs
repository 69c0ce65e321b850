//! Scalars that are checked as they are read.

use std::fmt;
use std::net::IpAddr;
use std::ops::{Deref, RangeInclusive};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

/// Reads a type through its `FromStr`, and describes it in the schema as the given JSON types.
macro_rules! from_text {
    ($name:ty, $kinds:tt) => {
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                text.trim().parse().map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": $kinds })
            }
        }
    };
}
pub(super) use from_text;

/// Declares a wrapper whose only way in is `parse`.
macro_rules! checked {
    ($(#[$meta:meta])* $name:ident($inner:ty), $kinds:tt, $parse:expr) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) struct $name(pub(super) $inner);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let parse: fn(&str) -> Result<$inner, String> = $parse;
                parse(text).map(Self)
            }
        }

        impl Deref for $name {
            type Target = $inner;

            fn deref(&self) -> &$inner {
                &self.0
            }
        }

        from_text!($name, $kinds);
    };
}

checked! {
    /// A length of time, which may be zero.
    #[derive(Copy, Default)]
    Span(Duration), ["string", "integer"], parse_duration
}

checked! {
    /// A length of time above zero.
    #[derive(Copy)]
    Timeout(Duration), "string", |text| match parse_duration(text)? {
        Duration::ZERO => Err("must be above 0; for no practical limit, write a long time such as 30d".into()),
        duration => Ok(duration),
    }
}

checked! {
    /// A number of bytes.
    #[derive(Copy)]
    Size(u64), ["string", "integer"], parse_size
}

checked! {
    /// A pool's or a backend's name: any text without control characters.
    #[derive(Eq, PartialOrd, Ord)]
    Name(String), ["string", "number"], |text| {
        if text.is_empty() || text.len() > 255 || text.contains(char::is_control) {
            return Err("a name is 1 to 255 bytes long, with no control characters".into());
        }
        Ok(text.to_owned())
    }
}

checked! {
    Header(http::HeaderName), "string",
    |text| text.parse().map_err(|_| format!("`{text}` is not a header name{}", super::foreign::hint(text)))
}

checked! {
    CookieName(String), "string", |text| match text.parse::<http::HeaderName>() {
        Ok(_) => Ok(text.to_owned()),
        Err(_) => Err(format!("`{text}` is not a cookie name{}", super::foreign::hint(text))),
    }
}

checked! {
    Method(http::Method), "string",
    |text| text.to_ascii_uppercase().parse().map_err(|_| format!("`{text}` is not an HTTP method"))
}

checked! {
    /// A CIDR block, or a single address.
    Network(IpNet), "string", |text| {
        let block = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        block.map_err(|_| format!("expected a CIDR block such as 10.0.0.0/8, found `{text}`"))
    }
}

checked! {
    /// A number of worker threads; `None` is one for each CPU.
    #[derive(Copy, Default)]
    Workers(Option<usize>), ["string", "integer"], |text| match text.parse() {
        Ok(count @ 1..=1024) => Ok(Some(count)),
        _ if text.eq_ignore_ascii_case("auto") => Ok(None),
        _ => Err(format!("expected `auto` or a number from 1 to 1024, found `{text}`")),
    }
}

checked! {
    /// A final status, or a range of them.
    Statuses(RangeInclusive<u16>), ["string", "integer"], |text| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first @ 200..), Ok(last @ ..600)) if first <= last => Ok(first..=last),
            _ => Err(format!("expected a status from 200 to 599, or a range such as 200-299, found `{text}`")),
        }
    }
}

impl Statuses {
    pub(crate) fn include(list: &[Self], status: http::StatusCode) -> bool {
        list.iter().any(|range| range.contains(&status.as_u16()))
    }
}

impl Span {
    pub(super) const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl Timeout {
    pub(super) const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl std::borrow::Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// A file that the configuration names. The reader resolves it against the configuration's folder.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(inline, description = "")]
pub(crate) struct FilePath(PathBuf);

impl Deref for FilePath {
    type Target = std::path::Path;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    // The ceiling keeps every sum of a clock reading and a setting far from overflow.
    const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
    if text.contains('M') {
        return Err(format!(
            "`{text}` is ambiguous; write minutes as `m` and milliseconds as `ms`"
        ));
    }
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= YEAR => Ok(duration),
        Ok(_) => Err(format!("`{text}` is more than a year")),
        Err(_) => Err(format!(
            "expected a time with its unit, such as 500ms, 10s, 5m or 1h, found `{text}`"
        )),
    }
}

fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let scale = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        "kib" => Some(1 << 10),
        "mib" => Some(1 << 20),
        "gib" => Some(1 << 30),
        _ => None,
    };
    let size = scale.and_then(|scale| digits.parse::<u64>().ok()?.checked_mul(scale));
    size.ok_or_else(|| format!("expected a size such as 4096, 64KiB or 10MB, found `{text}`"))
}
