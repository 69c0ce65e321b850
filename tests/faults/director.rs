//! Breaks things in the order that the seed gives, and mends them.
//!
//! Four lanes run side by side. Three each have two of the backends, so that half are always well.
//! The fourth has the configuration, the store and the balancers.

use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::join_all;
use http::Request;
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::sleep;

use crate::backend::{Backend, Mood};
use crate::fleet::{Fleet, RESPONSE_TIMEOUT};
use crate::records::{Ailment, LONGEST_FAULT, Ledger, Pool, Time, Trouble};
use crate::support::{eventually, free_address, full, send_on};
use crate::traffic::Doors;

pub struct Director {
    pub fleet: Mutex<Fleet>,
    pub ledger: Ledger,
    pub has_store: bool,
    pub until: Time,
}

#[derive(Clone, Copy)]
enum Operation {
    Reload,
    Rollout,
    Crash,
    StoreRestart,
}

impl Director {
    /// Goes on until its time is up and every kind of fault has had a turn.
    pub async fn run(&self, random: &mut Rng, backends: &mut [Backend]) {
        use Ailment::*;
        // Each lane gets one of each row, so that they take about as long.
        let mut rows = [
            [Hangs, Freezes, GoesSilent],
            [Dies, Leaves, StallsAHandshake],
            [Resets, Flaps, ChangesAddress],
        ];
        rows.iter_mut().for_each(|row| random.shuffle(row));
        let operations = self.operate_in_turn(random.fork());
        let lanes = backends.chunks_mut(2).enumerate().map(|(lane, backends)| {
            let mut hand = rows.map(|row| row[lane]);
            random.shuffle(&mut hand);
            let deck = [&hand, rows.as_flattened()].concat();
            self.afflict_in_turn(random.fork(), backends, deck, hand.len())
        });
        tokio::join!(join_all(lanes), operations);
    }

    async fn afflict_in_turn(
        &self,
        mut random: Rng,
        backends: &mut [Backend],
        deck: Vec<Ailment>,
        least: usize,
    ) {
        for turn in (0..).take_while(|&turn| turn < least || self.has_time()) {
            pause(&mut random, 200..900).await;
            let ailment = draw(&mut random, &deck, turn);
            let backend = &mut backends[random.usize(..backends.len())];
            self.afflict(&mut random, backend, ailment).await;
        }
    }

    pub async fn afflict(&self, random: &mut Rng, backend: &mut Backend, ailment: Ailment) {
        let from = self.ledger.now();
        self.break_and_mend(random, backend, ailment).await;
        self.await_recovery(backend, ailment).await;
        self.ledger
            .note_fault(Trouble::Backend(backend.index, ailment), from);
    }

    async fn break_and_mend(&self, random: &mut Rng, backend: &mut Backend, ailment: Ailment) {
        match ailment {
            Ailment::Dies => {
                backend.die().await;
                pause(random, 300..2800).await;
                backend.listen().await;
            }
            Ailment::Hangs | Ailment::Freezes => {
                backend.set(match ailment {
                    Ailment::Hangs => Mood::Hung,
                    _ => Mood::Frozen,
                });
                sleep(RESPONSE_TIMEOUT).await;
                pause(random, 400..900).await;
            }
            Ailment::GoesSilent | Ailment::StallsAHandshake => {
                match ailment {
                    Ailment::GoesSilent => backend.silence_connections(),
                    _ => backend.stall_a_handshake(true),
                }
                pause(random, 800..1200).await;
                backend.stall_a_handshake(false);
                let started = Instant::now();
                while backend.has_silent_connections() && started.elapsed() < LONGEST_FAULT {
                    sleep(Duration::from_millis(50)).await;
                }
            }
            Ailment::Resets => {
                backend.set(Mood::Resetting);
                pause(random, 1000..2000).await;
            }
            Ailment::Flaps => {
                for _ in 0..4 {
                    backend.die().await;
                    pause(random, 0..200).await;
                    backend.set(if random.bool() {
                        Mood::Sick
                    } else {
                        Mood::Well
                    });
                    backend.listen().await;
                    pause(random, 50..400).await;
                }
            }
            Ailment::ChangesAddress => {
                backend.die().await;
                backend.address = free_address();
                backend.listen().await;
                let mut fleet = self.fleet.lock().await;
                fleet.member(backend.index).address = backend.address;
                fleet.reload().await;
            }
            Ailment::Leaves => {
                // While only the first balancer knows, the second has to hear of its moves.
                for (has_left, slots, millis) in [
                    (true, 0..1, 1500..2200),
                    (true, 1..2, 100..500),
                    (false, 0..2, 0..1),
                ] {
                    let mut fleet = self.fleet.lock().await;
                    fleet.member(backend.index).has_left = has_left;
                    for slot in slots {
                        fleet.reload_one(slot).await;
                    }
                    drop(fleet);
                    pause(random, millis).await;
                }
            }
        }
        backend.set(Mood::Well);
    }

