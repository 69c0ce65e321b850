//! Whose word counts when there are several name servers.

use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;

use super::records::Outcome;

/// The first records that any server gives. Each has a head start on the next, so that servers
/// that disagree do not win by turns. If none has records, the first one's word stands: a fallback
/// may know only public names, and its denial says nothing about ours.
pub(super) async fn first_with_records<T>(
    lookups: Vec<impl Future<Output = Outcome<T>>>,
) -> Outcome<T> {
    let mut unasked = lookups.into_iter().enumerate();
    let mut asked = FuturesUnordered::new();
    let mut of_first = Err("no name server is configured".into());
    loop {
        if let Some((index, lookup)) = unasked.next() {
            asked.push(async move { (index, lookup.await) });
        }
        match timeout(HEAD_START, asked.next()).await {
            Ok(Some((_, Ok(answer)))) if !answer.records.is_empty() => return Ok(answer),
            Ok(Some((0, outcome))) => of_first = outcome,
            Ok(None) => return of_first,
            Ok(Some(_)) | Err(_) => {}
        }
    }
}

const HEAD_START: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::super::records::Answer;
    use super::*;

    #[tokio::test]
    async fn records_beat_denials_and_only_the_first_server_can_deny() {
        let (one, two, none, failed) = (Some(&[1][..]), Some(&[2][..]), Some(&[][..]), None);
        for (servers, expected) in [
            (vec![one, two], one),
            (vec![none, failed, two], two),
            (vec![none, failed], none),
            (vec![failed, none], failed),
            (vec![], failed),
        ] {
            let lookups = servers.iter().map(|records| {
                let answer = records.map(|records| Answer {
                    records: records.to_vec(),
                    ..Answer::default()
                });
                ready(answer.ok_or_else(String::new))
            });
            let found = first_with_records(lookups.collect()).await.ok();
            let found = found.as_ref().map(|answer| &answer.records[..]);
            assert_eq!(found, expected, "{servers:?}");
        }
    }
}
