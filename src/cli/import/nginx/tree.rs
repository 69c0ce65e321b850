//! An nginx configuration as directives, with its includes in place.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use nginx_lint_parser::syntax_kind::SyntaxKind;
use nginx_lint_parser::{ast, lexer_rowan};

use crate::cli::import::notes::{Notes, Origin};
use crate::cli::import::text::read_text;
use crate::cli::import::yaml::Yaml;

pub(super) struct Directive {
    pub(super) name: String,
    pub(super) words: Vec<String>,
    pub(super) block: Vec<Self>,
    pub(super) origin: Origin,
    /// The main file's folder, where relative paths start.
    folder: Rc<Path>,
    /// Whether it was carried over, or has a note of its own. All others are listed at the end.
    is_handled: Cell<bool>,
}

impl Directive {
    pub(super) fn word(&self, index: usize) -> &str {
        self.words.get(index).map_or("", String::as_str)
    }

    pub(super) fn has(&self, word: &str) -> bool {
        self.words.iter().any(|it| it == word)
    }

    /// The value of a word such as `weight=2`.
    pub(super) fn parameter(&self, name: &str) -> Option<&str> {
        (self.words.iter()).find_map(|word| word.strip_prefix(name)?.strip_prefix('='))
    }

    /// The file that it names, in a form that holds wherever the output is saved.
    pub(super) fn path(&self) -> Yaml {
        let path = self.folder.join(self.word(0));
        Yaml::text(&std::path::absolute(&path).unwrap_or(path).to_string_lossy())
    }

    pub(super) fn all(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.block.iter().filter(move |it| it.name == name)
    }

    pub(super) fn handled(&self) -> &Self {
        self.is_handled.set(true);
        self
    }

    pub(super) fn leave_out(&self, notes: &Notes, why: impl std::fmt::Display) {
        notes.left_out(&self.handled().origin, format!("{}: {why}", self.title()));
    }

    /// Notes each word from the `first` on whose name is not `known`.
    pub(super) fn leave_out_words(&self, first: usize, known: &[&str], notes: &Notes) {
        for word in self.words.iter().skip(first) {
            if !known.contains(&word.split('=').next().unwrap_or_default()) {
                notes.left_out(&self.origin, format!("`{word}` of `{}`", self.name));
            }
        }
    }

    pub(super) fn list_unhandled(&self, notes: &Notes) {
        for directive in &self.block {
            match (directive.is_handled.get(), directive.block.is_empty()) {
                (true, _) => directive.list_unhandled(notes),
                (false, true) => notes.left_out(&directive.origin, directive.title()),
                (false, false) => {
                    notes.left_out(&directive.origin, directive.title() + " and its block")
                }
            }
        }
    }

    /// Later words can be secrets, as in `proxy_set_header Authorization ...`.
    fn title(&self) -> String {
        let shown = if self.name == "location" { 2 } else { 1 };
        let words = [&self.name]
            .into_iter()
            .chain(self.words.iter().take(shown));
        format!("`{}`", Vec::from_iter(words.map(String::as_str)).join(" "))
    }
}

/// The whole configuration, as the block of a directive with no name.
pub(super) fn load(file: &Path, text: &str, notes: &Notes) -> Result<Directive, String> {
    let mut loader = Loader {
        folder: file.parent().unwrap_or(Path::new("")).into(),
        open: Vec::from_iter(file.canonicalize()),
        includes: 0,
        notes,
    };
    let file = Rc::from(file);
    Ok(Directive {
        name: String::new(),
        words: Vec::new(),
        block: loader.file(&file, text, 0)?,
        origin: Origin::new(&file, || 1),
        folder: loader.folder,
        is_handled: Cell::new(true),
    })
}

struct Loader<'a> {
    folder: Rc<Path>,
    open: Vec<PathBuf>,
    includes: usize,
    notes: &'a Notes,
}

