//! `ringbolt run`

use std::path::{Path, PathBuf};

use super::init::Words;
use super::{Outcome, block_on, file};
use crate::running::Prepared;
use crate::server::Server;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The configuration file [default: ringbolt.yaml, unless backends are given]
    #[arg(short, long, value_name = "FILE", conflicts_with = "words")]
    config: Option<PathBuf>,
    #[command(flatten)]
    words: Option<Words>,
}

pub(super) fn run(Arguments { config, words }: Arguments) -> Outcome {
    let Some(words) = words else {
        return block_on(Server::serve_file(&file::named_or_usual(config)?));
    };
    match &words.backends[..] {
        [] => {
            return Err(
                "name at least one backend, as in `ringbolt run --preset socket.io 9001 9002`"
                    .into(),
            );
        }
        [only] if Path::new(only).is_file() => {
            return Err(
                format!("`{only}` is a file; serve it with `ringbolt run -c {only}`").into(),
            );
        }
        _ => {}
    }
    let prepared = Prepared::new(words.config()?)?;
    block_on(async {
        Server::start(prepared).await?.run(None).await;
        Ok(())
    })
}
