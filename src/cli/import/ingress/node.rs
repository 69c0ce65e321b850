//! Kubernetes objects, in which each value can tell its line.

use std::path::Path;
use std::rc::Rc;

use serde_yaml::Value;

use crate::cli::import::notes::Origin;
use crate::config::{self, Field};

pub(super) struct Document {
    root: Value,
    file: Rc<Path>,
    text: Rc<str>,
    lines_before: usize,
}

impl Document {
    pub(super) fn all(file: &Path, text: &str) -> Result<Vec<Self>, String> {
        let lines: Vec<_> = text.split_inclusive('\n').collect();
        let mut documents = Vec::new();
        let mut lines_before = 0;
        for lines in lines.chunk_by(|_, next| {
            next.split_whitespace().next() != Some("---") || next.starts_with(' ')
        }) {
            let text = lines.concat();
            let parse = |text: &str| {
                let mut root: Value = serde_yaml::from_str(text)?;
                root.apply_merge().map(|()| root)
            };
            // An error's text has line numbers, so it is made again with the lines in their places.
            let root = parse(&text).or_else(|_| parse(&("\n".repeat(lines_before) + &text)));
            documents.push(Self {
                root: root
                    .map_err(|error: serde_yaml::Error| format!("{}: {error}", file.display()))?,
                file: file.into(),
                text: text.into(),
                lines_before,
            });
            lines_before += lines.len();
        }
        Ok(documents)
    }

    /// Its one object, or the items of its list.
    pub(super) fn objects(&self) -> Vec<Node<'_>> {
        let root = Node {
            document: self,
            value: &self.root,
            path: Vec::new(),
        };
        match root.get("items") {
            items if items.exists() => items.items(),
            _ => Vec::from_iter(root.exists().then_some(root)),
        }
    }
}

/// A value, which is null where the object has none.
#[derive(Clone)]
pub(super) struct Node<'a> {
    document: &'a Document,
    value: &'a Value,
    path: Vec<Step>,
}

#[derive(Clone)]
enum Step {
    Name(String),
    Index(usize),
}

impl<'a> Node<'a> {
    pub(super) fn get(&self, name: &str) -> Self {
        self.child(&self.value[name], Step::Name(name.into()))
    }

    pub(super) fn items(&self) -> Vec<Self> {
        let items = self.value.as_sequence().into_iter().flatten().enumerate();
        items
            .map(|(index, item)| self.child(item, Step::Index(index)))
            .collect()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let fields = self.value.as_mapping().into_iter().flatten();
        fields.filter_map(|(name, _)| name.as_str())
    }

    pub(super) fn exists(&self) -> bool {
        !self.value.is_null()
    }

    pub(super) fn text(&self) -> Option<String> {
        match self.value {
            Value::String(text) => Some(text.clone()),
            Value::Number(number) => Some(number.to_string()),
            Value::Bool(flag) => Some(flag.to_string()),
            _ => None,
        }
    }

    pub(super) fn is(&self, text: &str) -> bool {
        self.text().is_some_and(|it| it == text)
    }

    pub(super) fn origin(&self) -> Origin {
        let field = self
            .path
            .iter()
            .fold(Field::default(), |field, step| match step {
                Step::Name(name) => field.then(&**name),
                Step::Index(index) => field.then(*index),
            });
        let (text, before) = (self.document.text.clone(), self.document.lines_before);
        Origin::new(&self.document.file, move || {
            before + config::line_of(&text, &field).unwrap_or(1)
        })
    }

    fn child(&self, value: &'a Value, step: Step) -> Self {
        let path = [&self.path[..], &[step]].concat();
        Self {
            document: self.document,
            value,
            path,
        }
    }
}
