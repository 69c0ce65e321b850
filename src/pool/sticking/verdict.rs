//! From a pool's recent requests to an answer.

use serde::{Deserialize, Serialize};

/// What happened lately. Each share is of `requests`, which fades as traffic does.
#[derive(Clone, Default, Deserialize, Serialize)]
pub(crate) struct Figures {
    pub(crate) requests: f64,
    pub(crate) keyless: f64,
    pub(crate) away: f64,
    pub(crate) failed: f64,
    /// Learned ids that have had time to come back, and the share that has not.
    pub(crate) learned: f64,
    pub(crate) unreturned: f64,
}

/// What the pool's settings lead one to expect.
#[derive(Clone, Copy, Default)]
pub(super) struct Expectation {
    pub(super) has_key: bool,
    pub(super) has_cookie: bool,
    /// Whether each session begins with a request that has no key.
    pub(super) starts_keyless: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Verdict {
    Yes,
    Doubtful,
    No,
    /// There is too little traffic to say.
    Unknown,
    /// The pool is not meant to stick.
    ByLoad,
}

impl Verdict {
    pub(crate) const ALL: [Self; 5] = [
        Self::Yes,
        Self::Doubtful,
        Self::No,
        Self::Unknown,
        Self::ByLoad,
    ];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Yes => "yes",
            Self::Doubtful => "doubtful",
            Self::No => "no",
            Self::Unknown => "unknown",
            Self::ByLoad => "by_load",
        }
    }
}

/// The verdict, and its grounds as phrases. `is_misfit` says that the troubled requests are those of an
/// application whose preset is not in use.
pub(super) fn judge(
    figures: &Figures,
    expects: Expectation,
    is_misfit: bool,
) -> (Verdict, Vec<String>) {
    const ENOUGH: f64 = 5.0;
    if figures.requests < ENOUGH {
        return (Verdict::Unknown, Vec::new());
    }
    let is_sticky = expects.has_key || expects.has_cookie;
    let (keyless, failed) = (figures.keyless, figures.failed);
    let lacking = match expects.has_key {
        true => "of requests have no key",
        false => "of requests come without the cookie",
    };
    // Where sessions begin without a key, only their absence afterwards is a fault.
    let (is_keyless, keyless_is) = match expects.starts_keyless || expects.has_cookie {
        true => (
            keyless > 0.9 && figures.requests >= 4.0 * ENOUGH,
            Verdict::Doubtful,
        ),
        false if keyless > 0.5 => (true, Verdict::No),
        false => (keyless > 0.1, Verdict::Doubtful),
    };
    let findings = [
        (is_sticky && is_keyless, keyless_is, keyless, lacking),
        (
            failed > 0.1 && (is_sticky || is_misfit),
            if is_misfit {
                Verdict::No
            } else {
                Verdict::Doubtful
            },
            failed,
            "of requests fail",
        ),
        (
            figures.away > 0.25,
            Verdict::Doubtful,
            figures.away,
            "of requests are away from their key's home",
        ),
        (
            // In a fleet most ids come back to other balancers, and theirs to this one.
            figures.learned >= ENOUGH && figures.unreturned > 0.75 && keyless > 0.5,
            if is_keyless {
                Verdict::No
            } else {
                Verdict::Doubtful
            },
            figures.unreturned,
            "of learned ids never came back",
        ),
    ];
    let found = || findings.iter().filter(|(holds, ..)| *holds);
    let verdict = match found().next() {
        _ if found().any(|&(_, verdict, ..)| verdict == Verdict::No) => Verdict::No,
        Some(_) => Verdict::Doubtful,
        None if is_sticky => Verdict::Yes,
        None => Verdict::ByLoad,
    };
    let grounds = found().map(|(_, _, share, what)| format!("{:.0}% {what}", share * 100.0));
    (verdict, grounds.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_goes_by_what_the_pool_expects() {
        let keyed = Expectation {
            has_key: true,
            ..Expectation::default()
        };
        let learning = Expectation {
            starts_keyless: true,
            ..keyed
        };
        let unkeyed = Expectation::default();
        for (requests, keyless, failed, unreturned, expects, is_misfit, expected) in [
            (2.0, 1.0, 1.0, 0.0, keyed, false, Verdict::Unknown),
            (50.0, 0.02, 0.02, 0.0, keyed, false, Verdict::Yes),
            (50.0, 0.3, 0.0, 0.0, keyed, false, Verdict::Doubtful),
            (50.0, 0.9, 0.0, 0.0, keyed, false, Verdict::No),
            (50.0, 0.0, 0.4, 0.0, keyed, false, Verdict::Doubtful),
            (50.0, 0.0, 0.4, 0.0, keyed, true, Verdict::No),
            (50.0, 0.6, 0.0, 0.1, learning, false, Verdict::Yes),
            (50.0, 0.2, 0.0, 0.9, learning, false, Verdict::Yes),
            (50.0, 1.0, 0.0, 1.0, learning, false, Verdict::No),
            (50.0, 1.0, 0.4, 0.0, unkeyed, false, Verdict::ByLoad),
            (50.0, 1.0, 0.4, 0.0, unkeyed, true, Verdict::No),
        ] {
            let figures = Figures {
                requests,
                keyless,
                failed,
                unreturned,
                learned: 10.0,
                away: 0.0,
            };
            assert_eq!(
                judge(&figures, expects, is_misfit).0,
                expected,
                "{keyless} {failed}"
            );
        }
    }
}
