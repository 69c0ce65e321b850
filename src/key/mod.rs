//! Request in, key out.

pub(crate) mod cookie;
mod header_text;
pub(crate) mod path;
mod template;

use std::borrow::Cow;
use std::net::IpAddr;

use http::header::HeaderName;
use http::request::Parts;
use percent_encoding::percent_decode;
use regex::bytes::Regex;

pub(crate) use self::header_text::{Facts, HeaderText};
pub(crate) use self::template::{PathPattern, Template};

/// A routing key. It is bytes, and does not remember where it came from.
pub(crate) type Key<'a> = Cow<'a, [u8]>;

/// The first non-empty value that any of `sources` finds.
pub(crate) fn extract<'a>(sources: &[Source], head: &'a Parts, client: IpAddr) -> Option<Key<'a>> {
    sources.iter().find_map(|source| source.read(head, client))
}

/// One place to look for the key.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(crate) place: Place,
    /// Narrows the value to the pattern's first group that takes part in the match.
    pub(crate) regex: Option<Regex>,
}

#[derive(Clone, Debug)]
pub(crate) enum Place {
    Header(HeaderName),
    Path(Template),
    Query(String),
    Cookie(String),
    ClientIp,
    RawPath,
    RawPathAndQuery,
    AllOf(Vec<Source>),
}

impl Source {
    /// Whether this source, or any part of it, looks in a place that `test` accepts.
    pub(crate) fn reads(&self, test: &impl Fn(&Place) -> bool) -> bool {
        match &self.place {
            Place::AllOf(parts) => parts.iter().any(|part| part.reads(test)),
            place => test(place),
        }
    }

    fn read<'a>(&self, head: &'a Parts, client: IpAddr) -> Option<Key<'a>> {
        let value = match &self.place {
            Place::Header(name) => header(head, name)?,
            Place::Path(template) => template.capture(head.uri.path())?,
            Place::Query(name) => query(head.uri.query()?, name)?,
            Place::Cookie(name) => cookie::find(&head.headers, name)?.into(),
            Place::ClientIp => client.to_canonical().to_string().into_bytes().into(),
            Place::RawPath => head.uri.path().as_bytes().into(),
            Place::RawPathAndQuery => match head.uri.query() {
                Some(query) => format!("{}?{query}", head.uri.path()).into_bytes().into(),
                None => head.uri.path().as_bytes().into(),
            },
            Place::AllOf(parts) => composite(parts, head, client)?.into(),
        };
        let key = match &self.regex {
            Some(regex) => {
                let group = regex.captures(&value)?.iter().skip(1).flatten().next()?;
                group.as_bytes().to_vec().into()
            }
            None => value,
        };
        (!key.is_empty()).then_some(key)
    }
}

pub(crate) fn header<'a>(head: &'a Parts, name: &HeaderName) -> Option<Key<'a>> {
    let lines = head.headers.get_all(name).into_iter();
    let mut values = lines
        .map(|line| line.as_bytes().trim_ascii())
        .filter(|value| !value.is_empty());
    let mut key = Key::from(values.next()?);
    for value in values {
        key.to_mut().extend_from_slice(b", ");
        key.to_mut().extend_from_slice(value);
    }
    Some(key)
}

pub(crate) fn query<'a>(query: &'a str, name: &str) -> Option<Key<'a>> {
    query.split('&').find_map(|pair| {
        let (found, value) = pair.split_once('=').unwrap_or((pair, ""));
        (form_decode(found) == name.as_bytes()).then(|| form_decode(value))
    })
}

fn form_decode(text: &str) -> Key<'_> {
    if !text.contains('+') {
        return percent_decode(text.as_bytes()).into();
    }
    percent_decode(text.replace('+', " ").as_bytes()).collect()
}

/// Each part carries its length, so that no two different tuples give the same key.
fn composite(parts: &[Source], head: &Parts, client: IpAddr) -> Option<Vec<u8>> {
    let mut key = Vec::new();
    for part in parts {
        let value = part.read(head, client)?;
        key.extend_from_slice(format!("{}:", value.len()).as_bytes());
        key.extend_from_slice(&value);
    }
    Some(key)
}

#[cfg(test)]
mod tests;
