//! What is read from a request's head, each part against a second and plainer statement of its rule.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use http::header::{COOKIE, HeaderName, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Uri};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::config::Network;
use crate::key::{self, Place, Source, Template, cookie, path};
use crate::proxy::forwarded::{client_ip, is_trusted};

/// The input is a request target and then header values, one to a line. A key is never empty, the
/// first source wins, a composite splits back into its parts, and any bytes can be sent as a key.
pub fn key_sources(input: &[u8]) -> bool {
    static SOURCES: LazyLock<Vec<Source>> = LazyLock::new(|| {
        let file = r"{listeners: [{address: '127.0.0.1:0'}], pools: {app: {backends: ['a:1'], key: [
            {query: k}, {path: '/k/{id}'}, {header: k}, {header: k, regex: '^k-(\w*)'}, {uri: path_and_query}]}}}";
        let config = super::config::parse(file.as_bytes()).expect("a valid file");
        config.pools["app"].key.clone()
    });
    let [query, template, header, narrowed, uri] = [0, 1, 2, 3, 4].map(|at| &SOURCES[at..=at]);
    let name = HeaderName::from_static("k");
    if !input.is_empty() {
        let escaped = escape(input);
        let in_query = head(format!("/?kk=0&k={escaped}&k=0"), HeaderMap::new());
        assert!(in_query.is_none_or(|head| extract(query, &head).as_deref() == Some(input)));
        let in_path = head(format!("/k/{escaped}/0"), HeaderMap::new()).filter(|_| !is_dots(input));
        assert!(in_path.is_none_or(|head| extract(template, &head).as_deref() == Some(input)));
    }

    let (target, rest) = first_line(input);
    let Some(head) = head(target, lines(&name, rest)) else {
        return false;
    };
    let keys = [query, template, header, narrowed, uri].map(|source| extract(source, &head));
    assert!(keys.iter().flatten().all(|key| !key.is_empty()));
    assert_eq!(
        extract(&SOURCES, &head),
        keys.iter().flatten().next().cloned()
    );

    let pairs = head.uri.query().unwrap_or_default().split('&');
    let mut pairs = pairs.map(|pair| pair.replace('+', "%20") + "=");
    let in_query = pairs.find_map(|pair| {
        let (name, value) = pair.split_once('=')?;
        (path::decode(name) == b"k").then(|| path::decode(value.strip_suffix('=').unwrap_or("")))
    });
    assert_eq!(keys[0], in_query.filter(|value| !value.is_empty()));

    // A proxy in front may have joined the lines already.
    if let Some(joined) = &keys[2] {
        let mut again = head.clone();
        again.headers = lines(&name, joined);
        assert_eq!(extract(header, &again), keys[2]);
    }
    if let Some(part) = &keys[3] {
        assert!(
            keys[2]
                .as_ref()
                .is_some_and(|whole| whole[2..].starts_with(part))
        );
    }

    let composite = Place::AllOf([header, query].concat());
    let parts = extract(&[source(composite)], &head).map(|key| split_composite(&key));
    assert_eq!(parts, [&keys[2], &keys[0]].into_iter().cloned().collect());
    keys[..4].iter().any(Option::is_some)
}

/// The input is a template and a path, one to a line. Dot segments resolve as RFC 3986 says, and
/// neither they nor percent-encoding change what is captured.
pub fn templates(input: &[u8]) -> bool {
    let input = String::from_utf8_lossy(input);
    let (written, path) = input.split_once('\n').unwrap_or((&input, ""));
    let path = &format!("/{path}");
    let segments = path::segments(path);
    let resolved = remove_dot_segments(path);
    let expected: Vec<_> = resolved.split('/').skip(1).map(path::decode).collect();
    assert_eq!(segments[..], expected[..]);

    // What nginx makes of a path is among the readings that routes are checked against.
    let decoded = path.replace("%2f", "/").replace("%2F", "/");
    let merged: Vec<_> = decoded.split('/').filter(|part| !part.is_empty()).collect();
    let merged = format!("/{}", merged.join("/"));
    let is_as_nginx =
        |reading: &path::Segments<'_>| trim(reading) == trim(&path::segments(&merged));
    assert!(is_as_nginx(&segments) || path::any_other_reading(path, is_as_nginx));

    let Ok(template) = written.parse::<Template>() else {
        return false;
    };
    let escaped: String = segments
        .iter()
        .map(|part| format!("/{}", escape(part)))
        .collect();
    let source = [source(Place::Path(template))];
    let spellings = [path, &resolved, &escaped, &format!("/./x/%2e%2E{path}")];
    let heads =
        spellings.map(|path| head(path, HeaderMap::new()).filter(|head| head.uri.path() == path));
    let expected = capture(written, &segments).filter(|key| !key.is_empty());
    for head in heads.iter().flatten() {
        assert_eq!(extract(&source, head), expected, "{}", head.uri);
    }
    expected.is_some()
}

