//! One line for each request. A field that could show the routing key is left out.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use http::header::{HOST, HeaderName};
use http::{Method, Version};
use percent_encoding::percent_decode;
use serde_json::Value;

use super::inbound::Inbound;
use crate::balance::Reason;
use crate::config::{self, LogFormat};
use crate::key::Place;

pub(super) struct Entry {
    pub(super) first_byte: Option<Duration>,
    pub(super) bytes_sent: u64,
    method: Method,
    version: Version,
    client: Option<String>,
    host: Option<String>,
    path: Option<String>,
    request_id: Option<String>,
    traceparent: Option<String>,
    is_described: bool,
}

/// How a request ended.
pub(super) struct Ending<'a> {
    pub(super) status: u16,
    pub(super) pool: Option<&'a str>,
    pub(super) backend: Option<&'a str>,
    pub(super) reason: Option<Reason>,
    pub(super) error: Option<&'a str>,
    pub(super) duration: Duration,
}

impl Entry {
    /// Until its pool is known, any other part of a request might be its key.
    pub(super) fn new(inbound: &Inbound) -> Box<Self> {
        Box::new(Self {
            first_byte: None,
            bytes_sent: 0,
            method: inbound.head.method.clone(),
            version: inbound.head.version,
            client: None,
            host: None,
            path: None,
            request_id: None,
            traceparent: None,
            is_described: false,
        })
    }

    /// `pools` are those that the request's key might be meant for.
    pub(super) fn describe<'a>(
        &mut self,
        inbound: &Inbound,
        pools: impl Iterator<Item = &'a config::Pool> + Clone,
        key: Option<&[u8]>,
    ) {
        const LONGEST: usize = 512;
        let is_source = |test: &dyn Fn(&Place) -> bool| {
            pools
                .clone()
                .flat_map(|pool| &pool.key)
                .any(|source| source.reads(&test))
        };
        // A key that is sent in one place is often repeated as a segment in another.
        let repeats_key = |text: &[u8]| {
            let decoded: Vec<_> = percent_decode(text).collect();
            key.is_some_and(|key| match key.len() {
                ..4 => decoded
                    .split(|&byte| byte == b'/')
                    .any(|segment| segment == key),
                length => decoded.windows(length).any(|window| window == key),
            })
        };
        let shown = |text: &[u8]| {
            (!repeats_key(text))
                .then(|| String::from_utf8_lossy(&text[..text.len().min(LONGEST)]).into_owned())
        };
        let header = |name: HeaderName| {
            let value = inbound.head.headers.get(&name)?;
            shown(value.as_bytes()).filter(|_| {
                !is_source(&|place| matches!(place, Place::Header(read) if *read == name))
            })
        };
        // A fallback pool describes the request again, and must not show the first pool's key.
        let is_first = !std::mem::replace(&mut self.is_described, true);
        let put = |field: &mut Option<String>, text: Option<String>| {
            *field = text.filter(|_| is_first || field.is_some());
        };
        put(&mut self.host, header(HOST));
        put(
            &mut self.request_id,
            header(HeaderName::from_static("x-request-id")),
        );
        put(
            &mut self.traceparent,
            header(HeaderName::from_static("traceparent")),
        );
        let is_in_path = is_source(&|place| {
            matches!(
                place,
                Place::Path(_) | Place::RawPath | Place::RawPathAndQuery
            )
        });
        let path = inbound.head.uri.path().as_bytes();
        put(&mut self.path, (!is_in_path).then(|| shown(path)).flatten());
        let client = shown(inbound.client_ip.to_string().as_bytes());
        put(
            &mut self.client,
            client.filter(|_| !is_source(&|place| matches!(place, Place::ClientIp { .. }))),
        );
    }

    pub(super) fn line(self, format: LogFormat, ending: Ending<'_>) -> String {
        let millis = |duration: Duration| duration.as_micros() as f64 / 1000.0;
        let fields: [(&str, Value); 16] = [
            (
                "time",
                humantime::format_rfc3339_millis(SystemTime::now())
                    .to_string()
                    .into(),
            ),
            ("client", self.client.into()),
            (
                "method",
                self.method
                    .as_str()
                    .chars()
                    .take(32)
                    .collect::<String>()
                    .into(),
            ),
            ("host", self.host.into()),
            ("path", self.path.into()),
            ("protocol", format!("{:?}", self.version).into()),
            ("status", ending.status.into()),
            ("bytes", self.bytes_sent.into()),
            ("pool", ending.pool.into()),
            ("backend", ending.backend.into()),
            ("reason", ending.reason.map(Reason::word).into()),
            ("error", ending.error.into()),
            ("first_byte_ms", self.first_byte.map(millis).into()),
            ("duration_ms", millis(ending.duration).into()),
            ("request_id", self.request_id.into()),
            ("traceparent", self.traceparent.into()),
        ];
        let mut line = String::with_capacity(384);
        for (name, value) in fields.iter().filter(|(_, value)| !value.is_null()) {
            let is_plain = |text: &&str| {
                !text.is_empty()
                    && text
                        .bytes()
                        .all(|byte| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte))
            };
            let _ = match (format, value.as_str().filter(is_plain)) {
                (LogFormat::Json, _) => write!(line, "\"{name}\":{value},"),
                (LogFormat::Text, Some(plain)) => write!(line, "{name}={plain} "),
                (LogFormat::Text, None) => write!(line, "{name}={value} "),
            };
        }
        line.pop();
        match format {
            LogFormat::Json => format!("{{{line}}}\n"),
            LogFormat::Text => line + "\n",
        }
    }
}
