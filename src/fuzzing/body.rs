//! What is read from bodies and tokens, against a reader of whole documents.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Request};
use regex::bytes::Regex;
use serde_json::Value;

use crate::key::body::{Field, Found, Scan};
use crate::key::learn::{BodySearch, Learn, LearnPlace};
use crate::key::{self, Place, Source, query};

pub(super) const LIMIT: usize = 16 << 10;

/// The input is a JSON Pointer, a line end and a body. A valid document gives what a parser finds there.
pub fn json(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    let pointer = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let (Ok(parsed), Some(body)) = (pointer.parse(), parts.next()) else {
        return false;
    };
    let field = Field::Json(parsed);
    scan(&field, body);
    let Ok(document) = serde_json::from_slice::<Value>(body) else {
        return false;
    };
    // Written again, it has no name twice and one spelling of each number.
    let Some(text) = serde_json::to_vec_pretty(&document)
        .ok()
        .filter(|text| text.len() < LIMIT)
    else {
        return false;
    };
    let expected = document.pointer(&pointer).and_then(|value| match value {
        Value::String(text) => Some(text.clone().into_bytes()),
        Value::Number(number) => Some(number.to_string().into_bytes()),
        _ => None,
    });
    let is_there = expected.is_some();
    assert_eq!(scan(&field, &text), expected.map(Found::Key));
    is_there
}

/// A form reads as a query does, an id is found however its body is split, and no token causes a panic.
pub fn forms_and_ids(input: &[u8]) -> bool {
    let input = &input[..input.len().min(4 << 10)];
    let field = scan(&Field::Form("k".into()), input);
    assert_eq!(
        field,
        query::find(input, "k").map(|it| Found::Key(it.into()))
    );

    static PATTERN: std::sync::LazyLock<Regex> =
        std::sync::LazyLock::new(|| Regex::new("k=([a-z0-9]+)").expect("a valid pattern"));
    let rules = [Learn {
        place: LearnPlace::Body(PATTERN.clone()),
        regex: None,
        always: false,
    }];
    let (mut search, mut id) = (
        BodySearch::new(&HeaderMap::new(), false).expect("no coding"),
        None,
    );
    for piece in input.chunks(3) {
        if search.wants_more {
            id = search.feed(piece, &rules).map(Vec::from);
        }
    }
    assert_eq!(id, PATTERN.captures(input).map(|found| found[1].to_vec()));

    if let Ok(request) = Request::get("/").header("k", input).body(()) {
        let sources = [Source {
            claim: Some("k".into()),
            lowercase: true,
            ..Place::Header(http::HeaderName::from_static("k")).into()
        }];
        let head = request.into_parts().0;
        let found = key::extract(&sources, &head, [127, 0, 0, 1].into(), &[]);
        assert!(found.is_ok_and(|key| key.is_none_or(|key| !key.is_empty())));
    }
    field.is_some()
}

/// The value, which must not depend on how the body is split or whether it is compressed.
pub(super) fn scan(field: &Field, body: &[u8]) -> Option<Found> {
    let in_pieces = |body: &[u8], size: usize, coding| {
        let (mut head, ()) = Request::new(()).into_parts();
        head.uri = http::Uri::from_static("/responses");
        head.headers = HeaderMap::from_iter([
            (
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            ),
            (CONTENT_ENCODING, HeaderValue::from_static(coding)),
        ]);
        let mut scan = Scan::new(field, &[], &head, LIMIT)?;
        let early = body
            .chunks(size)
            .find_map(|piece| scan.feed(piece).break_value());
        early.unwrap_or_else(|| scan.finish())
    };
    in_pieces(body, 7, "gzip");
    in_pieces(body, 7, "deflate");
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    let compressed = encoder.write_all(body).and_then(|()| encoder.finish());
    let whole = in_pieces(body, usize::MAX, "identity");
    let (head, ()) = Request::post("/responses")
        .body(())
        .expect("a valid request")
        .into_parts();
    let another = Field::Json("/another".parse().expect("a valid pointer"));
    let mut along = Scan::new(&another, &[field], &head, LIMIT).expect("no coding");
    let _ = along.feed(body);
    assert!(along.into_others().iter().all(|(_, found)| *found == whole));
    assert_eq!(in_pieces(body, 1, "identity"), whole);
    assert_eq!(
        in_pieces(&compressed.expect("memory takes every write"), 5, "gzip"),
        whole
    );
    whole
}
