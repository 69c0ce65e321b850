//! nginx's variables: how expressions name them, and how a configuration defines them.

use super::pcre::Pcre;

/// The variables that a configuration defines.
pub(super) trait Variables {
    fn definition(&self, name: &str) -> Option<Definition>;
}

impl Variables for () {
    fn definition(&self, _: &str) -> Option<Definition> {
        None
    }
}

pub(super) enum Definition {
    /// By `set`.
    Expression(String),
    /// By a group in a location's pattern.
    Capture(Pcre),
    Map(Map),
    /// By conditions that a map cannot state.
    Opaque,
}

pub(super) struct Map {
    pub(super) input: String,
    /// In the order in which nginx tries them, with the default last.
    pub(super) entries: Vec<(Test, String)>,
}

pub(super) enum Test {
    Empty,
    Equals(String),
    Matches(Pcre),
    Default,
}

pub(super) enum Piece<'a> {
    Text(&'a str),
    Variable(&'a str),
}

pub(super) fn pieces(mut rest: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some((text, after)) = rest.split_once('$') {
        let is_end = |c: char| !c.is_ascii_alphanumeric() && c != '_';
        let (name, after) = match after.as_bytes() {
            [b'{', ..] => after[1..].split_once('}').unwrap_or((after, "")),
            [b'1'..=b'9', ..] => after.split_at(1),
            _ => after.split_at(after.find(is_end).unwrap_or(after.len())),
        };
        pieces.extend([Piece::Text(text), Piece::Variable(name)]);
        rest = after;
    }
    pieces.push(Piece::Text(rest));
    pieces.retain(|piece| !matches!(piece, Piece::Text("")));
    pieces
}

pub(super) fn lone_variable(expression: &str) -> Option<&str> {
    match pieces(expression)[..] {
        [Piece::Variable(name)] => Some(name),
        _ => None,
    }
}

/// The header that a variable such as `http_x_user` reads.
pub(super) fn header_of(variable: &str) -> Option<String> {
    Some(variable.strip_prefix("http_")?.replace('_', "-"))
}

/// Whether `word` is `$variable`.
pub(super) fn defines(word: &str, variable: &str) -> bool {
    lone_variable(word).is_some_and(|it| it.eq_ignore_ascii_case(variable))
}
