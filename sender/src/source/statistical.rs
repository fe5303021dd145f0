//! The statistical model of RFC 8593, section 5.

use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Rng};

use super::noise::Noise;
use super::transient::{self, Transient};
use super::{Encoder, Entry, Frame, MIN_FRAME, Model, Resolution, Source};

pub(super) const ENTRY: Entry = Entry {
    name: "statistical",
    keys: &[
        "tau_v",
        "k_d",
        "k_b",
        "burst_threshold",
        "burst_on_rise_only",
        "defer_changes",
        "deviations",
        "scale_t",
        "scale_b",
        "sigma_t",
        "sigma_b",
    ],
    read,
};

fn read(
    settings: &mut Settings<'_>,
    encoder: Encoder,
    resolutions: &[Resolution],
) -> Result<Model, InputError> {
    let parameters = transient::Parameters::read(settings, resolutions)?;
    let [intervals, sizes] = Noise::read(settings)?;
    Ok(Model::new(move |rate, seed| Statistical {
        encoder,
        transient: Transient::new(parameters.clone(), encoder.range.clamp(rate)),
        intervals: (intervals, seed.rng("intervals")),
        sizes: (sizes, seed.rng("sizes")),
        key_next: true,
    }))
}

struct Statistical {
    encoder: Encoder,
    transient: Transient,
    intervals: (Noise, Rng),
    sizes: (Noise, Rng),
    key_next: bool,
}

impl Source for Statistical {
    fn set_target(&mut self, elapsed: Duration, rate: Bitrate) {
        self.transient
            .set_target(elapsed, self.encoder.range.clamp(rate));
    }

    fn set_resolution(&mut self, index: usize) {
        self.transient.set_resolution(index);
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
    }

    fn request_key_frame(&mut self) {
        self.key_next = true;
    }

    fn next_frame(&mut self) -> Frame {
        let key = std::mem::take(&mut self.key_next);
        let steady = self.encoder.frame_bytes(self.transient.rate());
        let bytes = self.transient.next_size(steady, key);
        let bytes =
            bytes.unwrap_or_else(|| steady * (1.0 + self.sizes.0.deviation(&mut self.sizes.1)));
        let size = DataSize::from_bytes(bytes.round() as u64).max(MIN_FRAME);
        Frame::new(size, key, self.skip_frame())
    }

