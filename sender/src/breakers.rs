//! The four circuit breakers of RFC 8083, section 4.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::wire::rtcp::{REPORT_INTERVAL, ReportBlock};
use rtpbed_common::{InputError, Ratio, Timestamp};

/// Three times `Td`, with its fixed minimum of five seconds.
const RTCP_TIMEOUT: Duration = Duration::from_secs(15);
/// The non-reporting threshold.
const K: f64 = 5.0;
/// The minimum `Tdr`, in seconds, which bounds the reports that are kept.
const MIN_TDR: f64 = 0.01;
/// The maximum, as section 4.3 advises. Reports that are further apart were lost.
const MAX_TDR: f64 = 5.0;

rtpbed_common::keywords! {
    /// What a circuit breaker does when it trips.
    pub enum BreakerAction {
        /// It ends the stream.
        Stop = "stop",
        /// It is only logged and shown.
        Report = "report",
        /// Nothing.
        Off = "off",
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Config {
    pub(crate) action: BreakerAction,
    /// The media is unusable above this loss or this round trip, when that lasts for `unusable_time`.
    unusable_loss: Ratio,
    unusable_rtt: Duration,
    unusable_time: Duration,
}

impl Config {
    pub(crate) fn read(
        settings: &mut Settings<'_>,
        default: BreakerAction,
    ) -> Result<Self, InputError> {
        Ok(Self {
            action: settings.get("circuit_breaker", default)?,
            unusable_loss: settings.get("unusable_loss", Ratio::new(0.5))?,
            unusable_rtt: settings.get("unusable_rtt", Duration::from_secs(4))?,
            unusable_time: settings.get("unusable_time", Duration::from_secs(20))?,
        })
    }
}

/// The time between two receiver reports.
#[derive(Debug, Clone, Copy)]
struct Interval {
    seconds: f64,
    fraction_lost: f64,
    packets: u64,
}

#[derive(Debug)]
pub(crate) struct Breakers {
    config: Config,
    /// The time between frames, in seconds.
    tf: f64,
    /// The smoothed round trip of the reports, in seconds.
    tr: Option<f64>,
    /// Since when packets have been sent with no RTCP in return.
    unanswered_since: Option<Timestamp>,
    /// When the last report came, with its highest sequence number.
    last_report: Option<(Timestamp, u32)>,
    /// The time from the first report to the last in seconds, and the intervals in it.
    reported: (f64, f64),
    packets_since_report: u64,
    /// The reports in a row that showed no new packet, and `MEDIA_TIMEOUT`.
    stalled: (u32, u32),
    /// Newest first.
    intervals: VecDeque<Interval>,
    unusable_since: Option<Timestamp>,
    /// The breakers that have tripped and whose cause still holds: RTCP, media, congestion, usability.
    tripped: [bool; 4],
}

impl Breakers {
    pub(crate) fn new(config: Config, frame_interval: Duration) -> Self {
        Self {
            config,
            tf: frame_interval.as_secs_f64(),
            tr: None,
            unanswered_since: None,
            last_report: None,
            reported: (0.0, 0.0),
            packets_since_report: 0,
            stalled: (0, 0),
            intervals: VecDeque::new(),
            unusable_since: None,
            tripped: [false; 4],
        }
    }

    pub(crate) fn action(&self) -> BreakerAction {
        self.config.action
    }

    /// Learns that a packet leaves, and tells of an RTCP timeout.
    pub(crate) fn on_sent(&mut self, now: Timestamp) -> Option<String> {
        self.packets_since_report += 1;
        let silent = now - *self.unanswered_since.get_or_insert(now) >= RTCP_TIMEOUT;
        self.judge(
            0,
            silent.then(|| format!("RTCP timeout: no report has come for {RTCP_TIMEOUT:?}")),
        )
    }

    /// Learns that feedback on our packets has come, which also shows the path to work (section 5).
    pub(crate) fn on_feedback(&mut self) {
        self.unanswered_since = None;
    }

    /// Takes a report block on our stream, and tells of each breaker that it trips.
    pub(crate) fn on_report(&mut self, now: Timestamp, block: &ReportBlock) -> Vec<String> {
        self.on_feedback();
        if let Some(sample) = block.round_trip(now).map(|rtt| rtt.as_secs_f64()) {
            self.tr = Some(self.tr.map_or(sample, |tr| 0.8 * tr + 0.2 * sample));
        }
        let packets = std::mem::take(&mut self.packets_since_report);
        let Some((before, highest)) = self.last_report.replace((now, block.highest_sequence))
        else {
            return Vec::new();
        };
        let interval = Interval {
            seconds: now.seconds_since(before),
            fraction_lost: f64::from(block.fraction_lost) / 256.0,
            packets,
        };
        self.reported = (self.reported.0 + interval.seconds, self.reported.1 + 1.0);
        let causes = [
            self.media_timeout(packets > 0 && block.highest_sequence == highest),
            self.congestion(interval),
            self.usability(now, interval),
        ];
        causes
            .into_iter()
            .zip(1..)
            .filter_map(|(cause, breaker)| self.judge(breaker, cause))
            .collect()
    }

    /// Gives a cause when it begins, and not again until it has ended.
    fn judge(&mut self, breaker: usize, cause: Option<String>) -> Option<String> {
        let already = std::mem::replace(&mut self.tripped[breaker], cause.is_some());
        cause.filter(|_| !already && self.config.action != BreakerAction::Off)
    }

    /// The receiver's reporting interval in seconds: ours, unless the reports' mean spacing rules that out.
    fn tdr(&self) -> f64 {
        let (ours, mean) = (
            REPORT_INTERVAL.as_secs_f64(),
            self.reported.0 / self.reported.1,
        );
        match (0.5..=1.5).contains(&(mean / ours)) {
            true => ours,
            false => mean.clamp(MIN_TDR, MAX_TDR),
        }
    }

    /// Section 4.2.
    fn media_timeout(&mut self, nothing_arrived: bool) -> Option<String> {
        let slowest = self.tf.max(self.tr.unwrap_or(0.0));
        let timeout = (K * (slowest / self.tdr()).max(1.0)).ceil() as u32;
        let (reports, before) = self.stalled;
        self.stalled = if nothing_arrived {
            (reports + 1, before.max(timeout))
        } else {
            (0, timeout)
        };
        (self.stalled.0 >= self.stalled.1).then(|| {
            format!(
                "media timeout: {} reports in a row showed no new packet",
                self.stalled.0
            )
        })
    }

    /// Section 4.3, with the simplified equation. The packet size is on both sides, so rates are in packets.
    fn congestion(&mut self, interval: Interval) -> Option<String> {
        self.intervals.push_front(interval);
        let tdr = self.tdr();
        let max_intervals = (RTCP_TIMEOUT.as_secs_f64() / tdr).ceil();
        self.intervals.truncate(max_intervals as usize);
        let tr = self.tr?;
        let cb_interval = (10.0 * self.tf.max(tr) / tdr)
            .ceil()
            .max(3.0)
            .min(max_intervals);
        let recent = self.intervals.make_contiguous();
        let recent = recent.get(..cb_interval as usize)?;
        let sum = |of: fn(&Interval) -> f64| recent.iter().map(of).sum::<f64>();
        let seconds = sum(|interval| interval.seconds);
        let p = sum(|interval| interval.fraction_lost * interval.seconds) / seconds;
        let rate = sum(|interval| interval.packets as f64) / seconds;
        let times_tcp = rate * tr * (2.0 * p / 3.0).sqrt();
        (times_tcp > 10.0).then(|| format!("congestion: the rate is {times_tcp:.1} times TCP's at {:.1} % loss and a round trip of {:.0} ms", p * 100.0, tr * 1e3))
    }

    /// Section 4.4, whose bounds are the application's to choose.
    fn usability(&mut self, now: Timestamp, interval: Interval) -> Option<String> {
        let Config {
            unusable_loss,
            unusable_rtt,
            unusable_time,
            ..
        } = self.config;
        let unusable = interval.fraction_lost > unusable_loss.fraction()
            || self.tr.is_some_and(|tr| tr > unusable_rtt.as_secs_f64());
        self.unusable_since = unusable.then(|| self.unusable_since.unwrap_or(now));
        (now - self.unusable_since? >= unusable_time).then(|| {
            format!("media usability: loss or delay has been too high for {unusable_time:?}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rtpbed_common::wire::CompactNtp;

    /// The trips in 40 s at `rate` packets a second. `report` gives each second's loss in 256ths and whether
    /// anything arrived, or loses the report. The round trip is 100 ms.
    fn trips(rate: u32, report: fn(u32) -> Option<(u8, bool)>) -> Vec<(u32, String)> {
        let config =
            crate::read_toml("", |settings| Config::read(settings, BreakerAction::Report)).unwrap();
        let mut breakers = Breakers::new(config, Duration::from_millis(33));
        let (mut trips, mut highest_sequence) = (Vec::new(), 0);
        for second in 0..40 {
            let now = Timestamp::from_secs(1_000 + i64::from(second));
            let mut causes: Vec<_> = (0..rate).filter_map(|_| breakers.on_sent(now)).collect();
            if let Some((fraction_lost, arrived)) = report(second) {
                highest_sequence += u32::from(arrived);
                let last_report = Some((
                    CompactNtp::at(now - Duration::from_millis(100)),
                    Duration::ZERO,
                ));
                causes.extend(breakers.on_report(
                    now,
                    &ReportBlock {
                        fraction_lost,
                        highest_sequence,
                        last_report,
                        ..Default::default()
                    },
                ));
            }
            trips.extend(
                causes
                    .iter()
                    .map(|cause| (second, cause.split(':').next().unwrap().to_owned())),
            );
        }
        trips
    }

    #[test]
    fn timeouts_trip_once_after_15_s_or_five_reports() {
        assert_eq!(
            trips(10, |second| (second < 5).then_some((0, true))),
            [(20, "RTCP timeout".into())]
        );
        assert_eq!(
            trips(10, |second| Some((0, second < 5))),
            [(9, "media timeout".into())]
        );
        assert_eq!(trips(0, |_| Some((0, false))), []);
    }

    /// The first report to trip a breaker, when they come every `step_ms` with a round trip of 490 ms
    /// and 1,000 packets a second are sent.
    fn first_trip(step_ms: u32, fraction_lost: u8, arriving: bool) -> Option<u32> {
        let config =
            crate::read_toml("", |settings| Config::read(settings, BreakerAction::Report)).unwrap();
        let mut breakers = Breakers::new(config, Duration::from_millis(33));
        (0..1_000).find(|report| {
            let now =
                Timestamp::from_secs(1_000) + Duration::from_millis((report * step_ms).into());
            (0..step_ms).for_each(|_| assert_eq!(breakers.on_sent(now), None));
            let echo = CompactNtp::at(now - Duration::from_millis(490));
            let block = ReportBlock {
                fraction_lost,
                highest_sequence: report * u32::from(arriving),
                last_report: Some((echo, Duration::ZERO)),
                ..Default::default()
            };
            !breakers.on_report(now, &block).is_empty()
        })
    }

    #[test]
    fn another_receivers_reporting_interval_scales_the_counts() {
        // MEDIA_TIMEOUT is ceil(5 × max(0.49, Tdr) / Tdr).
        assert_eq!(first_trip(40, 0, false), Some(62));
        assert_eq!(first_trip(5_000, 0, false), Some(5));
        // CB_INTERVAL is ceil(min(max(4.9, 3 × Tdr), 15) / Tdr).
        assert_eq!(first_trip(40, 24, true), Some(123));
        assert_eq!(first_trip(1_000, 24, true), Some(5));
        assert_eq!(first_trip(5_000, 24, true), Some(3));
    }

    #[test]
    fn congestion_trips_above_ten_times_the_rate_of_tcp() {
        // At a loss of 24/256 and 100 ms, TCP sends 1 / (0.1 × 0.25) = 40 packets a second.
        assert_eq!(trips(395, |_| Some((24, true))), []);
        assert_eq!(trips(405, |_| Some((24, true))), [(3, "congestion".into())]);
    }

    #[test]
    fn lasting_heavy_loss_makes_even_a_slow_stream_unusable() {
        assert_eq!(
            trips(10, |_| Some((160, true))),
            [(21, "media usability".into())]
        );
        assert_eq!(
            trips(10, |second| Some((
                if second % 15 == 0 { 0 } else { 160 },
                true
            ))),
            []
        );
    }
}
