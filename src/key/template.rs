//! Path templates such as `/users/{id}`.

use std::str::FromStr;

use super::{Key, path};

/// Matches the start of a path by whole segments, and captures one part of it.
#[derive(Clone, Debug)]
pub(crate) struct Template(Vec<Piece>);

impl Template {
    pub(super) fn capture<'a>(&self, path: &'a str) -> Option<Key<'a>> {
        let mut segments = path::segments(path).into_iter();
        let mut key = None;
        for piece in &self.0 {
            let segment = segments.next()?;
            match piece {
                Piece::Literal(text) if **text != *segment => return None,
                Piece::Literal(_) | Piece::Skip => {}
                Piece::Capture => key = Some(segment),
                Piece::CaptureRest => {
                    let rest: Vec<_> = [segment].into_iter().chain(segments).collect();
                    return Some(rest.join(&b'/').into());
                }
            }
        }
        key
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let PathPattern(pieces) = text.parse()?;
        let captures = pieces
            .iter()
            .filter(|piece| matches!(piece, Piece::Capture | Piece::CaptureRest));
        match captures.count() {
            0 => Err(format!(
                "`{text}` captures nothing; mark the key's segment, as in /users/{{id}}"
            )),
            1 => Ok(Self(pieces)),
            _ => Err(format!(
                "`{text}` has several captures; skip a segment with `*`, or combine templates with all_of"
            )),
        }
    }
}

/// A template that only matches, so it may have any number of captures.
#[derive(Clone, Debug)]
pub(crate) struct PathPattern(Vec<Piece>);

impl PathPattern {
    pub(crate) fn matches(&self, path: &path::Segments<'_>) -> bool {
        let fits = |(piece, segment): (&Piece, &Key<'_>)| match piece {
            Piece::Literal(text) => **text == **segment,
            Piece::Skip | Piece::Capture | Piece::CaptureRest => true,
        };
        self.0.len() <= path.len() && self.0.iter().zip(path).all(fits)
    }
}

impl FromStr for PathPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let segments = path::pattern_segments(text)?.into_iter();
        let pieces = segments.map(Piece::parse).collect::<Result<Vec<_>, _>>()?;
        if pieces
            .iter()
            .rev()
            .skip(1)
            .any(|it| *it == Piece::CaptureRest)
        {
            return Err(format!("in `{text}`, {{*rest}} must come last"));
        }
        Ok(Self(pieces))
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Literal(Vec<u8>),
    Skip,
    Capture,
    CaptureRest,
}

impl Piece {
    fn parse(segment: &str) -> Result<Self, String> {
        let name = segment
            .strip_prefix('{')
            .and_then(|rest| rest.strip_suffix('}'));
        match name {
            _ if segment == "*" => Ok(Self::Skip),
            Some(name) if !name.is_empty() && !name.contains(['{', '}']) => {
                Ok(if name.starts_with('*') {
                    Self::CaptureRest
                } else {
                    Self::Capture
                })
            }
            _ if segment.contains(['{', '}', '*']) => Err(format!(
                "`{segment}` must be plain text, `*`, {{name}} or {{*rest}}; use regex for part of a segment"
            )),
            _ => Ok(Self::Literal(path::decode(segment))),
        }
    }
}
