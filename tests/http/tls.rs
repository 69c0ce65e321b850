//! TLS on listeners and to backends.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use http::{Request, Version};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use rustls::server::WebPkiClientVerifier;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::rig::*;

/// An authority in a folder of its own, which lasts as long as this does.
fn authority() -> (Authority, TempDir) {
    let folder = TempDir::new().unwrap();
    (Authority::new(folder.path()), folder)
}

/// A balancer in `folder` whose listener has the fields `listener`.
async fn serving(folder: TempDir, listener: &str, backend: &Backend) -> Ringbolt {
    let top = format!("listeners: [{{address: '127.0.0.1:0', {listener}}}]\n");
    let file = top + "trusted_proxies: [127.0.0.1]\n" + &config(&[backend.address], "");
    Ringbolt::start_with(command(), folder, &file).await
}

const ONE: &str = "tls: {certificates: [{cert: a.crt, key: a.key}]}";

#[tokio::test]
async fn alpn_picks_the_version_and_the_backend_hears_of_https() {
    let ((authority, folder), backend) = (authority(), Backend::start("app").await);
    authority.issue("a", &["a.test"]);
    let ringbolt = serving(folder, ONE, &backend).await;
    let payload = noise(2 << 20);
    for alpn in ["http/1.1", "h2"] {
        let tls = authority.connect(ringbolt.address, "a.test", alpn, None);
        let tls = tls.await.unwrap();
        assert_eq!(tls.get_ref().1.alpn_protocol(), Some(alpn.as_bytes()));
        let request = Request::post("https://a.test/").body(full(payload.clone()));
        let reply = match alpn {
            "h2" => send_over_http2(tls, request.unwrap()).await,
            _ => send_on(tls, request.unwrap()).await,
        };
        assert_eq!(reply.unwrap().text(), "app");
        assert_eq!(backend.last().header("x-forwarded-proto"), Some("https"));
        assert!(backend.last().body == payload);
    }
}

#[tokio::test]
async fn sni_picks_the_certificate_and_the_first_is_the_default() {
    let ((authority, folder), backend) = (authority(), Backend::start("app").await);
    let first = authority.issue("a", &["a.test", "127.0.0.1"]);
    let second = authority.issue("b", &["b.test", "*.b.test"]);
    let both = "tls: {certificates: [{cert: a.crt, key: a.key}, {cert: b.crt, key: b.key}]}";
    let ringbolt = serving(folder, both, &backend).await;
    for (host, expected) in [
        ("a.test", &first),
        ("B.test", &second),
        ("www.b.test", &second),
        ("127.0.0.1", &first),
    ] {
        let tls = authority.connect(ringbolt.address, host, "h2", None).await;
        assert_eq!(
            tls.unwrap().get_ref().1.peer_certificates().unwrap()[0],
            *expected
        );
    }
    let unknown = authority
        .connect(ringbolt.address, "c.test", "h2", None)
        .await;
    assert!(unknown.unwrap_err().to_string().contains("a.test"));
}

#[tokio::test]
async fn client_ca_admits_only_the_clients_that_it_signed() {
    let ((authority, folder), backend) = (authority(), Backend::start("app").await);
    authority.issue("a", &["a.test"]);
    authority.issue("member", &["member"]);
    let (other, other_folder) = self::authority();
    other.issue("stranger", &["member"]);
    for file in ["stranger.crt", "stranger.key"] {
        std::fs::copy(other_folder.path().join(file), folder.path().join(file)).unwrap();
    }
    let ringbolt = serving(
        folder,
        &ONE.replace("]}", "], client_ca: ca.crt}"),
        &backend,
    )
    .await;
    for identity in [None, Some("stranger"), Some("member")] {
        let tls = authority.connect(ringbolt.address, "a.test", "http/1.1", identity);
        let reply = send_on(tls.await.unwrap(), plain_get()).await;
        assert_eq!(reply.is_ok(), identity == Some("member"));
    }
    assert_eq!(backend.seen().len(), 1);
    let refused = [("reason", "tls_handshake")];
    ringbolt
        .metric_becomes("connections_refused_total", &refused, 2.0)
        .await;
}

