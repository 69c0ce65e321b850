//! The string or number at a JSON Pointer. Of two fields with one name, the first counts.

use std::ops::ControlFlow::{Break, Continue};
use std::str::FromStr;

use super::tokens::{Kind, MISSING, Visitor, decode, keep};
use super::{Found, Progress};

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
    /// The wanted string so far, as it is written.
    text: Vec<u8>,
    depth: usize,
    /// How many of the open containers the pointer leads through.
    entered: usize,
    /// How many items of the innermost of those come before the wanted one, if it is an array.
    items_before: Option<usize>,
    /// Whether the pointer leads to or through the next value.
    is_on_path: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(pointer: &'a Pointer) -> Self {
        Self {
            steps: &pointer.0,
            text: Vec::new(),
            depth: 0,
            entered: 0,
            items_before: None,
            is_on_path: true,
        }
    }
}

impl Visitor for Reader<'_> {
    fn name(&mut self, name: &[u8]) -> Progress {
        if self.depth == self.entered {
            self.is_on_path = name == self.steps[self.entered - 1].as_bytes();
        }
        Continue(())
    }

    fn begin(&mut self, kind: Kind) -> Progress {
        if let Some(items) = self.items_before.filter(|_| self.depth == self.entered) {
            (self.is_on_path, self.items_before) = (items == 0, items.checked_sub(1));
        }
        let is_container = matches!(kind, Kind::Object | Kind::Array);
        self.depth += usize::from(is_container);
        match self.steps.get(self.entered) {
            _ if !self.is_on_path => {}
            None if !is_container => {}
            Some(step) if is_container => {
                (self.entered, self.is_on_path) = (self.entered + 1, false);
                self.items_before = match step.parse::<usize>() {
                    _ if kind == Kind::Object => None,
                    Ok(index) if index.to_string() == *step => Some(index),
                    _ => return MISSING,
                };
            }
            _ => return MISSING,
        }
        Continue(())
    }

    fn string_part(&mut self, written: &[u8]) -> Progress {
        if self.is_on_path {
            keep(&mut self.text, written);
        }
        Continue(())
    }

    fn end_string(&mut self) -> Progress {
        match self.is_on_path {
            true => Break(decode(&self.text).map(Found::Key)),
            false => Continue(()),
        }
    }

    fn end_bare(&mut self, text: &[u8]) -> Progress {
        match self.is_on_path {
            true => Break((!text[0].is_ascii_alphabetic()).then(|| Found::Key(text.to_vec()))),
            false => Continue(()),
        }
    }

    fn takes_runs(&self) -> bool {
        self.depth > self.entered
    }

    fn end_container(&mut self) -> Progress {
        if self.depth == self.entered {
            return MISSING;
        }
        self.depth -= 1;
        Continue(())
    }
}
