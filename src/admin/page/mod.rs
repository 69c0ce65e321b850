//! The status page. Its files are served as they are written, with no build step.

use http::StatusCode;

use super::reply::{self, Rejection, Reply};

/// A browser cannot send a token for the page itself, so a refusal has the same body. It holds no
/// data, and asks for the token.
pub(super) fn document(refusal: Option<Rejection>) -> Reply {
    let status = refusal.map_or(StatusCode::OK, |refusal| refusal.status);
    reply::typed(
        status,
        "text/html; charset=utf-8",
        include_str!("index.html"),
    )
}

pub(super) fn asset(path: &str) -> Option<Reply> {
    let name = path.strip_prefix("/assets/")?;
    let &(_, body) = ASSETS.iter().find(|&&(known, _)| known == name)?;
    let content_type = match name.rsplit_once('.')? {
        (_, "css") => "text/css; charset=utf-8",
        (_, "svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some(reply::typed(StatusCode::OK, content_type, body))
}

macro_rules! embed {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!($name))),*] };
}

const ASSETS: &[(&str, &str)] = embed![
    "api.js",
    "backends.js",
    "base.css",
    "colors.js",
    "dom.js",
    "events.js",
    "format.js",
    "hot-keys.js",
    "icon.svg",
    "lookup.js",
    "main.js",
    "panels.css",
    "ring.js",
    "sticking.js",
    "summary.js",
    "what-if.js",
];
