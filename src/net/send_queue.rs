//! What the kernel has yet to deliver on a connection.
//!
//! A write is done once the kernel has it, and a slow peer may be taking it for long after. Linux
//! tells of that through `sock_diag(7)`, which unlike `TCP_INFO` needs no unsafe code. A question
//! costs four system calls, so it is asked only when a timeout is about to end something.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Socket, Type};
use tokio::net::TcpStream;

pub(crate) struct SendQueue {
    pub(crate) bytes: u32,
    /// When the peer last made room for more.
    pub(crate) moved: Instant,
}

/// Names a connection to the kernel, wherever its socket has gone since.
#[derive(Clone, Copy)]
pub(crate) struct Ends {
    local: SocketAddr,
    peer: SocketAddr,
}

impl Ends {
    pub(crate) fn of(tcp: &TcpStream) -> Option<Self> {
        let (local, peer) = (tcp.local_addr().ok()?, tcp.peer_addr().ok()?);
        Some(Self { local, peer })
    }

    /// `None` if the system does not say, or the peer's host has stopped answering.
    #[cold]
    pub(crate) fn send_queue(self) -> Option<SendQueue> {
        const AF_NETLINK: i32 = 16;
        const NETLINK_SOCK_DIAG: i32 = 4;
        if !cfg!(target_os = "linux") {
            return None;
        }
        let protocol = Some(NETLINK_SOCK_DIAG.into());
        let mut kernel = Socket::new(AF_NETLINK.into(), Type::DGRAM, protocol).ok()?;
        kernel.set_nonblocking(true).ok()?;
        kernel.write_all(&self.question()).ok()?;
        let mut answer = [0; 1024];
        let length = kernel.read(&mut answer).ok()?;
        parse(&answer[..length])
    }

    /// An `nlmsghdr` and an `inet_diag_req_v2`.
    fn question(self) -> Vec<u8> {
        const LENGTH: u32 = 72;
        const NLM_F_REQUEST: u16 = 1;
        const ALL_STATES: [u8; 4] = [0xff; 4];
        const NO_COOKIE: [u8; 8] = [0xff; 8];
        let octets = |end: SocketAddr| match end.ip() {
            IpAddr::V4(ip) => [&ip.octets()[..], &[0; 12]].concat(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        let (family, interface) = match self.peer {
            SocketAddr::V4(_) => (libc::AF_INET, 0),
            SocketAddr::V6(peer) => (libc::AF_INET6, peer.scope_id()),
        };
        let wanted = 1 << (INET_DIAG_INFO - 1);
        [
            &LENGTH.to_ne_bytes()[..],
            &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
            &NLM_F_REQUEST.to_ne_bytes(),
            &[0; 8],
            &[family as u8, libc::IPPROTO_TCP as u8, wanted, 0],
            &ALL_STATES,
            &self.local.port().to_be_bytes(),
            &self.peer.port().to_be_bytes(),
            &octets(self.local),
            &octets(self.peer),
            &interface.to_ne_bytes(),
            &NO_COOKIE,
        ]
        .concat()
    }
}

/// Reads an `nlmsghdr`, an `inet_diag_msg`, and the `tcp_info` among the attributes after them.
fn parse(answer: &[u8]) -> Option<SendQueue> {
    const NLMSG_TYPE: usize = 4;
    const IDIAG_WQUEUE: usize = 76;
    const ATTRIBUTES: usize = 88;
    const TCPI_RETRANSMITS: usize = 2;
    const TCPI_LAST_DATA_SENT: usize = 44;
    let short = |at: usize| Some(u16::from_ne_bytes(*answer.get(at..)?.first_chunk()?));
    let long = |at: usize| Some(u32::from_ne_bytes(*answer.get(at..)?.first_chunk()?));

    let mut attribute = ATTRIBUTES;
    while short(attribute + 2)? != INET_DIAG_INFO {
        attribute += usize::from(short(attribute)?).max(4).next_multiple_of(4);
    }
    let info = attribute + 4;
    if short(NLMSG_TYPE)? != SOCK_DIAG_BY_FAMILY || *answer.get(info + TCPI_RETRANSMITS)? > 0 {
        return None;
    }
    let still_for = Duration::from_millis(long(info + TCPI_LAST_DATA_SENT)?.into());
    Some(SendQueue {
        bytes: long(IDIAG_WQUEUE)?,
        moved: Instant::now().checked_sub(still_for)?,
    })
}

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_INFO: u16 = 2;
