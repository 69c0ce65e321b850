//! What the scripts do, in Rust. A test holds the two to each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::affinity::rules::record::Record;
use crate::affinity::rules::{
    Cursor, Digest, Exchange, Exchanged, Fault, LOG_LENGTH, Mark, Stored, Write,
};

/// Times are milliseconds.
#[derive(Clone, Default)]
pub(super) struct Model {
    /// Each with the time at which it expires.
    pub(super) pins: BTreeMap<Digest, (Record, u64)>,
    marks: BTreeMap<Arc<str>, u64>,
    log: Option<Arc<str>>,
    moves: Vec<Digest>,
    exchanges: u64,
    reports: Vec<String>,
}

impl Model {
    pub(super) fn pin(&self, digest: Digest, now: u64) -> Option<&Record> {
        let (record, until) = self.pins.get(&digest)?;
        (now < *until).then_some(record)
    }

    pub(super) fn write(&mut self, write: &Write, now: u64) -> Result<Stored, Fault> {
        let (digest, wanted) = (write.digest, now + write.life.as_millis() as u64);
        let mut held = self.pins.remove(&digest).filter(|(_, until)| now < *until);
        let is_replaced = |held: &Record| write.replaces.as_ref() == Some(&held.name);
        match (&mut held, &write.record) {
            (None, _) if self.log.as_ref() != Some(&write.log) => return Err(Fault::Emptied),
            (None, Some(record)) if write.creates => held = Some((record.clone(), wanted)),
            (None, _) => {}
            (Some((old, _)), _) if write.deletes && is_replaced(old) => held = None,
            (Some((old, until)), Some(record)) if is_replaced(old) && old.epoch <= record.epoch => {
                (*old, *until) = (record.clone(), wanted.max(*until))
            }
            (Some((old, _)), Some(record)) if old.name != record.name => {}
            (Some((_, until)), _) => *until = wanted.max(*until),
        }
        self.pins.extend(held.clone().map(|held| (digest, held)));
        Ok(held.map(|(record, until)| (record, Duration::from_millis(until - now))))
    }

    pub(super) fn exchange(&mut self, exchange: &Exchange) -> Exchanged {
        let (known, fresh) = (&exchange.cursor, || exchange.fresh_log.as_str().into());
        let log = self.log.get_or_insert_with(fresh);
        self.exchanges += 1;
        if *log == known.log && self.exchanges <= known.exchanges {
            *log = fresh();
        }
        self.moves.extend(&exchange.moves);
        let start =
            |line: &str, words: usize| line.split(' ').take(words).collect::<Vec<_>>().join(" ");
        self.reports.retain(|line| {
            start(line, 1) != start(&exchange.report, 1) && !exchange.dead.contains(&start(line, 2))
        });
        let reports = self.reports.join("\n");
        self.reports.insert(0, exchange.report.clone());
        let unread = self.moves.get(known.moves as usize..);
        Exchanged {
            moves: (unread.filter(|unread| *log == known.log && unread.len() <= LOG_LENGTH))
                .map(<[_]>::to_vec),
            cursor: Cursor {
                log: log.clone(),
                moves: self.moves.len() as u64,
                exchanges: self.exchanges,
            },
            reports,
        }
    }

    pub(super) fn mark(&mut self, mark: &Mark, now: u64) -> bool {
        let until = self.marks.entry(mark.backend.clone()).or_default();
        *until = (now + mark.life.as_millis() as u64).max(*until);
        now < *until
    }
}

mod tests {
    use std::net::TcpListener;
    use std::process::{Child, Command, Stdio};
    use std::time::Instant;

    use super::*;
    use crate::affinity::simulation::setup::pool_with;
    use crate::affinity::store::{Store, StoreClient};

    struct Server(Child);

    impl Drop for Server {
        fn drop(&mut self) {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }

