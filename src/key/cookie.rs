//! Reading `Cookie` and `Set-Cookie` lines.

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};

/// The first cookie called exactly `name` that a request carries.
pub(crate) fn find<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    find_all(headers, name).next()
}

/// A browser can hold several of one name, for different paths or domains.
pub(crate) fn find_all<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .filter_map(move |pair| value_of(pair, name))
}

/// The value that a response gives the cookie `name`. The last line wins, as in a browser.
pub(crate) fn find_set<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let lines = headers.get_all(SET_COOKIE).into_iter().rev();
    lines
        .filter_map(|line| line.as_bytes().split(|&byte| byte == b';').next())
        .find_map(|pair| value_of(pair, name))
}

fn value_of<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let after_name = pair.trim_ascii().strip_prefix(name.as_bytes())?;
    match after_name.trim_ascii().strip_prefix(b"=")?.trim_ascii() {
        [b'"', unquoted @ .., b'"'] => Some(unquoted),
        value => Some(value),
    }
}
