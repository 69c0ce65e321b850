//! One client connection, as its requests see it.

use std::net::IpAddr;
use std::rc::Rc;

use http::HeaderValue;

use super::local::Proxy;
use super::login::Logins;

pub(crate) struct Client {
    pub(crate) proxy: Rc<Proxy>,
    /// The peer's address, or the one that it gave by the PROXY protocol.
    pub(super) ip: IpAddr,
    pub(super) ip_header: HeaderValue,
    pub(super) is_tls: bool,
    pub(super) logins: Logins,
}

impl Client {
    pub(crate) fn new(proxy: Rc<Proxy>, ip: IpAddr, is_tls: bool) -> Rc<Self> {
        let ip = ip.to_canonical();
        let ip_header = ip
            .to_string()
            .try_into()
            .expect("an IP address is plain ASCII");
        Rc::new(Self {
            proxy,
            ip,
            ip_header,
            is_tls,
            logins: Logins::default(),
        })
    }
}