/// The input is header values, one to a line. A cookie is found by its exact name alone, and alike
/// whether its lines come apart, as in HTTP/2, or joined.
pub fn cookies(input: &[u8]) -> bool {
    let value_in = |pair: &[u8]| {
        let (name, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        let value = value[1..].trim_ascii();
        let unquoted = value
            .strip_prefix(b"\"")
            .and_then(|rest| rest.strip_suffix(b"\""));
        (name.trim_ascii() == b"id").then(|| unquoted.unwrap_or(value).to_vec())
    };
    let pairs = |line: &HeaderValue| -> Vec<_> {
        line.as_bytes()
            .split(|&byte| byte == b';')
            .map(value_in)
            .collect()
    };
    let apart = lines(&COOKIE, input);
    let found = cookie::find(&apart, "id");
    assert_eq!(
        found,
        apart.values().flat_map(pairs).flatten().next().as_deref()
    );

    let joined: Vec<_> = apart.values().map(HeaderValue::as_bytes).collect();
    let joined = [
        b"xid=0; ID=0; id0=0; a=id=0; ",
        &joined.join(&b"; "[..])[..],
    ]
    .concat();
    assert_eq!(cookie::find(&lines(&COOKIE, &joined), "id"), found);

    // The id that is learned from a response is the key that the browser will send back.
    let set = lines(&SET_COOKIE, input);
    let stored = set
        .values()
        .filter_map(|line| pairs(line).swap_remove(0))
        .last();
    assert_eq!(cookie::find_set(&set, "id"), stored.as_deref());
    found.is_some()
}

/// The input is `X-Forwarded-For` values, one to a line, as a client might forge them. They count
/// only as far as trusted proxies vouch for them.
pub fn forwarded(input: &[u8]) -> bool {
    static TRUSTED: LazyLock<[Network; 2]> =
        LazyLock::new(|| ["10.0.0.0/8", "fd00::/8"].map(|block| block.parse().expect("a block")));
    let [proxy, stranger] = [[10, 0, 0, 1], [192, 0, 2, 1]].map(IpAddr::from);
    let client = |peer, added: &str| {
        let chain = [input, added.as_bytes()].concat();
        client_ip(
            peer,
            &lines(&HeaderName::from_static("x-forwarded-for"), &chain),
            &*TRUSTED,
        )
    };
    assert_eq!(client(stranger, ""), stranger);
    assert_eq!(client(proxy, "\n192.0.2.1"), stranger);
    assert_eq!(client(proxy, "\n::ffff:192.0.2.1, [fd00::1]:80"), stranger);
    assert_eq!(client(proxy, "\nunknown"), proxy);

    let found = client(proxy, "");
    assert_eq!(found, found.to_canonical());
    if !is_trusted(found, &*TRUSTED) {
        assert_eq!(client(proxy, "\n10.0.0.2"), found);
    }
    found != proxy
}

fn extract(sources: &[Source], head: &Parts) -> Option<Vec<u8>> {
    key::extract(sources, head, Ipv4Addr::LOCALHOST.into(), &[])
        .ok()?
        .map(Vec::from)
}

fn source(place: Place) -> Source {
    place.into()
}

fn head(target: impl AsRef<[u8]>, headers: HeaderMap) -> Option<Parts> {
    let (mut head, ()) = Request::new(()).into_parts();
    (head.uri, head.headers) = (Uri::try_from(target.as_ref()).ok()?, headers);
    Some(head)
}

/// Leaves out the lines that no HTTP parser would let through.
fn lines(name: &HeaderName, text: &[u8]) -> HeaderMap {
    let values = text
        .split(|&byte| byte == b'\n')
        .flat_map(HeaderValue::from_bytes);
    values.map(|value| (name.clone(), value)).collect()
}

fn first_line(text: &[u8]) -> (&[u8], &[u8]) {
    let end = text.iter().position(|&byte| byte == b'\n');
    text.split_at(end.unwrap_or(text.len()))
}

fn escape(bytes: &[u8]) -> String {
    percent_encode(bytes, NON_ALPHANUMERIC).to_string()
}

fn is_dots(segment: &[u8]) -> bool {
    matches!(segment, b"." | b"..")
}

fn trim(segments: &path::Segments<'_>) -> Vec<Vec<u8>> {
    let last = segments.iter().rposition(|segment| !segment.is_empty());
    let kept = &segments[..last.map_or(0, |last| last + 1)];
    kept.iter().map(|segment| segment.to_vec()).collect()
}

fn split_composite(mut key: &[u8]) -> Vec<Vec<u8>> {
    let mut parts = Vec::new();
    while let Some(colon) = key.iter().position(|&byte| byte == b':') {
        let length = String::from_utf8_lossy(&key[..colon]).parse();
        let (part, rest) = key[colon + 1..].split_at(length.expect("a length"));
        parts.push(part.to_vec());
        key = rest;
    }
    assert!(key.is_empty());
    parts
}

/// Section 5.2.4 of RFC 3986, for a path that starts with a slash.
fn remove_dot_segments(mut input: &str) -> String {
    let mut output = String::new();
    while !input.is_empty() {
        let (first, rest) = input.split_at(input[1..].find('/').map_or(input.len(), |at| at + 1));
        let decoded: Vec<_> = percent_decode(&first.as_bytes()[1..]).collect();
        if decoded == b".." {
            output.truncate(output.rfind('/').unwrap_or(0));
        }
        input = match is_dots(&decoded) {
            true if rest.is_empty() => "/",
            true => rest,
            false => {
                output += first;
                rest
            }
        };
    }
    output
}

fn capture(template: &str, segments: &path::Segments<'_>) -> Option<Vec<u8>> {
    let pieces: Vec<_> = template.split_terminator('/').skip(1).collect();
    let fits = |(piece, segment): (&&str, &[u8])| {
        piece.starts_with(['{', '*']) || path::decode(piece) == segment
    };
    let is_match = pieces.len() <= segments.len()
        && pieces
            .iter()
            .zip(segments.iter().map(|segment| &**segment))
            .all(fits);
    let at = pieces.iter().position(|piece| piece.starts_with('{'))?;
    is_match.then(|| match pieces[at].starts_with("{*") {
        true => segments[at..].join(&b'/'),
        false => segments[at].to_vec(),
    })
}
