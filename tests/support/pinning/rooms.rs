//! Busy rooms. Each keeps a founder's WebSocket open through every balancer, while newcomers
//! join and leave and HTTP calls come in.

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::task::JoinSet;

use super::{Socket, is_open};
use crate::support::*;

pub(crate) struct Rooms {
    balancers: Vec<SocketAddr>,
    rounds: Vec<Arc<AtomicUsize>>,
    notes: Arc<Mutex<Notes>>,
    tasks: JoinSet<()>,
}

#[derive(Default)]
struct Notes {
    failures: Vec<String>,
    slowest_echo: Duration,
}

impl Rooms {
    pub(crate) fn through(fleet: &[Ringbolt]) -> Self {
        Self {
            balancers: fleet.iter().map(|ringbolt| ringbolt.address).collect(),
            rounds: Vec::new(),
            notes: Arc::default(),
            tasks: JoinSet::new(),
        }
    }

    /// Adds `key-N` for the next `count` numbers. A room's first requests race at all balancers.
    pub(crate) async fn open(&mut self, count: usize) {
        for _ in 0..count {
            let room = Room {
                key: format!("key-{}", self.rounds.len()),
                balancers: self.balancers.clone(),
                notes: self.notes.clone(),
            };
            let rounds = Arc::<AtomicUsize>::default();
            self.rounds.push(rounds.clone());
            self.tasks.spawn(room.live(rounds));
        }
        self.lap().await;
    }

    /// Returns once every room has had a whole round that began after this call.
    pub(crate) async fn lap(&mut self) {
        let before: Vec<_> = self.rounds.iter().map(|done| done.load(SeqCst)).collect();
        for (done, before) in self.rounds.iter().zip(before) {
            for round in before + 1..=before + 2 {
                eventually("a room has a round", async || {
                    assert!(self.tasks.try_join_next().is_none(), "a room has panicked");
                    done.load(SeqCst) >= round
                })
                .await;
            }
        }
    }

    /// Requests and handshakes that no backend answered.
    pub(crate) fn failures(&self) -> Vec<String> {
        self.notes.lock().unwrap().failures.clone()
    }

    /// How late news of a closed connection may reach a backend. It follows how busy the machine is,
    /// as shown by the slowest round trip on an open WebSocket.
    pub(crate) fn noticing(&self) -> Duration {
        self.notes.lock().unwrap().slowest_echo * 2
    }
}

struct Room {
    key: String,
    balancers: Vec<SocketAddr>,
    notes: Arc<Mutex<Notes>>,
}

impl Room {
    async fn live(self, rounds: Arc<AtomicUsize>) {
        let mut founders = join_all(self.balancers.iter().map(|&address| self.join(address))).await;
        let mut _newcomer = None;
        for turn in 0.. {
            let address = |offset: usize| self.balancers[(turn + offset) % self.balancers.len()];
            let (reply, joined) =
                tokio::join!(get_key(address(0), &self.key), self.join(address(1)));
            _newcomer = joined;
            if reply.status != 200 {
                self.fail(&reply.text());
            }
            for (founder, &address) in founders.iter_mut().zip(&self.balancers) {
                if let Some(socket) = founder
                    && self.echoes(socket).await
                {
                    continue;
                }
                *founder = None;
                *founder = self.join(address).await;
            }
            rounds.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(fastrand::u64(100..500))).await;
        }
    }

    async fn echoes(&self, socket: &mut Socket) -> bool {
        let sent = Instant::now();
        let is_open = is_open(socket).await;
        let slowest = &mut self.notes.lock().unwrap().slowest_echo;
        *slowest = sent.elapsed().max(*slowest);
        is_open
    }

    async fn join(&self, address: SocketAddr) -> Option<Socket> {
        let joined = websocket(address, &self.key).await;
        if joined.is_none() {
            self.fail("a WebSocket was refused");
        }
        joined.map(|(socket, _)| socket)
    }

    fn fail(&self, how: &str) {
        let failures = &mut self.notes.lock().unwrap().failures;
        failures.push(format!("{}: {how}", self.key));
    }
}
