//! The recipes of docs/services.md, as they stand there, on sample requests.

use std::collections::{BTreeMap, BTreeSet};

use http::Request;
use regex::{Captures, Regex};

use crate::support::*;

struct Service {
    ringbolt: Ringbolt,
    /// Each is named by the address or the socket's name that it stands in for.
    backends: BTreeMap<String, Backend>,
}

impl Service {
    async fn start(heading: &str) -> Self {
        let page = include_str!("../../docs/services.md");
        let section = page.split_once(&format!("## {heading}")).unwrap().1;
        let recipe = section.split("```").nth(1).unwrap();
        let recipe = recipe.strip_prefix("yaml\n").unwrap();
        let address = Regex::new(r"unix:/run/synapse/(\S+?)\.sock|(10\.0\.0\.\d):\d+").unwrap();
        let name = |found: &Captures<'_>| found.extract::<1>().1[0].to_owned();
        let mut backends = BTreeMap::new();
        for name in BTreeSet::from_iter(address.captures_iter(recipe).map(|it| name(&it))) {
            backends.insert(name.clone(), Backend::start(&name).await);
        }
        let config = address.replace_all(recipe, |it: &Captures<'_>| {
            backends[&name(it)].address.to_string()
        });
        let ringbolt = Ringbolt::start(&config).await;
        Self { ringbolt, backends }
    }

    /// `sample` is a method, a target and perhaps a form, with spaces between them.
    async fn backend(&self, sample: &str, authorization: &str) -> String {
        let mut words = sample.split(' ').map(str::to_owned);
        let mut word = || words.next().unwrap_or_default();
        let request = Request::builder().method(&*word()).uri(word());
        let request = request
            .header("authorization", authorization)
            .header("content-type", "application/x-www-form-urlencoded");
        let reply = send(self.ringbolt.address, request.body(full(word())).unwrap());
        reply.await.unwrap().backend()
    }

    /// With the same number for `#`, all `samples` reach one backend. Returns all that any reached.
    async fn together(&self, samples: &[(&str, &str)]) -> Vec<String> {
        let mut all = BTreeSet::new();
        for id in (0..24).map(|id| id.to_string()) {
            let mut reached = BTreeSet::new();
            for (sample, token) in samples {
                let (sample, token) = (sample.replace('#', &id), token.replace('#', &id));
                reached.insert(self.backend(&sample, &token).await);
            }
            assert_eq!(reached.len(), 1, "{samples:?} for {id}");
            all.extend(reached);
        }
        Vec::from_iter(all)
    }
}

#[tokio::test]
#[rustfmt::skip]
async fn synapse() {
    let mut synapse = Service::start("Synapse").await;
    let syncs = [
        ("GET /_matrix/client/v3/sync?since=s1", "Bearer syt_dXNlcg#_phone_1a"),
        ("GET /_matrix/client/r0/sync?since=s2", "Bearer syt_dXNlcg#_laptop_2b"),
        ("GET /_matrix/client/api/v1/events?access_token=syt_dXNlcg#_old_3c", ""),
    ];
    assert_eq!(synapse.together(&syncs).await, ["sync-0", "sync-1"]);
    let first_syncs = [
        ("GET /_matrix/client/v3/sync?timeout=0", "Bearer opaque#"),
        ("GET /_matrix/client/r0/rooms/!a:x.test/initialSync?access_token=opaque#", ""),
    ];
    assert_eq!(synapse.together(&first_syncs).await, ["first-0", "first-1"]);
    let rooms = [
        ("GET /_matrix/client/v3/rooms/!r#:x.test/messages?dir=b", ""),
        ("GET /_matrix/client/api/v1/rooms/%21r#%3Ax.test/messages", ""),
        ("PUT /_matrix/client/v3/rooms/!r#%3Ax.test/send/m.room.message/1", ""),
        ("PUT /_matrix/client/v3/rooms/!r#:x.test/redact/%24a%2Fb/2", ""),
    ];
    assert_eq!(synapse.together(&rooms).await, ["rooms-0", "rooms-1"]);
    let transactions = synapse.together(&[("PUT /_matrix/federation/v1/send/#", "")]).await;
    assert!(matches!(&transactions[..], [only] if only.starts_with("federation-")));
    let rules = "/_matrix/client/v3/pushrules/global/";
    assert!(synapse.backend(&format!("GET {rules}"), "").await.starts_with("reader-"));
    assert_eq!(synapse.backend(&format!("PUT {rules}"), "").await, "main");
    let admin = get(synapse.ringbolt.address, "/_synapse/admin/v1/rooms", &[]).await;
    assert_eq!(admin.failure(), (404, "no_route"));

    for (workers, next) in [(["first-0", "first-1"], "sync-"), (["sync-0", "sync-1"], "main")] {
        for worker in workers {
            synapse.backends.get_mut(worker).unwrap().kill().await;
        }
        assert!(synapse.backend("GET /_matrix/client/v3/sync", "Bearer a").await.starts_with(next));
    }
}

const SHARDS: [&str; 2] = ["10.0.0.1", "10.0.0.2"];

#[tokio::test]
async fn jitsi() {
    let jitsi = Service::start("Jitsi").await;
    let conference = [
        ("POST /http-bind?room=standup#", ""),
        ("GET /xmpp-websocket?room=StandUp#&token=t", ""),
        ("GET /tenant/xmpp-websocket?room=standup#", ""),
    ];
    assert_eq!(jitsi.together(&conference).await, SHARDS);
    for (shard, expected) in SHARDS.iter().enumerate() {
        let bridge = format!("GET /colibri-ws/shard-{shard}-jvb/c#/e?pwd=p");
        assert_eq!(jitsi.together(&[(&bridge, "")]).await, [*expected]);
    }
    let page = get(jitsi.ringbolt.address, "/standup", &[]).await;
    assert!(page.header("strict-transport-security").is_some());
}

#[tokio::test]
#[rustfmt::skip]
async fn collabora() {
    let collabora = Service::start("Collabora").await;
    let document = [
        ("POST /browser/dist/cool.html?WOPISrc=https://w.test/files/# access_token=t", ""),
        ("GET /cool/https%3A%2F%2Fw.test%2Ffiles%2F#/ws?WOPISrc=https%3A%2F%2Fw.test%2Ffiles%2F#", ""),
        ("POST /cool/clipboard Tag=1&WOPISrc=https%3A%2F%2Fw.test%2Ffiles%2F#", ""),
    ];
    assert_eq!(collabora.together(&document).await, SHARDS);
}
