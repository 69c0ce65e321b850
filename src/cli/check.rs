//! `ringbolt check`

use std::io::{self, Write};
use std::path::PathBuf;

use super::{Outcome, file};
use crate::config::Config;
use crate::running::Prepared;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The configuration file [default: ringbolt.yaml]
    file: Option<PathBuf>,
    /// The same
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Print the file with all that its presets fill in
    #[arg(long)]
    print: bool,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    let path = file::named_or_usual(arguments.file.or(arguments.config))?;
    let config = Prepared::new(Config::load(&path)?)?.config;
    config
        .warnings()
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    if arguments.print {
        return Ok(write!(io::stdout(), "{}", config.written_out()?)?);
    }
    let count =
        |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "ok: {}, {}",
        count(config.listeners.len(), "listener"),
        count(config.pools.len(), "pool")
    )?;
    for (name, pool) in &config.pools {
        let members = match pool.discovery {
            Some(_) => "discovered backends".to_owned(),
            None => count(pool.backends.len(), "backend"),
        };
        writeln!(
            out,
            "  {name}: {members}, {} layout",
            pool.ring.layout.name()
        )?;
    }
    Ok(())
}
