//! What belongs to a backend's name, and so survives reloads and changes of address.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use http::HeaderValue;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::config::Address;
use crate::stats::{PerThread, Tally};

pub(crate) struct Backend {
    pub(crate) name: Arc<str>,
    /// The name as headers carry it: what would split a list or a parameter is percent-encoded.
    pub(crate) header: HeaderValue,
    /// The last known address, which a handoff names even after the backend has left.
    pub(crate) address: Mutex<Address>,
    pub(crate) in_flight: AtomicU32,
    /// How much of `max_in_flight` is taken.
    pub(super) places: AtomicU32,
    pub(crate) tunnels: AtomicU32,
    pub(crate) pins: AtomicU32,
    /// Failed connects since its last response.
    pub(crate) strikes: AtomicU32,
    /// Requests that it was too busy to take.
    pub(crate) spills: AtomicU64,
    pub(crate) ejections: AtomicU64,
    /// Finished requests by status.
    pub(crate) responses: PerThread<Tally<u16>>,
    pub(super) pool_in_flight: Arc<AtomicU32>,
}

impl Backend {
    pub(crate) fn new(name: &str, address: &Address, pool_in_flight: &Arc<AtomicU32>) -> Arc<Self> {
        const RESERVED: &AsciiSet = &CONTROLS.add(b',').add(b';').add(b'"').add(b'%');
        let encoded = utf8_percent_encode(name, RESERVED).to_string();
        Arc::new(Self {
            name: name.into(),
            header: encoded
                .try_into()
                .expect("control bytes have just been encoded"),
            address: Mutex::new(address.clone()),
            in_flight: AtomicU32::new(0),
            places: AtomicU32::new(0),
            tunnels: AtomicU32::new(0),
            pins: AtomicU32::new(0),
            strikes: AtomicU32::new(0),
            spills: AtomicU64::new(0),
            ejections: AtomicU64::new(0),
            responses: PerThread::default(),
            pool_in_flight: pool_in_flight.clone(),
        })
    }
}
