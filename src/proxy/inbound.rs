//! A request's head as it came, and the checks that hyper leaves to us.

use std::cell::{Cell, OnceCell};
use std::net::IpAddr;
use std::rc::Rc;

use http::header::{CONNECTION, COOKIE, HOST, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Response, Version};

use super::headers::{self, FORWARDED_PROTO};
use super::{Client, Failure, forwarded, login, websocket};
use crate::config::Network;

#[derive(Clone)]
pub(super) struct Inbound {
    pub(super) head: Parts,
    pub(super) client: Rc<Client>,
    pub(super) client_ip: IpAddr,
    pub(super) is_from_trusted_proxy: bool,
    pub(super) wants_upgrade: bool,
    pub(super) logs_in: bool,
    /// Whether the client has been told to send its body, so that the backend need not be asked.
    pub(super) has_continued: Cell<bool>,
    spare_key: OnceCell<Option<Box<str>>>,
}

impl Inbound {
    pub(super) fn new(head: Parts, client: Rc<Client>) -> Self {
        Self {
            logs_in: login::is_carried_by(&head.headers),
            has_continued: Cell::new(false),
            spare_key: OnceCell::new(),
            head,
            client_ip: client.ip,
            client,
            is_from_trusted_proxy: false,
            wants_upgrade: false,
        }
    }

    /// Refuses what is ambiguous, and gives the head one form whichever version carried it.
    pub(super) fn check(&mut self, trusted: &[Network]) -> Result<(), Failure> {
        if forwarded::is_trusted(self.client.ip, trusted) {
            self.is_from_trusted_proxy = true;
            self.client_ip = forwarded::client_ip(self.client.ip, &self.head.headers, trusted);
        }
        let head = &mut self.head;
        let is_connect = head.method == Method::CONNECT;
        if is_connect {
            websocket::to_upgrade(head)?;
        }
        let path = head.uri.path();
        if !(path.starts_with('/') || (path == "*" && head.method == Method::OPTIONS)) {
            return Err(Failure::BadRequest("the request target is not a path"));
        }
        settle_host(head)?;
        if head.version == Version::HTTP_2 {
            let cookies = head.headers.get_all(COOKIE);
            if let Some(joined) = cookies
                .iter()
                .nth(1)
                .and_then(|_| headers::join(&cookies, "; "))
            {
                head.headers.insert(COOKIE, joined);
            }
        } else if headers::has_extra_coding(&head.headers) {
            return Err(Failure::BadRequest(
                "the only supported transfer coding is chunked",
            ));
        }
        self.wants_upgrade = is_connect
            || (head.version == Version::HTTP_11
                && head.headers.contains_key(UPGRADE)
                && headers::has_token(&head.headers, &CONNECTION, "upgrade")
                && !headers::tokens(&head.headers, &UPGRADE).any(carries_http));
        Ok(())
    }

    /// Whether the client would take `response` for what it is.
    pub(super) fn can_take<B>(&self, response: &Response<B>) -> bool {
        !(self.wants_upgrade && self.head.version == Version::HTTP_2)
            || websocket::is_answer(&self.head.headers, response)
    }

    /// A key that nobody can guess, for a request that has none.
    pub(super) fn spare_key(&self) -> Option<&str> {
        let random =
            || Some(format!("{:032x}", u128::from_ne_bytes(crate::tls::random_bytes()?)).into());
        self.spare_key.get_or_init(random).as_deref()
    }

    /// The host without its port or final dot.
    pub(super) fn host_name(&self) -> &[u8] {
        let host = self
            .head
            .headers
            .get(HOST)
            .map_or(&[][..], HeaderValue::as_bytes);
        let end = match host.starts_with(b"[") {
            true => host
                .iter()
                .position(|&byte| byte == b']')
                .map(|bracket| bracket + 1),
            false => host.iter().position(|&byte| byte == b':'),
        };
        let name = &host[..end.unwrap_or(host.len())];
        name.strip_suffix(b".").unwrap_or(name)
    }

    /// Whether the client used HTTPS, here or to a trusted proxy.
    pub(super) fn is_https(&self) -> bool {
        self.client.is_tls
            || (self.is_from_trusted_proxy
                && headers::has_token(&self.head.headers, &FORWARDED_PROTO, "https"))
    }
}

/// A tunnel for such a protocol would carry requests past the routes.
fn carries_http(protocol: &[u8]) -> bool {
    let name = protocol
        .split(|&byte| byte == b'/')
        .next()
        .unwrap_or(protocol);
    ["h2c", "h2", "http", "tls"]
        .iter()
        .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Leaves at most one `Host`, which is valid and is the one that counts.
fn settle_host(head: &mut Parts) -> Result<(), Failure> {
    let mut lines = head.headers.get_all(HOST).iter();
    let (line, None) = (lines.next(), lines.next()) else {
        return Err(Failure::BadRequest("the request has several Host headers"));
    };
    let authority = head
        .uri
        .authority()
        .map(|authority| authority.as_str().as_bytes());
    let host = match (authority, line.map(HeaderValue::as_bytes), head.version) {
        (Some(authority), Some(line), Version::HTTP_2) if !authority.eq_ignore_ascii_case(line) => {
            return Err(Failure::BadRequest("Host and :authority differ"));
        }
        (_, None, Version::HTTP_11) | (None, None, Version::HTTP_2) => {
            return Err(Failure::BadRequest("the request has no Host header"));
        }
        (Some(host), ..) | (None, Some(host), _) => host,
        (None, None, _) => return Ok(()),
    };
    let is_allowed =
        |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_[]~%!$&'()*+;=".contains(byte);
    if !host.iter().all(is_allowed) {
        return Err(Failure::BadRequest("the host is not valid"));
    }
    if let Some(host) = authority.and_then(|authority| HeaderValue::from_bytes(authority).ok()) {
        head.headers.insert(HOST, host);
    }
    Ok(())
}
