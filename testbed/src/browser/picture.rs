//! The built-in test picture: as few pixels as will fill the flow's maximum rate, so that a call costs little CPU.

use std::ops::RangeInclusive;

use rand::RngExt;
use rtpbed_common::{Bitrate, Seed};

const FPS: usize = 30;
/// The loop is longer than any encoder's memory of earlier frames.
const FRAMES: usize = 30;
/// What a pixel costs at the maximum rate. The noise takes more than this at the finest quantizer.
const BITS_PER_PIXEL: f64 = 3.0;
/// The amplitude of the noise. The coarsest quantizer removes it, so the encoder reaches low rates without dropping frames.
const NOISE: i32 = 24;

/// A moving gradient under fresh noise, in 16:9.
#[derive(Debug, Clone, Copy)]
pub(super) struct Picture {
    width: usize,
    height: usize,
}

impl Picture {
    pub(super) const HEIGHTS: RangeInclusive<u32> = 36..=1_080;

    /// The height at which it fills `rate`.
    pub(super) fn height_for(rate: Bitrate) -> u32 {
        let pixels = rate.bps() / FPS as f64 / BITS_PER_PIXEL;
        let height = ((pixels * 9.0 / 16.0).sqrt() as u32)
            .clamp(*Self::HEIGHTS.start(), *Self::HEIGHTS.end());
        height.next_multiple_of(18)
    }

    pub(super) fn new(height: u32) -> Self {
        let height = (height as usize).next_multiple_of(2);
        Self {
            width: (height * 16 / 9).next_multiple_of(2),
            height,
        }
    }

    /// One loop of it, as a Y4M file.
    pub(super) fn y4m(self, seed: Seed) -> Vec<u8> {
        let Self { width, height } = self;
        let mut rng = seed.rng("picture");
        let mut file =
            format!("YUV4MPEG2 W{width} H{height} F{FPS}:1 Ip A1:1 C420jpeg\n").into_bytes();
        for frame in 0..FRAMES {
            file.extend(b"FRAME\n");
            for pixel in 0..width * height {
                let place = (pixel % width + frame * width / FRAMES) % width;
                let gradient = 96 + (place.min(width - place) * 128 / width) as i32;
                file.push((gradient + rng.random_range(-NOISE..=NOISE)) as u8);
            }
            file.resize(file.len() + width * height / 2, 128);
        }
        file
    }
}
