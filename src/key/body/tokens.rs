//! JSON's tokens, from text that comes in pieces.
//!
//! The JSON crates read a whole document, or start again when more of it comes, which a body sent
//! a byte at a time would make quadratic. This checks the structure, and leaves the inside of
//! strings to those who want them.

use std::ops::ControlFlow::{self, Break, Continue};

use serde::de::IgnoredAny;

use super::{Found, LONGEST_KEY, Progress};

/// Is told a document's parts in order. It must break at the end of the outermost value, or sooner.
pub(super) trait Visitor {
    /// A field's name, decoded.
    fn name(&mut self, name: &[u8]) -> Progress;
    fn begin(&mut self, kind: Kind) -> Progress;
    /// Some of a string as it is written, without its quotes.
    fn string_part(&mut self, written: &[u8]) -> Progress;
    fn end_string(&mut self) -> Progress;
    fn end_bare(&mut self, text: &[u8]) -> Progress;
    fn end_container(&mut self) -> Progress;
    /// Whether whole numbers in the open array may come several at a time, as one bare `1,22,333`.
    fn takes_runs(&self) -> bool;
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Object,
    Array,
    String,
    /// A number, `true`, `false` or `null`.
    Bare,
}

pub(super) struct Tokens<V> {
    pub(super) visitor: V,
    expects: Expect,
    token: Option<Token>,
    /// The start of the current name or bare value.
    text: Vec<u8>,
    /// Whether the last piece ended inside an escape's first two bytes.
    is_escaping: bool,
    /// A bit for each open container, set for an object. The innermost is the lowest.
    containers: u128,
    depth: u32,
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

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Name,
    String,
    Bare,
}

pub(super) const MISSING: Progress = Break(None);

impl<V: Visitor> Tokens<V> {
    pub(super) fn new(visitor: V) -> Self {
        Self {
            visitor,
            expects: Expect::Value,
            token: None,
            text: Vec::new(),
            is_escaping: false,
            containers: 0,
            depth: 0,
        }
    }

    pub(super) fn feed(&mut self, mut rest: &[u8]) -> Progress {
        while let Some((&byte, after)) = rest.split_first() {
            rest = match self.token {
                None => {
                    self.between_tokens(byte)?;
                    match byte == b',' && self.expects == Expect::Value {
                        true => self.whole_numbers(after)?,
                        false => after,
                    }
                }
                Some(Token::Bare) => {
                    let length = rest.iter().take_while(|&&byte| is_bare(byte)).count();
                    keep(&mut self.text, &rest[..length]);
                    if length < rest.len() {
                        self.end_bare()?;
                    }
                    &rest[length..]
                }
                Some(token) => {
                    let end = self.closing_quote(rest);
                    let part = &rest[..end.unwrap_or(rest.len())];
                    match token {
                        Token::Name => keep(&mut self.text, part),
                        _ => self.visitor.string_part(part)?,
                    }
                    let Some(end) = end else { break };
                    self.end_quoted(token)?;
                    &rest[end + 1..]
                }
            };
        }
        Continue(())
    }

