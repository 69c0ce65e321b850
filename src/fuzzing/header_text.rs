//! Header values that are built from a request.

use std::net::Ipv4Addr;

use http::Request;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::key::{Facts, HeaderText};

/// The input is a value as the file has it, a line end, and what a client sends for `{query.q}`.
/// The result has no control byte and no blank at its ends, and what the client sent is neither
/// lost nor read for variables.
pub fn header_values(input: &[u8]) -> bool {
    let mut lines = input.splitn(2, |&byte| byte == b'\n');
    let (written, sent) = (lines.next().unwrap_or(input), lines.next().unwrap_or(input));
    let target = format!("/?q={}", percent_encode(sent, NON_ALPHANUMERIC));
    let Ok(request) = Request::get(target).body(()) else {
        return false;
    };
    let facts = Facts {
        head: &request.into_parts().0,
        client_ip: Ipv4Addr::LOCALHOST.into(),
        is_https: false,
        host: b"test",
        backend: "app",
    };
    let render = |text: &str| Some(text.parse::<HeaderText>().ok()?.render(&facts));

    let shown = sent.iter().flat_map(|&byte| match byte {
        ..0x20 | 0x7f => format!("%{byte:02X}").into_bytes(),
        _ => vec![byte],
    });
    let expected = [b"<", &shown.collect::<Vec<_>>()[..], b">"].concat();
    let framed = render("<{query.q}>").flatten().expect("it is not empty");
    assert_eq!(framed.as_bytes(), expected);

    let Some(value) = str::from_utf8(written).ok().and_then(render) else {
        return false;
    };
    let value = value.as_ref().map_or(&[][..], |value| value.as_bytes());
    assert!(!value.iter().any(u8::is_ascii_control));
    assert_eq!(value, value.trim_ascii());
    true
}
