//! The TCP throughput equation (RFC 5348, section 3.1), with b = 1 and t_RTO = 4R.

use std::time::Duration;

use rtpbed_common::Bitrate;

/// The rate that a TCP flow would reach with segments of `s` bytes, at the loss event rate `p`.
pub(super) fn tcp_rate(s: f64, rtt: Duration, p: f64) -> Bitrate {
    let per_rtt = (2.0 * p / 3.0).sqrt() + 12.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p);
    Bitrate::from_bps(8.0 * s / (rtt.as_secs_f64() * per_rtt))
}

/// The loss interval at which the equation gives `rate` (section 6.3.1).
pub(super) fn interval_for(rate: Bitrate, s: f64, rtt: Duration) -> f64 {
    let (mut low, mut high) = (1.0f64, 1e12);
    for _ in 0..40 {
        let middle = (low * high).sqrt();
        if tcp_rate(s, rtt, 1.0 / middle) < rate {
            low = middle
        } else {
            high = middle
        }
    }
    high
}
