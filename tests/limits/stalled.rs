//! Transfers that stand still hold little, and go on whole when their reader returns.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::time::timeout;

use crate::start_capped;
use crate::support::*;

/// At the megabyte that hyper would queue for each, these are twice what the cap has room for.
const TRANSFERS: usize = 200;
const ENDLESS: &str = "content-length: 999999999999\r\n\r\n";

/// Writes until nothing more is taken, and returns how much was.
async fn fill(sender: &mut Raw) -> usize {
    let (piece, mut sent) = (vec![7; 64 << 10], 0);
    while let Ok(written) = timeout(Duration::from_secs(1), sender.0.write(&piece)).await {
        sent += written.unwrap();
    }
    sent
}

/// With small buffers, which keep the kernel from taking megabytes at the test's own ends.
fn narrow() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(32 << 10).unwrap();
    socket.set_send_buffer_size(32 << 10).unwrap();
    socket
}

/// Returns the client and the backend, after the heads.
async fn begin(ringbolt: &Ringbolt, backends: &TcpListener, uploads: bool) -> (Raw, Raw) {
    let mut client = Raw(narrow().connect(ringbolt.address).await.unwrap());
    let rest = if uploads { ENDLESS } else { "\r\n" };
    (client.write(format!(
        "POST / HTTP/1.1\r\nhost: test\r\nx-key: key\r\n{rest}"
    )))
    .await;
    let mut backend = Raw(backends.accept().await.unwrap().0);
    backend.read_head().await;
    if !uploads {
        backend.write(format!("HTTP/1.1 200 OK\r\n{ENDLESS}")).await;
        client.read_head().await;
    }
    (client, backend)
}

#[tokio::test]
async fn unread_uploads_and_downloads_fit_under_the_cap_and_then_go_on() {
    let socket = narrow();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let backends = socket.listen(16).unwrap();
    let listed = [format!("'{}'", backends.local_addr().unwrap())];
    let settings = "health_check: false\ntimeouts: {connect: 1m}";
    let ringbolt = start_capped(128, &pool_of(&listed, settings)).await;
    let mut transfers = Vec::new();
    for uploads in [true, false].into_iter().cycle().take(TRANSFERS) {
        let (client, backend) = begin(&ringbolt, &backends, uploads).await;
        transfers.push(if uploads {
            (client, backend)
        } else {
            (backend, client)
        });
    }
    let sent = join_all(transfers.iter_mut().map(|(sender, _)| fill(sender))).await;
    for ((_, reader), sent) in transfers.iter_mut().zip(sent) {
        let mut body = vec![0; sent];
        let read = within_patience("the body so far", reader.0.read_exact(&mut body));
        read.await.unwrap();
        assert!(body == vec![7; sent]);
    }
}