    fn skip_frame(&mut self) -> Duration {
        let (noise, rng) = &mut self.intervals;
        self.transient
            .pass(noise.interval(self.encoder.interval(), rng))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::test_source;

    const STEADY: &str = "scale_b = 0\nscale_t = 0";

    fn sizes(source: &mut dyn Source, count: usize) -> Vec<u64> {
        (0..count)
            .map(|_| source.next_frame().size.bytes())
            .collect()
    }

    fn set(source: &mut dyn Source, ms: u64, kbps: f64) {
        source.set_target(Duration::from_millis(ms), Bitrate::from_kbps(kbps));
    }

    /// The Kolmogorov-Smirnov statistic, scaled by the root of the sample's size.
    fn distance_from_laplace(sample: &[f64], scale: f64) -> f64 {
        let mut sample = sample.to_vec();
        sample.sort_by(f64::total_cmp);
        let cdf = |x: f64| 0.5 + 0.5 * x.signum() * (1.0 - (-x.abs() / scale).exp());
        let n = sample.len() as f64;
        let gap =
            |(i, x): (usize, &f64)| (cdf(*x) - i as f64 / n).max((i + 1) as f64 / n - cdf(*x));
        sample.iter().enumerate().map(gap).fold(0.0, f64::max) * n.sqrt()
    }

    #[test]
    fn deviations_fit_the_laplacian_and_not_a_wider_one() {
        const CRITICAL_AT_5_PERCENT: f64 = 1.358;
        let mut source = test_source("", 1_000.0);
        sizes(&mut *source, 8);
        let deviations = |frame: Frame| {
            (
                frame.size.as_f64() / (1e6 / 240.0) - 1.0,
                frame.interval.as_secs_f64() * 30.0 - 1.0,
            )
        };
        let (size, interval): (Vec<_>, Vec<_>) =
            (0..50_000).map(|_| deviations(source.next_frame())).unzip();
        for sample in [size, interval] {
            let distance = distance_from_laplace(&sample, 0.15);
            println!("distance {distance}");
            assert!(distance < CRITICAL_AT_5_PERCENT);
            assert!(distance_from_laplace(&sample, 0.165) > CRITICAL_AT_5_PERCENT);
        }
    }

    #[test]
    fn an_abrupt_change_gives_one_large_frame_and_seven_small_ones() {
        let mut source = test_source(STEADY, 600.0);
        sizes(&mut *source, 20);
        set(&mut *source, 1_000, 1_200.0);
        // Eight frames of 5,000 bytes, less 13,500, shared among seven.
        assert_eq!(
            sizes(&mut *source, 9),
            [
                13_500, 3_786, 3_786, 3_786, 3_786, 3_786, 3_786, 3_786, 5_000
            ]
        );
    }

    #[test]
    fn requests_are_ignored_for_tau_v_after_a_change() {
        let mut source = test_source(STEADY, 1_200.0);
        sizes(&mut *source, 8);
        for (ms, kbps, size) in [
            (1_000, 1_260.0, 5_250),
            (1_199, 1_320.0, 5_250),
            (1_200, 1_320.0, 5_500),
        ] {
            set(&mut *source, ms, kbps);
            assert_eq!(sizes(&mut *source, 1), [size]);
        }
        source.request_key_frame();
        let frame = source.next_frame();
        assert_eq!((frame.key, frame.size.bytes()), (true, 13_500));
    }

    #[test]
    fn the_drafts_deviations_are_gaussian() {
        let mut source = test_source("deviations = 'gaussian'\nk_b = 0", 1_200.0);
        let frames: Vec<_> = (0..50_000).map(|_| source.next_frame()).collect();
        for (deviations, share) in [(1.0, 0.6827), (2.0, 0.9545)] {
            let within = |fits: &dyn Fn(&&Frame) -> bool| {
                frames.iter().filter(fits).count() as f64 / 50_000.0
            };
            assert!(
                (within(&|f| (f.size.as_f64() / 5_000.0 - 1.0).abs() < 0.1 * deviations) - share)
                    .abs()
                    < 0.007
            );
            assert!(
                (within(&|f| (f.interval.as_secs_f64() * 30.0 - 1.0).abs() < 0.25 * deviations)
                    - share)
                    .abs()
                    < 0.007
            );
        }
    }

    #[test]
    fn a_fall_can_be_put_off_and_start_no_burst() {
        let mut source = test_source(
            &format!("{STEADY}\nk_b = '5KB'\ndefer_changes = true\nburst_on_rise_only = true"),
            1_200.0,
        );
        sizes(&mut *source, 30);
        set(&mut *source, 1_000, 960.0);
        set(&mut *source, 1_000, 480.0);
        let made = sizes(&mut *source, 9);
        assert_eq!(
            (made[0], made[5], made[7], made[8]),
            (4_000, 4_000, 2_000, 2_000)
        );
    }

    #[test]
    fn bursts_are_paid_back_even_at_the_lowest_rate() {
        for k_b in ["", "k_b = '13.5KB'"] {
            let mut source = test_source(&format!("{STEADY}\n{k_b}"), 150.0);
            let mut total = 0;
            for second in 0..100 {
                set(
                    &mut *source,
                    second * 1_000,
                    [150.0, 210.0][second as usize % 2],
                );
                total += sizes(&mut *source, 30).iter().sum::<u64>();
            }
            assert!(total.abs_diff(180_000 * 100 / 8) < 200, "{k_b}: {total}");
        }
    }

    #[test]
    fn at_a_low_rate_the_default_burst_shrinks_and_one_that_is_set_lasts_longer() {
        // Eight frames of 625 bytes, less seven of a fifth of that.
        assert_eq!(
            sizes(&mut *test_source(STEADY, 150.0), 9),
            [4_125, 125, 125, 125, 125, 125, 125, 125, 625]
        );
        let made = sizes(
            &mut *test_source(&format!("{STEADY}\nk_b = '13.5KB'"), 150.0),
            23,
        );
        assert_eq!(
            (made[0], &made[1..21], made[22]),
            (13_500, &[10; 20][..], 625)
        );
    }

    #[test]
    fn a_fall_during_a_default_burst_does_not_lengthen_it_and_the_next_is_smaller() {
        let mut source = test_source(STEADY, 300.0);
        assert_eq!(sizes(&mut *source, 6), [8_250, 250, 250, 250, 250, 250]);
        set(&mut *source, 200, 150.0);
        assert_eq!(sizes(&mut *source, 3), [125, 125, 625]);
        // The last two frames paid back 1,000 bytes of 2,000.
        source.request_key_frame();
        assert_eq!(
            sizes(&mut *source, 9),
            [3_125, 125, 125, 125, 125, 125, 125, 125, 625]
        );
    }

    #[test]
    fn frequent_key_frames_keep_the_mean_and_the_minimum_size() {
        let mut source = test_source(STEADY, 150.0);
        let mut made = Vec::new();
        for _ in 0..100 {
            source.request_key_frame();
            made.extend(sizes(&mut *source, 3));
        }
        made.extend(sizes(&mut *source, 5));
        assert_eq!(made.iter().min(), Some(&125));
        assert_eq!(made.iter().sum::<u64>(), 305 * 625);
    }

    #[test]
    fn the_rate_stays_in_the_range() {
        for (kbps, size) in [(10.0, 625), (9_000.0, 6_250)] {
            assert_eq!(sizes(&mut *test_source(STEADY, kbps), 40)[39], size);
        }
    }
}
