//! nginx's times, sizes and addresses.

use std::time::Duration;

use super::yaml::Yaml;

/// A bare number is seconds. The units are those of Ringbolt's durations.
pub(super) fn duration(text: &str) -> Yaml {
    match text.parse() {
        Ok(seconds) => {
            Yaml::text(&humantime::format_duration(Duration::from_secs(seconds)).to_string())
        }
        Err(_) => Yaml::text(text),
    }
}

/// `None` for zero, and for what is no size.
pub(super) fn size(text: &str) -> Option<Yaml> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match &*text[digits.len()..].to_ascii_uppercase() {
        "" => "B".into(),
        unit @ ("K" | "M" | "G") => format!("{unit}iB"),
        _ => return None,
    };
    let number = digits.parse::<u64>().ok().filter(|&number| number > 0)?;
    Some(Yaml::text(&format!("{number}{unit}")))
}

pub(super) fn with_port(address: &str, default: u16) -> String {
    match address.contains(':') && !address.ends_with(']') {
        true => address.to_owned(),
        false => format!("{address}:{default}"),
    }
}