impl Loader<'_> {
    fn file(
        &mut self,
        file: &Rc<Path>,
        text: &str,
        depth: usize,
    ) -> Result<Vec<Directive>, String> {
        let text = with_comments_apart(text);
        if depth + nesting(&text) > MAX_DEPTH {
            return Err(format!(
                "{}: blocks and includes are nested over {MAX_DEPTH} deep",
                file.display()
            ));
        }
        let (parsed, errors) = nginx_lint_parser::parse_string_with_errors(&text);
        if let Some(error) = errors.first() {
            let before = text.bytes().take(error.offset.min(text.trim_end().len()));
            let line = 1 + before.filter(|&byte| byte == b'\n').count();
            return Err(format!(
                "{}:{line}: not nginx's syntax: {}",
                file.display(),
                error.message
            ));
        }
        self.block(parsed.directives(), file, &text, depth)
    }

    fn block<'d>(
        &mut self,
        parsed: impl Iterator<Item = &'d ast::Directive>,
        file: &Rc<Path>,
        text: &str,
        depth: usize,
    ) -> Result<Vec<Directive>, String> {
        let mut directives = Vec::new();
        for parsed in parsed {
            let line = parsed.name_span.start.line;
            let mut words = words(parsed, text).into_iter();
            let directive = Directive {
                name: words.next().unwrap_or_default(),
                words: words.collect(),
                block: match &parsed.block {
                    Some(block) => self.block(block.directives(), file, text, depth + 1)?,
                    None => Vec::new(),
                },
                origin: Origin::new(file, move || line),
                folder: self.folder.clone(),
                is_handled: Cell::new(false),
            };
            match &*directive.name {
                "include" => directives.extend(self.include(&directive, depth + 1)?),
                _ => directives.push(directive),
            }
        }
        Ok(directives)
    }

    fn include(&mut self, include: &Directive, depth: usize) -> Result<Vec<Directive>, String> {
        let mut directives = Vec::new();
        for path in self.paths(include) {
            let text = match read_text(&path) {
                Ok(text) => text,
                Err(cause) => {
                    include.leave_out(
                        self.notes,
                        format!("{cause}; any servers or access rules in it are missing"),
                    );
                    continue;
                }
            };
            let real = path.canonicalize().unwrap_or_else(|_| path.clone());
            if self.open.contains(&real) {
                return Err(format!(
                    "{}: the includes go in a circle, back to {}",
                    include.origin,
                    path.display()
                ));
            }
            self.includes += 1;
            if self.includes > MAX_INCLUDES {
                return Err(format!(
                    "{}: over {MAX_INCLUDES} files are included",
                    include.origin
                ));
            }
            self.open.push(real);
            directives.extend(self.file(&path.into(), &text, depth)?);
            self.open.pop();
        }
        Ok(directives)
    }

    /// In the order of their names, and without hidden files, as the C library's `glob` has them.
    fn paths(&self, include: &Directive) -> Vec<PathBuf> {
        let written = include.word(0);
        if !written.contains(['*', '?', '[']) {
            return vec![self.folder.join(written)];
        }
        let folder = glob::Pattern::escape(&self.folder.to_string_lossy());
        let options = glob::MatchOptions {
            require_literal_leading_dot: true,
            ..glob::MatchOptions::new()
        };
        let pattern = Path::new(&folder).join(written.replace("**", "*"));
        let mut paths = Vec::new();
        for found in glob::glob_with(&pattern.to_string_lossy(), options)
            .into_iter()
            .flatten()
        {
            match found {
                Ok(path) => paths.push(path),
                Err(error) => include.leave_out(self.notes, error),
            }
        }
        if paths.is_empty() {
            include.leave_out(self.notes, "no file matches");
        }
        paths
    }
}

/// The parser takes `#` for a comment only after a blank, and nginx also after `;`, `{` and `}`.
fn with_comments_apart(text: &str) -> String {
    let (mut done, mut rest) = (String::new(), text);
    loop {
        let tokens = lexer_rowan::tokenize(rest);
        let ends = [
            SyntaxKind::SEMICOLON,
            SyntaxKind::L_BRACE,
            SyntaxKind::R_BRACE,
        ];
        let is_glued =
            |pair: &[(SyntaxKind, &str)]| ends.contains(&pair[0].0) && pair[1].1.starts_with('#');
        let Some(at) = tokens.windows(2).position(is_glued) else {
            return done + rest;
        };
        let (before, after) = rest.split_at(tokens[..=at].iter().map(|it| it.1.len()).sum());
        done.extend([before, " "]);
        rest = after;
    }
}

/// The parser recurses, so depth is measured first.
fn nesting(text: &str) -> usize {
    let depths = lexer_rowan::tokenize(text)
        .into_iter()
        .scan(0_usize, |depth, (kind, _)| {
            *depth += usize::from(kind == SyntaxKind::L_BRACE);
            *depth = depth.saturating_sub(usize::from(kind == SyntaxKind::R_BRACE));
            Some(*depth)
        });
    depths.max().unwrap_or_default()
}

/// The name and the arguments. The parser cuts a word at each variable, so pieces that touch are joined.
fn words(parsed: &ast::Directive, text: &str) -> Vec<String> {
    let spans = [&parsed.name_span]
        .into_iter()
        .chain(parsed.args.iter().map(|it| &it.span));
    let spans: Vec<_> = spans.map(|it| it.start.offset..it.end.offset).collect();
    let joined = spans.chunk_by(|a, b| a.end == b.start);
    let written = joined.filter_map(|word| text.get(word.first()?.start..word.last()?.end));
    written.map(unquoted).collect()
}

fn unquoted(word: &str) -> String {
    let inside = |quote| word.strip_prefix(quote)?.strip_suffix(quote);
    let mut letters = inside('"').or_else(|| inside('\'')).unwrap_or(word).chars();
    let mut text = String::new();
    while let Some(letter) = letters.next() {
        match (letter == '\\').then(|| letters.next()).flatten() {
            Some(plain @ ('"' | '\'' | '\\')) => text.push(plain),
            Some('t') => text.push('\t'),
            Some('r') => text.push('\r'),
            Some('n') => text.push('\n'),
            other => text.extend([letter].into_iter().chain(other)),
        }
    }
    text
}

const MAX_DEPTH: usize = 64;
const MAX_INCLUDES: usize = 10_000;
