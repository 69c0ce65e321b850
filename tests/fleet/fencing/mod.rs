//! With `Ringbolt-Epoch`, no former owner overwrites a later one, and no owner is locked out.

mod storage;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use self::storage::{Storage, Tally, Writer};
use crate::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_stale_write_is_accepted_through_pauses_and_losses_of_the_store() {
    let troubles = [
        Trouble::Failure,
        Trouble::PausedBalancer,
        Trouble::EmptiedStore,
        Trouble::RolledBackStore,
        Trouble::AbsentStore,
        Trouble::Amnesia,
    ];
    endure("fencing: true", &troubles, sized(0, 10_000)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_stale_write_is_accepted_after_a_pin_has_expired() {
    endure(
        "fencing: true, idle: 500ms",
        &[Trouble::ExpiredPins],
        sized(0, 1000),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn without_fencing_the_same_backends_accept_stale_writes() {
    let mut stage = Stage::set("", 30).await;
    stage.move_keys(Trouble::Failure).await;
    let tally = stage.tally();
    assert!(
        tally.moves > 0 && tally.stale_accepted.len() >= tally.moves,
        "{tally:?}"
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn balancers_send_one_epoch_while_a_key_stays_whatever_its_client_claims() {
    let (backends, redis) = (Backend::several(1).await, Redis::start().await);
    let fleet = start(2, &pool(&backends, &redis.affinity("fencing: true"))).await;
    owners_once_served(&fleet[0], &["room".into()]).await;
    for ringbolt in &fleet {
        get(
            ringbolt.address,
            "/",
            &[("x-key", "room"), ("ringbolt-epoch", "7")],
        )
        .await;
    }
    let epochs = |seen: &Seen| {
        seen.headers
            .get_all("ringbolt-epoch")
            .iter()
            .cloned()
            .collect::<Vec<_>>()
    };
    let sent: Vec<_> = backends[0].seen().iter().map(epochs).collect();
    assert_eq!(sent, [&sent[0][..1]; 3]);
}

/// Goes through `troubles` once, and then until keys have had `moves` moves.
async fn endure(fields: &'static str, troubles: &[Trouble], moves: usize) {
    let mut stage = Stage::set(fields, sized(30, 300)).await;
    let mut turns = 0;
    while turns < troubles.len() || stage.tally().moves < moves {
        let (trouble, before) = (troubles[turns % troubles.len()], stage.tally().moves);
        println!("{trouble:?}, after {before} moves");
        stage.move_keys(trouble).await;
        let tally = stage.tally();
        assert!(tally.moves > before, "nothing moved with {trouble:?}");
        assert_eq!(tally.stale_accepted, [""; 0], "with {trouble:?}");
        assert_eq!(tally.without_epoch, 0, "with {trouble:?}");
        turns += 1;
    }
    println!("after {turns} troubles: {:?}", stage.tally());
}

/// What happens as keys leave a backend.
#[derive(Clone, Copy, Debug)]
enum Trouble {
    /// It fails its probes, and goes on writing.
    Failure,
    PausedBalancer,
    ExpiredPins,
    EmptiedStore,
    /// The store goes back to before the last move.
    RolledBackStore,
    /// The keys are asked for while the store is dead, and it comes back empty.
    AbsentStore,
    /// The store and every balancer start afresh.
    Amnesia,
}

/// Three balancers and three backends, which take turns at being left out.
struct Stage {
    fleet: Vec<Ringbolt>,
    writers: Vec<Arc<Writer>>,
    storage: Arc<Mutex<Storage>>,
    redis: Redis,
    fields: &'static str,
    keys: Vec<String>,
    left_out: usize,
}

impl Stage {
    async fn set(fields: &'static str, key_count: usize) -> Self {
        let storage = Arc::default();
        let mut stage = Self {
            fleet: Vec::new(),
            writers: join_all((0..3).map(|number| Writer::start(number, &storage))).await,
            storage,
            redis: Redis::start().await,
            fields,
            keys: keys(key_count),
            left_out: 0,
        };
        stage.fleet = start(3, &stage.file()).await;
        stage.settle(3).await;
        stage
    }

    async fn move_keys(&mut self, trouble: Trouble) {
        match trouble {
            Trouble::Failure => {
                let failing = self.writers[(self.left_out + 1) % 3].clone();
                failing.is_healthy.store(false, SeqCst);
                self.left_out = (self.left_out + 1) % 3;
                reload(&self.fleet, &self.listing(&self.writers)).await;
                self.settle(3).await;
                reload(&self.fleet, &self.file()).await;
                failing.is_healthy.store(true, SeqCst);
            }
            Trouble::PausedBalancer => {
                self.left_out = (self.left_out + 1) % 3;
                let paused = Paused::with_clients(&self.fleet[2], self.keys.len()).await;
                reload(&self.fleet[..2], &self.file()).await;
                self.settle(2).await;
                paused.wake_to(&self.keys).await;
                self.fleet[2].reload(&self.file()).await;
            }
            Trouble::ExpiredPins => {
                self.redis.holds_pins(0).await;
                self.leave_out_next().await;
            }
            Trouble::EmptiedStore => {
                self.redis.run::<()>(&["FLUSHALL"]).await;
                self.leave_out_next().await;
            }
            Trouble::RolledBackStore => {
                self.redis.run::<()>(&["SAVE"]).await;
                self.leave_out_next().await;
                self.settle(3).await;
                self.redis.kill().await;
                self.redis.restart().await;
                self.redis
                    .reports(&["INFO", "persistence"], "\nloading:0")
                    .await;
                self.redis.delete_snapshot();
                self.leave_out_next().await;
            }
            Trouble::AbsentStore => {
                self.redis.kill().await;
                self.leave_out_next().await;
                join_all(self.fleet.iter().map(|each| ask(each, &self.keys))).await;
                self.redis.restart().await;
            }
            Trouble::Amnesia => {
                self.fleet.clear();
                self.redis.kill().await;
                self.redis.restart().await;
                self.left_out = (self.left_out + 1) % 3;
                self.fleet = start(3, &self.file()).await;
            }
        }
        self.settle(3).await;
    }

    /// Asks the first `count` balancers for every key at once, until every write is accepted and
    /// none is made by the backend that is left out.
    async fn settle(&self, count: usize) {
        let (left_out, deadline) = (
            self.writers[self.left_out].name(),
            Instant::now() + PATIENCE,
        );
        let mut keys = self.keys.clone();
        while !keys.is_empty() {
            let replies = join_all(self.fleet[..count].iter().map(|each| ask(each, &keys))).await;
            let mut unsettled = Vec::new();
            for (index, key) in keys.into_iter().enumerate() {
                let mut replies = replies.iter().map(|replies| &replies[index]);
                if let Some(reply) = replies.find(|it| it.status != 200 || it.backend() == left_out)
                {
                    assert!(Instant::now() < deadline, "{key} never settled: {reply:?}");
                    unsettled.push(key);
                }
            }
            keys = unsettled;
            sleep(Duration::from_millis(20)).await;
        }
    }

    async fn leave_out_next(&mut self) {
        self.left_out = (self.left_out + 1) % 3;
        reload(&self.fleet, &self.file()).await;
    }

    fn file(&self) -> String {
        let mut listed = self.writers.clone();
        listed.remove(self.left_out);
        self.listing(&listed)
    }

    fn listing(&self, writers: &[Arc<Writer>]) -> String {
        let listed: Vec<_> = writers.iter().map(|writer| writer.entry()).collect();
        let settings = format!(
            "health_check: {{path: /healthz, interval: 500ms, timeout: 20s, fall: 1, rise: 1}}\n{}",
            self.redis.affinity(self.fields)
        );
        pool_of(&listed, &settings) + PATIENT_WITH_CLIENTS
    }

    fn tally(&self) -> Tally {
        self.storage.lock().unwrap().tally.clone()
    }
}
