//! What was left out or changed, and where it stood.

use std::cell::{LazyCell, RefCell};
use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;
use std::rc::Rc;

/// Sorted by file and line, and each said once.
#[derive(Default)]
pub(super) struct Notes(RefCell<BTreeSet<(Rc<Path>, usize, String)>>);

impl Notes {
    pub(super) fn left_out(&self, origin: &Origin, what: impl fmt::Display) {
        self.add(origin, format!("left out: {what}"));
    }

    pub(super) fn differs(&self, origin: &Origin, how: impl fmt::Display) {
        self.add(origin, format!("differs: {how}"));
    }

    pub(super) fn keys_move(&self, origin: &Origin, why: impl fmt::Display) {
        self.add(origin, format!("keys will move: {why}"));
    }

    fn add(&self, origin: &Origin, text: String) {
        let words: Vec<_> = text.split(char::is_control).map(str::trim).collect();
        let note = (origin.file.clone(), **origin.line, words.join(" "));
        self.0.borrow_mut().insert(note);
    }
}

impl fmt::Display for Notes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0.borrow().iter())
            .try_for_each(|(file, line, text)| writeln!(out, "{}:{line}: {text}", file.display()))
    }
}

/// A place in the input. Finding a line in YAML takes a parse, so it waits until a note needs it.
#[derive(Clone)]
pub(super) struct Origin {
    file: Rc<Path>,
    line: Rc<LazyCell<usize, Box<dyn FnOnce() -> usize>>>,
}

impl Origin {
    pub(super) fn new(file: &Rc<Path>, line: impl FnOnce() -> usize + 'static) -> Self {
        Self {
            file: file.clone(),
            line: Rc::new(LazyCell::new(Box::new(line))),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.file.display(), **self.line)
    }
}
