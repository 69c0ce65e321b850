//! Real Redis servers: alone, under Sentinel, and as a cluster. `STORE_SERVER` names another program
//! to run in their place.

use std::net::SocketAddr;
use std::process::Command;
use std::{env, fs};

use redis::FromRedisValue;
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::support::*;

pub(crate) struct Redis {
    pub(crate) address: SocketAddr,
    pub(crate) process: Program,
    password: Option<String>,
    folder: TempDir,
}

impl Redis {
    pub(crate) async fn start() -> Self {
        Self::with(free_address(), "").await
    }

    /// `settings` is more lines of its configuration file.
    pub(crate) async fn with(address: SocketAddr, settings: &str) -> Self {
        let (folder, ip, port) = (TempDir::new().unwrap(), address.ip(), address.port());
        let common = format!(
            "bind {ip}\nport {port}\nprotected-mode no\nsave \"\"\nrepl-diskless-sync-delay 0\n\
             replica-announce-ip {ip}\ncluster-announce-ip {ip}\n"
        );
        fs::write(folder.path().join("redis.conf"), common + settings).unwrap();
        let mut command = server_in(&folder);
        command.args(
            settings
                .contains("sentinel monitor")
                .then_some("--sentinel"),
        );
        let password = settings
            .lines()
            .find_map(|line| line.strip_prefix("requirepass "));
        Self {
            address,
            process: Program::listening(&mut command, address).await,
            password: password.map(str::to_owned),
            folder,
        }
    }

    pub(crate) async fn kill(&mut self) {
        self.process.signal("KILL");
        self.process.exited().await;
    }

    /// Comes back at the same address, with only what `SAVE` has kept.
    pub(crate) async fn restart(&mut self) {
        self.process = Program::listening(&mut server_in(&self.folder), self.address).await;
    }

    pub(crate) fn delete_snapshot(&self) {
        fs::remove_file(self.folder.path().join("dump.rdb")).unwrap();
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// A pool's `affinity`, with `more` fields.
    pub(crate) fn affinity(&self, more: &str) -> String {
        affinity(&self.url(), "", more)
    }

    pub(crate) async fn try_run<T: FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        let options = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let client = redis::Client::open(self.url())?;
        let mut connection = client
            .get_multiplexed_async_connection_with_config(&options)
            .await?;
        if let Some(password) = &self.password {
            redis::cmd("AUTH")
                .arg(password)
                .exec_async(&mut connection)
                .await?;
        }
        redis::cmd(words[0])
            .arg(&words[1..])
            .query_async(&mut connection)
            .await
    }

    pub(crate) async fn run<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_run(words).await.unwrap()
    }

    /// The name of the backend that `key` is pinned to.
    pub(crate) async fn pin(&self, key: &str) -> Option<String> {
        let record: Option<String> = self.run(&["GET", &stored_name(key)]).await;
        record.map(|record| record.split('\t').nth(1).unwrap().into())
    }

    pub(crate) async fn pin_count(&self) -> usize {
        self.run::<Vec<String>>(&["KEYS", "*:pin:*"]).await.len()
    }

    pub(crate) async fn holds_pins(&self, count: usize) {
        eventually("the store holds every pin", async || {
            self.pin_count().await == count
        })
        .await;
    }

    pub(crate) async fn reports(&self, command: &[&str], text: &str) {
        eventually(text, async || {
            // Sentinel closes a server's connections when it promotes it.
            let report = self.try_run::<String>(command).await;
            report.is_ok_and(|report| report.contains(text))
        })
        .await;
    }
}

fn server_in(folder: &TempDir) -> Command {
    let mut command = Command::new(env::var_os("STORE_SERVER").unwrap_or("redis-server".into()));
    command.current_dir(folder.path()).arg("./redis.conf");
    command
}

/// A pool's `affinity` with a store whose deadline a busy machine cannot make pass.
pub(crate) fn affinity(url: &str, store_fields: &str, more: &str) -> String {
    format!("affinity: {{store: {{url: '{url}', timeout: 20s, {store_fields}}}, {more}}}")
}

