//! Order statistics without a sort. Percentiles are much of the time that an analysis takes.

/// Below this many samples a histogram saves nothing.
const MIN_FOR_HISTOGRAM: usize = 512;
const SAMPLES_PER_BUCKET: usize = 8;
const MAX_BUCKETS: usize = 1 << 15;

/// The values that sorting would put at the rising `ranks`. `samples` are left in any order.
pub(crate) fn at_ranks(samples: &mut [f64], ranks: &[usize]) -> Vec<f64> {
    let mut ranks = ranks.to_vec();
    let mut near = (samples.len() >= MIN_FOR_HISTOGRAM)
        .then(|| near_ranks(samples, &mut ranks))
        .flatten();
    let samples = near.as_deref_mut().unwrap_or(samples);
    select(samples, 0, &ranks);
    ranks.iter().map(|rank| samples[*rank]).collect()
}

/// The samples in those buckets of a histogram that hold one of `ranks`, which become the ranks among them.
///
/// `None` if the samples are not all finite, or are all the same.
fn near_ranks(samples: &[f64], ranks: &mut [usize]) -> Option<Vec<f64>> {
    let (min, max) = finite_range(samples)?;
    let buckets = (samples.len() / SAMPLES_PER_BUCKET).min(MAX_BUCKETS);
    let scale = Some((buckets - 1) as f64 / (max - min)).filter(|scale| scale.is_normal())?;
    // Adding 2^52 rounds a float to the integer in its low bits, which is quicker than a cast and keeps the order.
    let bucket = |sample: &f64| ((sample - min) * scale + (1u64 << 52) as f64).to_bits() as u16;
    let places = Vec::from_iter(samples.iter().map(bucket));
    let mut counts = vec![0; buckets];
    places
        .iter()
        .for_each(|place| counts[usize::from(*place)] += 1);
    let (mut ranks, mut passed, mut dropped) = (ranks.iter_mut().peekable(), 0, 0);
    let is_kept = Vec::from_iter(counts.iter().map(|count: &usize| {
        passed += count;
        let mut has_rank = false;
        while let Some(rank) = ranks.next_if(|rank| **rank < passed) {
            (*rank, has_rank) = (*rank - dropped, true);
        }
        dropped += if has_rank { 0 } else { *count };
        has_rank
    }));
    // Every sample is written, and only those that are kept are passed, so that there is no branch to mispredict.
    let (mut kept, mut count) = (vec![0.0; samples.len() - dropped + 1], 0);
    for (sample, place) in samples.iter().zip(places) {
        kept[count] = *sample;
        count += usize::from(is_kept[usize::from(place)]);
    }
    kept.truncate(count);
    Some(kept)
}

/// The minimum and the maximum, if every sample is finite.
fn finite_range(samples: &[f64]) -> Option<(f64, f64)> {
    const LANES: usize = 4;
    let (whole, _) = samples.as_chunks::<LANES>();
    let (mut min, mut max, mut zeros) = ([f64::MAX; LANES], [f64::MIN; LANES], [0.0; LANES]);
    for chunk in whole.iter().chain(samples.last_chunk()) {
        for (lane, &sample) in chunk.iter().enumerate() {
            min[lane] = if sample < min[lane] {
                sample
            } else {
                min[lane]
            };
            max[lane] = if sample > max[lane] {
                sample
            } else {
                max[lane]
            };
            zeros[lane] += sample * 0.0;
        }
    }
    let range = min
        .into_iter()
        .reduce(f64::min)
        .zip(max.into_iter().reduce(f64::max));
    range.filter(|_| zeros == [0.0; LANES])
}

/// Puts the samples of these `ranks` where sorting would. `samples` begins at rank `first`.
fn select(samples: &mut [f64], first: usize, ranks: &[usize]) {
    let middle = ranks.len() / 2;
    if let Some(&rank) = ranks.get(middle) {
        let (below, _, above) = samples.select_nth_unstable_by(rank - first, f64::total_cmp);
        select(below, first, &ranks[..middle]);
        select(above, rank + 1, &ranks[middle + 1..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn they_are_those_of_a_sort(
            numbers in proptest::collection::vec(-1_000..1_000i32, 1..3_000),
            divisor in 1..2_000i32,
            outlier in proptest::sample::select(&[0.0, 0.5, -1e9, f64::MAX, f64::INFINITY, f64::NAN][..]),
            step in 1..500usize,
        ) {
            let numbers = numbers.into_iter().map(|number| f64::from(number / divisor));
            let mut samples = Vec::from_iter(numbers.chain([outlier]));
            let ranks = Vec::from_iter((0..samples.len() - 1).step_by(step).chain([samples.len() - 1]));
            let found = at_ranks(&mut samples.clone(), &ranks);
            samples.sort_by(f64::total_cmp);
            prop_assert!(found.iter().map(|x| x.to_bits()).eq(ranks.iter().map(|rank| samples[*rank].to_bits())));
        }
    }
}
