//! The hashes of a prompt's prefixes, from a request to a model server.
//!
//! One reading fits OpenAI's chat, completions and responses APIs and Anthropic's messages. A
//! prompt is its model and tools, then its [`SECTIONS`], each a run of *pieces*: messages, their
//! parts, or bare strings. A piece's text is hashed as it comes. Its other fields, such as an image
//! or a tool call, are its *details*, whose hashes are summed, so that their order does not matter.
//!
//! These hashes place keys, so they never change.

use std::ops::ControlFlow::{Break, Continue};

use xxhash_rust::xxh64::{Xxh64, xxh64};

use super::tokens::{Kind, MISSING, Visitor};
use super::unescape::Unescaper;
use super::{Found, Progress};
use crate::key::prefixes::Prefix;

pub(super) struct Reader {
    /// Embeddings have an `input` too, which no server caches.
    reads_input: bool,
    open: Vec<Container>,
    /// The value that is being read, or is next.
    value: Value,
    sections: [Section; SECTIONS.len()],
    section: usize,
    unescaper: Unescaper,
    /// The hash and length of the current string, if it is no piece's text.
    string: (Xxh64, usize),
}

#[derive(Clone, Copy)]
enum Value {
    Request,
    Piece,
    /// With a hash of the names and indexes that lead to it from its piece.
    Detail(u64),
    Role,
    Ignored,
}

struct Container {
    value: Value,
    /// How many items an array has had.
    items: Option<u64>,
    details: Details,
    /// How many prefixes its section had before it.
    prefixes_before: usize,
    is_from_system: bool,
}

#[derive(Clone, Copy, Default)]
struct Details {
    sum: u64,
    length: usize,
}

#[derive(Default)]
struct Section {
    hasher: Xxh64,
    length: usize,
    /// The length of the current piece's text so far.
    offset: usize,
    /// Each with whether it ends in what the system said.
    prefixes: Vec<(Prefix, bool)>,
}

impl Reader {
    /// Its memory when every section is full.
    pub(super) const FOOTPRINT: usize = 96 << 10;

    pub(super) fn new(path: &str) -> Self {
        Self {
            reads_input: path.split('/').any(|segment| segment == "responses"),
            open: Vec::new(),
            value: Value::Request,
            sections: Default::default(),
            section: 0,
            unescaper: Unescaper::default(),
            string: Default::default(),
        }
    }

    fn add_detail(&mut self, hash: u64, length: usize) {
        if let Some(Container { details, .. }) = self.open.last_mut() {
            details.sum = details.sum.wrapping_add(hash);
            details.length += length;
        }
    }

    /// Chains the sections, now that all before each are known.
    fn prefixes(&self, model_and_tools: Details) -> Option<Found> {
        let mut last = Prefix {
            hash: model_and_tools.sum,
            length: model_and_tools.length,
        };
        let mut all = vec![(last, true)];
        for (index, section) in self.sections.iter().enumerate() {
            let before = last;
            for &(prefix, is_from_system) in &section.prefixes {
                last = Prefix {
                    hash: xxh64(&prefix.hash.to_le_bytes(), before.hash),
                    length: before.length + prefix.length,
                };
                all.push((last, is_from_system || index < SYSTEM_SECTIONS));
            }
        }
        if all.len() == 1 {
            return None;
        }
        // A line of system text is not worth gathering its conversations for.
        let is_worthwhile = |(prefix, is_from_system): &(Prefix, bool)| {
            !is_from_system || prefix.length >= STEP || *prefix == last
        };
        let kept = all.into_iter().filter(is_worthwhile);
        Some(Found::Prompt(kept.map(|(prefix, _)| prefix).collect()))
    }
}

impl Visitor for Reader {
    fn name(&mut self, name: &[u8]) -> Progress {
        let Some(container) = self.open.last() else {
            return MISSING;
        };
        self.value = match (container.value, name) {
            (_, b"cache_control") | (Value::Ignored | Value::Role, _) => Value::Ignored,
            (Value::Request, b"model" | b"tools" | b"functions") => Value::Detail(xxh64(name, 0)),
            (Value::Request, b"input") if !self.reads_input => Value::Ignored,
            (Value::Request, _) => match SECTIONS.iter().position(|it| it.as_bytes() == name) {
                Some(section) => {
                    self.section = section;
                    Value::Piece
                }
                None => Value::Ignored,
            },
            (Value::Piece, b"content" | b"text") => Value::Piece,
            (Value::Piece, b"role") => Value::Role,
            // A client may send a string in one turn, and a part of type `text` in the next.
            (Value::Piece, b"type") => Value::Ignored,
            (Value::Piece, _) => Value::Detail(xxh64(name, 0)),
            (Value::Detail(path), _) => Value::Detail(xxh64(name, path)),
        };
        Continue(())
    }