/// Where the pool `app` keeps the pin of `key`.
pub(crate) fn stored_name(key: &str) -> String {
    let digest = Sha256::digest(key);
    let hex: String = digest[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!("ringbolt:app:pin:{hex}")
}

pub(crate) struct Watched {
    pub(crate) master: Redis,
    pub(crate) replica: Redis,
    pub(crate) sentinel: Redis,
}

impl Watched {
    /// The servers' password is `for-data`, and the Sentinel's is `for-sentinel`.
    pub(crate) async fn start() -> Self {
        const LOGIN: &str = "requirepass for-data\nmasterauth for-data\n";
        let master = Redis::with(free_address(), LOGIN).await;
        let place = format!("{} {}", master.address.ip(), master.address.port());
        let replica = Redis::with(free_address(), &format!("{LOGIN}replicaof {place}")).await;
        replica
            .reports(&["INFO", "replication"], "master_link_status:up")
            .await;
        let settings = format!(
            "requirepass for-sentinel\nsentinel monitor pins {place} 1\nsentinel auth-pass pins for-data\n\
             sentinel down-after-milliseconds pins 3000\nsentinel failover-timeout pins 5000"
        );
        let sentinel = Redis::with(free_address(), &settings).await;
        eventually("Sentinel knows the replica", async || {
            let replicas: Vec<Vec<String>> = sentinel.run(&["SENTINEL", "REPLICAS", "pins"]).await;
            replicas
                .concat()
                .windows(2)
                .any(|field| field == ["master-link-status", "ok"])
        })
        .await;
        Self {
            master,
            replica,
            sentinel,
        }
    }

    /// It lists a Sentinel that is not there before the one that is.
    pub(crate) fn affinity(&self) -> String {
        let url = format!(
            "redis+sentinel://:for-data@{},{}/pins",
            free_address(),
            self.sentinel.address
        );
        affinity(&url, "sentinel_password: for-sentinel", "")
    }
}

/// Three masters, with the password `for-data`.
pub(crate) async fn cluster() -> Vec<Redis> {
    let mut nodes = Vec::<Redis>::new();
    for (first, last) in [("0", "5460"), ("5461", "10922"), ("10923", "16383")] {
        let node = node_beside(&nodes).await;
        node.run::<()>(&["CLUSTER", "ADDSLOTSRANGE", first, last])
            .await;
        nodes.push(node);
    }
    for node in &nodes {
        node.reports(&["CLUSTER", "INFO"], "cluster_state:ok").await;
    }
    nodes
}

/// A replica of one of a cluster's `nodes`, which all of them know as such.
pub(crate) async fn replica_of(nodes: &[Redis], master: usize) -> Redis {
    let id: String = nodes[master].run(&["CLUSTER", "MYID"]).await;
    let replica = node_beside(nodes).await;
    eventually("the replica knows its master", async || {
        replica
            .try_run::<()>(&["CLUSTER", "REPLICATE", &id])
            .await
            .is_ok()
    })
    .await;
    replica
        .reports(&["INFO", "replication"], "master_link_status:up")
        .await;
    for node in nodes {
        // Gossip alone would take several seconds to tell them.
        meet(&replica, node).await;
        node.reports(&["CLUSTER", "NODES"], &format!("slave {id}"))
            .await;
    }
    replica
}

async fn node_beside(others: &[Redis]) -> Redis {
    let address = free_address();
    let bus = port_beside(address).to_string();
    let settings = format!(
        "requirepass for-data\nmasterauth for-data\ncluster-enabled yes\ncluster-port {bus}"
    );
    let node = Redis::with(address, &settings).await;
    for other in others {
        meet(other, &node).await;
    }
    node
}

async fn meet(node: &Redis, other: &Redis) {
    let (ip, port) = (
        other.address.ip().to_string(),
        other.address.port().to_string(),
    );
    let [_, bus]: [String; 2] = other.run(&["CONFIG", "GET", "cluster-port"]).await;
    node.run::<()>(&["CLUSTER", "MEET", &ip, &port, &bus]).await;
}

/// Another free port on the same host.
pub(crate) fn port_beside(address: SocketAddr) -> u16 {
    let _taken = std::net::TcpListener::bind(address).unwrap();
    let other = std::net::TcpListener::bind((address.ip(), 0)).unwrap();
    other.local_addr().unwrap().port()
}
