//! The random deviations of frame sizes and intervals (RFC 8593, section 5.3).

use std::time::Duration;

use rand::RngExt;
use rand_distr::{Exp1, StandardNormal};
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{InputError, Rng};

/// The shortest interval, as a share of the reference. A deviation can go below −1.
const MIN_INTERVAL: f64 = 0.02;

rtpbed_common::keywords! {
    pub(super) enum Shape {
        Laplacian = "laplacian",
        /// As in draft-ietf-rmcat-video-traffic-model-02.
        Gaussian = "gaussian",
    }
}

/// A distribution of deviations about zero, as shares of the reference value.
#[derive(Debug, Clone, Copy)]
pub(super) struct Noise {
    shape: Shape,
    width: f64,
}

impl Noise {
    /// That of frame intervals, and that of frame sizes.
    pub(super) fn read(settings: &mut Settings<'_>) -> Result<[Self; 2], InputError> {
        let shape = settings.get("deviations", Shape::Laplacian)?;
        let laplacian = [("scale_t", 0.15), ("scale_b", 0.15)];
        let gaussian = [("sigma_t", 0.25), ("sigma_b", 0.1)];
        let ([intervals, sizes], others) = match shape {
            Shape::Laplacian => (laplacian, gaussian),
            Shape::Gaussian => (gaussian, laplacian),
        };
        for (key, _) in others {
            settings.ignore(key, &format!("`deviations` is `{}`", shape.show()));
        }
        let mut read = |(key, default)| {
            Ok(Self {
                shape,
                width: settings.within(key, default, 0.0..=1.0)?,
            })
        };
        Ok([read(intervals)?, read(sizes)?])
    }

    pub(super) fn deviation(self, rng: &mut Rng) -> f64 {
        self.width
            * match self.shape {
                Shape::Gaussian => rng.sample(StandardNormal),
                Shape::Laplacian => {
                    rng.sample::<f64, _>(Exp1) * if rng.random() { 1.0 } else { -1.0 }
                }
            }
    }

    pub(super) fn interval(self, reference: Duration, rng: &mut Rng) -> Duration {
        reference.mul_f64((1.0 + self.deviation(rng)).max(MIN_INTERVAL))
    }
}
