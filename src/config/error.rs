//! What is wrong with a file, and where.

use std::fmt;
use std::path::PathBuf;

use serde::de;

/// A problem, placed in its file.
#[derive(Debug)]
pub(crate) struct ConfigError {
    /// `None` if the message names it, and empty for settings from the command line.
    pub(super) file: Option<PathBuf>,
    pub(super) line: Option<usize>,
    pub(super) problem: Problem,
}

impl ConfigError {
    /// The line, and what is wrong there, without the field's path.
    pub(crate) fn line_and_cause(&self) -> Option<(usize, &str)> {
        Some((self.line?, &self.problem.message))
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(file) = self
            .file
            .as_ref()
            .filter(|file| !file.as_os_str().is_empty())
        else {
            return self.problem.fmt(out);
        };
        write!(out, "{}", file.display())?;
        if let Some(line) = self.line {
            write!(out, ", line {line}")?;
        }
        write!(out, ": {}", self.problem)
    }
}

impl std::error::Error for ConfigError {}

/// Something wrong with one field.
#[derive(Debug)]
pub(crate) struct Problem {
    pub(super) field: Field,
    message: String,
}

impl Problem {
    pub(crate) fn new(field: Field, message: impl fmt::Display) -> Self {
        Self {
            field,
            message: message.to_string(),
        }
    }

    /// The same problem, seen from one level further out.
    pub(crate) fn under(mut self, step: impl Into<Step>) -> Self {
        self.field.0.insert(0, step.into());
        self
    }

    fn unknown(kind: &str, written: &str, known: &[&str]) -> Self {
        let lower = written.to_ascii_lowercase();
        let scored = known
            .iter()
            .map(|name| (strsim::jaro_winkler(&lower, name), name));
        let nearest = scored
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|(score, _)| *score > 0.8);
        let advice = nearest
            .map(|(_, name)| format!("; did you mean `{name}`?"))
            .unwrap_or_default();
        let message = format!(
            "unknown {kind} `{written}`{advice} (expected one of {})",
            known.join(", ")
        );
        Self::new(Field::default(), message)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, step) in self.field.0.iter().enumerate() {
            match step {
                Step::Name(name) if position == 0 => write!(out, "{name}")?,
                Step::Name(name) => write!(out, ".{name}")?,
                Step::Index(index) => write!(out, "[{index}]")?,
            }
        }
        let separator = if self.field.0.is_empty() { "" } else { ": " };
        write!(out, "{separator}{}", self.message)
    }
}

impl std::error::Error for Problem {}

impl de::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(Field::default(), message)
    }

    fn unknown_field(written: &str, known: &'static [&'static str]) -> Self {
        Self::unknown("field", written, known)
    }

    fn unknown_variant(written: &str, known: &'static [&'static str]) -> Self {
        Self::unknown("value", written, known)
    }

    fn missing_field(name: &'static str) -> Self {
        Self::new(Field::default().then(name), "this field is required")
    }

    fn invalid_type(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        let found = match found {
            de::Unexpected::Unit => "nothing",
            de::Unexpected::Seq => "a list",
            de::Unexpected::Map => "a map",
            _ => "another value",
        };
        Self::custom(format!("expected {expected}, found {found}"))
    }

    fn invalid_value(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        match found {
            de::Unexpected::Unsigned(0) => Self::custom("expected a whole number above 0"),
            _ => Self::custom(format!("expected {expected}, found {found}")),
        }
    }
}

/// The path to a field, such as `pools.app.backends[0]`.
#[derive(Debug, Default)]
pub(crate) struct Field(Vec<Step>);

impl Field {
    pub(crate) fn then(mut self, step: impl Into<Step>) -> Self {
        self.0.push(step.into());
        self
    }

    pub(super) fn steps(&self) -> &[Step] {
        &self.0
    }
}

#[derive(Debug)]
pub(crate) enum Step {
    Name(String),
    Index(usize),
}

impl From<&str> for Step {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

impl From<usize> for Step {
    fn from(index: usize) -> Self {
        Self::Index(index)
    }
}

/// `problem!(["routes", 0, "pool"], "no pool {name}")`
macro_rules! problem {
    ([$($step:expr),*], $($message:tt)+) => {
        $crate::config::Problem::new($crate::config::Field::default()$(.then($step))*, format!($($message)+))
    };
}
pub(crate) use problem;
