//! `ringbolt import`: a reader fills a [`Draft`], and what it cannot carry over goes to [`Notes`].

mod draft;
mod ingress;
mod key;
mod nginx;
mod notes;
mod output;
mod pcre;
mod text;
mod units;
mod variables;
mod yaml;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use self::draft::Draft;
use self::notes::Notes;
use super::Outcome;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// An nginx configuration, or Kubernetes objects in YAML or JSON; `-` is standard input
    file: PathBuf,
}

pub(super) fn run(Arguments { file }: Arguments) -> Outcome {
    let (path, name) = match file == Path::new("-") {
        true => (Path::new("/dev/stdin"), Path::new("stdin")),
        false => (&*file, &*file),
    };
    let text = text::read_text(path)?;
    let notes = Notes::default();
    let draft: Result<Draft, String> = match ingress::is_manifest(&text) {
        true => ingress::read(name, &text, &notes),
        false => nginx::read(name, &text, &notes),
    };
    let config = draft.and_then(|draft| output::checked(draft, &notes));
    write!(io::stderr(), "{notes}")?;
    Ok(write!(io::stdout(), "{}", config?)?)
}
