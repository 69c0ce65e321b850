//! Placement through the real binary: `plan`, `lookup`, every layout, and the proxies they follow.

#[path = "../support/mod.rs"]
mod support;

mod discovered;
mod docs;
mod fan_out;
mod layouts;
mod lookup;
mod peers;
mod plan;
mod refusals;
mod split;

use std::fs;
use std::io::{Seek, Write};
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

/// A folder in which commands run.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Writes a configuration that lacks only a listener.
    fn config(self, name: &str, text: &str) -> Self {
        self.file(
            name,
            format!("listeners: [{{address: '127.0.0.1:0'}}]\n{text}"),
        )
    }

    fn file(self, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        fs::write(self.path().join(name), bytes).unwrap();
        self
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    /// `words` are the arguments, split at spaces.
    fn command(&self, words: &str) -> std::process::Command {
        let mut command = support::command();
        for variable in ["ADMIN", "TOKEN", "TOKEN_FILE"] {
            command.env_remove(format!("RINGBOLT_{variable}"));
        }
        command.current_dir(self.path()).args(words.split(' '));
        command
    }

    fn run(&self, words: &str) -> Output {
        self.feed(words, "")
    }

    fn feed(&self, words: &str, input: impl AsRef<[u8]>) -> Output {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.rewind().unwrap();
        Output(self.command(words).stdin(file).output().unwrap())
    }
}

struct Output(std::process::Output);

impl Output {
    /// What a command that succeeded has printed.
    #[track_caller]
    fn bytes(&self) -> &[u8] {
        assert!(self.0.status.success(), "{:?}", self.0);
        &self.0.stdout
    }

    #[track_caller]
    fn text(&self) -> &str {
        str::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_slice(self.bytes()).unwrap()
    }

    #[track_caller]
    fn assert_fails(&self, cause: &str) {
        let message = String::from_utf8_lossy(&self.0.stderr);
        assert!(matches!(self.0.status.code(), Some(1 | 2)), "{:?}", self.0);
        assert!(message.contains(cause), "no `{cause}` in: {message}");
    }
}

/// An entry of `backends` for commands that connect to nothing.
fn entry(name: &str, more: &str) -> String {
    format!("{{name: {name}, address: '127.0.0.1:9', {more}}}")
}

/// `app-0`, `app-1` and so on.
fn entries(count: usize) -> Vec<String> {
    (0..count)
        .map(|index| entry(&format!("app-{index}"), ""))
        .collect()
}

/// The keys that [`support::owners`] asks for, one a line.
fn key_list(count: usize) -> String {
    (0..count).map(|index| format!("key-{index}\n")).collect()
}

/// What `lookup` makes of [`key_list`].
fn looked_up(config: &str, count: usize) -> Vec<String> {
    let folder = Folder::new().config("file", config);
    backends_in(folder.feed("lookup -c file", key_list(count)).text())
}

fn backends_in(lines: &str) -> Vec<String> {
    let backend = |line: &str| line.split_once('\t').unwrap().1.to_owned();
    lines.lines().map(backend).collect()
}

fn lookup_json(config: &str, key: &str) -> Value {
    let folder = Folder::new().config("file", config);
    folder.feed("lookup -c file --json", key).json()
}
