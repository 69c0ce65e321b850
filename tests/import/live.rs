//! nginx on a file and Ringbolt on its import, in front of the same backends.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use fastrand::Rng;
use http::Request;
use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::support::*;
use crate::{folder_of, sample, try_import};

#[tokio::test]
#[ignore = "needs nginx"]
async fn every_kind_of_key_reaches_the_same_backend() {
    let pair = Pair::start(&sample("keys.conf")).await;
    let mut rng = Rng::with_seed(1);
    let locations = "header cookie argument target query host hop document modulo address standby capture assigned unless when matching";
    for location in locations.split(' ') {
        let mut reached = HashSet::new();
        for _ in 0..30 {
            let [board, room, user, session, host] = [(); 5].map(|()| word(&mut rng));
            let (kind, name) = (
                pick(&mut rng, &["pad", "sheet"]),
                pick(&mut rng, &["room", "Room"]),
            );
            let target = format!(
                "GET /{location}/{kind}/{board}/x?xroom=1&q=?room=2&{name}={room}%2F+&room=3"
            );
            let mut headers = vec![("x-user-id", user), ("host", format!("{host}.Test.:81"))];
            if rng.bool() {
                headers.push(("cookie", format!("a=b; session={session}")));
                headers.push(("x-forwarded-for", format!("{}, 10.1.1.1", client(&mut rng))));
            }
            reached.insert(
                pair.agree(client(&mut rng), &target, &headers)
                    .await
                    .unwrap(),
            );
        }
        assert!(reached.len() > 1, "{location} does not vary");
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn maps_choose_the_same_workers_which_get_the_same_headers() {
    let pair = Pair::start(&sample("workers.conf")).await;
    let mut rng = Rng::with_seed(2);
    let mut reached = HashSet::new();
    for _ in 0..100 {
        let token = format!(
            "{}{}_{}",
            pick(&mut rng, &["syt_", ""]),
            word(&mut rng),
            word(&mut rng)
        );
        let since = pick(&mut rng, &["", "since=", "since=5"]);
        let (query, headers) = match rng.bool() {
            true => (format!("&access_token={token}"), vec![]),
            false => (
                String::new(),
                vec![("authorization", format!("Bearer {token}"))],
            ),
        };
        let target = format!("GET /client/v3/sync?{since}{query}");
        reached.insert(
            pair.agree(client(&mut rng), &target, &headers)
                .await
                .unwrap(),
        );
    }
    assert_eq!(reached.len(), 4);

    let headers = [("x-user-id", "ann".into()), ("host", "chat.test:81".into())];
    for target in [
        "GET /client/rules",
        "PUT /client/rules/1",
        "GET /page?a=b",
        "GET /client/r0/sync?access_token=t",
    ] {
        let name = pair
            .agree(client(&mut rng), target, &headers)
            .await
            .unwrap();
        let seen = pair
            .backends
            .iter()
            .find(|it| it.name == name)
            .unwrap()
            .seen();
        let seen: Vec<_> = seen
            .iter()
            .filter(|it| target.ends_with(&it.uri.to_string()))
            .collect();
        let [theirs, ours] = seen[..] else {
            panic!("{target} came {} times", seen.len())
        };
        for header in ["host", "x-real-ip", "x-trace", "x-user-id"] {
            assert_eq!(
                ours.header(header),
                theirs.header(header),
                "{header} of {target}"
            );
        }
    }
    let reply = get(pair.ringbolt.address, "/page", &[]).await;
    assert_eq!(reply.header("x-frame-options"), Some("DENY"));
    for target in [
        "GET /client/admin/users",
        "GET /.git/config",
        "GET /assets/a.css",
    ] {
        assert_eq!(pair.agree(client(&mut rng), target, &[]).await, None);
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn hosts_choose_the_same_server() {
    let pair = Pair::start(&sample("hosts.conf")).await;
    let mut reached = HashSet::new();
    for name in [
        "", "a.", "a.b.", "eu.", "a.eu.", "api.", "Api.", "x.api.", "old.", "www.", "not",
    ] {
        for target in ["GET /", "GET /v1/a"] {
            let host = [("host", format!("{name}example.com"))];
            reached.insert(pair.agree(Ipv4Addr::LOCALHOST, target, &host).await);
        }
    }
    assert_eq!(reached.len(), 5);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn random_locations_keep_their_precedence() {
    const SERVERS: usize = 24;
    let mut rng = Rng::with_seed(3);
    let server = |number| {
        let locations = match number % 3 {
            0 => flat_locations(&mut rng),
            _ => nested_locations(&mut rng, "/", 0),
        };
        format!("server {{ listen 80; server_name s{number};\n{locations}}}\n")
    };
    let pair = Pair::start(&String::from_iter((0..SERVERS).map(server))).await;
    let mut proxied = 0;
    for number in 0..SERVERS {
        for _ in 0..50 {
            let folders =
                String::from_iter((0..rng.u8(..4)).map(|_| pick(&mut rng, &["a/", "b/"])));
            let file = pick(&mut rng, &["", "ab", "x.js", "x.JS", "y.css", "y.js"]);
            let host = [("host", format!("s{number}"))];
            let reached = pair
                .agree(Ipv4Addr::LOCALHOST, &format!("GET /{folders}{file}"), &host)
                .await;
            proxied += usize::from(reached.is_some());
        }
    }
    assert!(proxied > 600, "{proxied}");
}

/// Prefixes that end inside a segment, among patterns.
fn flat_locations(rng: &mut Rng) -> String {
    let mut heads = vec![
        "/", "/a", "/a/", "/a/a", "/b/x", "^~ /b/y", "= /a/", "=/ab", r"~\.js$", "~* X", "~ ^/a/b",
    ];
    rng.shuffle(&mut heads);
    String::from_iter(
        heads[..7]
            .iter()
            .map(|head| format!("location {head} {{ {} }}\n", pass(rng))),
    )
}

fn nested_locations(rng: &mut Rng, parent: &str, depth: u8) -> String {
    let mut locations = Vec::new();
    for below in ["", "a/", "b/", "a/b/", "a/a/"] {
        if (depth == 0 || !below.is_empty()) && rng.u8(..3) >= depth.max(1) {
            let path = format!("{parent}{below}");
            let inner = match depth < 2 && rng.bool() {
                true => nested_locations(rng, &path, depth + 1),
                false => String::new(),
            };
            let modifier = pick(rng, &["", "", "^~"]);
            locations.push(format!(
                "location {modifier} {path} {{ {}\n{inner}}}\n",
                pass(rng)
            ));
        }
    }
    for head in [
        r"~ \.js$",
        r"~* \.js$",
        "~ /y",
        &format!("~ ^{parent}b/"),
        &format!("= {parent}x.js"),
    ] {
        if rng.u8(..3) == 0 {
            let body = if rng.u8(..5) == 0 {
                "return 403;".into()
            } else {
                pass(rng)
            };
            locations.push(format!("location {head} {{ {body} }}\n"));
        }
    }
    rng.shuffle(&mut locations);
    locations.concat()
}

fn pass(rng: &mut Rng) -> String {
    format!("proxy_pass http://10.0.0.{}:8080;", rng.usize(1..=BACKENDS))
}

const BACKENDS: usize = 6;

struct Pair {
    backends: Vec<Backend>,
    ringbolt: Ringbolt,
    nginx: SocketAddr,
    /// Both configurations, for a failure's message.
    texts: String,
    _running: (Program, TempDir),
}

impl Pair {
    /// `site` listens on 80, and has backends from 10.0.0.1:8080 on. Both are moved to loopback.
    async fn start(site: &str) -> Self {
        let (backends, nginx) = (Backend::several(BACKENDS).await, free_address());
        let local = |text: &str| {
            let text = text.replace("listen 80", &format!("listen {nginx}"));
            (1..).zip(&backends).fold(text, |text, (number, backend)| {
                text.replace(
                    &format!("10.0.0.{number}:8080"),
                    &backend.address.to_string(),
                )
            })
        };
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"));
        let main = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; log_not_found off; {} include sites/*.conf; }}",
            folders.concat()
        );
        let files = [
            ("nginx.conf", main),
            ("sites/site.conf", local(site)),
            ("servers.inc", local(&sample("servers.inc"))),
        ];
        let imported = try_import(&files).unwrap();
        let folder = folder_of(&files);
        let mut command = Command::new("nginx");
        command
            .args(["-e", "error.log", "-c", "nginx.conf", "-p"])
            .arg(folder.path());
        let program = Program::listening(&mut command, nginx).await;
        Self {
            ringbolt: Ringbolt::start(&imported.text.replace(&nginx.to_string(), "127.0.0.1:0"))
                .await,
            texts: format!("{}\n{}", files[1].1, imported.text),
            backends,
            nginx,
            _running: (program, folder),
        }
    }

    /// The backend that both send the request to, if any.
    async fn agree(
        &self,
        client: Ipv4Addr,
        target: &str,
        headers: &[(&str, String)],
    ) -> Option<String> {
        let ask = async |address| {
            let (method, uri) = target.split_once(' ').unwrap();
            let request = Request::builder().method(method).uri(uri);
            let request = headers
                .iter()
                .fold(request, |it, (name, value)| it.header(*name, value));
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind((client, 0).into()).unwrap();
            let stream = socket.connect(address).await.unwrap();
            let reply = send_on(stream, request.body(full("")).unwrap())
                .await
                .unwrap();
            reply.header("x-backend").map(str::to_owned)
        };
        let theirs = ask(self.nginx).await;
        assert_eq!(
            ask(self.ringbolt.address).await,
            theirs,
            "{target} {headers:?} from {client} to\n{}",
            self.texts
        );
        theirs
    }
}

fn pick(rng: &mut Rng, choices: &[&'static str]) -> &'static str {
    choices[rng.usize(..choices.len())]
}

fn word(rng: &mut Rng) -> String {
    (0..rng.usize(1..20)).map(|_| rng.alphanumeric()).collect()
}

fn client(rng: &mut Rng) -> Ipv4Addr {
    Ipv4Addr::new(127, rng.u8(1..), rng.u8(..), rng.u8(1..255))
}
