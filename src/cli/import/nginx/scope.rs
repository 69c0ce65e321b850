//! The blocks around a place in the configuration, and what it inherits from them.

use super::assignments;
use super::tree::Directive;
use crate::cli::import::pcre::Pcre;
use crate::cli::import::variables::{Definition, Map, Test, Variables, defines};

/// From `http` inwards. It is never empty.
#[derive(Clone)]
pub(super) struct Scope<'a>(Vec<&'a Directive>);

impl<'a> Scope<'a> {
    pub(super) fn new(http: &'a Directive) -> Self {
        Self(vec![http])
    }

    pub(super) fn enter(&self, block: &'a Directive) -> Self {
        Self([&self.0[..], &[block]].concat())
    }

    /// The scope of a block that stands directly in the same `server`.
    pub(super) fn in_server(&self) -> Self {
        Self(self.0.iter().take(2).copied().collect())
    }

    pub(super) fn http(&self) -> &'a Directive {
        self.0[0]
    }

    pub(super) fn block(&self) -> &'a Directive {
        self.0[self.0.len() - 1]
    }

    /// A block that has any directive of this name inherits none.
    pub(super) fn inherited(&self, name: &'static str) -> Vec<&'a Directive> {
        let mut levels = self
            .0
            .iter()
            .rev()
            .map(|block| Vec::from_iter(block.all(name)));
        levels.find(|level| !level.is_empty()).unwrap_or_default()
    }

    pub(super) fn find(&self, name: &'static str) -> Option<&'a Directive> {
        self.inherited(name).pop()
    }

    pub(super) fn map(&self, variable: &str) -> Option<Map> {
        let map = self
            .http()
            .all("map")
            .find(|map| defines(map.word(1), variable))?;
        let mut entries = Vec::new();
        for entry in map.handled().block.iter().filter(|it| !it.words.is_empty()) {
            let test = match (&*entry.name, entry.name.strip_prefix('~')) {
                ("", _) => Test::Empty,
                ("default", _) => Test::Default,
                (_, Some(pattern)) => Test::Matches(match pattern.strip_prefix('*') {
                    Some(pattern) => Pcre::new(pattern, true),
                    None => Pcre::new(pattern, false),
                }),
                (text, None) => Test::Equals(text.strip_prefix('\\').unwrap_or(text).into()),
            };
            entries.push((test, entry.handled().word(0).to_owned()));
        }
        entries.sort_by_key(|(test, _)| match test {
            Test::Empty | Test::Equals(_) => 0,
            Test::Matches(_) => 1,
            Test::Default => 2,
        });
        let input = map.word(0).to_owned();
        Some(Map { input, entries })
    }
}

impl Variables for Scope<'_> {
    fn definition(&self, name: &str) -> Option<Definition> {
        // `set` runs in the server and in the chosen location, and not in the locations around that.
        let blocks = [self.in_server().block(), self.block()];
        if let Some(assigned) = assignments::of(name, blocks.iter().flat_map(|it| &it.block)) {
            return Some(assigned);
        }
        let mut patterns = self
            .0
            .iter()
            .rev()
            .filter_map(|block| location_pattern(block));
        match patterns.find(|pattern| pattern.capturing(name).is_some()) {
            Some(pattern) => Some(Definition::Capture(pattern)),
            None => self.map(name).map(Definition::Map),
        }
    }
}

/// A location's modifier, such as `^~`, and its path. A blank between them is optional.
pub(super) fn modifier_and_path(location: &Directive) -> (&str, &str) {
    let first = location.word(0);
    if location.words.len() > 1 {
        return (first, location.word(1));
    }
    let glued = ["=", "~*", "~"]
        .into_iter()
        .find_map(|it| Some((it, first.strip_prefix(it)?)));
    glued.unwrap_or(("", first))
}

pub(super) fn location_pattern(block: &Directive) -> Option<Pcre> {
    let (modifier, pattern) = modifier_and_path(block);
    (block.name == "location" && modifier.starts_with('~'))
        .then(|| Pcre::new(pattern, modifier == "~*"))
}
