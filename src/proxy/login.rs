//! NTLM and Negotiate, which log in a connection and not a request.
//!
//! A backend takes every later request on such a connection for the same user's. So from its first
//! login on, a client connection has backend connections of its own, which close with it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::endpoint::Endpoint;
use crate::upstream::{Link, Links};

/// One client connection's private links, the oldest first.
#[derive(Default)]
pub(super) struct Logins(RefCell<Vec<Rc<Link>>>);

impl Logins {
    /// The way to `endpoint` for a request that does or does not carry a login.
    pub(super) fn link(&self, links: &Links, endpoint: &Arc<Endpoint>, logs_in: bool) -> Rc<Link> {
        const MAX_LINKS: usize = 8;
        let mut own = self.0.borrow_mut();
        if let Some(link) = own.iter().find(|it| Arc::ptr_eq(&it.endpoint, endpoint)) {
            return link.clone();
        }
        if !logs_in {
            return links.to(endpoint);
        }
        if own.len() == MAX_LINKS {
            own.remove(0);
        }
        let link = links.private_to(endpoint);
        own.push(link.clone());
        link
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub(super) fn has(&self, endpoint: &Arc<Endpoint>) -> bool {
        (self.0.borrow().iter()).any(|link| Arc::ptr_eq(&link.endpoint, endpoint))
    }
}

pub(super) fn is_carried_by(headers: &HeaderMap) -> bool {
    // `Nego` also covers Nego2.
    const SCHEMES: [&[u8]; 3] = [b"ntlm", b"nego", b"kerberos"];
    let starts_with = |text: &[u8], scheme: &[u8]| {
        (text.get(..scheme.len())).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    };
    // Servers differ on which of several credentials counts.
    super::headers::tokens(headers, &AUTHORIZATION)
        .any(|credentials| SCHEMES.iter().any(|it| starts_with(credentials, it)))
}
