//! How nginx, HAProxy and Envoy spell a key, and how Ringbolt spells the same.

use super::{Field, Problem};
use crate::key::learn::{Learn, LearnPlace};
use crate::key::{Place, Source};

/// The end of an error about `written`: a guess at what was meant, or nothing.
pub(super) fn hint(written: &str) -> String {
    translate(written).map_or_else(String::new, |meant| format!("; did you mean `{meant}`?"))
}

/// Names that are valid, and that no client sends.
pub(super) fn warnings(sources: &[Source], learn: &[Learn]) -> Vec<Problem> {
    let of_key = in_sources(sources).into_iter();
    let of_learn = learn.iter().filter_map(|learn| match &learn.place {
        LearnPlace::Header(name) => warning("header", name.as_str()),
        LearnPlace::Cookie(name) => warning("cookie", name),
        LearnPlace::Body(_) => None,
    });
    (of_key.map(|found| found.under("key")))
        .chain(of_learn.map(|found| found.under("learn").under("affinity")))
        .collect()
}

fn in_sources(sources: &[Source]) -> Vec<Problem> {
    let mut warnings = Vec::new();
    for (index, source) in sources.iter().enumerate() {
        let found = match &source.place {
            Place::Header(name) => Vec::from_iter(warning("header", name.as_str())),
            Place::Cookie(name) => Vec::from_iter(warning("cookie", name)),
            Place::Query(name) => Vec::from_iter(warning("query", name)),
            Place::AllOf(parts) => {
                let found = in_sources(parts).into_iter();
                found.map(|found| found.under("all_of")).collect()
            }
            _ => continue,
        };
        warnings.extend(found.into_iter().map(|found| found.under(index)));
    }
    warnings
}

fn warning(field: &str, name: &str) -> Option<Problem> {
    let mut advice = hint(name);
    // OData's parameters, such as `$filter`, are real names.
    if advice.is_empty() && (field == "query" || !name.starts_with(['$', '%'])) {
        return None;
    }
    // A header's name has lost its case by now.
    if field == "header" && (advice.contains("`cookie:") || advice.contains("`query:")) {
        advice += " Its case matters.";
    }
    let message = format!("`{name}` is taken as a name, not as a variable{advice}");
    Some(Problem::new(Field::default().then(field), message))
}

fn translate(written: &str) -> Option<String> {
    let text = (written.strip_prefix("%[")).map_or(written, |rest| rest.trim_end_matches(']'));
    let lower = text.to_ascii_lowercase();
    let whole = match lower.as_str() {
        "$remote_addr" | "$binary_remote_addr" | "$proxy_protocol_addr" => "client_ip",
        "%downstream_remote_address%" | "%downstream_remote_address_without_port%" => "client_ip",
        "src" if text != written => "client_ip",
        "$request_uri" | ":path" => "uri: path_and_query",
        "$uri" | "$document_uri" => "uri: path",
        "$host" | ":authority" => "header: Host",
        _ => "",
    };
    if !whole.is_empty() {
        return Some(whole.into());
    }
    let (prefix, field) = (PREFIXES.iter()).find(|(prefix, _)| lower.starts_with(prefix))?;
    let name = text[prefix.len()..].split([')', ',', '?']).next()?;
    match *field {
        _ if name.is_empty() || name.contains('$') => None,
        "header" if name.starts_with(':') => translate(name),
        "header" if prefix.starts_with('$') => Some(format!("header: {}", name.replace('_', "-"))),
        field => Some(format!("{field}: {name}")),
    }
}

const PREFIXES: [(&str, &str); 20] = [
    ("$http_", "header"),
    ("$sent_http_", "header"),
    ("$upstream_http_", "header"),
    ("$cookie_", "cookie"),
    ("$upstream_cookie_", "cookie"),
    ("$arg_", "query"),
    ("hdr(", "header"),
    ("req.hdr(", "header"),
    ("req.fhdr(", "header"),
    ("res.hdr(", "header"),
    ("cook(", "cookie"),
    ("cookie(", "cookie"),
    ("req.cook(", "cookie"),
    ("res.cook(", "cookie"),
    ("urlp(", "query"),
    ("url_param(", "query"),
    ("url_param ", "query"),
    ("%req(", "header"),
    ("%resp(", "header"),
    ("%query_param(", "query"),
];
