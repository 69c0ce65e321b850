//! Finding a key in a body as it arrives. Nothing here keeps the body, or reads past the key.

mod form;
mod json;
mod prompt;
mod several;
mod tokens;
mod unescape;

use std::ops::ControlFlow::{self, Break, Continue};

use http::HeaderMap;
use http::header::CONTENT_TYPE;
use http::request::Parts;

pub(crate) use self::json::Pointer;
use self::several::Several;
use self::tokens::Tokens;
use super::coding::Decoder;
use super::prefixes::Prefix;

/// The longest key that a body can give, as it is written there.
const LONGEST_KEY: usize = 16 << 10;

/// A scan breaks with the key, or with `None` once it is sure that there is none.
pub(crate) type Progress = ControlFlow<Option<Found>>;

#[derive(Debug, PartialEq)]
pub(crate) enum Found {
    Key(Vec<u8>),
    /// Its prefixes, shortest first. Other prompts decide which of them is the key.
    Prompt(Vec<Prefix>),
}

/// Where in a body the key is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Field {
    Json(Pointer),
    Form(String),
    Prompt,
}

pub(crate) struct Scan<'a> {
    decoder: Decoder,
    reader: Reader<'a>,
}

enum Reader<'a> {
    Json(Tokens<Several<'a>>),
    Form(form::Reader<'a>),
}

impl<'a> Scan<'a> {
    /// `None` if the headers rule the field out. At most `limit` bytes are read, once decoded.
    /// The `others` are looked for on the way.
    pub(crate) fn new(
        field: &'a Field,
        others: &[&'a Field],
        head: &Parts,
        limit: usize,
    ) -> Option<Self> {
        let headers = &head.headers;
        // JSON comes under any type, and gives itself away at its first byte. Anything could be a form.
        let reader = match field {
            Field::Form(name) => is_form(headers).then(|| Reader::Form(form::Reader::new(name)))?,
            _ => Reader::Json(Tokens::new(Several::new(field, others, head.uri.path())?)),
        };
        let decoder = Decoder::new(headers, limit)?;
        Some(Self { decoder, reader })
    }

    /// The memory that it needs, beyond a little.
    pub(crate) fn footprint(&self) -> usize {
        match &self.reader {
            Reader::Json(tokens) => self.decoder.footprint() + tokens.visitor.footprint(),
            Reader::Form(_) => self.decoder.footprint(),
        }
    }

    /// Those of the other fields that have been found, or are sure to be missing.
    pub(crate) fn into_others(self) -> Vec<(&'a Field, Option<Found>)> {
        match self.reader {
            Reader::Json(tokens) => tokens.visitor.settled,
            Reader::Form(_) => Vec::new(),
        }
    }

    pub(crate) fn feed(&mut self, bytes: &[u8]) -> Progress {
        let reader = &mut self.reader;
        let decoded = self.decoder.decode(bytes, |text| match reader {
            Reader::Json(reader) => reader.feed(text),
            Reader::Form(reader) => reader.feed(text),
        });
        match decoded {
            Break(found) => Break(found.flatten()),
            Continue(()) => Continue(()),
        }
    }

    /// The key, if the end of the body completes one.
    pub(crate) fn finish(&mut self) -> Option<Found> {
        match &mut self.reader {
            Reader::Json(_) => None,
            Reader::Form(reader) => reader.feed(b"&").break_value()?,
        }
    }
}

fn is_form(headers: &HeaderMap) -> bool {
    let media_type = |line: &[u8]| {
        let name = line.split(|&byte| byte == b';').next().unwrap_or(line);
        (name.trim_ascii()).eq_ignore_ascii_case(b"application/x-www-form-urlencoded")
    };
    (headers.get(CONTENT_TYPE)).is_some_and(|line| media_type(line.as_bytes()))
}

#[cfg(test)]
mod prompt_tests;
