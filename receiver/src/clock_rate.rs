//! The RTP clock rate of a payload type that nobody has described, from how fast its timestamps advance.

use rtpbed_common::Timestamp;
use rtpbed_common::wire::RtpTime;

const USUAL_RATES: [u32; 11] = [
    8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 90_000, 96_000,
];
/// Less than half the distance between any two of them.
const TOLERANCE: f64 = 0.03;
/// Over a shorter time, jitter could pass for another rate.
const MIN_SECONDS: f64 = 1.0;

#[derive(Debug, Default)]
pub(crate) struct ClockRateEstimator {
    /// The first arrival, and the latest timestamp.
    span: Option<(Timestamp, RtpTime)>,
    ticks: i64,
    rate: Option<u32>,
}

impl ClockRateEstimator {
    /// Takes a packet, and gives the usual rate that last fitted.
    pub(crate) fn on_packet(&mut self, arrival: Timestamp, timestamp: RtpTime) -> Option<u32> {
        let (first, latest) = self.span.get_or_insert((arrival, timestamp));
        let step = timestamp.ticks_since(std::mem::replace(latest, timestamp));
        self.ticks = self.ticks.saturating_add(step.into());
        let seconds = arrival.seconds_since(*first);
        if seconds >= MIN_SECONDS {
            let measured = self.ticks as f64 / seconds;
            let fits = |rate: &u32| (measured / f64::from(*rate) - 1.0).abs() < TOLERANCE;
            self.rate = USUAL_RATES.into_iter().find(fits).or(self.rate);
        }
        self.rate
    }
}
