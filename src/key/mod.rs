//! Request in, key out.

pub(crate) mod body;
mod claim;
pub(crate) mod coding;
pub(crate) mod cookie;
mod header_text;
pub(crate) mod learn;
pub(crate) mod path;
pub(crate) mod prefixes;
pub(crate) mod query;
mod sticky;
mod template;

use std::borrow::Cow;
use std::net::IpAddr;

use http::header::HeaderName;
use http::request::Parts;
use ipnet::IpNet;
use regex::bytes::{Match, Regex};

pub(crate) use self::header_text::{Facts, HeaderText};
pub(crate) use self::sticky::StickyValues;
pub(crate) use self::template::{PathPattern, Template};

/// A routing key. It is bytes, and does not remember where it came from.
pub(crate) type Key<'a> = Cow<'a, [u8]>;

/// The first non-empty value that any of `sources` finds. It fails with a field of the body that
/// it needs first, and that is not among those `scanned`.
pub(crate) fn extract<'a, 's>(
    sources: &'s [Source],
    head: &'a Parts,
    client: IpAddr,
    scanned: &[Scanned<'_>],
) -> Result<Option<Key<'a>>, &'s body::Field> {
    let mut keys = sources.iter().map(|it| it.read(head, client, scanned));
    keys.find_map(Result::transpose).transpose()
}

/// A field of the body, and its value if it has one.
pub(crate) type Scanned<'s> = (&'s body::Field, Option<Vec<u8>>);

/// One place to look for the key, and what is done with the value there, in this order.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(crate) place: Place,
    /// Takes the value for a JWT, and this claim for the key.
    pub(crate) claim: Option<String>,
    /// Narrows the value to the pattern's first group that takes part in the match.
    pub(crate) regex: Option<Regex>,
    pub(crate) lowercase: bool,
    /// Whether `affinity` pins the keys that it finds.
    pub(crate) is_pinned: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Place {
    Header(HeaderName),
    Path(Template),
    Query(String),
    Cookie(String),
    Body(body::Field),
    /// The client's network, by the length of its prefix. The full length gives the bare address.
    ClientIp {
        ipv4: u8,
        ipv6: u8,
    },
    RawPath,
    RawPathAndQuery,
    AllOf(Vec<Source>),
}

impl From<Place> for Source {
    fn from(place: Place) -> Self {
        Self {
            place,
            claim: None,
            regex: None,
            lowercase: false,
            is_pinned: true,
        }
    }
}

impl Source {
    /// Whether this source, or any part of it, looks in a place that `test` accepts.
    pub(crate) fn reads(&self, test: &impl Fn(&Place) -> bool) -> bool {
        match &self.place {
            Place::AllOf(parts) => parts.iter().any(|part| part.reads(test)),
            place => test(place),
        }
    }

    pub(crate) fn body_field(&self) -> Option<&body::Field> {
        match &self.place {
            Place::Body(field) => Some(field),
            _ => None,
        }
    }

    pub(crate) fn reads_prompt(&self) -> bool {
        self.reads(&|place| matches!(place, Place::Body(body::Field::Prompt)))
    }

    /// Whether the key is all of what the client sent in one place.
    pub(crate) fn is_whole(&self) -> bool {
        self.regex.is_none() && self.claim.is_none() && !matches!(self.place, Place::AllOf(_))
    }

    fn read<'a>(
        &self,
        head: &'a Parts,
        client: IpAddr,
        scanned: &[Scanned<'_>],
    ) -> Result<Option<Key<'a>>, &body::Field> {
        let (path, query) = (head.uri.path(), head.uri.query());
        let value = match &self.place {
            Place::Header(name) => header(head, name),
            Place::Path(template) => template.capture(path),
            Place::Query(name) => query.and_then(|query| query::find(query.as_bytes(), name)),
            Place::Cookie(name) => cookie::find(&head.headers, name).map(Key::from),
            Place::Body(field) => {
                let (_, value) = scanned.iter().find(|(it, _)| *it == field).ok_or(field)?;
                value.clone().map(Key::from)
            }
            Place::ClientIp { ipv4, ipv6 } => network(client.to_canonical(), *ipv4, *ipv6),
            Place::RawPath => Some(path.as_bytes().into()),
            Place::RawPathAndQuery => Some(match query {
                Some(query) => format!("{path}?{query}").into_bytes().into(),
                None => path.as_bytes().into(),
            }),
            Place::AllOf(parts) => composite(parts, head, client, scanned)?,
        };
        Ok(value.and_then(|value| self.refine(value)))
    }

    fn refine<'a>(&self, mut key: Key<'a>) -> Option<Key<'a>> {
        if let Some(name) = &self.claim {
            key = claim::find(&key, name)?.into();
        }
        if let Some(regex) = &self.regex {
            key = first_group(regex, &key)?.as_bytes().to_vec().into();
        }
        if self.lowercase {
            key = lowercase(&key).into();
        }
        (!key.is_empty()).then_some(key)
    }
}

fn first_group<'a>(regex: &Regex, text: &'a [u8]) -> Option<Match<'a>> {
    regex.captures(text)?.iter().skip(1).flatten().next()
}

/// A character at a time, so that a word's last letter is treated as any other.
fn lowercase(key: &[u8]) -> Vec<u8> {
    match str::from_utf8(key) {
        Ok(text) if !text.is_ascii() => {
            String::from_iter(text.chars().flat_map(char::to_lowercase)).into_bytes()
        }
        _ => key.to_ascii_lowercase(),
    }
}

fn network(client: IpAddr, ipv4: u8, ipv6: u8) -> Option<Key<'static>> {
    let network = IpNet::new(client, if client.is_ipv4() { ipv4 } else { ipv6 }).ok()?;
    let text = match network.prefix_len() == network.max_prefix_len() {
        true => client.to_string(),
        false => network.trunc().to_string(),
    };
    Some(text.into_bytes().into())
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

/// Each part carries its length, so that no two different tuples give the same key.
fn composite<'s>(
    parts: &'s [Source],
    head: &Parts,
    client: IpAddr,
    scanned: &[Scanned<'_>],
) -> Result<Option<Key<'static>>, &'s body::Field> {
    let mut key = Vec::new();
    for part in parts {
        let Some(value) = part.read(head, client, scanned)? else {
            return Ok(None);
        };
        key.extend_from_slice(format!("{}:", value.len()).as_bytes());
        key.extend_from_slice(&value);
    }
    Ok(Some(key.into()))
}

#[cfg(test)]
mod tests;
