//! Running with no file, `init`, the usual file, and the short forms.

use std::process::Output;

use tempfile::TempDir;

use crate::run;
use crate::support::*;

fn in_folder(folder: &TempDir, words: &[&str]) -> Output {
    command().current_dir(folder).args(words).output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[tokio::test]
async fn run_serves_the_backends_that_it_is_given() {
    let (backends, listen) = (Backend::several(3).await, free_address());
    let mut running = command();
    running.args([
        "run",
        "--admin",
        "127.0.0.1:0",
        "--key",
        "header:X-Key",
        "--listen",
    ]);
    running.arg(listen.to_string());
    running.args(backends.iter().map(|it| it.address.to_string()));
    let _process = Program::listening(&mut running, listen).await;
    let first = owners(listen, 30).await;
    assert!(backends.iter().all(|it| first.contains(&it.name)));
    assert_eq!(owners(listen, 30).await, first);
}

#[test]
fn init_prints_a_file_that_the_other_commands_find() {
    let folder = TempDir::new().unwrap();
    assert!(text(&in_folder(&folder, &["check"]).stderr).contains("ringbolt init"));
    for words in [
        &["init"][..],
        &[
            "init",
            "--preset",
            "socket.io",
            "--store",
            "redis://:p#${x}@a",
            "9001",
            "[::1]:9002",
        ],
        &[
            "init",
            "--key",
            "path:/rooms/{id}",
            "--key",
            "query: a #b",
            "app.internal:80",
        ],
        &[
            "init",
            "--key",
            "client_ip",
            "--sticky-cookie",
            "--listen",
            "[::]:80",
            ":9001",
        ],
    ] {
        let printed = in_folder(&folder, words);
        assert_eq!(text(&printed.stderr), "", "{words:?}");
        std::fs::write(folder.path().join("ringbolt.yaml"), printed.stdout).unwrap();
        for words in [
            &["check"][..],
            &["check", "ringbolt.yaml"],
            &["lookup", "a"],
        ] {
            let output = in_folder(&folder, words);
            assert!(
                output.status.success() && output.stderr.is_empty(),
                "{output:?}"
            );
        }
    }
    for (words, expected) in [
        (
            &["run", "--preset", "socketio", "9001"][..],
            "did you mean `socket.io`?",
        ),
        (
            &["run", "--key", "X-User-Id", "9001"],
            "such as `header: X-User-Id`",
        ),
        (&["run", "--key", "client_ip"], "at least one backend"),
        (&["run", "ringbolt.yaml"], "run -c ringbolt.yaml"),
        (
            &["run", "-c", "ringbolt.yaml", "9001"],
            "cannot be used with",
        ),
    ] {
        let complaint = in_folder(&folder, words).stderr;
        assert!(text(&complaint).contains(expected), "{}", text(&complaint));
    }
}

#[tokio::test]
async fn short_forms_read_as_the_long_ones() {
    let backends = Backend::several(3).await;
    let long = Ringbolt::start(&pool(&backends, "")).await;
    let short = Ringbolt::start(&pool(&backends, "key: {header: X-Key}")).await;
    assert_eq!(
        owners(short.address, 20).await,
        owners(long.address, 20).await
    );
    backends[0].set_healthy(false);
    let short = Ringbolt::start(&pool(&backends, "key: client_ip\nhealth_check: /healthz")).await;
    short.sees("app-0", false).await;
    let reached = owners(short.address, 10).await;
    assert!(reached.iter().all(|backend| *backend == reached[0]));
}

#[test]
fn check_warns_of_what_is_valid_and_unwise() {
    for (settings, expected) in [
        ("key: client_ip, affinity: true", "a drain lasts"),
        ("key: [{uri: path}, {header: a}]", "never read"),
        ("key: {header: X-Request-Id}", "nothing would stick"),
        ("key: {header: Cookie}", "as in `cookie: sid`"),
    ] {
        let file =
            format!("listeners: [127.0.0.1:80]\npools: {{app: {{backends: ['a:1'], {settings}}}}}");
        let printed = run(&["check"], file).unwrap();
        assert!(
            printed.starts_with("warning:") && printed.contains(expected),
            "{printed}"
        );
    }
}
