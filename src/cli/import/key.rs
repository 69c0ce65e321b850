//! The key sources that give the bytes of an expression in nginx's variables.

use std::cell::Cell;

use super::draft::Settings;
use super::notes::{Notes, Origin};
use super::variables::{Definition, Map, Piece, Test, Variables, header_of, lone_variable, pieces};
use super::yaml::Yaml;

/// Sources, of which the first with a value wins.
#[derive(Default)]
pub(super) struct Key {
    sources: Vec<Source>,
    /// Why the bytes are not nginx's, if they are not.
    pub(super) other_bytes: Option<String>,
    /// The requests for which they are not.
    exceptions: Vec<String>,
}

impl Key {
    pub(super) fn of(expression: &str, variables: &dyn Variables) -> Result<Self, String> {
        let steps = Cell::new(0);
        Reader { variables, steps }.expression(expression)
    }

    pub(super) fn write(&self, settings: &mut Settings, origin: &Origin, notes: &Notes) {
        if !self.sources.is_empty() {
            let sources = self.sources.iter().map(Source::yaml);
            settings.set(&["key"], Yaml::list(sources), origin);
        }
        if self.other_bytes.is_none() {
            self.exceptions
                .iter()
                .for_each(|it| notes.differs(origin, it));
        }
    }

    fn from(source: Source) -> Self {
        Self {
            sources: vec![source],
            ..Self::default()
        }
    }

    fn except(mut self, exception: impl Into<String>) -> Self {
        self.exceptions.push(exception.into());
        self
    }

    fn or(mut self, other: Self) -> Self {
        for source in other.sources {
            if !self.sources.contains(&source) {
                self.sources.push(source);
            }
        }
        self.other_bytes = self.other_bytes.or(other.other_bytes);
        self.exceptions.extend(other.exceptions);
        self
    }
}

struct Reader<'a> {
    variables: &'a dyn Variables,
    steps: Cell<u32>,
}

impl Reader<'_> {
    fn expression(&self, expression: &str) -> Result<Key, String> {
        if self.steps.replace(self.steps.get() + 1) > 200 {
            return Err("its variables go in a circle, or through over 200 steps".into());
        }
        if expression == "$uri$is_args$args" {
            return Ok(self.variable("request_uri")?.except(DECODED));
        }
        if let Some(name) = lone_variable(expression) {
            return self.variable(name);
        }
        let mut parts = Vec::new();
        for piece in pieces(expression) {
            match piece {
                // These tell few requests apart, and have no source.
                Piece::Text(_)
                | Piece::Variable(
                    "scheme" | "proxy_host" | "is_args" | "server_name" | "server_port"
                    | "request_method",
                ) => {}
                Piece::Variable(name) => parts.push(self.variable(name)?),
            }
        }
        if parts.is_empty() {
            return Ok(match expression.is_empty() {
                true => Key::default(),
                false => Key::default().except(format!(
                    "requests whose key is `{expression}` go by load, and not to one server"
                )),
            });
        }
        // nginx hashes what there is when a part is empty, so each part is a source too.
        let firsts: Vec<_> = parts
            .iter()
            .filter_map(|it| it.sources.first())
            .map(Source::yaml)
            .collect();
        let mut key = match firsts.len() > 1 {
            true => Key::from(Source::new("all_of", Yaml::list(firsts))),
            false => Key::default(),
        };
        key.other_bytes = Some(format!("no key source gives the bytes of `{expression}`"));
        Ok(parts.into_iter().fold(key, Key::or))
    }

    fn variable(&self, name: &str) -> Result<Key, String> {
        match self.variables.definition(name) {
            Some(Definition::Expression(expression)) => self.expression(&expression),
            Some(Definition::Capture(pattern)) => {
                let regex = pattern.capturing(name).ok_or("its group is missing")?;
                self.narrowed("$uri", regex?)
            }
            Some(Definition::Opaque) => Err(format!("no key follows the `if` that sets `${name}`")),
            Some(Definition::Map(map)) => self.map(name, &map),
            None => built_in(&name.to_ascii_lowercase(), name),
        }
    }

    fn map(&self, name: &str, map: &Map) -> Result<Key, String> {
        let is_input = |value: &str| {
            lone_variable(value).is_some_and(|it| Some(it) == lone_variable(&map.input))
        };
        let (mut key, mut if_empty) = (Key::default(), None);
        let mut takes_any_input = false;
        for (test, value) in &map.entries {
            match test {
                Test::Empty => if_empty = Some(value),
                Test::Equals(_) => return Err(format!("the map of `${name}` lists single values")),
                Test::Matches(pattern) => {
                    let regex = match lone_variable(value).and_then(|it| pattern.capturing(it)) {
                        Some(regex) => regex?,
                        None if is_input(value) => pattern.capturing_all()?,
                        None => {
                            return Err(format!(
                                "the map of `${name}` gives `{value}`, which is no single group of its pattern"
                            ));
                        }
                    };
                    key = key.or(self.narrowed(&map.input, regex)?);
                }
                Test::Default => {
                    takes_any_input = is_input(value);
                    key = key.or(self.expression(value)?);
                    // Sources cannot ask whether another one is empty.
                    if !takes_any_input
                        && !value.is_empty()
                        && if_empty.is_some_and(|it| it != value)
                    {
                        key = key.except(format!(
                            "the default of `${name}` also applies when `{}` is empty",
                            map.input
                        ));
                    }
                }
            }
        }
        match if_empty {
            Some(value) if takes_any_input || value.is_empty() => {
                Ok(key.or(self.expression(value)?))
            }
            Some(value) => Ok(key.or(self.expression(value)?).except(format!(
                "`{value}` is also the key when `{}` is there and gives none",
                map.input
            ))),
            None => Ok(key),
        }
    }

    fn narrowed(&self, input: &str, regex: String) -> Result<Key, String> {
        let mut key = match lone_variable(input).and_then(|it| it.strip_prefix("arg_")) {
            Some(name) => Key::from(Source::new("query", Yaml::text(name))).except(format!(
                "keys from `{input}` move if they have a `%` or `+`, which Ringbolt decodes"
            )),
            None => self.expression(input)?,
        };
        match &mut key.sources[..] {
            [source] if source.regex.is_none() && source.place != "all_of" => {
                source.regex = Some(regex)
            }
            _ => return Err(format!("a pattern cannot be applied to `{input}`")),
        }
        Ok(key)
    }
}

