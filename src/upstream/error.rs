//! Why a backend gave no response, and whether it may have seen the request.

use std::error::Error;
use std::fmt;
use std::io;

use crate::net;

#[derive(Debug)]
pub(crate) struct UpstreamError {
    pub(crate) fault: Fault,
    pub(crate) delivery: Delivery,
    cause: Box<dyn Error + Send + Sync>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    Refused,
    ConnectTimeout,
    /// The connection opened, and its TLS or HTTP/2 handshake did not finish.
    StalledHandshake,
    Unreachable,
    Tls,
    /// This process has run out of descriptors, ports or memory.
    Exhausted,
    /// A pooled connection turned out to be closed, or the backend asked for the request again.
    Stale,
    /// A new connection ended before the response.
    Closed,
    /// The response was not valid, or its HTTP/2 stream was reset.
    Protocol,
    /// The backend was taken out while the request waited on it.
    WentOut,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Delivery {
    /// The backend cannot have acted on the request.
    Unsent,
    MaybeSent,
    /// Part of a response came.
    Answered,
}

impl UpstreamError {
    pub(super) fn new(
        fault: Fault,
        delivery: Delivery,
        cause: impl Into<Box<dyn Error + Send + Sync>>,
    ) -> Self {
        let cause = cause.into();
        // TLS 1.3 refuses a client certificate only after the handshake has seemed to succeed.
        let fault = if is_tls(&*cause) { Fault::Tls } else { fault };
        Self {
            fault,
            delivery,
            cause,
        }
    }

    pub(super) fn unsent(fault: Fault, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::new(fault, Delivery::Unsent, cause)
    }

    pub(crate) fn went_out() -> Self {
        Self::new(Fault::WentOut, Delivery::MaybeSent, "the backend went down")
    }

    pub(super) fn stalled(protocol: &str) -> Self {
        let cause = format!("the {protocol} handshake timed out");
        Self::unsent(Fault::StalledHandshake, cause)
    }

    pub(super) fn connecting(error: io::Error) -> Self {
        let fault = match error.kind() {
            _ if net::is_exhaustion(&error) => Fault::Exhausted,
            io::ErrorKind::ConnectionRefused | io::ErrorKind::ConnectionReset => Fault::Refused,
            io::ErrorKind::TimedOut => Fault::ConnectTimeout,
            _ => Fault::Unreachable,
        };
        Self::unsent(fault, error)
    }
}

impl Fault {
    /// Whether this is evidence about the backend, which no request's content can bring about.
    pub(crate) fn is_strike(self) -> bool {
        matches!(
            self,
            Self::Refused | Self::ConnectTimeout | Self::Unreachable
        )
    }
}

impl fmt::Display for UpstreamError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause.source() {
            Some(source) => write!(out, "{}: {source}", self.cause),
            None => write!(out, "{}", self.cause),
        }
    }
}

fn is_tls(error: &(dyn Error + 'static)) -> bool {
    let inner = error.downcast_ref().and_then(io::Error::get_ref);
    inner.is_some_and(|inner| inner.is::<rustls::Error>()) || error.source().is_some_and(is_tls)
}
