//! `ringbolt import`

mod files;
#[cfg(feature = "kubernetes")]
mod ingress;
mod live;
mod notes;
#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::path::Path;

use serde_yaml::Value;
use tempfile::TempDir;

struct Imported {
    text: String,
    config: Value,
    notes: String,
}

impl Imported {
    /// Asserts that there is a note on this line, which has these words.
    #[track_caller]
    fn noted(&self, place: &str, words: &str) {
        let mut notes = self.notes.lines();
        let is_there = notes.any(|it| it.starts_with(&format!("{place}: ")) && it.contains(words));
        assert!(is_there, "no `{words}` at {place} in:\n{}", self.notes);
    }

    /// Asserts the value at a path such as `pools app key`.
    #[track_caller]
    fn has(&self, path: &str, yaml: &str) {
        let found = path
            .split(' ')
            .fold(&self.config, |value, name| &value[name]);
        assert_eq!(
            *found,
            serde_yaml::from_str::<Value>(yaml).unwrap(),
            "{}",
            self.text
        );
    }
}

/// Imports the first of `files`. Whatever comes out must pass `check`.
fn try_import(files: &[(&str, impl AsRef<[u8]>)]) -> Result<Imported, String> {
    let folder = folder_of(files);
    let run = |words: &[&str]| {
        let output = support::command()
            .args(words)
            .current_dir(&folder)
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (
            output.status.code(),
            text(output.stdout),
            text(output.stderr),
        )
    };
    let (status, text, notes) = run(&["import", files[0].0]);
    if status != Some(0) {
        assert_eq!((status, &*text), (Some(1), ""), "{notes}");
        return Err(notes);
    }
    fs::write(folder.path().join("out.yaml"), &text).unwrap();
    let (status, _, errors) = run(&["check", "-c", "out.yaml"]);
    assert_eq!(status, Some(0), "{errors}\n{text}");
    let config = serde_yaml::from_str(&text).unwrap();
    Ok(Imported {
        text,
        config,
        notes,
    })
}

fn import(text: &str) -> Imported {
    try_import(&[("in", text)]).unwrap()
}

fn folder_of(files: &[(&str, impl AsRef<[u8]>)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

fn sample(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/import/samples");
    fs::read_to_string(folder.join(name)).unwrap()
}