fn built_in(name: &str, as_written: &str) -> Result<Key, String> {
    let source = |place, value: &str| Source::new(place, Yaml::text(value));
    let target = || source("uri", "path_and_query");
    let client = || Key::from(Source::new("client_ip", Yaml::flag(true)));
    Ok(match name {
        "request_uri" => Key::from(target()),
        "uri" | "document_uri" => Key::from(source("uri", "path")).except(DECODED),
        "args" | "query_string" => Key::from(target().with(r"\?(.*)")),
        "remote_addr" => client(),
        "binary_remote_addr" => Key {
            other_bytes: Some("`client_ip` is text, as `$remote_addr` is, and not binary".into()),
            ..client()
        },
        "host" => Key::from(Source {
            is_lowercase: true,
            ..source("header", "Host").with(r"^(.*?)\.?(?::\d*)?$")
        }),
        // It is random, which is to have no key.
        "request_id" => Key::default(),
        _ => Key::from(match (header_of(name), as_written.split_once('_')) {
            (Some(header), _) => source("header", &header),
            (_, Some(("cookie", cookie))) => source("cookie", cookie),
            // Unlike `query`, nginx decodes nothing and ignores the name's letter case.
            (_, Some(("arg", parameter))) => {
                let parameter = regex::escape(parameter);
                target().with(&format!(r"(?i)^[^?]*\?(?:[^&]*&)*?{parameter}=([^&]*)"))
            }
            _ => return Err(format!("no key source reads `${as_written}`")),
        }),
    })
}

#[derive(PartialEq)]
struct Source {
    place: &'static str,
    value: Yaml,
    regex: Option<String>,
    is_lowercase: bool,
}

impl Source {
    fn new(place: &'static str, value: Yaml) -> Self {
        Self {
            place,
            value,
            regex: None,
            is_lowercase: false,
        }
    }

    fn with(self, regex: &str) -> Self {
        let regex = Some(regex.to_owned());
        Self { regex, ..self }
    }

    fn yaml(&self) -> Yaml {
        let fields = [
            Some((self.place, self.value.clone())),
            self.regex
                .as_ref()
                .map(|regex| ("regex", Yaml::text(regex))),
            self.is_lowercase.then(|| ("lowercase", Yaml::flag(true))),
        ];
        Yaml::map(fields.into_iter().flatten())
    }
}

const DECODED: &str =
    "keys from `$uri` move if the path has escapes, dot segments or doubled slashes";
