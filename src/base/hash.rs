//! Fingerprints, and random streams that are a function of a name.

use rand::SeedableRng;
use serde::Serialize;

/// The generator behind every random choice. Its output is the same on every platform.
pub(crate) type Random = rand::rngs::Xoshiro256PlusPlus;

fn digest(value: &impl Serialize) -> blake3::Hash {
    // Only maps with keys that are not text fail to serialise, and none is ever hashed.
    blake3::hash(&serde_json::to_vec(value).expect("a fingerprinted value is JSON"))
}

/// Sixteen hexadecimal digits that identify a value.
pub(crate) fn fingerprint(value: &impl Serialize) -> String {
    digest(value).to_hex()[..16].to_owned()
}

/// The stream named by `key`, such as `(seed, "mask", epoch, step)`. No random state is ever
/// carried from one use to the next, so work can resume anywhere and give the same result.
pub(crate) fn random(key: &impl Serialize) -> Random {
    Random::from_seed(*digest(key).as_bytes())
}