#[tokio::test]
async fn a_websocket_works_over_tls_behind_the_proxy_protocol() {
    let ((authority, folder), backend) = (authority(), Backend::start("app").await);
    authority.issue("a", &["a.test"]);
    let ringbolt = serving(folder, &format!("{ONE}, proxy_protocol: true"), &backend).await;
    let front = tokio::net::TcpListener::bind(free_address()).await.unwrap();
    let (address, inner) = (front.local_addr().unwrap(), ringbolt.address);
    tokio::spawn(async move {
        let (mut client, _) = front.accept().await.unwrap();
        let mut inner = Raw(TcpStream::connect(inner).await.unwrap());
        inner.write(crate::forwarded::V1).await;
        tokio::io::copy_bidirectional(&mut client, &mut inner.0).await
    });
    let tls = authority.connect(address, "a.test", "http/1.1", None).await;
    let opened = tokio_tungstenite::client_async("wss://a.test/", tls.unwrap()).await;
    let (mut socket, _) = opened.unwrap();
    socket.send("x".repeat(4 << 20).into()).await.unwrap();
    let answer = within_patience("an answer", socket.next()).await;
    assert_eq!(answer.unwrap().unwrap(), "app".into());
    assert_eq!(backend.last().header("x-forwarded-for"), Some("192.0.2.7"));
}

#[tokio::test]
async fn a_handshake_that_is_not_tls_or_never_ends_is_closed_and_counted() {
    let (authority, folder) = authority();
    authority.issue("a", &["a.test"]);
    let top =
        format!("listeners: [{{address: '127.0.0.1:0', {ONE}}}]\ntimeouts: {{request_head: 1s}}\n");
    let file = top + &config(&[free_address()], "");
    let ringbolt = Ringbolt::start_with(command(), folder, &file).await;
    for (bytes, reason) in [(GET, "tls_handshake"), ("\x16\x03", "handshake_timeout")] {
        let mut client = Raw::connect(ringbolt.address).await;
        client.write(bytes).await;
        let said = client.read_to_end().await;
        let is_told = said.starts_with("HTTP/1.1 400 ") && said.ends_with("use https://\n");
        assert_eq!(is_told, bytes == GET, "{said}");
        drop(client);
        let reason = [("reason", reason)];
        ringbolt
            .metric_becomes("connections_refused_total", &reason, 1.0)
            .await;
    }
}

/// A backend that is `app.internal`, speaks only `version`, and may ask for a client certificate.
async fn secure_backend(authority: &Authority, version: Version, asks: bool) -> Puppet {
    authority.issue("backend", &["app.internal"]);
    backend_showing(authority, "backend", version, asks).await
}

async fn backend_showing(
    authority: &Authority,
    identity: &str,
    version: Version,
    asks: bool,
) -> Puppet {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let roots = authority.roots().into();
    let verifier = match asks {
        true => WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .build()
            .unwrap(),
        false => WebPkiClientVerifier::no_client_auth(),
    };
    let (chain, key) = authority.identity(identity);
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .unwrap();
    config.alpn_protocols = vec![
        if version == Version::HTTP_2 {
            "h2"
        } else {
            "http/1.1"
        }
        .into(),
    ];
    Puppet::start(version, Some(TlsAcceptor::from(Arc::new(config))), 100).await
}

#[tokio::test]
async fn a_verified_backend_of_either_version_is_reached_on_one_connection() {
    let (authority, folder) = authority();
    authority.issue("me", &["balancer"]);
    let at = folder.path().display();
    let tls = format!(
        "tls: {{ca: {at}/ca.crt, server_name: app.internal, cert: {at}/me.crt, key: {at}/me.key}}"
    );
    for version in [Version::HTTP_11, Version::HTTP_2] {
        let mut pairing =
            Pairing::around(secure_backend(&authority, version, true).await, &tls).await;
        for _ in 0..3 {
            let payload = noise(1 << 20);
            let request = Request::post("/").body(full(payload.clone())).unwrap();
            let (_client, response, mut call) = pairing.begin(request).await;
            assert_eq!(call.connection, 0);
            assert_ne!(call.head.uri.scheme_str(), Some("http"));
            let body = rest(&mut call.body).await.unwrap().0;
            call.answer(body);
            assert!(response.reply().await.body == payload);
        }
    }
}

