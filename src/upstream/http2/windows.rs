//! The receive window of a connection's streams, which is what a stalled download holds.
//!
//! `h2` has one size for all of them. It is narrow until a download flows, and wide only for as
//! long as every stream has a grant for it.

use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::FlowControl;
use h2::client::Connection;
use slab::Slab;

use crate::net::{Grant, Socket, halvings};

pub(super) const NARROW: usize = 32 << 10;
pub(super) const WIDEST: usize = 512 << 10;
/// The most that the grants of one connection add up to.
const SHARE: usize = 2 << 20;

pub(super) struct Windows {
    streams: Slab<Window>,
    size: usize,
    announced: usize,
    /// Whether some stream may have yet to get the announced size.
    is_settling: bool,
    has_resized: bool,
    flowed_at: Instant,
    driver: Waker,
}

#[derive(Default)]
struct Window {
    /// Kept when the window narrows, since what has arrived stays.
    grant: Grant,
    flow: Option<FlowControl>,
    applied: usize,
}

impl Windows {
    pub(super) fn new() -> Self {
        Self {
            streams: Slab::new(),
            size: NARROW,
            announced: NARROW,
            is_settling: false,
            has_resized: false,
            flowed_at: Instant::now(),
            driver: Waker::noop().clone(),
        }
    }

    pub(super) fn streams(&self) -> usize {
        self.streams.len()
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// Returns the new stream's key.
    pub(super) fn open(&mut self) -> usize {
        const MEMORY: Duration = Duration::from_secs(1);
        let key = self.streams.insert(Window::default());
        if self.size > NARROW {
            let has_flowed = self.flowed_at.elapsed() < MEMORY;
            self.resize(if has_flowed { self.size } else { NARROW });
        }
        key
    }

    pub(super) fn receive(&mut self, key: usize, flow: FlowControl) {
        // The backend may have answered before it saw the latest size.
        self.is_settling |= self.has_resized && size_of_window(&flow) != self.announced;
        self.streams[key].flow = Some(flow);
    }

    pub(super) fn close(&mut self, key: usize) {
        self.streams.remove(key);
    }

    /// A download is flowing, and could use more.
    pub(super) fn widen(&mut self) {
        self.flowed_at = Instant::now();
        self.resize(WIDEST);
    }

    fn resize(&mut self, most: usize) {
        let streams = &mut self.streams;
        let is_granted = |&size: &usize| {
            let sizes = streams.iter().map(|(_, one)| one.grant.size().max(size));
            sizes.sum::<usize>() <= SHARE
                && streams.iter_mut().all(|(_, one)| one.grant.grow_to(size))
        };
        self.size = halvings(most, NARROW).find(is_granted).unwrap_or(NARROW);
        if self.size != self.announced {
            self.driver.wake_by_ref();
        }
    }

    /// Comes before each poll of `driver`, so that a new size goes out ahead of new requests.
    pub(super) fn announce(&mut self, driver: &mut Connection<Socket, Bytes>) -> bool {
        // `h2` refuses while its last settings are unacknowledged.
        let is_new =
            self.size != self.announced && driver.set_initial_window_size(self.size as u32).is_ok();
        if is_new {
            (self.announced, self.is_settling, self.has_resized) = (self.size, true, true);
        }
        is_new
    }

    /// Comes after each poll. `h2` owes a stream an update that it thought too small for the old
    /// window. Under a narrower one the backend can send nothing without it, and `h2` does not look.
    pub(super) fn settle(&mut self, cx: &Context<'_>) {
        self.driver.clone_from(cx.waker());
        if !self.is_settling {
            return;
        }
        self.is_settling = false;
        for (_, Window { flow, applied, .. }) in &mut self.streams {
            let Some(flow) = flow else { continue };
            let size = size_of_window(flow);
            if std::mem::replace(applied, size) != size {
                let _ = flow.release_capacity(0);
            }
            self.is_settling |= size != self.announced;
        }
    }
}

fn size_of_window(flow: &FlowControl) -> usize {
    (flow.available_capacity() + flow.used_capacity() as isize) as usize
}
