//! A pin as the store holds it. Every later release must read this format.
//!
//! Version 1 is eight fields with tabs between them: `1`, the backend's name, its address, the
//! sockets behind that address with commas between them, when a balancer that lists the backend
//! last wrote the pin, when the handoff ends, the `Ringbolt-Previous-Backend` value, and when the
//! backend may first be sent the key. Times are Unix milliseconds. The last three may be empty. A
//! ninth says how the key came there, and a tenth is its epoch. The first release reads neither,
//! and leaves both out when it writes. Further fields are ignored.

use std::net::SocketAddr;
use std::sync::Arc;

use http::HeaderValue;

use super::epoch::Epoch;
use super::time::UnixMillis;
use crate::config::Address;
use crate::endpoint::Endpoint;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Record {
    pub(crate) name: Arc<str>,
    pub(super) address: Address,
    pub(super) sockets: Vec<SocketAddr>,
    pub(super) written_at: UnixMillis,
    pub(super) handoff: Option<Handoff>,
    /// Set while other balancers may not have heard of a planned move.
    pub(super) opens_at: Option<UnixMillis>,
    pub(super) origin: Origin,
    pub(crate) epoch: Epoch,
}

/// What the new backend of a key is told, and for how long.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Handoff {
    pub(super) header: HeaderValue,
    pub(super) until: UnixMillis,
}

/// How a key came to its backend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Origin {
    Picked,
    /// The backend made the key, and so holds state that no other can have.
    Learned,
    Rebalanced,
}

impl Record {
    pub(super) fn new(name: &Arc<str>, endpoint: &Endpoint, written_at: UnixMillis) -> Self {
        Self {
            name: name.clone(),
            address: Address::new(&endpoint.address.host, endpoint.address.port),
            sockets: endpoint.sockets.iter().take(4).copied().collect(),
            written_at,
            handoff: None,
            opens_at: None,
            origin: Origin::Picked,
            epoch: Epoch::NONE,
        }
    }

    /// How every record for the backend `name` starts.
    pub(crate) fn prefix(name: &str) -> String {
        format!("1\t{name}\t")
    }

    pub(crate) fn encode(&self) -> String {
        let sockets: Vec<_> = self.sockets.iter().map(SocketAddr::to_string).collect();
        let handoff = match &self.handoff {
            Some(Handoff { header, until }) => {
                format!("{until}\t{}", header.to_str().unwrap_or_default())
            }
            None => "\t".into(),
        };
        let opens_at = self.opens_at.map(|time| time.to_string());
        let origin = match self.origin {
            Origin::Picked => "",
            Origin::Learned => "learned",
            Origin::Rebalanced => "rebalanced",
        };
        let later = match self.epoch {
            Epoch::NONE if origin.is_empty() => String::new(),
            Epoch(epoch) => format!("\t{origin}\t{epoch}"),
        };
        format!(
            "{}{}\t{}\t{}\t{handoff}\t{}{later}",
            Self::prefix(&self.name),
            self.address,
            sockets.join(","),
            self.written_at,
            opens_at.unwrap_or_default(),
        )
    }

    pub(crate) fn decode(text: &str) -> Option<Self> {
        let fields: Vec<_> = text.split('\t').collect();
        let [
            "1",
            name,
            address,
            sockets,
            written_at,
            until,
            previous,
            opens_at,
            ..,
        ] = fields[..]
        else {
            return None;
        };
        Some(Self {
            name: name.into(),
            origin: match fields.get(8) {
                Some(&"learned") => Origin::Learned,
                Some(&"rebalanced") => Origin::Rebalanced,
                _ => Origin::Picked,
            },
            epoch: (fields.get(9).and_then(|text| Epoch::parse(text))).unwrap_or_default(),
            // A URL would parse too, and could not be written back.
            address: address.parse().ok().filter(|_| !address.contains('/'))?,
            sockets: sockets
                .split_terminator(',')
                .map(str::parse)
                .collect::<Result<_, _>>()
                .ok()?,
            written_at: written_at.parse().ok()?,
            handoff: (until.parse().ok().zip(previous.parse().ok()))
                .map(|(until, header)| Handoff { header, until }),
            opens_at: opens_at.parse().ok(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_records_keep_reading() {
        let sample = include_str!("../../../tests/affinity/records-v1.tsv");
        let texts: Vec<_> = sample
            .lines()
            .map(|line| line.split_once('\t').unwrap().1)
            .collect();
        let [plain, moved, later] = texts[..] else {
            panic!("the sample has changed");
        };
        let record = Record::decode(moved).unwrap();
        assert_eq!(
            (&*record.name, &*record.address.host, record.address.port),
            ("app-1", "app.internal", 80)
        );
        let sockets = ["10.0.0.1:80", "[::1]:80"].map(|text| text.parse::<SocketAddr>().unwrap());
        assert_eq!(record.sockets, sockets);
        assert_eq!(record.written_at, 1_700_000_000_000);
        assert_eq!(record.opens_at, Some(1_700_000_000_750));
        assert_eq!(record.encode(), moved);
        assert_eq!(Record::decode(plain).unwrap().encode(), plain);
        assert!(later.starts_with(&Record::decode(later).unwrap().encode()));
    }

    #[test]
    fn other_text_is_not_a_record() {
        for text in [
            "",
            "1\ta",
            "2\ta\t10.0.0.1:80\t10.0.0.1:80\t5\t\t\t",
            "1\ta\tnowhere\t\t5\t\t\t",
        ] {
            assert_eq!(Record::decode(text), None);
        }
    }
}
