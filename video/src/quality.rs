//! The quality of a video's luma against its reference, picture by picture.

use std::io::{BufRead, Read};
use std::path::Path;

use serde::Serialize;

use crate::ffmpeg::{Error, Ffmpeg};

/// The PSNR of two pictures that are the same, which would be infinite.
const SAME_DB: f64 = 100.0;
/// EvalVid's opinion scores: one point above each of these.
const MOS_STEPS_DB: [f64; 4] = [20.0, 25.0, 31.0, 37.0];

/// The luma planes of a video, as ffmpeg decodes them.
struct Pictures {
    ffmpeg: Ffmpeg,
    size: (usize, usize),
    /// The last picture: its luma, then its two planes of chroma.
    planes: Vec<u8>,
}

impl Pictures {
    fn open(path: &Path) -> Result<Self, Error> {
        let mut ffmpeg = Ffmpeg::start(
            &[],
            path,
            &[
                "-vsync",
                "passthrough",
                "-pix_fmt",
                "yuv420p",
                "-f",
                "yuv4mpegpipe",
            ],
        )?;
        let mut header = String::new();
        ffmpeg.output.read_line(&mut header)?;
        let field = |letter| {
            header
                .split_whitespace()
                .find_map(|field| field.strip_prefix(letter)?.parse::<usize>().ok())
        };
        let Some((width, height)) = field('W').zip(field('H')) else {
            ffmpeg.finish()?;
            return Err(ffmpeg.fault("it has no pictures"));
        };
        let planes = vec![0; width * height + 2 * width.div_ceil(2) * height.div_ceil(2)];
        Ok(Self {
            ffmpeg,
            size: (width, height),
            planes,
        })
    }

    /// Reads the next picture, or keeps the last and gives `false`.
    fn advance(&mut self) -> Result<bool, Error> {
        let more = self.ffmpeg.output.skip_until(b'\n')? > 0;
        if more {
            self.ffmpeg.output.read_exact(&mut self.planes)?;
        }
        Ok(more)
    }

    fn luma(&self) -> &[u8] {
        &self.planes[..self.size.0 * self.size.1]
    }
}

/// One figure over all pictures.
#[derive(Debug, Clone, Serialize)]
pub struct Series {
    /// The mean over pictures.
    pub mean: f64,
    /// The worst picture's.
    pub min: f64,
    /// Each picture's.
    pub per_frame: Vec<f64>,
}

impl Series {
    fn of(per_frame: Vec<f64>) -> Self {
        let mean = per_frame.iter().sum::<f64>() / per_frame.len() as f64;
        Self {
            mean,
            min: per_frame.iter().copied().fold(f64::INFINITY, f64::min),
            per_frame,
        }
    }
}

/// A video against its reference.
#[derive(Debug, Clone, Serialize)]
pub struct Quality {
    /// The reference's pictures.
    pub frames: usize,
    /// How many of those, at its end, the video lacks. Its last picture stands in for them.
    pub frames_repeated: usize,
    /// Peak signal-to-noise ratio of the luma.
    pub psnr_y_db: Series,
    /// Structural similarity of the luma.
    pub ssim_y: Series,
    /// EvalVid's mean opinion score, from 1 to 5.
    pub mos: Series,
    /// What the decoder complained of, and pictures left over.
    pub warnings: Vec<String>,
}

impl Quality {
    /// Decodes both files, and compares their pictures in order.
    pub fn of(reference: &Path, received: &Path) -> Result<Self, Error> {
        let (mut original, mut copy) = (Pictures::open(reference)?, Pictures::open(received)?);
        let (width, height) = original.size;
        if copy.size != original.size {
            let (own_width, own_height) = copy.size;
            return Err(original.ffmpeg.fault(format!(
                "the reference is {width}x{height}, but the video is {own_width}x{own_height}"
            )));
        }
        if width.min(height) < 8 {
            return Err(original.ffmpeg.fault("its pictures are smaller than 8x8"));
        }
        let (mut psnr_db, mut similarity, mut frames_repeated) = (Vec::new(), Vec::new(), 0);
        while original.advance()? {
            frames_repeated += usize::from(!copy.advance()?);
            psnr_db.push(psnr(original.luma(), copy.luma()));
            similarity.push(ssim(original.luma(), copy.luma(), width));
        }
        let mut left_over = 0;
        while copy.advance()? {
            left_over += 1;
        }
        if let Some(complaint) = original.ffmpeg.finish()? {
            return Err(original.ffmpeg.fault(format!(
                "the reference is damaged; ffmpeg says: {complaint}"
            )));
        }
        let mut warnings: Vec<_> = copy
            .ffmpeg
            .finish()?
            .map(|complaint| format!("the video is damaged; ffmpeg says: {complaint}"))
            .into_iter()
            .collect();
        if frames_repeated == psnr_db.len() {
            return Err(copy.ffmpeg.fault("it or its reference has no pictures"));
        }
        warnings.extend(
            (left_over > 0)
                .then(|| format!("the video has {left_over} more pictures than the reference")),
        );
        let score = |db: &f64| 1.0 + MOS_STEPS_DB.iter().filter(|step| db > step).count() as f64;
        let mos = Series::of(psnr_db.iter().map(score).collect());
        Ok(Self {
            frames: psnr_db.len(),
            frames_repeated,
            psnr_y_db: Series::of(psnr_db),
            ssim_y: Series::of(similarity),
            mos,
            warnings,
        })
    }
}

fn psnr(a: &[u8], b: &[u8]) -> f64 {
    let squares: u64 = a
        .iter()
        .zip(b)
        .map(|(a, b)| u64::from(a.abs_diff(*b)).pow(2))
        .sum();
    (10.0 * (255.0 * 255.0 * a.len() as f64 / squares as f64).log10()).min(SAME_DB)
}

/// The index of Wang, Bovik, Sheikh and Simoncelli, averaged over windows of 8 by 8 samples that are 4 apart.
fn ssim(a: &[u8], b: &[u8], width: usize) -> f64 {
    const C1: f64 = (0.01 * 255.0) * (0.01 * 255.0);
    const C2: f64 = (0.03 * 255.0) * (0.03 * 255.0);
    let window = |corner: usize| {
        let (mut x, mut y, mut squares, mut products) = (0u32, 0u32, 0u32, 0u32);
        for row in (0..8).map(|row| corner + row * width) {
            for (a, b) in a[row..row + 8]
                .iter()
                .zip(&b[row..row + 8])
                .map(|(a, b)| (u32::from(*a), u32::from(*b)))
            {
                (x, y, squares, products) =
                    (x + a, y + b, squares + a * a + b * b, products + a * b);
            }
        }
        let (x, y) = (f64::from(x) / 64.0, f64::from(y) / 64.0);
        let variances = (f64::from(squares) - 64.0 * (x * x + y * y)) / 63.0;
        let covariance = (f64::from(products) - 64.0 * x * y) / 63.0;
        (2.0 * x * y + C1) * (2.0 * covariance + C2) / ((x * x + y * y + C1) * (variances + C2))
    };
    let corners = (0..=a.len() / width - 8).step_by(4).flat_map(|row| {
        (0..=width - 8)
            .step_by(4)
            .map(move |column| row * width + column)
    });
    let (sum, count) = corners.fold((0.0, 0.0), |(sum, count), corner| {
        (sum + window(corner), count + 1.0)
    });
    sum / count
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
}
