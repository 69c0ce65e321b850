//! `ringbolt init`, and the words that it shares with `run`.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::Path;

use super::Outcome;
use crate::config::Config;

#[derive(clap::Args)]
#[group(id = "words", multiple = true)]
pub(super) struct Words {
    /// Where clients connect [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The port for metrics and the status page [default: 127.0.0.1:9180]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Where the key is, such as header:X-User-Id, cookie:sid, path:/rooms/{id} or client_ip; repeat it for fallbacks
    #[arg(long, value_name = "SOURCE", conflicts_with = "preset")]
    key: Vec<String>,
    /// The application, such as socket.io, tus or mcp
    #[arg(long, value_name = "NAME")]
    preset: Option<String>,
    /// Keep each client on its backend with a cookie
    #[arg(long)]
    sticky_cookie: bool,
    /// Share pins through Redis or Valkey
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Each backend, as HOST:PORT, or a port on this host
    #[arg(value_name = "BACKEND")]
    pub(super) backends: Vec<String>,
}

pub(super) fn run(mut words: Words) -> Outcome {
    if words.backends.is_empty() {
        words.backends = vec!["9001".into(), "9002".into()];
        if words.preset.is_none() && words.key.is_empty() && !words.sticky_cookie {
            words.key = vec!["header:X-User-Id".into()];
        }
    }
    for warning in words.config()?.warnings() {
        eprintln!("warning: {warning}");
    }
    Ok(write!(io::stdout(), "{}", words.file())?)
}

impl Words {
    pub(super) fn config(&self) -> Outcome<Config> {
        Ok(Config::parse(
            Path::new(""),
            self.file().as_bytes(),
            &|_| None,
        )?)
    }

    fn file(&self) -> String {
        let listen = self.listen.as_deref().unwrap_or("127.0.0.1:8080");
        let mut file = format!("listeners:\n  - {}\n", scalar(listen));
        if let Some(admin) = &self.admin {
            let _ = writeln!(file, "admin:\n  address: {}", scalar(admin));
        }
        file += "pools:\n  app:\n";
        if let Some(preset) = &self.preset {
            let _ = writeln!(file, "    preset: {}", scalar(preset));
        }
        if !self.key.is_empty() {
            file += "    key:\n";
        }
        for source in &self.key {
            let _ = match source.split_once(':') {
                Some((place, name)) => {
                    writeln!(file, "      - {}: {}", scalar(place), scalar(name.trim()))
                }
                None => writeln!(file, "      - {}", scalar(source)),
            };
        }
        if self.sticky_cookie {
            file += "    sticky_cookie: true\n";
        }
        // An address or a URL is no session, and would never let go of its pin.
        let is_session = |source: &String| source != "client_ip" && !source.starts_with("uri:");
        if let Some(store) = &self.store {
            let _ = writeln!(file, "    affinity:\n      store: {}", scalar(store));
        } else if !self.key.is_empty() && self.key.iter().all(is_session) {
            file += "    affinity: true # a live key keeps its backend, however busy; a cache can do without\n";
        } else if self.key.iter().any(|source| source == "client_ip") {
            file += "    bounded_load: false # a client keeps its backend, however busy\n";
        }
        file += "    backends:\n";
        for backend in &self.backends {
            let _ = match backend.trim_start_matches(':').parse::<u16>() {
                Ok(port) => writeln!(file, "      - 127.0.0.1:{port}"),
                Err(_) => writeln!(file, "      - {}", scalar(backend)),
            };
        }
        file
    }
}

/// `text` as one YAML value that reads back as it is.
fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '/')
        && !text.ends_with(':')
        && !text.eq_ignore_ascii_case("null")
        && (text.chars()).all(|c| c.is_ascii_alphanumeric() || "-_./:".contains(c));
    match is_plain {
        true => text.to_owned(),
        false => serde_json::Value::from(text.replace("${", "$${")).to_string(),
    }
}
