//! `proxy_set_header`, `add_header` and `proxy_hide_header`.

use super::scope::Scope;
use super::tree::Directive;
use crate::cli::import::draft::Settings;
use crate::cli::import::notes::Notes;
use crate::cli::import::variables::{Piece, header_of, lone_variable, pieces};
use crate::cli::import::yaml::Yaml;

pub(super) fn read(
    pass: &Directive,
    upstream: &str,
    scope: &Scope<'_>,
    settings: &mut Settings,
    notes: &Notes,
) {
    let proxy_host = if upstream.starts_with("unix:") {
        "localhost"
    } else {
        upstream.trim_end_matches(":80")
    };
    let is_grpc = pass.name == "grpc_pass";
    let lines = scope.inherited(if is_grpc {
        "grpc_set_header"
    } else {
        "proxy_set_header"
    });
    if !lines
        .iter()
        .any(|line| line.word(0).eq_ignore_ascii_case("host"))
    {
        settings.set(
            &["request_headers", "set", "Host"],
            Yaml::text(proxy_host),
            &pass.origin,
        );
    }
    let mut edits = Edits {
        settings,
        proxy_host,
        notes,
    };
    let (removed, set): (Vec<_>, Vec<_>) = (lines.into_iter())
        .filter(|line| !is_built_in(line.handled(), scope))
        .partition(|line| line.word(1).is_empty());
    edits.write("request_headers", &set, removed);

    let mut added = scope.inherited("add_header");
    // `set` would replace the backend's own cookies.
    added.retain(|line| !line.word(0).eq_ignore_ascii_case("set-cookie"));
    for line in added.iter().filter(|line| !line.has("always")) {
        notes.differs(
            &line.origin,
            format!("`{}` is set on the backend's errors too", line.word(0)),
        );
    }
    let hidden = scope.inherited(if is_grpc {
        "grpc_hide_header"
    } else {
        "proxy_hide_header"
    });
    edits.write("response_headers", &added, hidden);
}

fn is_built_in(line: &Directive, scope: &Scope<'_>) -> bool {
    let variable = lone_variable(line.word(1));
    match (&*line.word(0).to_ascii_lowercase(), variable) {
        ("connection" | "upgrade", _) => {
            // The customary map of `$connection_upgrade` is then accounted for too.
            variable.and_then(|name| scope.map(name));
            true
        }
        ("host", Some("http_host"))
        | ("x-forwarded-for", Some("proxy_add_x_forwarded_for"))
        | ("x-forwarded-proto", Some("scheme")) => true,
        _ => false,
    }
}

struct Edits<'a> {
    settings: &'a mut Settings,
    proxy_host: &'a str,
    notes: &'a Notes,
}

impl Edits<'_> {
    fn write(&mut self, section: &str, set: &[&Directive], mut removed: Vec<&Directive>) {
        let is_among = |line: &Directive, lines: &[&Directive]| {
            lines
                .iter()
                .any(|it| it.word(0).eq_ignore_ascii_case(line.word(0)))
        };
        let mut written = Vec::new();
        for &line in set {
            match self.text(line.word(1)) {
                _ if is_among(line, &written) => {
                    line.leave_out(self.notes, "a header can be set only once")
                }
                Ok(text) => {
                    self.settings.set(
                        &[section, "set", line.word(0)],
                        Yaml::text(&text),
                        &line.origin,
                    );
                    written.push(line.handled());
                }
                Err(name) => line.leave_out(
                    self.notes,
                    format!("Ringbolt has no variable like `${name}`"),
                ),
            }
        }
        removed.retain(|line| !is_among(line.handled(), &written));
        if let Some(first) = removed.first() {
            let names = Yaml::list(removed.iter().map(|line| Yaml::text(line.word(0))));
            self.settings
                .set(&[section, "remove"], names, &first.origin);
        }
    }

    /// Fails with the name of a variable that has no equal.
    fn text<'e>(&self, expression: &'e str) -> Result<String, &'e str> {
        let piece = |piece| {
            Ok(match piece {
                Piece::Text(text) => text.replace('{', "{{").replace('}', "}}"),
                Piece::Variable("remote_addr") => "{client_ip}".into(),
                Piece::Variable("scheme") => "{scheme}".into(),
                Piece::Variable("host") => "{host}".into(),
                Piece::Variable("request_method") => "{method}".into(),
                Piece::Variable("request_uri") => "{uri}".into(),
                Piece::Variable("upstream_addr") => "{backend}".into(),
                Piece::Variable("proxy_host") => self.proxy_host.into(),
                Piece::Variable(name) => match (header_of(name), name.split_once('_')) {
                    (Some(header), _) => format!("{{header.{header}}}"),
                    (_, Some(("cookie", cookie))) => format!("{{cookie.{cookie}}}"),
                    (_, Some(("arg", parameter))) => format!("{{query.{parameter}}}"),
                    _ => return Err(name),
                },
            })
        };
        pieces(expression).into_iter().map(piece).collect()
    }
}
