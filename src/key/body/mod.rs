//! Finding a key in a body as it arrives. Nothing here keeps the body, or reads past the key.

mod form;
mod json;

use std::ops::ControlFlow::{self, Break, Continue};

use http::HeaderMap;
use http::header::CONTENT_TYPE;

pub(crate) use self::json::Pointer;
use super::coding::Decoder;

/// The longest key that a body can give, as it is written there.
const LONGEST_KEY: usize = 16 << 10;

/// A scan breaks with the key, or with `None` once it is sure that there is none.
pub(crate) type Progress = ControlFlow<Option<Vec<u8>>>;

/// Where in a body the key is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Field {
    Json(Pointer),
    Form(String),
}

pub(crate) struct Scan<'a> {
    decoder: Decoder,
    reader: Reader<'a>,
}

enum Reader<'a> {
    Json(json::Reader<'a>),
    Form(form::Reader<'a>),
}

impl<'a> Scan<'a> {
    /// `None` if the headers rule the field out. At most `limit` bytes are read, once decoded.
    pub(crate) fn new(field: &'a Field, headers: &HeaderMap, limit: usize) -> Option<Self> {
        // JSON comes under any type, and gives itself away at its first byte. Anything could be a form.
        let reader = match field {
            Field::Json(pointer) => Reader::Json(json::Reader::new(pointer)),
            Field::Form(name) => is_form(headers).then(|| Reader::Form(form::Reader::new(name)))?,
        };
        let decoder = Decoder::new(headers, limit)?;
        Some(Self { decoder, reader })
    }

    /// The memory that it needs, beyond a little.
    pub(crate) fn footprint(&self) -> usize {
        self.decoder.footprint()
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
    pub(crate) fn finish(&mut self) -> Option<Vec<u8>> {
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
