//! Ids that a backend hands out in its responses.

use std::ops::ControlFlow::{Break, Continue};

use http::HeaderMap;
use http::header::HeaderName;
use percent_encoding::percent_decode;
use regex::bytes::Regex;

use super::coding::Decoder;
use super::{Place, Source, cookie, first_group};

/// One place to look for an id.
#[derive(Clone, Debug)]
pub(crate) struct Learn {
    pub(crate) place: LearnPlace,
    /// Narrows the value to the pattern's first group that takes part in the match.
    pub(crate) regex: Option<Regex>,
    /// Whether a body is read even if its request had a key.
    pub(crate) always: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum LearnPlace {
    Header(HeaderName),
    Cookie(String),
    Body(Regex),
}

impl Learn {
    pub(crate) fn in_head<'a>(&self, headers: &'a HeaderMap) -> Option<&'a [u8]> {
        self.narrow(match &self.place {
            LearnPlace::Header(name) => headers.get(name)?.as_bytes().trim_ascii(),
            LearnPlace::Cookie(name) => cookie::find_set(headers, name)?,
            LearnPlace::Body(_) => return None,
        })
    }

    pub(crate) fn reads_body(&self) -> bool {
        matches!(self.place, LearnPlace::Body(_))
    }

    /// Whether it reads the body of the answer to a request that has a key, or to one that has none.
    pub(crate) fn reads_answer(&self, has_key: bool) -> bool {
        self.reads_body() && (self.always || !has_key)
    }

    fn narrow<'a>(&self, value: &'a [u8]) -> Option<&'a [u8]> {
        let id = match &self.regex {
            Some(regex) => first_group(regex, value)?.as_bytes(),
            None => value,
        };
        (!id.is_empty()).then_some(id)
    }
}

/// The keys that `sources` could make of `id` when a client sends it back.
pub(crate) fn spellings(id: &[u8], sources: &[Source]) -> Vec<Vec<u8>> {
    let mut spellings = Vec::new();
    for source in sources.iter().filter(|source| source.is_pinned) {
        let (raw, decoded) = (id.to_vec(), percent_decode(id).collect());
        let found = match source.place {
            Place::Path(_) => vec![decoded],
            // The client may have escaped the id itself, or been given it in a URL.
            Place::Query(_) | Place::Body(_) => vec![raw, decoded],
            _ => vec![raw],
        };
        spellings.extend(found.into_iter().map(|key| match source.lowercase {
            true => super::lowercase(&key),
            false => key,
        }));
    }
    spellings.sort_unstable();
    spellings.dedup();
    spellings
}

/// Looks for an id in the start of a body, as it arrives.
pub(crate) struct BodySearch {
    decoder: Decoder,
    text: Vec<u8>,
    has_key: bool,
    /// Whether more of the body could change what has been found.
    pub(crate) wants_more: bool,
}

impl BodySearch {
    pub(crate) fn new(headers: &HeaderMap, has_key: bool) -> Option<Self> {
        Some(Self {
            decoder: Decoder::new(headers, 4 << 10)?,
            text: Vec::new(),
            has_key,
            wants_more: true,
        })
    }

    /// The id in all that has come, by the first of `rules` that finds one. An id that runs up to
    /// the last byte may yet go on.
    pub(crate) fn feed(&mut self, bytes: &[u8], rules: &[Learn]) -> Option<&[u8]> {
        let text = &mut self.text;
        let decoded = self.decoder.decode::<()>(bytes, |more| {
            text.extend_from_slice(more);
            Continue(())
        });
        let found = rules.iter().find_map(|rule| match &rule.place {
            LearnPlace::Body(pattern) if rule.reads_answer(self.has_key) => {
                let group = first_group(pattern, &self.text)?;
                Some((rule.narrow(group.as_bytes())?, group.end()))
            }
            _ => None,
        });
        self.wants_more =
            !matches!(decoded, Break(_)) && found.is_none_or(|(_, end)| end == self.text.len());
        found.map(|(id, _)| id)
    }
}
