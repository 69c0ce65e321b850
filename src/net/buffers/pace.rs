//! The size of reads from an HTTP/1 connection. hyper sizes its buffer by the reads that it gets.

use std::time::{Duration, Instant};

use super::{Grant, halvings};

pub(crate) struct Pace {
    buffer: usize,
    pub(crate) ceiling: Ceiling,
    grant: Grant,
    laps: Laps,
    has_lapped: bool,
}

impl Pace {
    const SMALL: usize = 16 << 10;
    const LARGE: usize = 512 << 10;

    /// hyper doubles a buffer that a read has filled.
    pub(crate) fn longest_read(&self) -> usize {
        self.buffer.min(self.ceiling.0) - 1
    }

    pub(crate) fn note_read(&mut self, length: usize) {
        // Small messages have no use for a large buffer, however many they are.
        if length >= Self::SMALL / 2
            && let Some(lap) = self.laps.count(length)
            // A peer's own buffers can swallow the first lap.
            && std::mem::replace(&mut self.has_lapped, true)
        {
            self.adjust(Speed::of(lap));
        }
    }

    fn adjust(&mut self, speed: Speed) {
        match speed {
            Speed::Fast => {
                self.buffer = halvings(self.ceiling.0, Self::SMALL)
                    .find(|&size| self.grant.grow_to(size))
                    .unwrap_or(Self::SMALL);
            }
            // hyper uses up its large buffer first, so the grant stays for one more lap.
            Speed::Slow if self.buffer > Self::SMALL => self.buffer = Self::SMALL,
            Speed::Slow => self.grant = Grant::default(),
            Speed::Middling => {}
        }
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self {
            buffer: Self::SMALL,
            ceiling: Ceiling::default(),
            grant: Grant::default(),
            laps: Laps::default(),
            has_lapped: false,
        }
    }
}

/// The most that one transfer's buffer may grow to.
#[derive(Clone, Copy)]
pub(crate) struct Ceiling(usize);

impl Ceiling {
    /// For an HTTP/2 stream beside `others`. It is written a frame at a time and gains less from
    /// large reads, and one connection must not take the whole budget.
    pub(crate) fn of_stream(others: u32) -> Self {
        Self(if others < 64 { 64 << 10 } else { Pace::SMALL })
    }
}

impl Default for Ceiling {
    fn default() -> Self {
        Self(Pace::LARGE)
    }
}

/// Times a transfer in stretches that are longer than the kernel takes for a peer that reads nothing.
#[derive(Default)]
pub(crate) struct Laps {
    bytes: usize,
    started: Option<Instant>,
}

impl Laps {
    /// How long the lap took, if these bytes end it.
    pub(crate) fn count(&mut self, bytes: usize) -> Option<Duration> {
        const LAP: usize = 512 << 10;
        let started = *self.started.get_or_insert_with(Instant::now);
        self.bytes += bytes;
        (self.bytes >= LAP).then(|| {
            *self = Self::default();
            started.elapsed()
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Speed {
    Fast,
    Middling,
    Slow,
}

impl Speed {
    pub(crate) fn of(lap: Duration) -> Self {
        match lap.as_millis() {
            ..500 => Self::Fast,
            500..2000 => Self::Middling,
            2000.. => Self::Slow,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::buffers::BUDGET;

    #[test]
    fn buffers_grow_within_the_budget_and_slow_ones_give_it_back() {
        let fast = || {
            let mut pace = Pace::default();
            pace.adjust(Speed::Fast);
            pace
        };
        let mut paces: Vec<_> = (0..1000).map(|_| fast()).collect();
        let sizes: Vec<_> = paces.iter().map(|pace| pace.buffer).collect();
        let grown: usize = sizes.iter().filter(|&&size| size > Pace::SMALL).sum();
        assert!((BUDGET / 4..=BUDGET / 2).contains(&grown), "{grown}");
        assert_eq!((sizes[0], sizes[999]), (Pace::LARGE, Pace::SMALL));
        assert!(sizes.contains(&(Pace::LARGE / 4)));

        paces.iter_mut().for_each(|pace| pace.adjust(Speed::Slow));
        assert_eq!((paces[0].buffer, fast().buffer), (Pace::SMALL, Pace::SMALL));
        paces.iter_mut().for_each(|pace| pace.adjust(Speed::Slow));
        assert_eq!(fast().buffer, Pace::LARGE);
    }
}
