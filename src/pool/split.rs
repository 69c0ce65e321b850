//! Which pool of a split has a key.

use super::Pool;
use crate::affinity::Digest;
use crate::config::Split;

/// The place of the pool in which the request is pinned, or else of the one that `dividing` draws.
/// Each of `sides` is a pool of `split`, with the request's key by that pool's sources.
pub(crate) async fn choose(
    split: &Split,
    dividing: &[u8],
    sides: &[(&Pool, Option<&[u8]>)],
) -> usize {
    let pinning = sides.iter().enumerate().filter_map(|(index, (pool, key))| {
        let (pins, key) = (pool.pins.as_ref()?, (*key)?);
        Some((
            index,
            pins,
            Digest::of(pool.live.snapshot.load().ring.hashed_part(key)),
        ))
    });
    let pinning: Vec<_> = pinning.collect();
    if let Some((index, ..)) = pinning
        .iter()
        .find(|(_, pins, digest)| pins.is_cached(*digest))
    {
        return *index;
    }
    let drawn = split.draw(sides[0].0.live.snapshot.load().ring.hashed_part(dividing));
    // The drawn pool asks its own store when it routes the key.
    for (index, pins, digest) in pinning {
        if index != drawn && pins.owner(digest).await.is_some() {
            return index;
        }
    }
    drawn
}
