//! Counting a request on its backend.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backend::Backend;
use super::queue::Place;

impl Backend {
    /// Counts one more request, whatever the load.
    pub(crate) fn admit(self: &Arc<Self>) -> Load {
        self.in_flight.fetch_add(1, Relaxed);
        self.admitted()
    }

    /// Counts one more request, unless another worker has just taken the last place under `cap`.
    pub(crate) fn admit_below(self: &Arc<Self>, cap: u32) -> Option<Load> {
        let taken = self
            .in_flight
            .try_update(Relaxed, Relaxed, |count| (count < cap).then_some(count + 1));
        taken.ok().map(|_| self.admitted())
    }

    fn admitted(self: &Arc<Self>) -> Load {
        self.pool_in_flight.fetch_add(1, Relaxed);
        Load {
            backend: self.clone(),
            place: None,
            is_counted: true,
            is_tunnel: false,
        }
    }
}

/// One request's part in its backend's load, given back on drop however the request ends.
pub(crate) struct Load {
    pub(crate) backend: Arc<Backend>,
    pub(crate) place: Option<Place>,
    is_counted: bool,
    is_tunnel: bool,
}

impl Load {
    /// Without pins a tunnel stops counting: old WebSockets would otherwise push every new
    /// request to an empty backend.
    pub(crate) fn become_tunnel(&mut self, keeps_counting: bool) {
        self.backend.tunnels.fetch_add(1, Relaxed);
        self.is_tunnel = true;
        if !keeps_counting {
            self.stop_counting();
        }
    }

    fn stop_counting(&mut self) {
        if std::mem::take(&mut self.is_counted) {
            self.backend.in_flight.fetch_sub(1, Relaxed);
            self.backend.pool_in_flight.fetch_sub(1, Relaxed);
            self.place = None;
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop_counting();
        if self.is_tunnel {
            self.backend.tunnels.fetch_sub(1, Relaxed);
        }
    }
}
