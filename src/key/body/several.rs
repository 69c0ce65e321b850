//! Looking for several fields in one pass over JSON, since a missing one takes a whole pass.

use std::ops::ControlFlow::{Break, Continue};

use super::tokens::{Kind, Visitor};
use super::{Field, Found, Progress, json, prompt};

/// Breaks when the first field is settled. It keeps what it has learned of the others by then.
pub(super) struct Several<'a> {
    first: Reader<'a>,
    others: Vec<(&'a Field, Reader<'a>)>,
    pub(super) settled: Vec<(&'a Field, Option<Found>)>,
}

enum Reader<'a> {
    Pointer(json::Reader<'a>),
    Prompt(Box<prompt::Reader>),
}

/// Makes one call of each reader, the first last.
macro_rules! tell {
    ($several:ident, |$reader:ident| $call:expr) => {{
        let call = |reader: &mut Reader<'_>| -> Progress {
            match reader {
                Reader::Pointer($reader) => $call,
                Reader::Prompt($reader) => $call,
            }
        };
        let mut index = 0;
        while let Some((_, reader)) = $several.others.get_mut(index) {
            match call(reader) {
                Break(found) => $several
                    .settled
                    .push(($several.others.remove(index).0, found)),
                Continue(()) => index += 1,
            }
        }
        call(&mut $several.first)
    }};
}

impl<'a> Several<'a> {
    /// `None` if `first` is not in JSON.
    pub(super) fn new(first: &'a Field, others: &[&'a Field], path: &str) -> Option<Self> {
        let reader = |field: &'a Field| match field {
            Field::Json(pointer) => Some(Reader::Pointer(json::Reader::new(pointer))),
            Field::Prompt => Some(Reader::Prompt(Box::new(prompt::Reader::new(path)))),
            Field::Form(_) => None,
        };
        Some(Self {
            first: reader(first)?,
            others: Vec::from_iter(others.iter().filter_map(|&it| Some((it, reader(it)?)))),
            settled: Vec::new(),
        })
    }

    pub(super) fn footprint(&self) -> usize {
        let prompts = self.readers().filter(|it| matches!(it, Reader::Prompt(_)));
        prompts.count() * prompt::Reader::FOOTPRINT
    }

    fn readers(&self) -> impl Iterator<Item = &Reader<'a>> {
        self.others.iter().map(|it| &it.1).chain([&self.first])
    }
}

impl Visitor for Several<'_> {
    fn name(&mut self, name: &[u8]) -> Progress {
        tell!(self, |reader| reader.name(name))
    }

    fn begin(&mut self, kind: Kind) -> Progress {
        tell!(self, |reader| reader.begin(kind))
    }

    fn string_part(&mut self, written: &[u8]) -> Progress {
        tell!(self, |reader| reader.string_part(written))
    }

    fn end_string(&mut self) -> Progress {
        tell!(self, |reader| reader.end_string())
    }

    fn end_bare(&mut self, text: &[u8]) -> Progress {
        tell!(self, |reader| reader.end_bare(text))
    }

    fn takes_runs(&self) -> bool {
        self.readers().all(|reader| match reader {
            Reader::Pointer(reader) => reader.takes_runs(),
            Reader::Prompt(reader) => reader.takes_runs(),
        })
    }

    fn end_container(&mut self) -> Progress {
        tell!(self, |reader| reader.end_container())
    }
}