    fn begin(&mut self, kind: Kind) -> Progress {
        if let Some(array) = self.open.last_mut()
            && let Some(items) = &mut array.items
        {
            self.value = match array.value {
                Value::Detail(path) => Value::Detail(xxh64(&items.to_le_bytes(), path)),
                Value::Piece => Value::Piece,
                _ => Value::Ignored,
            };
            *items += 1;
        }
        let section = &self.sections[self.section];
        match (self.value, kind) {
            (Value::Request, Kind::Array | Kind::String | Kind::Bare) => return MISSING,
            (Value::Piece, _) if section.is_full() => self.value = Value::Ignored,
            (Value::Detail(path), Kind::String) => self.string = (Xxh64::new(path), 0),
            (Value::Role, Kind::String) => self.string = Default::default(),
            _ => {}
        }
        if matches!(kind, Kind::Object | Kind::Array) {
            self.open.push(Container {
                value: self.value,
                items: (kind == Kind::Array).then_some(0),
                details: Details::default(),
                prefixes_before: section.prefixes.len(),
                is_from_system: false,
            });
        }
        Continue(())
    }

    fn string_part(&mut self, written: &[u8]) -> Progress {
        let (section, string) = (&mut self.sections[self.section], &mut self.string);
        match self.value {
            Value::Piece => self.unescaper.feed(written, |text| section.add_text(text)),
            Value::Detail(_) | Value::Role => self.unescaper.feed(written, |it| add(string, it)),
            Value::Request | Value::Ignored => {}
        }
        Continue(())
    }

    fn end_string(&mut self) -> Progress {
        let (section, string) = (&mut self.sections[self.section], &mut self.string);
        if let Value::Piece = self.value {
            self.unescaper.finish(|text| section.add_text(text));
            section.end_piece(Details::default());
            return Continue(());
        }
        self.unescaper.finish(|text| add(string, text));
        match (self.value, self.open.last_mut()) {
            (Value::Detail(_), _) => self.add_detail(self.string.0.digest(), self.string.1),
            (Value::Role, Some(message)) => {
                let is_role = |role: &str| xxh64(role.as_bytes(), 0) == self.string.0.digest();
                message.is_from_system = is_role("system") || is_role("developer");
            }
            _ => {}
        }
        Continue(())
    }

    fn end_bare(&mut self, text: &[u8]) -> Progress {
        match self.value {
            _ if text == b"null" => {}
            // A prompt can be a list of token ids.
            Value::Piece => {
                self.sections[self.section].add_text(text);
                self.sections[self.section].add_text(b",");
            }
            Value::Detail(path) => self.add_detail(xxh64(text, path), text.len()),
            _ => {}
        }
        Continue(())
    }

    fn takes_runs(&self) -> bool {
        (self.open.last()).is_some_and(|array| !matches!(array.value, Value::Detail(_)))
    }

    fn end_container(&mut self) -> Progress {
        let Some(ended) = self.open.pop() else {
            return MISSING;
        };
        match ended.value {
            Value::Request => return Break(self.prefixes(ended.details)),
            Value::Piece => {
                let section = &mut self.sections[self.section];
                section.end_piece(ended.details);
                if ended.is_from_system {
                    let own = &mut section.prefixes[ended.prefixes_before..];
                    own.iter_mut().for_each(|prefix| prefix.1 = true);
                }
            }
            Value::Detail(_) => self.add_detail(ended.details.sum, ended.details.length),
            Value::Role | Value::Ignored => {}
        }
        Continue(())
    }
}

impl Section {
    /// Notes a prefix at every [`STEP`] bytes of a piece, and further in at every 32nd of the last
    /// power of two.
    fn add_text(&mut self, mut text: &[u8]) {
        while !text.is_empty() && !self.is_full() {
            let step = 1 << (self.offset / 32).max(STEP).ilog2();
            let to_next = step - (self.offset & (step - 1));
            let (now, later) = text.split_at(to_next.min(text.len()));
            self.hasher.update(now);
            (self.offset, self.length) = (self.offset + now.len(), self.length + now.len());
            if now.len() == to_next {
                self.note_prefix();
            }
            text = later;
        }
    }

    fn end_piece(&mut self, details: Details) {
        if (self.offset == 0 && details.length == 0) || self.is_full() {
            return;
        }
        // No text has this byte.
        self.hasher.update(&[0xff]);
        self.hasher.update(&details.sum.to_le_bytes());
        (self.offset, self.length) = (0, self.length + details.length);
        self.note_prefix();
    }

    fn note_prefix(&mut self) {
        let (hash, length) = (self.hasher.digest(), self.length);
        self.prefixes.push((Prefix { hash, length }, false));
    }

    fn is_full(&self) -> bool {
        self.prefixes.len() == MOST_PREFIXES
    }
}

fn add((hasher, length): &mut (Xxh64, usize), text: &[u8]) {
    hasher.update(text);
    *length += text.len();
}

/// The request's fields that hold pieces, in the order that a model reads them.
const SECTIONS: [&str; 5] = ["system", "instructions", "prompt", "messages", "input"];
const SYSTEM_SECTIONS: usize = 2;
const STEP: usize = 256;
/// Of one section. The rest of it is passed over.
const MOST_PREFIXES: usize = 512;
