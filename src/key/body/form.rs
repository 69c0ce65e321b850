//! One field of a URL-encoded form.

use std::ops::ControlFlow::{Break, Continue};

use super::{Found, LONGEST_KEY, Progress};
use crate::key::query;

pub(super) struct Reader<'a> {
    name: &'a str,
    /// The start of the current `name=value`.
    pair: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(name: &'a str) -> Self {
        Self {
            name,
            pair: Vec::new(),
        }
    }

    pub(super) fn feed(&mut self, mut text: &[u8]) -> Progress {
        loop {
            let end = memchr::memchr(b'&', text);
            let part = &text[..end.unwrap_or(text.len())];
            let room = LONGEST_KEY + 1 - self.pair.len();
            self.pair.extend_from_slice(&part[..part.len().min(room)]);
            let Some(end) = end else {
                return Continue(());
            };
            if let Some(value) = query::find(&self.pair, self.name) {
                return Break(
                    (self.pair.len() <= LONGEST_KEY).then(|| Found::Key(value.into_owned())),
                );
            }
            self.pair.clear();
            text = &text[end + 1..];
        }
    }
}