    /// A repeated ejection can last minutes, and would excuse too much. Probes end it once they
    /// have seen a fault themselves, so they are shown one.
    async fn await_recovery(&self, backend: &mut Backend, ailment: Ailment) {
        let (name, started) = (format!("b{}", backend.index), Instant::now());
        loop {
            for _ in 0..2 {
                sleep(Duration::from_millis(500)).await;
                let (fleet, labels) = (self.fleet.lock().await, [("backend", &*name)]);
                if fleet.agrees("backend_up", &labels, Pool::ALL.len()).await {
                    return;
                }
            }
            if started.elapsed() > LONGEST_FAULT {
                return;
            }
            if ailment.refuses_connections() {
                backend.die().await;
                sleep(Duration::from_millis(700)).await;
                backend.listen().await;
            }
        }
    }

    async fn operate_in_turn(&self, mut random: Rng) {
        use Operation::*;
        let mut deck = vec![Reload, Reload, Reload, Rollout, Crash];
        deck.extend(self.has_store.then_some(StoreRestart));
        random.shuffle(&mut deck);
        for turn in (0..).take_while(|&turn| turn < deck.len() || self.has_time()) {
            pause(&mut random, 300..1800).await;
            let (operation, from) = (draw(&mut random, &deck, turn), self.ledger.now());
            let trouble = self.operate(&mut random, operation).await;
            self.ledger.note_fault(trouble, from);
        }
    }

    async fn operate(&self, random: &mut Rng, operation: Operation) -> Trouble {
        let mut fleet = self.fleet.lock().await;
        let numbers = fleet.numbers();
        match operation {
            // None of these changes may move a pinned key.
            Operation::Reload => {
                random.shuffle(&mut fleet.members);
                for (place, member) in fleet.members.iter_mut().enumerate() {
                    member.weight = random.choice([0.5, 1.0, 2.0]).unwrap();
                    member.is_draining = place == 0 && random.bool();
                }
                fleet.reload().await;
                Trouble::Reload
            }
            Operation::Rollout => {
                let mut old = fleet.replace_balancer().await;
                drop(fleet);
                old.process.signal("TERM");
                assert!(old.process.exited().await.success());
                Trouble::Rollout
            }
            Operation::Crash => {
                drop(fleet.replace_balancer().await);
                Trouble::Crash {
                    balancer: numbers[1],
                }
            }
            Operation::StoreRestart => {
                fleet.kill_store();
                pause(random, 0..1500).await;
                fleet.start_store().await;
                let is_back = async || fleet.agrees("store_up", &[], 2).await;
                eventually("the store is back", is_back).await;
                // Writing the cached pins back takes a second.
                sleep(Duration::from_secs(1)).await;
                Trouble::StoreRestart(numbers)
            }
        }
    }

    fn has_time(&self) -> bool {
        self.ledger.now() < self.until
    }
}

/// Records the times when this process or a balancer could not run, since timeouts then fire
/// with no fault behind them.
pub async fn watch_for_stalls(doors: Doors, ledger: Ledger) {
    /// Well under the shortest timeout.
    const LONGEST_STEP: Duration = Duration::from_millis(1200);
    for slot in (0..2).cycle() {
        let (from, door) = (ledger.now(), doors.borrow()[slot]);
        sleep(Duration::from_millis(50)).await;
        if let Ok(stream) = TcpStream::connect(door.admin).await {
            let _ = send_on(stream, Request::get("/healthz").body(full("")).unwrap()).await;
        }
        if ledger.now() - from > LONGEST_STEP {
            ledger.note_fault(Trouble::Stall, from);
        }
    }
}

/// The deck in its order, and then at random.
fn draw<T: Copy>(random: &mut Rng, deck: &[T], turn: usize) -> T {
    *deck.get(turn).or(random.choice(deck)).unwrap()
}

async fn pause(random: &mut Rng, millis: std::ops::Range<u64>) {
    sleep(Duration::from_millis(random.u64(millis))).await;
}
