//! YAML values that fit on one line, so that an error's line names one setting.

use std::fmt;

#[derive(Clone, PartialEq)]
pub(super) struct Yaml(String);

impl Yaml {
    /// A string, quoted if need be, in which nothing reads as an environment variable.
    pub(super) fn text(text: &str) -> Self {
        let text = text.replace("${", "$${");
        let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '/')
            && (text.chars()).all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
            && matches!(
                serde_yaml::from_str(&text),
                Ok(serde_yaml::Value::String(_))
            );
        let is_visible = |c: char| c == ' ' || c.is_ascii_graphic() || c.is_alphanumeric();
        let escape = |c: char| match is_visible(c) && !"\"\\".contains(c) {
            true => c.to_string(),
            false => format!("\\U{:08x}", u32::from(c)),
        };
        Self(if is_plain {
            text
        } else if text.chars().all(is_visible) {
            format!("'{}'", text.replace('\'', "''"))
        } else {
            format!("\"{}\"", String::from_iter(text.chars().map(escape)))
        })
    }

    pub(super) fn flag(is_on: bool) -> Self {
        Self(is_on.to_string())
    }

    pub(super) fn number(number: impl Into<f64>) -> Self {
        Self(number.into().to_string())
    }

    pub(super) fn list(items: impl IntoIterator<Item = Self>) -> Self {
        let items: Vec<_> = items.into_iter().map(|item| item.0).collect();
        Self(format!("[{}]", items.join(", ")))
    }

    pub(super) fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let field = |(name, value)| format!("{}: {value}", Self::text(name));
        let fields: Vec<_> = fields.into_iter().map(field).collect();
        Self(format!("{{{}}}", fields.join(", ")))
    }
}

impl fmt::Display for Yaml {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
