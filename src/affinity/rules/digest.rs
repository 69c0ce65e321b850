//! What stands for a key, which may be a secret.

use sha2::{Digest as _, Sha256};

/// The first half of the key's SHA-256.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Digest(pub(super) [u64; 2]);

impl Digest {
    pub(crate) fn of(key: &[u8]) -> Self {
        let hash = Sha256::digest(key);
        let (words, _) = hash.as_chunks();
        Self([u64::from_be_bytes(words[0]), u64::from_be_bytes(words[1])])
    }

    pub(crate) fn shard(self, shards: usize) -> usize {
        (self.0[1] % shards as u64) as usize
    }

    pub(crate) fn to_hex(self) -> String {
        format!("{:016x}{:016x}", self.0[0], self.0[1])
    }

    pub(crate) fn from_hex(text: &str) -> Option<Self> {
        let whole = u128::from_str_radix(text, 16).ok()?;
        Some(Self([(whole >> 64) as u64, whole as u64]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_are_the_first_half_of_sha_256() {
        let digest = Digest::of(b"abc");
        assert_eq!(digest.to_hex(), "ba7816bf8f01cfea414140de5dae2223");
        assert_eq!(Digest::from_hex(&digest.to_hex()), Some(digest));
    }
}
