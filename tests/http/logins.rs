//! NTLM and Negotiate log in a connection, which must then serve one client alone.

use http::{Request, Version};

use crate::rig::*;

/// Sends a request on `client`, and returns the backend and its connection that carried it.
async fn visit(client: &mut Client, backends: &[Backend], login: Option<&str>) -> (String, usize) {
    let mut request = Request::get("/");
    if let Some(login) = login {
        request = request.header("authorization", login);
    }
    let response = client.send(request.body(full("")).unwrap()).await;
    let name = Reply::read(response.head().await).await.unwrap().backend();
    let backend = backends.iter().find(|it| it.name == name).unwrap();
    (name, backend.last().connection)
}

#[tokio::test]
async fn a_logged_in_connection_serves_its_own_client_alone() {
    for (protocol, version, login) in [
        ("http1", Version::HTTP_11, "NTLM TlRMTVNTUAAB"),
        ("http1", Version::HTTP_2, "negotiate YIIG"),
        ("http2", Version::HTTP_11, "Negotiate YIIG"),
    ] {
        let backends = Backend::several(3).await;
        let settings = format!("protocol: {protocol}\ntimeouts: {{keep_alive: 1m}}");
        let ringbolt =
            Ringbolt::start(&format!("workers: 1\n{}", pool(&backends, &settings))).await;
        let mut alice = Client::connect(ringbolt.address, version).await;
        let mut bob = Client::connect(ringbolt.address, version).await;
        let own = visit(&mut alice, &backends, Some(login)).await;
        for _ in 0..20 {
            assert_ne!(visit(&mut bob, &backends, None).await, own);
            assert_eq!(visit(&mut alice, &backends, None).await, own);
        }
        assert_ne!(visit(&mut bob, &backends, Some(login)).await, own);
    }
}

#[tokio::test]
async fn it_outlasts_keep_alive_and_closes_with_its_client() {
    let script = Script::start(NO_REUSE).await;
    let login = GET.replace("test", "test\r\nAuthorization: NTLM abc");
    let (mut client, mut backend, _) = script.begin(login).await;
    backend.write(OK).await;
    client.read_until("ok").await;
    client.write(GET).await;
    backend.read_head().await;
    backend.write(OK).await;
    client.read_until("ok").await;
    drop(client);
    assert_eq!(backend.read_to_end().await, "");
}
