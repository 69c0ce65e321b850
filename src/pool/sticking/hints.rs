//! What troubled requests carry that could be their key. Only names are kept, never values.

use ahash::AHashMap;
use http::header::COOKIE;
use http::request::Parts;

use crate::key::query;

/// How often each name and each application has been seen lately.
#[derive(Default)]
pub(super) struct Hints {
    samples: f64,
    /// As a key source is written, such as `header: x-user-id`.
    sources: AHashMap<String, f64>,
    presets: AHashMap<&'static str, f64>,
}

impl Hints {
    pub(super) fn sample(&mut self, head: &Parts) {
        const MAX_NAMES: usize = 64;
        self.samples += 1.0;
        if let Some(preset) = application(head) {
            *self.presets.entry(preset).or_default() += 1.0;
        }
        let headers =
            (head.headers.iter()).map(|(name, value)| ("header", name.as_str(), value.as_bytes()));
        let cookies = head
            .headers
            .get_all(COOKIE)
            .iter()
            .filter_map(|line| line.to_str().ok());
        let cookies = cookies.flat_map(|line| pairs("cookie", line, ';'));
        let parameters = pairs("query", head.uri.query().unwrap_or_default(), '&');
        let ids = headers
            .chain(cookies)
            .chain(parameters)
            .filter(|&(place, name, value)| is_id(place, name, value));
        let mut sources: Vec<_> = ids
            .take(8)
            .map(|(place, name, _)| format!("{place}: {name}"))
            .collect();
        sources.sort_unstable();
        sources.dedup();
        for source in sources {
            if self.sources.len() < MAX_NAMES || self.sources.contains_key(&source) {
                *self.sources.entry(source).or_default() += 1.0;
            }
        }
    }

    pub(super) fn fade(&mut self, factor: f64) {
        let fade = |count: &mut f64| {
            *count *= factor;
            *count > 0.5
        };
        self.samples *= factor;
        self.sources.retain(|_, count| fade(count));
        self.presets.retain(|_, count| fade(count));
    }

    /// The commonest first. A name that one client made up is not common enough to be shown.
    pub(super) fn sources(&self) -> Vec<String> {
        let mut common: Vec<_> = self
            .sources
            .iter()
            .filter(|(_, count)| self.is_common(**count))
            .collect();
        common.sort_by(|a, b| b.1.total_cmp(a.1).then(a.0.cmp(b.0)));
        common
            .into_iter()
            .take(5)
            .map(|(source, _)| source.clone())
            .collect()
    }

    pub(super) fn preset(&self) -> Option<&'static str> {
        let (preset, count) = self.presets.iter().max_by(|a, b| a.1.total_cmp(b.1))?;
        self.is_common(*count).then_some(preset)
    }

    fn is_common(&self, count: f64) -> bool {
        count >= (self.samples / 5.0).max(2.5)
    }
}

fn pairs<'a>(
    place: &'static str,
    text: &'a str,
    separator: char,
) -> impl Iterator<Item = (&'static str, &'a str, &'a [u8])> {
    let pairs = text
        .split(separator)
        .filter_map(|pair| pair.trim().split_once('='));
    pairs.map(move |(name, value)| (place, name, value.as_bytes()))
}

fn is_id(place: &str, name: &str, value: &[u8]) -> bool {
    const WORDS: [&str; 10] = [
        "sess",
        "user",
        "room",
        "tenant",
        "account",
        "doc",
        "token",
        "key",
        "auth",
        "conversation",
    ];
    /// These are new in each request, or are the same for all.
    const NEVER: [&str; 9] = [
        "sec-",
        "trace",
        "request-id",
        "correlation",
        "x-b3-",
        "user-agent",
        "idempotency",
        "csrf",
        "xsrf",
    ];
    // A long name, or one with many digits, may itself be a secret.
    let is_name = (1..=40).contains(&name.len())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        && name.bytes().filter(u8::is_ascii_digit).count() <= 2;
    let name = name.to_ascii_lowercase();
    let is_random = value.len() >= 16
        && value.iter().any(u8::is_ascii_digit)
        && value.iter().any(u8::is_ascii_alphabetic)
        && (place != "header" || name.starts_with("x-"))
        && !name.starts_with("x-forwarded");
    is_name
        && !value.is_empty()
        && !NEVER.iter().any(|word| name.contains(word))
        && (is_random || name.ends_with("id") || WORDS.iter().any(|word| name.contains(word)))
}

/// The preset of the application whose protocol the request speaks.
fn application(head: &Parts) -> Option<&'static str> {
    let path = head.uri.path();
    let has = |name| query::find(head.uri.query().unwrap_or_default().as_bytes(), name).is_some();
    let ends = |endings: &[&str]| {
        endings
            .iter()
            .any(|it| path.trim_end_matches('/').ends_with(it))
    };
    let has_header = |name| head.headers.contains_key(name);
    let signs = [
        ("socket.io", has("EIO") && has("transport")),
        ("tus", has_header("tus-resumable")),
        (
            "mcp",
            has_header("mcp-session-id") || has_header("mcp-protocol-version"),
        ),
        (
            "mcp",
            ends(&["/messages", "/message"]) && (has("sessionId") || has("session_id")),
        ),
        ("gradio", path.contains("/gradio_api/")),
        ("sockjs", ends(&["/xhr", "/xhr_send", "/xhr_streaming"])),
        (
            "openai",
            ends(&["/completions", "/v1/responses", "/v1/messages"]),
        ),
    ];
    signs
        .into_iter()
        .find_map(|(preset, is_seen)| is_seen.then_some(preset))
}
