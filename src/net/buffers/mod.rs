//! How much of a body is held on its way through.
//!
//! A transfer starts with small reads, and takes the next piece only when the last has been written.
//! Large reads are cheaper, so one whose bytes flow may grow, at the expense of one budget.

mod backpressure;
mod pace;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) use self::backpressure::Backpressure;
pub(crate) use self::pace::{Ceiling, Laps, Pace, Speed};

/// What all the grown buffers of the process may hold together.
const BUDGET: usize = 64 << 20;
static FREE: AtomicUsize = AtomicUsize::new(BUDGET);

/// A part of the budget, given back when dropped.
#[derive(Default)]
pub(crate) struct Grant(usize);

impl Grant {
    /// Whether it now covers buffers of `size`.
    pub(crate) fn grow_to(&mut self, size: usize) -> bool {
        /// A grant must leave room for this many like it, so a low budget gives many a little.
        const OTHERS: usize = 16;
        if size > self.0 {
            let more = cost(size) - cost(self.0);
            let take = |free| (free >= more + OTHERS * cost(size)).then(|| free - more);
            if FREE.fetch_update(Relaxed, Relaxed, take).is_err() {
                return false;
            }
            self.0 = size;
        }
        true
    }

    pub(crate) fn size(&self) -> usize {
        self.0
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        if self.0 > 0 {
            FREE.fetch_add(cost(self.0), Relaxed);
        }
    }
}

/// One buffer can be filled while another is written.
fn cost(size: usize) -> usize {
    2 * size
}

/// `largest`, and its halves for as long as they are over `floor`.
pub(crate) fn halvings(largest: usize, floor: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(largest), |size| Some(size / 2))
        .take_while(move |&size| size > floor)
}