    /// A prompt can be a hundred thousand token ids. Returns what follows those that have a comma.
    fn whole_numbers<'a>(&mut self, mut rest: &'a [u8]) -> ControlFlow<Option<Found>, &'a [u8]> {
        const WINDOW: usize = 16;
        const LONGEST_RUN: usize = 512;
        while self.visitor.takes_runs() {
            self.text.clear();
            while self.text.len() < LONGEST_RUN
                && let item = rest.strip_prefix(b" ").unwrap_or(rest)
                && let Some(window @ [b'1'..=b'9', ..]) = item.first_chunk::<WINDOW>()
                && let Some(digits) = window.iter().position(|byte| !byte.is_ascii_digit())
                && window[digits] == b','
            {
                // A copy of a fixed length is one instruction.
                self.text.extend_from_slice(window);
                self.text.truncate(self.text.len() - WINDOW + digits + 1);
                rest = &item[digits + 1..];
            }
            let Some((_, run)) = self.text.split_last() else {
                break;
            };
            self.visitor.begin(Kind::Bare)?;
            self.visitor.end_bare(run)?;
        }
        Continue(rest)
    }

    /// Looks at quotes alone, since text can be nothing but escapes.
    fn closing_quote(&mut self, text: &[u8]) -> Option<usize> {
        let mut from = usize::from(self.is_escaping);
        loop {
            let start = match self.is_escaping {
                true => from + without_bare_quotes(&text[from..]),
                false => from,
            };
            let quote = memchr::memchr(b'"', &text[start..]).map(|offset| start + offset);
            let before = text[from..quote.unwrap_or(text.len())].iter().rev();
            self.is_escaping = before.take_while(|&&byte| byte == b'\\').count() % 2 == 1;
            match quote {
                Some(quote) if self.is_escaping => from = quote + 1,
                _ => return quote,
            }
        }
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
            (Name | NameOrEnd, b'"') => {
                self.text.clear();
                (self.token, self.expects) = (Some(Token::Name), Colon);
            }
            (Value | ValueOrEnd, _) => self.begin_value(byte)?,
            _ => return MISSING,
        }
        Continue(())
    }

    fn begin_value(&mut self, byte: u8) -> Progress {
        let kind;
        (kind, self.token, self.expects) = match byte {
            b'{' | b'[' if self.depth == u128::BITS => return MISSING,
            b'{' => (Kind::Object, None, Expect::NameOrEnd),
            b'[' => (Kind::Array, None, Expect::ValueOrEnd),
            b'"' => (Kind::String, Some(Token::String), Expect::CommaOrEnd),
            _ if is_bare(byte) => (Kind::Bare, Some(Token::Bare), Expect::CommaOrEnd),
            _ => return MISSING,
        };
        match kind {
            Kind::Object | Kind::Array => {
                self.containers = self.containers << 1 | u128::from(kind == Kind::Object);
                self.depth += 1;
            }
            Kind::Bare => {
                self.text.clear();
                self.text.push(byte);
            }
            Kind::String => {}
        }
        self.visitor.begin(kind)
    }

    fn close(&mut self) -> Progress {
        (self.containers, self.depth) = (self.containers >> 1, self.depth.saturating_sub(1));
        self.expects = Expect::CommaOrEnd;
        self.visitor.end_container()
    }

    fn end_quoted(&mut self, token: Token) -> Progress {
        self.token = None;
        if token == Token::String {
            return self.visitor.end_string();
        }
        let decoded = self.text.contains(&b'\\').then(|| decode(&self.text));
        (self.visitor).name(decoded.flatten().as_ref().unwrap_or(&self.text))
    }

    fn end_bare(&mut self) -> Progress {
        self.token = None;
        let text = &self.text;
        let is_whole_number = text[0] != b'0' && text.iter().all(u8::is_ascii_digit);
        if text.len() > LONGEST_KEY
            || !(is_whole_number || serde_json::from_slice::<IgnoredAny>(text).is_ok())
        {
            return MISSING;
        }
        self.visitor.end_bare(text)
    }
}

/// The length of a start of `text` in which each quote has exactly one backslash before it. Code
/// and quoted JSON have many such, and this passes over a block of them at once.
fn without_bare_quotes(text: &[u8]) -> usize {
    const BLOCK: usize = 32;
    if text.iter().take(2).any(|&byte| byte == b'"') {
        return 0;
    }
    let mut length = 0;
    while let Some(block) = text[length..].first_chunk::<{ BLOCK + 2 }>() {
        let may_close =
            |at: usize| (block[at + 2] == b'"') & ((block[at + 1] != b'\\') | (block[at] == b'\\'));
        if (0..BLOCK).fold(false, |any, at| any | may_close(at)) {
            break;
        }
        length += BLOCK;
    }
    length
}

/// Adds to `text`, up to a byte more than a key can have.
pub(super) fn keep(text: &mut Vec<u8>, part: &[u8]) {
    let room = LONGEST_KEY + 1 - text.len();
    text.extend_from_slice(&part[..part.len().min(room)]);
}

/// The string that is `written` between quotes, unless it is damaged or too long for a key.
pub(super) fn decode(written: &[u8]) -> Option<Vec<u8>> {
    let quoted = [b"\"", written, b"\""].concat();
    let text = serde_json::from_slice::<String>(&quoted).ok()?;
    (quoted.len() <= LONGEST_KEY + 1).then(|| text.into_bytes())
}

fn is_bare(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.')
}