#[tokio::test]
async fn a_probe_asks_for_the_host_that_tls_names() {
    let (authority, folder) = authority();
    let mut backend = secure_backend(&authority, Version::HTTP_11, false).await;
    let at = folder.path().display();
    let settings =
        format!("tls: {{ca: {at}/ca.crt, server_name: app.internal}}\nhealth_check: {{path: /}}");
    let file = config(&[backend.address], &settings);
    let _ringbolt = Ringbolt::launch(command(), TempDir::new().unwrap(), &file).await;
    assert_eq!(backend.next().await.head.headers["host"], "app.internal");
}

#[tokio::test]
async fn a_backend_that_cannot_be_verified_or_refuses_us_is_a_502() {
    let ((authority, folder), (_, other_folder)) = (authority(), authority());
    let (ours, other) = (folder.path().display(), other_folder.path().display());
    for (tls, asks) in [
        (
            format!("tls: {{ca: {other}/ca.crt, server_name: app.internal}}"),
            false,
        ),
        (
            format!("tls: {{ca: {ours}/ca.crt, server_name: other.internal}}"),
            false,
        ),
        (format!("tls: {{ca: {ours}/ca.crt}}"), false),
        (
            format!("tls: {{ca: {ours}/ca.crt, server_name: app.internal}}"),
            true,
        ),
    ] {
        for version in [Version::HTTP_11, Version::HTTP_2] {
            let pairing =
                Pairing::around(secure_backend(&authority, version, asks).await, &tls).await;
            let reply = get_key(pairing.ringbolt.address, "a").await;
            // The backend's close can overtake its alert while HTTP/2 is still writing its preface.
            let is_overtaken = asks && version == Version::HTTP_2;
            let failure = reply.failure();
            assert!(
                failure == (502, "backend_tls")
                    || is_overtaken && failure == (502, "backend_closed"),
                "{version:?} {tls}: {failure:?}"
            );
        }
    }
}

#[tokio::test]
async fn without_a_ca_the_systems_authorities_decide() {
    let ((authority, folder), (_, other_folder)) = (authority(), authority());
    let mut backend = secure_backend(&authority, Version::HTTP_11, false).await;
    let file = config(&[backend.address], "tls: {server_name: app.internal}");
    let trusting = async |folder: &TempDir| {
        let mut command = command();
        command.env("SSL_CERT_FILE", folder.path().join("ca.crt"));
        Ringbolt::start_with(command, TempDir::new().unwrap(), &file).await
    };
    let reply = get_key(trusting(&other_folder).await.address, "a").await;
    assert_eq!(reply.failure(), (502, "backend_tls"));

    let ringbolt = trusting(&folder).await;
    let answering = async { backend.next().await.answer("ok") };
    let (reply, ()) = tokio::join!(get_key(ringbolt.address, "a"), answering);
    assert_eq!(reply.text(), "ok");
}

#[tokio::test]
async fn an_exact_name_beats_a_wildcard_that_is_listed_first() {
    let ((authority, folder), backend) = (authority(), Backend::start("app").await);
    let wildcard = authority.issue("a", &["*.a.test"]);
    let exact = authority.issue("b", &["*.a.test", "API.a.test"]);
    let both = "tls: {certificates: [{cert: a.crt, key: a.key}, {cert: b.crt, key: b.key}]}";
    let ringbolt = serving(folder, both, &backend).await;
    for (host, expected) in [("api.a.test", exact), ("www.a.test", wildcard)] {
        let tls = authority.connect(ringbolt.address, host, "h2", None).await;
        assert_eq!(
            tls.unwrap().get_ref().1.peer_certificates().unwrap()[0],
            expected
        );
    }
}

