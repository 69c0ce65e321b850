//! The headline, played once: live rooms stay where they are through a scale-up and a drain.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use http::Request;
use http::header::HOST;
use http_body_util::BodyExt;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::cli::Outcome;
use crate::ring::{Layout, Member, Ring};

const ROOMS: usize = 60;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Three,
    ScaledUp,
    Draining,
}

/// `reload` puts the balancer's pool `rooms` in a stage. Every figure is from the backends' own answers.
pub(super) async fn play(proxy: SocketAddr, reload: impl AsyncFn(Stage) -> Outcome) -> Outcome {
    let say = |line: String| writeln!(io::stdout(), "{line}");
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(TcpStream::connect(proxy).await?)).await?;
    tokio::spawn(connection);
    let homes = visit(&mut sender, "room").await?;
    say(format!(
        "\nMeanwhile, in the pool `rooms`, {ROOMS} rooms are live on 3 backends."
    ))?;
    for (stage, what, backend, prefix) in [
        (Stage::ScaledUp, "Adding rooms-3", "rooms-3", "later"),
        (Stage::Draining, "Draining rooms-0", "rooms-0", "last"),
    ] {
        sleep(Duration::from_secs(1)).await;
        reload(stage).await?;
        let now = visit(&mut sender, "room").await?;
        let moved = homes
            .iter()
            .zip(&now)
            .filter(|(home, now)| home != now)
            .count();
        let new = visit(&mut sender, prefix)
            .await?
            .iter()
            .filter(|it| *it == backend)
            .count();
        let hashed = moved_by_hashing(stage)?;
        say(format!(
            "- {what} moved {moved} of them, where hashing alone would move {hashed}. It took {new} of {ROOMS} new rooms."
        ))?;
    }
    loop {
        sleep(Duration::from_secs(5)).await;
        visit(&mut sender, "room").await?;
    }
}

/// The backend that answers for each room.
async fn visit(sender: &mut SendRequest<String>, prefix: &str) -> Outcome<Vec<String>> {
    let mut backends = Vec::new();
    for room in 0..ROOMS {
        let request = Request::get(format!("/rooms/{prefix}-{room}")).header(HOST, "demo");
        sender.ready().await?;
        let answer = sender.send_request(request.body(String::new())?).await?;
        let answer = answer.into_body().collect().await?.to_bytes();
        backends.extend(
            String::from_utf8_lossy(&answer)
                .split(' ')
                .next()
                .map(String::from),
        );
    }
    Ok(backends)
}

fn moved_by_hashing(stage: Stage) -> Outcome<usize> {
    let homes = |numbers: std::ops::Range<u8>| -> Outcome<Vec<String>> {
        let ring = Ring::new(
            Layout::default(),
            numbers
                .map(|it| Member::new(format!("rooms-{it}")))
                .collect(),
        )?;
        let homes = (0..ROOMS)
            .filter_map(|room| ring.home(ring.position(format!("room-{room}").as_bytes())));
        Ok(homes
            .map(|home| ring.members()[home].name.clone())
            .collect())
    };
    let (before, after) = match stage {
        Stage::Draining => (homes(0..4)?, homes(1..4)?),
        Stage::Three | Stage::ScaledUp => (homes(0..3)?, homes(0..4)?),
    };
    Ok(before
        .iter()
        .zip(after)
        .filter(|(before, after)| *before != after)
        .count())
}
