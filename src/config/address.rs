//! Where to listen and where to connect.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::str::FromStr;

use super::values::from_text;

/// A backend's host and port, or its unix socket. That has `localhost:80` where a host is needed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Address {
    /// A host name, or an IP address without brackets.
    pub(crate) host: String,
    pub(crate) port: u16,
    /// Whether the scheme, if one was written, is `https`.
    pub(super) secure: Option<bool>,
    written: String,
}

impl Address {
    pub(crate) fn new(host: &str, port: u16) -> Self {
        let written = match host.contains(':') {
            true => format!("[{host}]:{port}"),
            false => format!("{host}:{port}"),
        };
        Self {
            host: host.to_owned(),
            port,
            secure: None,
            written,
        }
    }

    /// The address to connect to, unless the host is a name.
    pub(crate) fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }

    pub(crate) fn unix_path(&self) -> Option<&Path> {
        let path = self.written.strip_prefix("unix:")?;
        path.starts_with('/').then(|| Path::new(path))
    }

    pub(super) fn socket_or_localhost(&self) -> Option<SocketAddr> {
        match self.host.eq_ignore_ascii_case("localhost") && self.unix_path().is_none() {
            true => Some((Ipv4Addr::LOCALHOST, self.port).into()),
            false => self.socket(),
        }
    }

    /// A handoff names the path to other processes, so it must not depend on a working folder.
    fn unix(path: &str) -> Result<Self, String> {
        let path = path.strip_prefix("//").unwrap_or(path);
        if !path.starts_with('/') || path.ends_with('/') || path.contains(char::is_control) {
            return Err(format!(
                "expected a socket's absolute path, as in unix:/run/app.sock, found `{path}`"
            ));
        }
        if std::os::unix::net::SocketAddr::from_pathname(path).is_err() {
            return Err(format!(
                "`{path}` is too long for a socket's path, which has about 100 bytes"
            ));
        }
        Ok(Self {
            written: format!("unix:{path}"),
            ..Self::new("localhost", 80)
        })
    }

    fn parse(text: &str) -> Result<Self, String> {
        if text.contains('@') {
            return Err("an address cannot hold a user or a password".into());
        }
        let (secure, written) = match text.split_once("://") {
            None => (None, text),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Some(false), rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Some(true), rest),
            Some((scheme, _)) => {
                return Err(format!(
                    "the scheme must be http or https, found `{scheme}`"
                ));
            }
        };
        let written = written.strip_suffix('/').unwrap_or(written);
        if written.contains('/') {
            return Err(format!("`{text}` has a path; expected HOST:PORT"));
        }
        let (host, port) = match (
            written.rsplit_once(':').filter(|_| !written.ends_with(']')),
            secure,
        ) {
            (Some((host, port)), _) => match port.parse() {
                Ok(port) => (host, port),
                Err(_) => return Err(format!("`{port}` in `{text}` is not a port number")),
            },
            (None, Some(secure)) => (written, if secure { 443 } else { 80 }),
            (None, None) => return Err(format!("`{text}` has no port; expected HOST:PORT")),
        };
        let host = match host
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if host.parse::<Ipv4Addr>().is_ok() || is_host_name(host) => host,
            _ => {
                return Err(format!(
                    "`{host}` in `{text}` is not a host name, an IPv4 address or an [IPv6] address"
                ));
            }
        };
        Ok(Self {
            host: host.to_owned(),
            port,
            secure,
            written: written.to_owned(),
        })
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = unix_part(text) {
            return Self::unix(path);
        }
        match Self::parse(text)? {
            Self { port: 0, .. } => Err(format!("`{text}` needs a port from 1 to 65535")),
            address => Ok(address),
        }
    }
}

/// The address as written, less any scheme.
impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.written.fmt(out)
    }
}

from_text!(Address, "string");

/// A local address to bind. Port 0 asks the system for a free one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BindAddress {
    pub(crate) socket: SocketAddr,
    pub(super) secure: Option<bool>,
}

impl FromStr for BindAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim_start_matches(':').parse::<u16>().is_ok() {
            let port = text.trim_start_matches(':');
            return Err(format!(
                "name the interface too: 0.0.0.0:{port} for all, 127.0.0.1:{port} for this host"
            ));
        }
        if unix_part(text).is_some() {
            return Err("only a backend can be a unix socket; listen on an IP address".into());
        }
        let address = Address::parse(text)?;
        let socket = address.socket_or_localhost().ok_or_else(|| {
            format!("expected an IP address and a port, such as 0.0.0.0:8080, found `{text}`")
        })?;
        Ok(Self {
            socket,
            secure: address.secure,
        })
    }
}

from_text!(BindAddress, "string");

/// `unix:8080` is a host called `unix`.
fn unix_part(text: &str) -> Option<&str> {
    let is_port = |rest: &str| rest.trim_end_matches('/').parse::<u16>().is_ok();
    text.strip_prefix("unix:").filter(|rest| !is_port(rest))
}

/// A name that ends in a number is a mistyped IPv4 address.
pub(super) fn is_host_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let ends_in_number = name
        .rsplit('.')
        .next()
        .is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit()));
    name.len() <= 253 && name.split('.').all(is_label) && !ends_in_number
}
