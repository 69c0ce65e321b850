//! The document as a tree whose scalars are the text that was written.
//!
//! YAML would turn the name `1.10` into the number 1.1. Its parser hands over a scalar's text only
//! when asked for a string, so one pass learns the shape and a second one asks.

use std::cell::Cell;
use std::fmt;

use ahash::AHashSet;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::config::error::{Field, Problem};

#[derive(Debug)]
pub(super) enum Node {
    Null,
    Text(String),
    List(Vec<Self>),
    Map(Vec<(String, Self)>),
}

/// Parses `text` and applies `<<` merges. Top-level `x-` fields, which hold anchors, are dropped.
pub(super) fn parse(text: &str) -> Result<Node, Problem> {
    let syntax = |error: serde_yaml::Error| {
        let line = error
            .location()
            .and_then(|at| text.lines().nth(at.line().saturating_sub(1)));
        let hint = match line {
            Some(line) if line.contains('\t') => "; YAML is indented with spaces, not tabs",
            Some(line) if line.contains(['*', '{', '[']) => {
                "; a value with *, { or [ in it may need quotes"
            }
            _ => "",
        };
        Problem::new(Field::default(), format!("not valid YAML: {error}{hint}"))
    };
    refuse_deep_brackets(text)?;
    let document = || serde_yaml::Deserializer::from_str(text);
    let mut root = Shape(&Budget::new())
        .deserialize(document())
        .map_err(syntax)?;
    if matches!(root, Node::Null) {
        return Err(Problem::new(
            Field::default(),
            "the file is empty; it needs `listeners` and `pools`",
        ));
    }
    Spelling(&mut root, &Budget::new())
        .deserialize(document())
        .map_err(syntax)?;
    root.merge()?;
    if let Node::Map(entries) = &mut root {
        entries.retain(|(name, _)| !name.starts_with("x-"));
    }
    Ok(root)
}

/// The parser's time grows with the square of their depth.
fn refuse_deep_brackets(text: &str) -> Result<(), Problem> {
    let deepen = |depth: u32, byte| match byte {
        b'[' | b'{' => (depth < 2000).then_some(depth + 1),
        b']' | b'}' => Some(depth.saturating_sub(1)),
        _ => Some(depth),
    };
    text.bytes().try_fold(0, deepen).map(drop).ok_or_else(|| {
        Problem::new(
            Field::default(),
            "not valid YAML: brackets are nested too deeply",
        )
    })
}

impl Node {
    /// Children go first, so that a merged map may itself merge another.
    fn merge(&mut self) -> Result<(), Problem> {
        let entries = match self {
            Self::Null | Self::Text(_) => return Ok(()),
            Self::List(items) => {
                let mut items = items.iter_mut().enumerate();
                return items.try_for_each(|(index, item)| {
                    item.merge().map_err(|problem| problem.under(index))
                });
            }
            Self::Map(entries) => entries,
        };
        let mut names = AHashSet::new();
        for (name, value) in entries.iter_mut() {
            value
                .merge()
                .map_err(|problem| problem.under(name.as_str()))?;
            if name != "<<" && !names.insert(name.clone()) {
                return Err(Problem::new(
                    Field::default().then(name.as_str()),
                    "this field is given twice",
                ));
            }
        }
        let merges: Vec<_> = entries.extract_if(.., |(name, _)| name == "<<").collect();
        let sources = merges.into_iter().flat_map(|(_, merged)| match merged {
            Self::List(maps) => maps,
            map => vec![map],
        });
        for source in sources {
            let Self::Map(inherited) = source else {
                return Err(Problem::new(
                    Field::default().then("<<"),
                    "expected a map, or a list of maps",
                ));
            };
            entries.extend(
                inherited
                    .into_iter()
                    .filter(|(name, _)| names.insert(name.clone())),
            );
        }
        Ok(())
    }
}

impl serde::Serialize for Node {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => out.serialize_none(),
            // A number or a switch goes without quotes where that changes none of its letters.
            Self::Text(text) => match (
                text.parse::<bool>(),
                text.parse::<i64>(),
                text.parse::<f64>(),
            ) {
                (Ok(switch), ..) => out.serialize_bool(switch),
                (_, Ok(whole), _) if whole.to_string() == *text => out.serialize_i64(whole),
                (.., Ok(number)) if text.contains('.') && format!("{number:?}") == *text => {
                    out.serialize_f64(number)
                }
                _ => out.serialize_str(text),
            },
            Self::List(items) => out.collect_seq(items),
            Self::Map(entries) => {
                out.collect_map(entries.iter().map(|(name, value)| (name, value)))
            }
        }
    }
}

/// The bytes that a pass may still read. An alias is copied wherever it is used, so a small file
/// can stand for a huge tree.
struct Budget(Cell<usize>);

impl Budget {
    fn new() -> Self {
        Self(Cell::new(64 << 20))
    }

    fn spend<E: de::Error>(&self, bytes: usize) -> Result<(), E> {
        let left = self.0.get().checked_sub(bytes);
        left.map(|left| self.0.set(left))
            .ok_or_else(|| E::custom("with its aliases expanded, the file is larger than 64 MiB"))
    }
}

/// The first pass: everything but the text of scalars.
#[derive(Clone, Copy)]
struct Shape<'a>(&'a Budget);

impl<'de> DeserializeSeed<'de> for Shape<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        self.0.spend(size_of::<Node>())?;
        deserializer.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident: $kind:ty),*) => {$(
        fn $visit<E>(self, _: $kind) -> Result<Node, E> {
            Ok(Node::Text(String::new()))
        }
    )*};
}

impl<'de> Visitor<'de> for Shape<'_> {
    type Value = Node;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a value with no `!tag`")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128);
    scalars!(visit_f64: f64);

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.0.spend(text.len())?;
        Ok(Node::Text(String::new()))
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        while let Some(name) = map.next_key::<String>()? {
            self.0.spend(size_of::<String>() + name.len())?;
            entries.push((name, map.next_value_seed(self)?));
        }
        Ok(Node::Map(entries))
    }
}

/// The second pass: fills in the scalars.
struct Spelling<'a>(&'a mut Node, &'a Budget);

impl<'de> DeserializeSeed<'de> for Spelling<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self.0 {
            Node::Null => de::IgnoredAny::deserialize(deserializer).map(drop),
            Node::Text(text) => {
                *text = String::deserialize(deserializer)?;
                self.1.spend(text.len())
            }
            Node::List(_) | Node::Map(_) => deserializer.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Spelling<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a list or a map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        if let Node::List(items) = self.0 {
            for item in items {
                list.next_element_seed(Spelling(item, self.1))?;
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        if let Node::Map(entries) = self.0 {
            for (_, value) in entries {
                map.next_key::<de::IgnoredAny>()?;
                map.next_value_seed(Spelling(value, self.1))?;
            }
        }
        Ok(())
    }
}
