//! The quality of a picture's luma against its original.

use serde::Serialize;

use crate::pictures::Size;

/// The PSNR of two pictures that are the same, which would be infinite.
const SAME_DB: f64 = 100.0;
/// Below this mean PSNR, the original is most likely another video.
pub(crate) const DOUBTFUL_DB: f64 = 18.0;
/// EvalVid's opinion scores: one point above each of these.
const MOS_STEPS_DB: [f64; 4] = [20.0, 25.0, 31.0, 37.0];

/// One picture's scores.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Score {
    pub(crate) psnr_db: f64,
    ssim: f64,
}

impl Score {
    pub(crate) fn of(original: &[u8], copy: &[u8], size: Size) -> Self {
        let (a, b) = (&original[..size.luma()], &copy[..size.luma()]);
        Self {
            psnr_db: psnr(a, b),
            ssim: ssim(a, b, size.width),
        }
    }

    fn mos(self) -> f64 {
        let steps = MOS_STEPS_DB.iter().filter(|step| self.psnr_db > **step);
        1.0 + steps.count() as f64
    }
}

/// One metric over all pictures.
#[derive(Debug, Clone, Serialize)]
pub struct Series {
    /// The mean over pictures.
    pub mean: f64,
    /// The minimum.
    pub min: f64,
    /// The maximum.
    pub max: f64,
    /// Each picture's.
    pub(crate) per_frame: Vec<f64>,
}

impl Series {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let per_frame: Vec<f64> = values.collect();
        let fold = |pick| per_frame.iter().copied().fold(f64::NAN, pick);
        Self {
            mean: per_frame.iter().sum::<f64>() / per_frame.len() as f64,
            min: fold(f64::min as fn(f64, f64) -> f64),
            max: fold(f64::max),
            per_frame,
        }
    }
}

/// A video's scores against its original.
#[derive(Debug, Clone, Serialize)]
pub struct Scores {
    /// Peak signal-to-noise ratio of the luma.
    pub psnr_y_db: Series,
    /// Structural similarity of the luma.
    pub ssim_y: Series,
    /// EvalVid's mean opinion score, from 1 to 5.
    pub mos: Series,
}

impl Scores {
    pub(crate) fn of(pictures: &[Score]) -> Self {
        Self {
            psnr_y_db: Series::of(pictures.iter().map(|score| score.psnr_db)),
            ssim_y: Series::of(pictures.iter().map(|score| score.ssim)),
            mos: Series::of(pictures.iter().map(|score| score.mos())),
        }
    }

    /// EvalVid's measure for long videos: in each `window` of pictures, the percentage whose opinion score is
    /// below 4 and below the one that they had when they were `sent`.
    pub(crate) fn degraded_percent(&self, sent: &Self, window: usize) -> Series {
        let pairs = self.mos.per_frame.iter().zip(&sent.mos.per_frame);
        let mut counts = vec![0];
        for (mos, before) in pairs {
            counts.push(counts[counts.len() - 1] + u32::from(*mos < before.min(4.0)));
        }
        let window = window.min(counts.len() - 1).max(1);
        let share = |ends: &[u32]| 100.0 * f64::from(ends[window] - ends[0]) / window as f64;
        Series::of(counts.windows(window + 1).map(share))
    }
}

fn psnr(a: &[u8], b: &[u8]) -> f64 {
    let square = |(a, b): (&u8, &u8)| u32::from(a.abs_diff(*b)).pow(2);
    // Sums that fit in 32 bits are several times as quick.
    let parts = a.chunks(4_096).zip(b.chunks(4_096));
    let squares: u64 = parts
        .map(|(a, b)| u64::from(a.iter().zip(b).map(square).sum::<u32>()))
        .sum();
    (10.0 * (255.0 * 255.0 * a.len() as f64 / squares as f64).log10()).min(SAME_DB)
}

/// Over some samples of two pictures, the sums of each, of all their squares, and of their products.
type Sums = [u32; 4];

/// The sums of each block of 4 by 4 in a strip of four rows.
fn blocks(a: &[u8], b: &[u8], width: usize) -> Vec<Sums> {
    let mut columns = [(); 4].map(|()| vec![0; width]);
    for (a, b) in a.chunks(width).zip(b.chunks(width)) {
        let samples = || a.iter().zip(b).map(|(a, b)| (u32::from(*a), u32::from(*b)));
        let [x, y, squares, products] = &mut columns;
        for ((x, y), (a, b)) in x.iter_mut().zip(y).zip(samples()) {
            (*x, *y) = (*x + a, *y + b);
        }
        for ((squares, products), (a, b)) in squares.iter_mut().zip(products).zip(samples()) {
            (*squares, *products) = (*squares + a * a + b * b, *products + a * b);
        }
    }
    let block = |at: usize| {
        columns
            .each_ref()
            .map(|sums| sums[4 * at..4 * at + 4].iter().sum())
    };
    (0..width / 4).map(block).collect()
}

/// The index of Wang, Bovik, Sheikh and Simoncelli, averaged over windows of 8 by 8 samples that are 4 apart.
fn ssim(a: &[u8], b: &[u8], width: usize) -> f64 {
    const C1: f64 = (0.01 * 255.0) * (0.01 * 255.0);
    const C2: f64 = (0.03 * 255.0) * (0.03 * 255.0);
    let window = |(upper, lower): (&[Sums], &[Sums])| {
        let sum = |of: usize| f64::from(upper[0][of] + upper[1][of] + lower[0][of] + lower[1][of]);
        let (x, y) = (sum(0) / 64.0, sum(1) / 64.0);
        let variances = (sum(2) - 64.0 * (x * x + y * y)) / 63.0;
        let covariance = (sum(3) - 64.0 * x * y) / 63.0;
        (2.0 * x * y + C1) * (2.0 * covariance + C2) / ((x * x + y * y + C1) * (variances + C2))
    };
    let strips = a.chunks_exact(4 * width).zip(b.chunks_exact(4 * width));
    let strips: Vec<_> = strips.map(|(a, b)| blocks(a, b, width)).collect();
    let windows = strips
        .windows(2)
        .flat_map(|pair| pair[0].windows(2).zip(pair[1].windows(2)));
    windows.map(window).sum::<f64>() / ((strips.len() - 1) * (width / 4 - 1)) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flat_pictures_give_what_the_formulas_do() {
        let (grey, lighter) = ([100; 144], [110; 144]);
        assert!((psnr(&grey, &lighter) - 28.1308).abs() < 1e-4);
        assert!((ssim(&grey, &lighter, 12) - 22_006.502_5 / 22_106.502_5).abs() < 1e-9);
        assert_eq!((psnr(&grey, &grey), ssim(&grey, &grey, 12)), (SAME_DB, 1.0));
    }

    #[test]
    fn a_picture_is_degraded_if_it_falls_a_score_and_below_good() {
        let scores = |db: [f64; 5]| Scores::of(&db.map(|psnr_db| Score { psnr_db, ssim: 1.0 }));
        let sent = scores([40.0, 40.0, 30.0, 30.0, 37.0]);
        let received = scores([32.0, 31.0, 26.0, 25.0, 20.0]);
        assert_eq!(received.mos.per_frame, [4.0, 3.0, 3.0, 2.0, 1.0]);
        let degraded = |window| received.degraded_percent(&sent, window).per_frame;
        assert_eq!(degraded(2), [50.0, 50.0, 50.0, 100.0]);
        assert_eq!(degraded(300), [60.0]);
    }
}
