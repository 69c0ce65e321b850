//! A socket's path means nothing on another host, so a stored pin leaves it out.

use crate::servers::{Redis, stored_name};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_pin_to_a_socket_is_version_1_and_is_followed_only_by_name() {
    let (redis, folder) = (Redis::start().await, tempfile::tempdir().unwrap());
    let (backend, other) = (Backend::start("app").await, Backend::start("other").await);
    let path = folder.path().join("app.sock");
    let _offer = backend.offer_at(&path);
    let entry = |state| format!("{{name: app, address: 'unix:{}', {state}}}", path.display());
    let start =
        async |listed: &[String]| Ringbolt::start(&pool_of(listed, &redis.affinity(""))).await;

    let maker = start(&[entry("")]).await;
    assert_eq!(owner(&maker, "room").await, "app");
    let record: String = redis.run(&["GET", &stored_name("room")]).await;
    assert!(record.starts_with("1\tapp\tlocalhost:80\t\t"), "{record}");

    let neighbour = start(&[entry("state: drain"), other.entry("")]).await;
    assert_eq!(owner(&neighbour, "room").await, "app");
    let stranger = start(&[other.entry("")]).await;
    let reply = get_key(stranger.address, "room").await;
    assert_eq!(reply.failure(), (503, "owner_unreachable"));
    drop((maker, neighbour));
    eventually("nobody else lists it", async || {
        get_key(stranger.address, "room").await.status == 200
    })
    .await;
    assert_eq!(owner(&stranger, "room").await, "other");
}
