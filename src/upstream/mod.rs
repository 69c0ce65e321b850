//! Connections to backends. Each worker keeps its own, so taking one needs no lock.

mod client_body;
mod connect;
mod download;
mod error;
mod http1;
mod http2;
mod idle;
mod link;
mod unusual;
mod upload;
mod wake_latch;

pub(crate) use self::client_body::Charge;
pub(crate) use self::download::{BrokenBody, Download};
pub(crate) use self::error::{Delivery, Fault, UpstreamError};
pub(crate) use self::link::{Link, Links};
pub(crate) use self::unusual::is_unusual;
pub(crate) use self::upload::{RequestBody, Upload, UploadFault};

/// The largest response head that a backend may send.
pub(crate) const MAX_RESPONSE_HEAD: u32 = 128 << 10;

/// A client that takes whatever a request's would.
pub(crate) fn lenient_http1() -> hyper::client::conn::http1::Builder {
    /// hyper reserves room for this many, and touches only what it uses.
    const MAX_LINES: usize = 1000;
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder
        .max_header_size(MAX_RESPONSE_HEAD as usize)
        .max_headers(MAX_LINES)
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true);
    builder
}
