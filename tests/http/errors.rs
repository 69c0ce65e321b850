//! The balancer's own errors.

use http::{Request, Version};

use crate::rig::*;

#[tokio::test]
async fn an_error_has_one_line_a_proxy_status_and_no_address() {
    let nowhere = free_address();
    let routes = "routes: [{prefix: /app, pool: app}]\n";
    let file = routes.to_owned() + &config(&[nowhere], "on_missing_key: reject");
    let ringbolt = Ringbolt::start(&file).await;
    for version in [Version::HTTP_11, Version::HTTP_2] {
        // Errors leave the connection fit for more requests.
        let mut client = Client::connect(ringbolt.address, version).await;
        for (path, key, status, error, word) in [
            ("/", "a", 404, "destination_not_found", "no_route"),
            ("/app", "", 400, "http_request_error", "missing_key"),
            ("/app", "a", 502, "connection_refused", "backend_refused"),
        ] {
            let request = Request::get(path).header("x-key", key).body(full(""));
            let reply = client.send(request.unwrap()).await.reply().await;
            assert_eq!(reply.status, status);
            let expected = format!("ringbolt; error={error}; details=\"{word}\"");
            assert_eq!(reply.header("proxy-status"), Some(&*expected));
            assert_eq!(reply.text().find('\n'), Some(reply.body.len() - 1));
            assert!(!format!("{reply:?}").contains(&nowhere.ip().to_string()));
            assert!(ringbolt.metric("errors_total", &[("reason", word)]).await > 0.0);
        }
        let head = Request::head("/").body(full("")).unwrap();
        let reply = client.send(head).await.reply().await;
        assert_eq!((reply.status, reply.body.len()), (404, 0));
    }
}

#[tokio::test]
async fn a_503_says_when_to_try_again() {
    let ringbolt = Ringbolt::start(&pool_of(&[format!("'{}'", free_address())], "")).await;
    let reply = get_key(ringbolt.address, "a").await;
    assert_eq!(reply.failure(), (503, "all_down"));
    assert_eq!(reply.header("retry-after"), Some("1"));
}

#[tokio::test]
async fn a_backends_own_error_passes_untouched_and_is_not_retried() {
    let script = Script::start(NO_REUSE).await;
    let (head, _) = script
        .returned(GET, &OK.replace("200 OK", "503 Busy"))
        .await;
    assert_eq!(head.first_line(), "HTTP/1.1 503 Busy");
    assert!(!head.has("proxy-status"));
    script.assert_nothing_more_arrived().await;
}

#[tokio::test]
async fn an_answer_that_is_not_http_is_a_502() {
    let script = Script::start(NO_REUSE).await;
    let many_lines = OK.replacen("\r\n", &"\r\nX: y".repeat(1001), 1);
    for (answer, word) in [
        ("SSH-2.0-OpenSSH_9.2\r\n", "backend_protocol"),
        ("HTTP/1.1 99 Low\r\n\r\n", "backend_protocol"),
        (
            &many_lines.replace("yContent", "y\r\nContent"),
            "backend_protocol",
        ),
        ("HTTP/1.1 200 OK\r\nContent-", "backend_closed"),
    ] {
        let (head, _) = script.returned(GET, answer).await;
        assert_eq!(head.failure(), (502, word), "{answer}");
    }
}

#[tokio::test]
async fn an_http1_backend_in_an_http2_pool_is_a_502() {
    let backend = Puppet::start(Version::HTTP_11, None, 0).await;
    let ringbolt = Ringbolt::start(&config(&[backend.address], "protocol: http2")).await;
    assert_eq!(get_key(ringbolt.address, "a").await.status, 502);
}

#[test]
fn the_manual_lists_every_reason_word_with_its_status() {
    let (source, manual) = (
        include_str!("../../src/proxy/failure.rs"),
        include_str!("../../docs/http.md"),
    );
    let facts = source
        .lines()
        .filter_map(|line| line.split_once("=> (")?.1.split_once(", \""));
    let rows =
        facts.map(|(status, rest)| format!("| {status} | `{}` |", rest.split('"').next().unwrap()));
    let rows: Vec<_> = rows.collect();
    assert!(rows.len() >= 20);
    for row in rows {
        assert!(manual.contains(&row), "docs/http.md lacks {row}");
    }
}
