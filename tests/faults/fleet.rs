//! The two balancers, their configuration and their store.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::watch;

use crate::backend::Backend;
use crate::records::Pool;
use crate::support::{Program, Ringbolt, command, free_address};
use crate::traffic::{Door, Doors};

/// Well over the time that it takes to find a backend frozen.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(4);
pub const OWNER_WAIT: Duration = Duration::from_secs(2);
pub const PIN_IDLE: Duration = Duration::from_secs(5);

pub struct Fleet {
    /// Only the second is ever replaced, so that a leak has the whole run to show in the first.
    pub balancers: [Ringbolt; 2],
    pub members: Vec<Member>,
    store: Option<(SocketAddr, Option<Program>)>,
    /// Where each balancer looks for the store.
    store_addresses: [Option<SocketAddr>; 2],
    /// From the next reload on. A pin in use is renewed after a quarter of it.
    pub pin_idle: Duration,
    doors: watch::Sender<[Door; 2]>,
}

/// A backend as the configuration lists it.
pub struct Member {
    pub index: usize,
    pub address: SocketAddr,
    /// These three leave the fixed pools alone, where they would rightly move keys.
    pub weight: f64,
    pub is_draining: bool,
    pub has_left: bool,
}

impl Fleet {
    pub async fn start(backends: &[Backend], has_store: bool) -> Self {
        let members = backends.iter().map(|backend| Member {
            index: backend.index,
            address: backend.address,
            weight: 1.0,
            is_draining: false,
            has_left: false,
        });
        let members: Vec<_> = members.collect();
        let address = has_store.then(free_address);
        let store = match address {
            Some(address) => Some((address, Some(redis(address).await))),
            None => None,
        };
        let config = config(&members, address, PIN_IDLE);
        let balancers: [_; 2] = tokio::join!(balancer(&config), balancer(&config)).into();
        Self {
            doors: watch::Sender::new([0, 1].map(|number| door(number, &balancers[number]))),
            balancers,
            members,
            store,
            store_addresses: [address; 2],
            pin_idle: PIN_IDLE,
        }
    }

    pub fn doors(&self) -> Doors {
        self.doors.subscribe()
    }

    pub fn numbers(&self) -> [usize; 2] {
        self.doors.borrow().map(|door| door.balancer)
    }

    pub fn member(&mut self, index: usize) -> &mut Member {
        let mut members = self.members.iter_mut();
        members.find(|member| member.index == index).unwrap()
    }

    /// One after the other, so that for a moment they disagree.
    pub async fn reload(&self) {
        self.reload_one(0).await;
        self.reload_one(1).await;
    }

    pub async fn reload_one(&self, slot: usize) {
        self.balancers[slot].reload(&self.config(slot)).await;
    }

    /// From its next reload on, the second balancer takes `hop` for the store, whose address this returns.
    pub fn divert_store(&mut self, hop: SocketAddr) -> SocketAddr {
        self.store_addresses[1].replace(hop).unwrap()
    }

    /// Sends new calls to a new process, and returns the old one.
    pub async fn replace_balancer(&mut self) -> Ringbolt {
        let new = balancer(&self.config(1)).await;
        self.doors
            .send_modify(|doors| doors[1] = door(doors[1].balancer + 1, &new));
        std::mem::replace(&mut self.balancers[1], new)
    }

    pub fn kill_store(&mut self) {
        self.store.as_mut().unwrap().1 = None;
    }

    pub async fn start_store(&mut self) {
        let (address, program) = self.store.as_mut().unwrap();
        *program = Some(redis(*address).await);
    }

    /// Whether both balancers have `count` such series, and all of them are 1.
    pub async fn agrees(&self, metric: &str, labels: &[(&str, &str)], count: usize) -> bool {
        for balancer in &self.balancers {
            if balancer.metrics().await.values(metric, labels) != vec![1.0; count] {
                return false;
            }
        }
        true
    }

    fn config(&self, slot: usize) -> String {
        config(&self.members, self.store_addresses[slot], self.pin_idle)
    }
}

fn config(members: &[Member], store: Option<SocketAddr>, idle: Duration) -> String {
    let store = store.map_or(String::new(), |address| {
        format!("store: {{url: 'redis://{address}', timeout: 5s}}")
    });
    let (mut routes, mut pools) = (String::new(), String::new());
    for pool in Pool::ALL {
        let backends = members.iter().filter_map(|member| {
            let state = if member.is_draining {
                "drain"
            } else {
                "active"
            };
            let more = match pool {
                _ if pool.is_fixed() => String::new(),
                _ if member.has_left => return None,
                _ => format!("weight: {}, state: {state}", member.weight),
            };
            let Member { index, address, .. } = member;
            Some(format!("{{name: b{index}, address: '{address}', {more}}}"))
        });
        let backends = backends.collect::<Vec<_>>().join(", ");
        let affinity = format!("affinity: {{idle: {idle:?}, {store}}}");
        let (path, own) = match pool {
            Pool::Cache => ("path: /healthz, ", "bounded_load: {headroom: 1}"),
            Pool::Streams => ("", ""),
            Pool::Shards => ("path: /healthz, ", "on_failure: wait"),
            Pool::Rooms => ("path: /healthz, ", &*affinity),
            Pool::Halls => ("", &*affinity),
            Pool::Homes => ("", "bounded_load: false"),
        };
        // The checker works out the homes in a fixed pool. The others' rings are rebuilt often.
        let ring = if pool.is_fixed() {
            ""
        } else {
            "ring: {vnodes: 128}"
        };
        let protocol = if pool.speaks_http2() {
            "http2"
        } else {
            "http1"
        };
        let (name, response) = (pool.name(), RESPONSE_TIMEOUT.as_millis());
        routes += &format!("  - {{prefix: /{name}, pool: {name}}}\n");
        pools += &format!(
            "  {name}:
    key: [{{header: X-Key}}]
    backends: [{backends}]
    {ring}
    protocol: {protocol}
    health_check: {{{path}interval: 500ms, timeout: 1500ms, fall: 1, rise: 1}}
    timeouts: {{connect: 1500ms, response: {response}ms, wait: {OWNER_WAIT:?}, keep_alive: 2s}}
    {own}
"
        );
    }
    format!("shutdown: {{delay: 500ms, grace: 60s}}\nroutes:\n{routes}pools:\n{pools}")
}

/// Its allocator hands back what is freed, so that resident memory shows what is in use.
async fn balancer(config: &str) -> Ringbolt {
    let mut command = command();
    command.envs([("MIMALLOC_ALLOW_THP", "0"), ("MIMALLOC_PURGE_DELAY", "0")]);
    Ringbolt::start_with(command, TempDir::new().unwrap(), config).await
}

fn door(balancer: usize, ringbolt: &Ringbolt) -> Door {
    Door {
        balancer,
        address: ringbolt.address,
        admin: ringbolt.admin,
    }
}

async fn redis(address: SocketAddr) -> Program {
    let mut command = Command::new("redis-server");
    command.args(["--save", "", "--bind", &address.ip().to_string()]);
    command.args(["--port", &address.port().to_string()]);
    Program::listening(&mut command, address).await
}
