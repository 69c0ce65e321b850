//! `ringbolt demo`: the real balancer, in front of backends that count requests by key.

mod backend;
mod rooms;
mod traffic;

use std::fmt::Write as _;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;

use clap::value_parser;

use self::rooms::Stage;
use super::{Outcome, block_on};
use crate::config::Config;
use crate::ring::Member;
use crate::running::Prepared;
use crate::server::{Server, StartError};
use crate::tls::random_bytes;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The balancer's port on 127.0.0.1; 0 picks a free one
    #[arg(long, default_value_t = 8080)]
    port: u16,
    /// The admin port on 127.0.0.1; 0 picks a free one
    #[arg(long, default_value_t = 9180)]
    admin_port: u16,
    /// How many backends to start
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(2..=500))]
    backends: u16,
    /// Requests a second of made-up, skewed traffic; 0 for none
    #[arg(long, value_name = "RATE", default_value_t = 100, value_parser = value_parser!(u32).range(..=2000))]
    traffic: u32,
}

pub(super) fn run(arguments: Arguments) -> Outcome {
    block_on(async {
        let mut backends = Vec::new();
        for number in 0..arguments.backends {
            let name = format!("app-{number}");
            backends.push((name.clone(), backend::start(name).await?));
        }
        let mut room_servers = Vec::new();
        for number in 0..4 {
            room_servers.push(backend::start(format!("rooms-{number}")).await?);
        }
        let secret = random_bytes().ok_or("the system has no random numbers for a token")?;
        let token = format!("{:032x}", u128::from_ne_bytes(secret));
        let prepare = |stage| -> Outcome<_> {
            let text = configuration(&arguments, &backends) + &rooms_pool(&room_servers, stage);
            let mut prepared =
                Prepared::new(Config::parse(Path::new("demo"), text.as_bytes(), &|_| {
                    None
                })?)?;
            prepared.admin_token = Some(token.clone());
            Ok(prepared)
        };
        let prepared = prepare(Stage::Three)?;
        let members = backends.iter().map(|(name, _)| Member::new(name));
        let ring = prepared.config.pools["app"].build_ring(members.collect())?;
        let home = &backends[ring.home(ring.position(b"alice")).unwrap_or_default()];

        let server = Server::start(prepared).await.map_err(|error| match error {
            StartError::Bind { .. } => {
                format!("{error}\nFor other ports: ringbolt demo --port 0 --admin-port 0")
            }
            StartError::System(_) => error.to_string(),
        })?;
        traffic::start(server.listeners[0], arguments.traffic);
        let instructions = instructions(&server, &arguments, &token, home);
        writeln!(io::stdout(), "{instructions}")?;
        let (proxy, balancer) = (server.listeners[0], server.balancer.clone());
        let reload = async |stage| {
            balancer.apply(prepare(stage)?).await;
            Ok(())
        };
        let show = async {
            // It fails only when the balancer is stopping, or nobody reads what it prints.
            if arguments.traffic > 0 {
                let _ = rooms::play(proxy, reload).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            () = server.run(None) => {}
            () = show => {}
        }
        Ok(())
    })
}

fn configuration(arguments: &Arguments, backends: &[(String, SocketAddr)]) -> String {
    let Arguments {
        port, admin_port, ..
    } = arguments;
    let mut text = format!(
        "listeners: [{{address: '127.0.0.1:{port}'}}]
admin: {{address: '127.0.0.1:{admin_port}'}}
log: {{level: warn}}
shutdown: {{grace: 1s}}
routes: [{{prefix: /rooms, pool: rooms}}, {{pool: app}}]
pools:
  app:
    key: [{{header: X-User-Id}}, {{path: '/users/{{id}}'}}]
    expose_backend: true
    health_check: {{path: /healthz, interval: 500ms, timeout: 10s, fall: 1, rise: 1}}
    backends:
"
    );
    for (name, address) in backends {
        let _ = writeln!(text, "      - {{name: {name}, address: '{address}'}}");
    }
    text
}

fn rooms_pool(servers: &[SocketAddr], stage: Stage) -> String {
    let mut text = "  rooms:\n    key: {path: '/rooms/{id}'}\n    affinity: true\n    health_check: false\n    backends:\n".to_owned();
    let count = if stage == Stage::Three { 3 } else { 4 };
    for (number, address) in servers.iter().enumerate().take(count) {
        let state = if number == 0 && stage == Stage::Draining {
            "drain"
        } else {
            "active"
        };
        let _ = writeln!(
            text,
            "      - {{name: rooms-{number}, address: '{address}', state: {state}}}"
        );
    }
    text
}

fn instructions(
    server: &Server,
    arguments: &Arguments,
    token: &str,
    (home, home_address): &(String, SocketAddr),
) -> String {
    let (proxy, admin, count) = (server.listeners[0], server.admin, arguments.backends);
    let traffic = match arguments.traffic {
        0 => String::new(),
        rate => format!("\nIt is sending itself {rate} requests a second; --traffic 0 stops that."),
    };
    format!(
        "Ringbolt is running on http://{proxy} in front of {count} backends that count requests by key.{traffic}

See the ring, follow a key, and try adding a backend:
  http://{admin}/#token={token}

The same key reaches the same backend, whether it is in a header or in the path:
  curl -H 'X-User-Id: alice' http://{proxy}/
  curl http://{proxy}/users/alice
  curl http://{proxy}/users/bob

Make alice's backend, {home}, fail. Only its keys move, and they come home when it recovers:
  curl -X POST http://{home_address}/fail
  curl http://{proxy}/users/alice
  curl -X POST http://{home_address}/recover

Drain it as a deploy would, and bring it back:
  export RINGBOLT_ADMIN={admin} RINGBOLT_TOKEN={token}
  {program} drain {home} --wait
  {program} status
  {program} resume {home}

Press Ctrl-C to stop.",
        program = program()
    )
}

/// This program as a shell can call it. After `cargo run` it is not on the PATH.
fn program() -> String {
    let path = std::env::args_os().next().unwrap_or_default();
    let path = path.to_string_lossy();
    let is_plain = |c: char| c.is_alphanumeric() || "/._-".contains(c);
    match path.chars().all(is_plain) {
        true => path.into(),
        false => format!("'{}'", path.replace('\'', r"'\''")),
    }
}
