//! A header's value with variables in it, such as `{scheme}://{host}`.

use std::io::Write;
use std::net::IpAddr;
use std::str::FromStr;

use http::header::{HeaderName, HeaderValue};
use http::request::Parts;

use super::cookie;

#[derive(Clone, Debug)]
pub(crate) enum HeaderText {
    Fixed(HeaderValue),
    Varying(Vec<Piece>),
}

/// What the variables stand for in one request.
pub(crate) struct Facts<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) client_ip: IpAddr,
    pub(crate) is_https: bool,
    pub(crate) host: &'a [u8],
    pub(crate) backend: &'a str,
}

impl HeaderText {
    /// `None` if it comes to nothing. Control bytes are percent-encoded, so it stays on its line.
    pub(crate) fn render(&self, facts: &Facts<'_>) -> Option<HeaderValue> {
        let pieces = match self {
            Self::Fixed(value) => return Some(value.clone()),
            Self::Varying(pieces) => pieces,
        };
        let mut text = Vec::with_capacity(64);
        for piece in pieces {
            piece.write(facts, &mut text);
        }
        let text = Some(text.trim_ascii()).filter(|text| !text.is_empty())?;
        HeaderValue::from_bytes(text).ok()
    }
}

impl FromStr for HeaderText {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            return Err("the value is empty; to take a header out, use `remove`".into());
        }
        if text.contains(|c: char| c.is_ascii_control()) {
            return Err("a header's value is one line, with no control characters".into());
        }
        let (mut pieces, mut literal, mut rest) = (Vec::new(), String::new(), text);
        while let Some(at) = rest.find(['{', '}']) {
            literal += &rest[..at];
            rest = &rest[at..];
            if rest.starts_with("{{") || rest.starts_with("}}") {
                literal += &rest[..1];
                rest = &rest[2..];
                continue;
            }
            let (name, after) = (rest.strip_prefix('{'))
                .and_then(|rest| rest.split_once('}'))
                .ok_or_else(|| format!("`{text}` has a lone brace; {BRACES}"))?;
            pieces.push(Piece::Literal(std::mem::take(&mut literal)));
            pieces.push(Piece::variable(name)?);
            rest = after;
        }
        literal += rest;
        if pieces.is_empty() {
            let value = HeaderValue::from_bytes(literal.trim_ascii().as_bytes());
            return value.map(Self::Fixed).map_err(|error| error.to_string());
        }
        pieces.push(Piece::Literal(literal));
        Ok(Self::Varying(pieces))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Piece {
    Literal(String),
    ClientIp,
    Scheme,
    Host,
    Method,
    Path,
    Uri,
    Backend,
    Header(HeaderName),
    Cookie(String),
    Query(String),
}

impl Piece {
    fn variable(name: &str) -> Result<Self, String> {
        let token = |text: &str| {
            let parsed = text.parse::<HeaderName>();
            parsed.map_err(|_| format!("in `{{{name}}}`, `{text}` is not a valid name"))
        };
        Ok(match (name, name.split_once('.')) {
            ("client_ip", _) => Self::ClientIp,
            ("scheme", _) => Self::Scheme,
            ("host", _) => Self::Host,
            ("method", _) => Self::Method,
            ("path", _) => Self::Path,
            ("uri", _) => Self::Uri,
            ("backend", _) => Self::Backend,
            (_, Some(("header", header))) => Self::Header(token(header)?),
            (_, Some(("cookie", cookie))) => token(cookie).map(|_| Self::Cookie(cookie.into()))?,
            (_, Some(("query", parameter))) if !parameter.is_empty() => {
                Self::Query(parameter.into())
            }
            _ => {
                return Err(format!(
                    "`{{{name}}}` is not one of client_ip, scheme, host, method, path, uri, backend, header.NAME, cookie.NAME and query.NAME; {BRACES}"
                ));
            }
        })
    }

    fn write(&self, facts: &Facts<'_>, text: &mut Vec<u8>) {
        let head = facts.head;
        let mut push = |bytes: &[u8]| {
            for &byte in bytes {
                match byte.is_ascii_control() {
                    true => drop(write!(text, "%{byte:02X}")),
                    false => text.push(byte),
                }
            }
        };
        match self {
            Self::Literal(literal) => push(literal.as_bytes()),
            Self::ClientIp => drop(write!(text, "{}", facts.client_ip)),
            Self::Scheme => push(if facts.is_https { b"https" } else { b"http" }),
            Self::Host => push(facts.host),
            Self::Method => push(head.method.as_str().as_bytes()),
            Self::Path => push(head.uri.path().as_bytes()),
            Self::Uri => {
                push(head.uri.path().as_bytes());
                if let Some(query) = head.uri.query() {
                    push(b"?");
                    push(query.as_bytes());
                }
            }
            Self::Backend => push(facts.backend.as_bytes()),
            Self::Header(name) => push(&super::header(head, name).unwrap_or_default()),
            Self::Cookie(name) => push(cookie::find(&head.headers, name).unwrap_or_default()),
            Self::Query(name) => {
                let query = head.uri.query().unwrap_or_default();
                push(&super::query::find(query.as_bytes(), name).unwrap_or_default());
            }
        }
    }
}

const BRACES: &str = "write a brace itself as `{{` or `}}`";
