//! Random numbers that all descend from a run's one seed.

use rand::SeedableRng;

/// The generator behind every random choice. Its output is the same on every platform.
pub type Rng = rand::rngs::Xoshiro256PlusPlus;

/// A seed from which independent, named streams of random numbers are derived.
///
/// Each user of randomness takes its own stream, so adding a flow changes no other flow's choices.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seed(pub u64);

impl Seed {
    /// A fresh seed, short enough to type and exact as a JSON number.
    pub fn random() -> Self {
        Self(u64::from(rand::random::<u32>()))
    }

    /// The seed of the part called `label`.
    pub fn derive(self, label: &str) -> Self {
        let bytes = label.bytes().chain([0xff]);
        Self(bytes.fold(mix(self.0), |state, byte| mix(state ^ u64::from(byte))))
    }

    /// The stream of random numbers of the part called `label`.
    pub fn rng(self, label: &str) -> Rng {
        Rng::seed_from_u64(self.derive(label).0)
    }
}

/// One step of SplitMix64.
fn mix(state: u64) -> u64 {
    let z = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn neighbouring_seeds_and_labels_share_no_stream() {
        let seeds: HashSet<u64> = (0..100)
            .flat_map(|seed| (0..100).map(move |n| Seed(seed).derive(&format!("flow{n}")).0))
            .collect();
        assert_eq!(seeds.len(), 10_000);
        assert_ne!(Seed(1).derive("a").derive("b"), Seed(1).derive("ab"));
    }
}