/// Writes `NAME.crt` and `NAME.key` as most people make them.
fn openssl_req(folder: &Path, name: &str, arguments: &str) {
    let fixed = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    let line = format!("{fixed} -out {name}.crt -keyout {name}.key {arguments}");
    let mut openssl = Command::new("openssl");
    let output = openssl.current_dir(folder).args(line.split(' ')).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
}

/// The same for `app.internal`, valid through one year.
fn self_signed_for_year(folder: &Path, name: &str, year: i32) {
    let mut params = CertificateParams::new(["app.internal".into()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_before = date_time_ymd(year, 1, 1);
    params.not_after = date_time_ymd(year, 12, 31);
    let key = KeyPair::generate().unwrap();
    let certificate = params.self_signed(&key).unwrap();
    std::fs::write(folder.join(format!("{name}.crt")), certificate.pem()).unwrap();
    std::fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn a_self_signed_backend_is_its_own_ca_within_its_names_dates_and_purposes() {
    let (authority, folder) = authority();
    let at = folder.path();
    openssl_req(at, "plain", "-subj /CN=app.internal");
    openssl_req(at, "twin", "-subj /CN=app.internal");
    openssl_req(at, "wild", "-subj /CN=*.app.internal");
    openssl_req(
        at,
        "named",
        "-subj /CN=app.internal -addext subjectAltName=DNS:alt.internal",
    );
    openssl_req(
        at,
        "client",
        "-subj /CN=app.internal -addext extendedKeyUsage=clientAuth",
    );
    self_signed_for_year(at, "past", 2001);
    self_signed_for_year(at, "future", 2201);
    for (shown, ca, name, is_accepted) in [
        ("plain", "plain", "app.internal", true),
        ("plain", "plain", "other.internal", false),
        ("twin", "plain", "app.internal", false),
        ("wild", "wild", "a.app.internal", true),
        ("wild", "wild", "a.b.app.internal", false),
        ("named", "named", "alt.internal", true),
        ("named", "named", "app.internal", false),
        ("client", "client", "app.internal", false),
        ("past", "past", "app.internal", false),
        ("future", "future", "app.internal", false),
    ] {
        println!("{shown} against {ca}, as {name}");
        let tls = format!(
            "tls: {{ca: {}/{ca}.crt, server_name: {name}}}",
            at.display()
        );
        let backend = backend_showing(&authority, shown, Version::HTTP_11, false).await;
        let mut pairing = Pairing::around(backend, &tls).await;
        if is_accepted {
            let (_client, response, call) = pairing.begin(plain_get()).await;
            call.answer("hello");
            assert_eq!(response.reply().await.text(), "hello");
        } else {
            let reply = get_key(pairing.ringbolt.address, "a").await;
            assert_eq!(reply.failure(), (502, "backend_tls"));
        }
    }
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn client_ca_admits_the_self_signed_clients_that_it_lists() {
    let ((authority, folder), backend) = (authority(), Backend::start("app").await);
    authority.issue("a", &["a.test"]);
    let at = folder.path();
    openssl_req(at, "member", "-subj /CN=member");
    openssl_req(at, "twin", "-subj /CN=member");
    self_signed_for_year(at, "past", 2001);
    let listed = ["past.crt", "member.crt"].map(|file| std::fs::read(at.join(file)).unwrap());
    std::fs::write(at.join("clients.crt"), listed.concat()).unwrap();
    let listener = ONE.replace("]}", "], client_ca: clients.crt}");
    let ringbolt = serving(folder, &listener, &backend).await;
    for identity in [None, Some("twin"), Some("past"), Some("member")] {
        let tls = authority.connect(ringbolt.address, "a.test", "http/1.1", identity);
        let reply = send_on(tls.await.unwrap(), plain_get()).await;
        assert_eq!(reply.is_ok(), identity == Some("member"), "{identity:?}");
    }
}