    /// Lives are whole hours, so that the time that the test takes does not show.
    #[tokio::test]
    #[ignore = "needs redis-server"]
    async fn the_model_answers_as_the_real_store_does() {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let program = std::env::var("STORE_SERVER").unwrap_or("redis-server".into());
        let mut command = Command::new(program);
        command.args([
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &port.to_string(),
        ]);
        let _server = Server(command.stdout(Stdio::null()).spawn().unwrap());
        let url = format!("redis://127.0.0.1:{port}");
        let pool = pool_with(&format!(
            "affinity: {{store: {{url: '{url}', timeout: 20s}}}}"
        ));
        let settings = pool.affinity().unwrap().store.as_deref().unwrap();
        let (real, started) = (
            Store::new(StoreClient::new(settings).unwrap(), "p"),
            Instant::now(),
        );
        while !real.is_up() {
            assert!(started.elapsed().as_secs() < 30, "{}", real.last_error());
            real.connect().await;
        }
        let mut admin = redis::Client::open(url).unwrap().get_connection().unwrap();

        let (mut model, mut random) = (Model::default(), fastrand::Rng::with_seed(1));
        let mut cursors = vec![Cursor::default(); 3];
        let hours = |left: Duration| (left.as_secs() + 1800) / 3600;
        for step in 0..4000 {
            let (digest, who) = (Digest::of(&[random.u8(..12)]), random.usize(..3));
            let mut name = || -> Arc<str> { ["a", "ab", "b"][random.usize(..3)].into() };
            let (owner, replaced) = (name(), name());
            let life = Duration::from_secs(3600 * random.u64(..4));
            match random.u8(..100) {
                0 => {
                    redis::cmd("FLUSHALL").exec(&mut admin).unwrap();
                    model = Model::default();
                }
                1 if model.log.is_some() => {
                    let mut rollback = redis::cmd("HSET");
                    rollback
                        .arg(("ringbolt:p:moves", "exchanges", 0))
                        .exec(&mut admin)
                        .unwrap();
                    model.exchanges = 0;
                }
                2..10 => {
                    let mark = Mark {
                        backend: owner,
                        life,
                    };
                    assert_eq!(
                        real.mark(&mark).await,
                        Ok(model.mark(&mark, 0)),
                        "step {step}"
                    );
                }
                10..35 => {
                    let count = if random.u8(..100) == 0 {
                        LOG_LENGTH + 1
                    } else {
                        random.usize(..3)
                    };
                    let exchange = Exchange {
                        cursor: cursors[who].clone(),
                        fresh_log: format!("log-{step}"),
                        moves: (0..count).map(|_| Digest::of(&[random.u8(..)])).collect(),
                        report: format!("{} {} {{}}", [1, 11, 2][who], random.u8(..3)),
                        dead: vec![format!(
                            "{} {}",
                            [1, 11, 2][random.usize(..3)],
                            random.u8(..3)
                        )],
                    };
                    let expected = model.exchange(&exchange);
                    cursors[who] = expected.cursor.clone();
                    assert_eq!(real.exchange(&exchange).await, Ok(expected), "step {step}");
                }
                kind => {
                    let epoch = ["", "\t\t1800000000000001", "\tlearned\t1800000000000002"]
                        [random.usize(..3)];
                    let record = Record::decode(&format!("1\t{owner}\th:1\t\t{step}\t\t\t{epoch}"));
                    let deletes = kind >= 90;
                    let write = Write {
                        digest,
                        record: record
                            .filter(|_| !deletes && !life.is_zero() && random.u8(..5) > 0),
                        replaces: (random.u8(..4) > 0).then_some(replaced),
                        creates: !deletes && random.bool(),
                        deletes,
                        life,
                        log: cursors[who].log.clone(),
                    };
                    let rounded = |reply: Result<Stored, Fault>| {
                        reply.map(|it| it.map(|(pin, left)| (pin, hours(left))))
                    };
                    assert_eq!(
                        rounded(real.write(&write).await),
                        rounded(model.write(&write, 0)),
                        "step {step}: {write:?}"
                    );
                }
            }
        }
    }
}
