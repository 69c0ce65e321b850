//! A balancer with a token, and the ways in which an operator reaches it.

use std::fs::{self, File};
use std::process::Command;

use http::Request;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Program, Reply, Ringbolt, command, eventually, full, get, pool_of, send};

pub(crate) const TOKEN: &str = "open-sesame";
pub(crate) const BEARER: (&str, &str) = ("authorization", "Bearer open-sesame");
pub(crate) const LOCAL: (&str, &str) = ("host", "localhost");

pub(crate) async fn start(config: &str) -> Ringbolt {
    start_at("127.0.0.1:0", config).await
}

pub(crate) async fn start_at(admin: impl ToString, config: &str) -> Ringbolt {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("token"), format!("{TOKEN}\n")).unwrap();
    Ringbolt::start_with(command(), folder, &with_token(admin, config)).await
}

pub(crate) fn with_token(admin: impl ToString, config: &str) -> String {
    let admin = admin.to_string();
    format!("{config}admin: {{address: '{admin}', token_file: token}}\n")
}

/// A pool whose backends, each given by its fields, are never contacted.
pub(crate) fn unprobed(backends: &[&str], settings: &str) -> String {
    let entry = |fields| format!("{{address: '127.0.0.1:1', {fields}}}");
    let entries: Vec<_> = backends.iter().map(entry).collect();
    pool_of(&entries, &format!("health_check: false\n{settings}"))
}

pub(crate) const THREE: &[&str] = &["name: a", "name: b", "name: c"];

/// The answer to a read under `/api/v1/` that has to succeed.
pub(crate) async fn read(ringbolt: &Ringbolt, path: &str) -> Value {
    let reply = get(ringbolt.admin, &format!("/api/v1/{path}"), &[BEARER]).await;
    assert_eq!(reply.status, 200, "{path}: {}", reply.text());
    json_of(&reply)
}

/// The status and message of a read that has to fail.
pub(crate) async fn refusal(ringbolt: &Ringbolt, path: &str) -> (u16, String) {
    error_of(&get(ringbolt.admin, &format!("/api/v1/{path}"), &[BEARER]).await)
}

pub(crate) async fn patch(ringbolt: &Ringbolt, backend: &str, body: &str) -> Reply {
    patch_with(ringbolt, backend, body, &[BEARER]).await
}

pub(crate) async fn patch_with(
    ringbolt: &Ringbolt,
    backend: &str,
    body: &str,
    headers: &[(&str, &str)],
) -> Reply {
    let mut request = Request::patch(format!("/api/v1/pools/app/backends/{backend}"));
    for &(name, value) in headers {
        request = request.header(name, value);
    }
    let request = request.body(full(body.to_owned())).unwrap();
    send(ringbolt.admin, request).await.unwrap()
}

/// One backend of the pool `app`.
pub(crate) async fn backend(ringbolt: &Ringbolt, name: &str) -> Value {
    let pool = read(ringbolt, "pools/app").await;
    let mut backends = pool["backends"].as_array().unwrap().iter();
    backends.find(|it| it["name"] == name).unwrap().clone()
}

pub(crate) fn json_of(reply: &Reply) -> Value {
    assert_eq!(reply.header("content-type"), Some("application/json"));
    serde_json::from_slice(&reply.body).unwrap()
}

pub(crate) fn error_of(reply: &Reply) -> (u16, String) {
    let message = json_of(reply)["error"].as_str().map(str::to_owned);
    (reply.status, message.expect("the answer is an error"))
}

#[track_caller]
pub(crate) fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    let distance = (value.as_f64().unwrap() - expected).abs();
    assert!(distance <= tolerance, "{value} is not near {expected}");
}

/// `ringbolt` with these words, aimed at `fleet`, and with the token.
pub(crate) fn cli(words: &str, fleet: &[&Ringbolt]) -> Command {
    let mut command = command();
    command.args(words.split(' ')).env_clear();
    for ringbolt in fleet {
        command.args(["--admin", &ringbolt.admin.to_string()]);
    }
    command.env("RINGBOLT_TOKEN", TOKEN);
    command
}

/// A command whose output can be read while it runs.
pub(crate) struct Run {
    pub(crate) program: Program,
    folder: TempDir,
}

impl Run {
    pub(crate) fn start(command: &mut Command) -> Self {
        let folder = TempDir::new().unwrap();
        let file = |name| File::create(folder.path().join(name)).unwrap();
        let child = command.stdout(file("out")).stderr(file("err")).spawn();
        let program = Program(child.unwrap());
        Self { program, folder }
    }

    pub(crate) fn stdout(&self) -> String {
        fs::read_to_string(self.folder.path().join("out")).unwrap()
    }

    pub(crate) fn stderr(&self) -> String {
        fs::read_to_string(self.folder.path().join("err")).unwrap()
    }

    pub(crate) async fn complains(&self, text: &str) {
        eventually(text, async || self.stderr().contains(text)).await;
    }

    /// Waits for exit status 0, and returns the standard output.
    pub(crate) async fn succeeds(mut self) -> String {
        assert!(self.program.exited().await.success(), "{}", self.stderr());
        self.stdout()
    }

    /// Waits for exit status 1 with `text` in the error, and returns the standard output.
    pub(crate) async fn fails(mut self, text: &str) -> String {
        assert_eq!(self.program.exited().await.code(), Some(1));
        assert!(self.stderr().contains(text), "{}", self.stderr());
        self.stdout()
    }
}

pub(crate) fn run(words: &str, fleet: &[&Ringbolt]) -> Run {
    Run::start(&mut cli(words, fleet))
}
