//! A picture's mean absolute difference (MAD) in luma, from its prediction or from its reconstruction.
//!
//! OpenH264 gives out neither. So the motion is searched for again, in whole samples and on the originals, or the
//! frame is decoded.

use openh264::decoder::Decoder;
use openh264::formats::YUVSource;

use crate::pictures::Size;

rtpbed_common::keywords! {
    /// What a picture is compared with.
    pub(super) enum Basis {
        /// The picture before, after motion, as in the H.264 reference rate control.
        Prediction = "prediction",
        /// The picture as it was encoded, as section II-C-1 of "Video TFRC" words it.
        Reconstruction = "reconstruction",
    }
}

const BLOCK: usize = 16;
/// The maximum number of steps of one sample that a block's search takes.
const MAX_STEPS: usize = 16;

/// The mean over all whole blocks of `picture`, each against the place in `previous` that fits it best.
pub(super) fn after_motion(previous: &[u8], picture: &[u8], size: Size) -> f64 {
    let Size { width, height } = size;
    let (mut total, mut blocks, mut motion) = (0, 0, (0, 0));
    for y in (0..=height - BLOCK).step_by(BLOCK) {
        for x in (0..=width - BLOCK).step_by(BLOCK) {
            let cost = |(dx, dy): (isize, isize)| {
                let from_x = x.checked_add_signed(dx).filter(|x| x + BLOCK <= width)?;
                let from_y = y.checked_add_signed(dy).filter(|y| y + BLOCK <= height)?;
                let row = |row: usize| {
                    let own = &picture[(y + row) * width + x..][..BLOCK];
                    let other = &previous[(from_y + row) * width + from_x..][..BLOCK];
                    own.iter()
                        .zip(other)
                        .map(|(a, b)| u32::from(a.abs_diff(*b)))
                        .sum::<u32>()
                };
                Some(((0..BLOCK).map(row).sum::<u32>(), (dx, dy)))
            };
            // It starts from rest or from its neighbour's motion, and walks downhill.
            let mut best = [(0, 0), motion]
                .into_iter()
                .filter_map(cost)
                .min()
                .unwrap_or_default();
            for _ in 0..MAX_STEPS {
                let (dx, dy) = best.1;
                let around = [(dx - 1, dy), (dx + 1, dy), (dx, dy - 1), (dx, dy + 1)];
                match around.into_iter().filter_map(cost).min() {
                    Some(better) if better.0 < best.0 => best = better,
                    _ => break,
                }
            }
            (total, blocks, motion) = (total + u64::from(best.0), blocks + 1, best.1);
        }
    }
    total as f64 / (blocks * BLOCK * BLOCK) as f64
}

/// The mean over `picture` against what its `frame` decodes to. `decoder` must have had every frame before.
pub(super) fn after_coding(
    decoder: &mut Decoder,
    frame: &[u8],
    picture: &[u8],
    size: Size,
) -> Result<f64, openh264::Error> {
    let decoded = decoder
        .decode(frame)?
        .ok_or_else(|| openh264::Error::msg("its own frame did not decode"))?;
    let rows = picture[..size.luma()]
        .chunks(size.width)
        .zip(decoded.y().chunks(decoded.strides().0));
    let total: u64 = rows
        .flat_map(|(own, other)| own.iter().zip(other))
        .map(|(a, b)| u64::from(a.abs_diff(*b)))
        .sum();
    Ok(total as f64 / size.luma() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn motion_costs_nothing_and_a_change_of_light_its_size() {
        let size = Size {
            width: 64,
            height: 48,
        };
        let spot = |centre: usize| -> Vec<u8> {
            let height = |at: usize| {
                70usize.saturating_sub(10 * (at % 64).abs_diff(centre).max((at / 64).abs_diff(24)))
            };
            (0..size.luma()).map(|at| height(at) as u8).collect()
        };
        assert_eq!(after_motion(&spot(23), &spot(24), size), 0.0);
        assert_eq!(after_motion(&[10; 3_072], &[13; 3_072], size), 3.0);
    }
}
