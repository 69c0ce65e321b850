//! The key of a request's body, and how it was found.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Request, Uri};

use crate::cli::Outcome;
use crate::config::{Config, Pool};
use crate::key::body::{Field, Found, Scan};
use crate::key::prefixes::{PrefixCounts, past_shared};
use crate::key::{self, Place};

#[derive(clap::Args)]
pub(super) struct Bodies {
    /// Take the key from this request body; `-` is standard input
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// The path that the body is sent to
    #[arg(long, requires = "body", default_value = "/v1/responses")]
    path: Uri,
    /// Earlier bodies, one a line, which show what prefixes of prompts are shared
    #[arg(long, value_name = "FILE", requires = "body")]
    traffic: Option<PathBuf>,
}

impl Bodies {
    /// The key and a sentence about it, if a body was named.
    pub(super) fn key(
        &self,
        config: &Config,
        pool: &Pool,
        backends: usize,
    ) -> Outcome<Option<(Vec<u8>, String)>> {
        let Some(file) = &self.body else {
            return Ok(None);
        };
        let limit = *config.limits.key_body;
        let mut body = Vec::new();
        let read = open(file)?.take(limit).read_to_end(&mut body);
        read.map_err(|error| unreadable(file, &error))?;
        let request = Request::post(&self.path);
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        let (head, ()) = request.body(())?.into_parts();

        // A file tells nothing of the client's address.
        let is_address = |place: &Place| matches!(place, Place::ClientIp { .. });
        let sources = pool.key.iter().filter(|it| !it.reads(&is_address));
        let sources: Vec<_> = sources.cloned().collect();
        let (mut scanned, mut account) = (Vec::new(), "the key is in the path".to_owned());
        loop {
            let field = match key::extract(&sources, &head, Ipv4Addr::LOCALHOST.into(), &scanned) {
                Ok(Some(key)) => return Ok(Some((key.into_owned(), account))),
                Ok(None) => break,
                Err(field) => field,
            };
            let value = match scan(field, &head, &body, limit) {
                Some(Found::Key(key)) => {
                    account = "the key is a field of the body".into();
                    Some(key)
                }
                Some(Found::Prompt(prompt)) => {
                    let shared = self
                        .counts(&head, limit, backends)?
                        .count(&prompt, backends);
                    let length = |count: usize| prompt[..count].last().map_or(0, |it| it.length);
                    let chosen = past_shared(&prompt, shared);
                    let reason = match self.traffic {
                        Some(_) => format!("its first {} are shared", length(shared)),
                        None => "a balancer takes more if many share those (see --traffic)".into(),
                    };
                    let taken = chosen.map_or(0, |it| it.length);
                    account = format!("the key is the prompt's first {taken} bytes; {reason}");
                    chosen.map(|prefix| prefix.key())
                }
                None => None,
            };
            scanned.push((field, value));
        }
        Err(match body.len() as u64 == limit {
            true => "the body has no key within `limits.key_body`, so it follows `on_missing_key`",
            false => "the body has no key, so it follows `on_missing_key`",
        }
        .into())
    }

    fn counts(&self, head: &Parts, limit: u64, backends: usize) -> Outcome<PrefixCounts> {
        let mut counts = PrefixCounts::default();
        if let Some(file) = &self.traffic {
            for line in open(file)?.split(b'\n') {
                let line = line.map_err(|error| unreadable(file, &error))?;
                if let Some(Found::Prompt(prompt)) = scan(&Field::Prompt, head, &line, limit) {
                    counts.count(&prompt, backends);
                }
            }
        }
        Ok(counts)
    }
}

fn scan(field: &Field, head: &Parts, body: &[u8], limit: u64) -> Option<Found> {
    let mut scan = Scan::new(field, &[], head, limit as usize)?;
    (scan.feed(body).break_value()).unwrap_or_else(|| scan.finish())
}

fn open(file: &Path) -> Outcome<Box<dyn BufRead>> {
    if file == Path::new("-") {
        return Ok(Box::new(BufReader::new(io::stdin())));
    }
    let opened = File::open(file).map_err(|error| unreadable(file, &error))?;
    Ok(Box::new(BufReader::new(opened)))
}

fn unreadable(file: &Path, error: &io::Error) -> String {
    format!("cannot read {}: {error}", file.display())
}
