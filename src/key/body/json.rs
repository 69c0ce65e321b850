//! The string or number at a JSON Pointer, from text that comes in pieces.
//!
//! The JSON crates read a whole document, or start again when more of it comes, which a body sent
//! a byte at a time would make quadratic. This checks the structure up to the key, and steps over
//! the inside of strings that cannot matter. Of two fields with one name, the first counts.

use std::ops::ControlFlow::{Break, Continue};
use std::str::FromStr;

use serde::de::IgnoredAny;

use super::{LONGEST_KEY, Progress};

/// RFC 6901.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pointer(Vec<String>);

impl FromStr for Pointer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some(steps) = text.strip_prefix('/') else {
            let meant = text.trim_start_matches(['$', '.']).replace('.', "/");
            return Err(format!(
                "expected a JSON Pointer, which starts with `/`; did you mean `/{meant}`?"
            ));
        };
        if text
            .split('~')
            .skip(1)
            .any(|it| !it.starts_with(['0', '1']))
        {
            return Err(format!("in `{text}`, write `~` as `~0` and `/` as `~1`"));
        }
        let unescape = |step: &str| step.replace("~1", "/").replace("~0", "~");
        Ok(Self(steps.split('/').map(unescape).collect()))
    }
}

pub(super) struct Reader<'a> {
    steps: &'a [String],
    expects: Expect,
    token: Option<Token>,
    /// The token so far, if it matters.
    text: Vec<u8>,
    /// A bit for each open container, set for an object. The innermost is the lowest.
    containers: u128,
    depth: usize,
    /// How many of the open containers the pointer leads through.
    entered: usize,
    /// How many items of the innermost of those come before the wanted one, if it is an array.
    items_before: usize,
    /// Whether the pointer leads to or through the next value.
    is_on_path: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Value,
    ValueOrEnd,
    Name,
    NameOrEnd,
    Colon,
    CommaOrEnd,
}

#[derive(Clone, Copy)]
enum Token {
    String {
        is_escaping: bool,
    },
    /// A number, `true`, `false` or `null`.
    Bare,
}

const MISSING: Progress = Break(None);

impl<'a> Reader<'a> {
    pub(super) fn new(pointer: &'a Pointer) -> Self {
        Self {
            steps: &pointer.0,
            expects: Expect::Value,
            token: None,
            text: Vec::new(),
            containers: 0,
            depth: 0,
            entered: 0,
            items_before: 0,
            is_on_path: true,
        }
    }

    pub(super) fn feed(&mut self, mut rest: &[u8]) -> Progress {
        while let Some((&byte, after)) = rest.split_first() {
            rest = match self.token {
                None => {
                    self.between_tokens(byte)?;
                    after
                }
                Some(Token::String { is_escaping: true }) => {
                    self.keep(&[byte]);
                    self.token = Some(Token::String { is_escaping: false });
                    after
                }
                Some(Token::String { .. }) => {
                    let stop = memchr::memchr2(b'"', b'\\', rest);
                    let (part, after) = rest.split_at(stop.map_or(rest.len(), |stop| stop + 1));
                    self.keep(part);
                    match stop.map(|stop| rest[stop]) {
                        Some(b'"') => self.end_string()?,
                        Some(_) => self.token = Some(Token::String { is_escaping: true }),
                        None => {}
                    }
                    after
                }
                Some(Token::Bare) => {
                    let length = rest.iter().take_while(|&&byte| is_bare(byte)).count();
                    self.keep(&rest[..length]);
                    if length < rest.len() {
                        self.end_bare()?;
                    }
                    &rest[length..]
                }
            };
        }
        Continue(())
    }

