//! A request path as routes and templates see it.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use smallvec::SmallVec;

pub(crate) type Segments<'a> = SmallVec<[Cow<'a, [u8]>; 8]>;

/// Splits `path`, decodes each segment, and resolves `.` and `..`, encoded or not.
///
/// Splitting comes first, so `%2F` is part of a segment and never a separator.
pub(crate) fn segments(path: &str) -> Segments<'_> {
    let mut resolved = Segments::new();
    let mut ends_in_dots = false;
    for raw in path.split('/').skip(1) {
        let segment = Cow::from(percent_decode(raw.as_bytes()));
        ends_in_dots = matches!(&*segment, b"." | b"..");
        match &*segment {
            b"." => {}
            b".." => drop(resolved.pop()),
            _ => resolved.push(segment),
        }
    }
    if ends_in_dots {
        resolved.push(Cow::Borrowed(b""));
    }
    resolved
}

/// The path that `segments` make, for a regex. A slash inside a segment is `%2F` again.
pub(crate) fn joined(segments: &Segments<'_>) -> Vec<u8> {
    let mut path = Vec::with_capacity(128);
    for segment in segments {
        path.push(b'/');
        for &byte in &**segment {
            match byte {
                b'/' => path.extend_from_slice(b"%2F"),
                _ => path.push(byte),
            }
        }
    }
    path
}

/// Whether `test` holds for any other way in which a server might read `path`.
///
/// nginx reads `/public/..%2Fprivate` as `/private`, and Tomcat does the same with
/// `/public/..;/private`. Servers mix such habits, so every combination is tried.
pub(crate) fn any_other_reading(path: &str, test: impl Fn(&Segments<'_>) -> bool) -> bool {
    if !path.contains(['%', '\\', ';']) && !path.contains("//") {
        return false;
    }
    let habits: [fn(&str) -> String; 5] = [
        drop_parameters,
        |path| path.replace("%2F", "/").replace("%2f", "/"),
        |path| path.replace("%5C", "/").replace("%5c", "/"),
        |path| path.replace('\\', "/"),
        merge_slashes,
    ];
    let mut spellings = vec![path.to_owned()];
    for habit in habits {
        let changed = spellings
            .iter()
            .filter_map(|spelling| Some(habit(spelling)).filter(|new| new != spelling));
        spellings.extend(changed.collect::<Vec<_>>());
    }
    spellings.len() > 1
        && spellings.iter().any(|spelling| {
            let mut reading = segments(spelling);
            test(&reading) || {
                // Some merge slashes only after they have resolved the dots.
                let last = reading.pop();
                reading.retain(|segment| !segment.is_empty());
                reading.extend(last);
                test(&reading)
            }
        })
}

/// The segments of a path written in the configuration, still encoded, without a final slash.
pub(crate) fn pattern_segments(pattern: &str) -> Result<Vec<&str>, String> {
    let Some(rest) = pattern.strip_prefix('/') else {
        return Err(format!("`{pattern}` must start with `/`"));
    };
    if rest.contains(['?', '#']) {
        return Err(format!(
            "`{pattern}` must be a path alone, with no `?` or `#`"
        ));
    }
    let segments: Vec<_> = rest.split_terminator('/').collect();
    if segments
        .iter()
        .any(|segment| matches!(&*decode(segment), b"." | b".."))
    {
        return Err(format!(
            "`{pattern}` has a dot segment, so it could never match"
        ));
    }
    Ok(segments)
}

pub(crate) fn decode(segment: &str) -> Vec<u8> {
    percent_decode(segment.as_bytes()).collect()
}

fn drop_parameters(path: &str) -> String {
    let bare = path
        .split('/')
        .map(|segment| segment.split_once(';').map_or(segment, |(name, _)| name));
    bare.collect::<Vec<_>>().join("/")
}

fn merge_slashes(path: &str) -> String {
    let mut after_slash = false;
    let is_kept = |&c: &char| !(std::mem::replace(&mut after_slash, c == '/') && c == '/');
    path.chars().filter(is_kept).collect()
}
