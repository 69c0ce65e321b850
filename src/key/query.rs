//! Parameters, as a query and a form write them.

use percent_encoding::percent_decode;

use super::Key;

/// The first value of the parameter `name`, decoded.
pub(crate) fn find<'a>(query: &'a [u8], name: &str) -> Option<Key<'a>> {
    query.split(|&byte| byte == b'&').find_map(|pair| {
        let mut halves = pair.splitn(2, |&byte| byte == b'=');
        (decode(halves.next()?) == name.as_bytes()).then(|| decode(halves.next().unwrap_or(b"")))
    })
}

fn decode(text: &[u8]) -> Key<'_> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let space = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    percent_decode(&Vec::from_iter(text.iter().map(space))).collect()
}