    fn between_tokens(&mut self, byte: u8) -> Progress {
        use Expect::*;
        let in_object = self.containers & 1 == 1;
        match (self.expects, byte) {
            (_, b' ' | b'\t' | b'\r' | b'\n') => {}
            // A byte order mark, which .NET's writers put first.
            (Value, 0xef | 0xbb | 0xbf) if self.depth == 0 => {}
            (Colon, b':') => self.expects = Value,
            (CommaOrEnd, b',') => self.expects = if in_object { Name } else { Value },
            (NameOrEnd | CommaOrEnd, b'}') if in_object => self.close()?,
            (ValueOrEnd | CommaOrEnd, b']') if !in_object => self.close()?,
            (Name | NameOrEnd, b'"') => self.begin(Token::String { is_escaping: false }, byte),
            (Value | ValueOrEnd, _) => self.begin_value(byte, in_object)?,
            _ => return MISSING,
        }
        Continue(())
    }

    fn begin_value(&mut self, byte: u8, in_object: bool) -> Progress {
        if self.depth > 0 && self.depth == self.entered && !in_object {
            self.is_on_path = self.items_before == 0;
            self.items_before = self.items_before.saturating_sub(1);
        }
        let step = self.steps.get(self.entered);
        let is_container = matches!(byte, b'{' | b'[');
        if self.is_on_path && is_container != step.is_some() {
            return MISSING;
        }
        match byte {
            b'{' | b'[' if self.depth < u128::BITS as usize => {
                if let Some(step) = step.filter(|_| self.is_on_path) {
                    (self.entered, self.is_on_path) = (self.entered + 1, false);
                    match step.parse::<usize>() {
                        Ok(index) if index.to_string() == *step => self.items_before = index,
                        _ if byte == b'[' => return MISSING,
                        _ => {}
                    }
                }
                self.containers = self.containers << 1 | u128::from(byte == b'{');
                self.depth += 1;
                self.expects = match byte {
                    b'{' => Expect::NameOrEnd,
                    _ => Expect::ValueOrEnd,
                };
            }
            b'"' => self.begin(Token::String { is_escaping: false }, byte),
            _ if is_bare(byte) => self.begin(Token::Bare, byte),
            _ => return MISSING,
        }
        Continue(())
    }

    fn close(&mut self) -> Progress {
        if self.depth == self.entered {
            return MISSING;
        }
        (self.containers, self.depth) = (self.containers >> 1, self.depth - 1);
        self.expects = Expect::CommaOrEnd;
        Continue(())
    }

    fn begin(&mut self, token: Token, byte: u8) {
        self.token = Some(token);
        self.text.clear();
        self.keep(&[byte]);
    }

    fn keep(&mut self, part: &[u8]) {
        if self.is_on_path || self.is_rival_name() || matches!(self.token, Some(Token::Bare)) {
            let room = LONGEST_KEY + 1 - self.text.len();
            self.text.extend_from_slice(&part[..part.len().min(room)]);
        }
    }

    /// Whether the token is a name that the pointer's step must be compared with.
    fn is_rival_name(&self) -> bool {
        self.depth == self.entered && matches!(self.expects, Expect::Name | Expect::NameOrEnd)
    }

    fn end_string(&mut self) -> Progress {
        // One that was cut short has lost its closing quote.
        let decoded = || serde_json::from_slice::<String>(&self.text).ok();
        if self.is_on_path {
            return Break(decoded().map(String::into_bytes));
        }
        if self.is_rival_name() {
            let step = &self.steps[self.entered - 1];
            self.is_on_path = match &self.text[..] {
                [b'"', plain @ .., b'"'] if !plain.contains(&b'\\') => plain == step.as_bytes(),
                _ => decoded().as_ref() == Some(step),
            };
        }
        self.token = None;
        self.expects = match self.expects {
            Expect::Name | Expect::NameOrEnd => Expect::Colon,
            _ => Expect::CommaOrEnd,
        };
        Continue(())
    }

    fn end_bare(&mut self) -> Progress {
        let text = &self.text;
        if text.len() > LONGEST_KEY || serde_json::from_slice::<IgnoredAny>(text).is_err() {
            return MISSING;
        }
        if self.is_on_path {
            return Break((!text[0].is_ascii_alphabetic()).then(|| text.clone()));
        }
        (self.token, self.expects) = (None, Expect::CommaOrEnd);
        Continue(())
    }
}

fn is_bare(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.')
}
