//! TFRC (RFC 5348): the sender's side, section 4.
//!
//! `docs/controllers.md` lists where this departs from the specification or settles what it leaves open.

mod equation;
mod receiver;
#[cfg(test)]
mod tests;
pub(super) mod video;

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Millis, Timestamp};

use super::{Cadence, Context, Controller, Decision, Factory, Feedback, Setup, loss_intervals};
use receiver::Receiver;

const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
const UNLIMITED: Bitrate = Bitrate::from_bps(f64::INFINITY);
/// The bounds of the feedback interval, which is otherwise half a round trip.
const FEEDBACK_INTERVALS: (Duration, Duration) =
    (Duration::from_millis(10), Duration::from_millis(100));
/// No round trip is taken as shorter, so that no rate is a division by zero.
const MIN_RTT: Duration = Duration::from_micros(100);
/// A packet that leaves within this of the first moment allowed is on time, whatever timers and rounding did.
const ON_TIME: Duration = Duration::from_millis(1);

pub(super) fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let parameters = Parameters::read(settings)?;
    Ok(Factory::new(move |setup| Tfrc::new(parameters, *setup)))
}

#[derive(Debug, Clone, Copy)]
struct Parameters {
    q: f64,
    q2: f64,
    t_mbi: Duration,
    n: usize,
    ndupack: u64,
    reduce_oscillations: bool,
    /// Whether the loss history starts as in RFC 3448, from the last round trip's receive rate (section 9.2).
    rfc3448_start: bool,
    /// A segment size to use in place of the mean one (section 4.1).
    s: Option<DataSize>,
    /// The source is asked for less, so that the sender's queue would empty in this time. Zero: it is not.
    drain_time: Duration,
}

impl Parameters {
    fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let secs = Duration::from_secs;
        Ok(Self {
            q: settings.within("q", 0.9, 0.0..=1.0)?,
            q2: settings.within("q2", 0.9, 0.0..=1.0)?,
            t_mbi: settings.within("t_mbi", secs(64), secs(1)..=secs(3_600))?,
            n: settings.within("n", 8, 1..=8)?,
            ndupack: settings.within("ndupack", 3, 1..=1_000)?,
            reduce_oscillations: settings.get("reduce_oscillations", true)?,
            rfc3448_start: settings.get("rfc3448_start", false)?,
            s: settings
                .optional_within("s", DataSize::from_bytes(1)..=DataSize::from_bytes(65_535))?,
            drain_time: settings.get("drain_time", secs(1))?,
        })
    }
}

/// What is known of the round trip.
#[derive(Debug, Clone, Copy)]
struct RoundTrip {
    r: Duration,
    sample: Duration,
    r_sqmean: f64,
}

struct Tfrc {
    parameters: Parameters,
    setup: Setup,
    receiver: Receiver,
    rtt: Option<RoundTrip>,
    x: Bitrate,
    x_recv: Bitrate,
    x_recv_set: Vec<(Timestamp, Bitrate)>,
    p: Option<f64>,
    tld: Timestamp,
    nofeedback: Timestamp,
    /// Whether nothing has been sent since the nofeedback timer was set.
    idle: bool,
    /// When the last packet left, and its size.
    last_sent: Option<(Timestamp, DataSize)>,
    /// Times at which the sender had sent all that it was allowed to.
    not_limited: VecDeque<Timestamp>,
    data_limited: bool,
    queued: DataSize,
}

impl Tfrc {
    fn new(parameters: Parameters, setup: Setup) -> Self {
        Self {
            parameters,
            setup,
            receiver: Receiver::new(parameters.s, parameters.rfc3448_start),
            rtt: None,
            x: setup.max_payload / Duration::from_secs(1),
            x_recv: Bitrate::ZERO,
            x_recv_set: Vec::new(),
            p: None,
            tld: Timestamp::default(),
            nofeedback: Timestamp::NEVER,
            idle: true,
            last_sent: None,
            not_limited: VecDeque::new(),
            data_limited: false,
            queued: DataSize::ZERO,
        }
    }

    fn s(&self) -> f64 {
        self.receiver
            .segment_size()
            .unwrap_or(self.setup.max_payload.as_f64())
    }

    /// One packet every `t_mbi`.
    fn min_rate(&self) -> Bitrate {
        Bitrate::from_bps(8.0 * self.s() / self.parameters.t_mbi.as_secs_f64())
    }

    fn initial_rate(&self, r: Duration) -> Bitrate {
        let mss = self.setup.max_payload.bytes();
        DataSize::from_bytes((2 * mss).max(4_380).min(4 * mss)) / r
    }

    fn x_bps(&self) -> Option<Bitrate> {
        Some(equation::tcp_rate(self.s(), self.rtt?.r, self.p?))
    }

    fn highest_x_recv(&self) -> Bitrate {
        self.x_recv_set
            .iter()
            .fold(Bitrate::ZERO, |highest, (_, rate)| highest.max(*rate))
    }

    /// The rate at which packets leave (section 4.5).
    fn x_inst(&self) -> Bitrate {
        let rtt = self.rtt.filter(|_| self.parameters.reduce_oscillations);
        rtt.map_or(self.x, |rtt| {
            (self.x * (rtt.r_sqmean / rtt.sample.as_secs_f64().sqrt())).max(self.min_rate())
        })
    }

    fn on_rtt_sample(&mut self, sample: Duration) -> Duration {
        let (p, root) = (&self.parameters, sample.as_secs_f64().sqrt());
        let rtt = self.rtt.get_or_insert(RoundTrip {
            r: sample,
            sample,
            r_sqmean: root,
        });
        *rtt = RoundTrip {
            r: rtt.r.mul_f64(p.q) + sample.mul_f64(1.0 - p.q),
            sample,
            r_sqmean: p.q2 * rtt.r_sqmean + (1.0 - p.q2) * root,
        };
        rtt.r
    }

    /// Step 4 of section 4.3, as far as `recv_limit`.
    fn recv_limit(&mut self, now: Timestamp, r: Duration, more_loss: bool) -> Bitrate {
        if !self.data_limited {
            self.x_recv_set.retain(|(time, _)| now - *time <= 2 * r);
            self.x_recv_set.push((now, self.x_recv));
            return self.highest_x_recv() * 2.0;
        }
        self.x_recv_set.retain(|(_, rate)| *rate != UNLIMITED);
        let highest = match more_loss {
            true => (self.highest_x_recv() * 0.5).max(self.x_recv * 0.85),
            false => self.highest_x_recv().max(self.x_recv),
        };
        self.x_recv_set = vec![(now, highest)];
        highest * if more_loss { 1.0 } else { 2.0 }
    }

    /// Whether the sender was data-limited for the whole round trip before it sent the packet of `t_new`.
    fn was_data_limited(&mut self, t_new: Timestamp, r: Duration) -> bool {
        while self
            .not_limited
            .pop_front_if(|time| *time <= t_new - r)
            .is_some()
        {}
        self.not_limited.front().is_none_or(|time| *time > t_new)
    }

    fn restart_timer(&mut self, now: Timestamp) {
        let interval = self
            .setup
            .feedback_interval
            .unwrap_or(self.cadence().interval);
        let two_packets = DataSize::from_bytes((2.0 * self.s()) as u64) / self.x;
        self.nofeedback = now
            + self
                .rtt
                .map_or(FIRST_TIMEOUT, |rtt| 4 * rtt.r.max(interval))
                .max(two_packets);
        self.idle = true;
    }

    /// Asks the source for `rate`, less what drains the queue, and lets packets leave at `pacing`.
    ///
    /// The next packet follows the last within `t_mbi` (section 4.3), however far above `s` that one was.
    fn decide(&self, rate: Bitrate, pacing: Bitrate) -> Decision {
        let drain_time = Some(self.parameters.drain_time)
            .filter(|time| !time.is_zero() && !self.setup.source_drains);
        let drain = drain_time.map_or(Bitrate::ZERO, |time| self.queued / time);
        let target = match self.rtt {
            Some(_) => self.setup.range.clamp(rate - drain),
            None => self.setup.start_rate,
        };
        let last_size = self.last_sent.map_or(DataSize::ZERO, |(_, size)| size);
        Decision::new(target, pacing.max(last_size / self.parameters.t_mbi))
    }
}

impl Controller for Tfrc {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        self.setup = *setup;
    }

    fn on_start(&mut self, context: &Context) {
        self.restart_timer(context.now);
    }

    /// Frames of one packet can use the whole rate and yet leave nothing in the queue (section 8.2.1).
    fn on_sent(&mut self, size: DataSize, context: &Context) {
        self.idle = false;
        let on_time = self
            .last_sent
            .replace((context.now, size))
            .is_some_and(|(time, size)| context.now <= time + size / self.x_inst() + ON_TIME);
        if on_time || context.queued > DataSize::ZERO {
            self.not_limited.push_back(context.now);
        }
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        let known = self.rtt.map(|rtt| rtt.sample).or(context.rtt);
        let Some(sample) = feedback.rtt.or(known).map(|sample| sample.max(MIN_RTT)) else {
            return;
        };
        let (now, first, r) = (
            context.now,
            self.rtt.is_none(),
            self.rtt.map_or(sample, |rtt| rtt.r),
        );
        let new_event = self.receiver.observe(feedback, r, self.parameters.ndupack);
        // A TFRC receiver reports once a round trip, and at once on a new loss event.
        if !new_event && !self.receiver.is_due(feedback.reported, r) {
            return self.restart_timer(now);
        }
        self.x_recv = self.receiver.report(feedback.reported, r);
        self.queued = context.queued;
        let r = self.on_rtt_sample(sample);
        let p_before = std::mem::replace(
            &mut self.p,
            self.receiver
                .loss_event_rate(loss_intervals::weights(self.parameters.n)),
        );
        if first {
            (self.x, self.tld, self.x_recv_set) =
                (self.initial_rate(r), now, vec![(now, UNLIMITED)]);
            return self.restart_timer(now);
        }
        let t_new = feedback.packets.last().map_or(now, |packet| packet.sent);
        self.data_limited = self.was_data_limited(t_new, r) && self.x_recv > Bitrate::ZERO;
        let recv_limit = self.recv_limit(now, r, new_event || self.p > p_before);
        if let Some(x_bps) = self.x_bps() {
            self.x = x_bps.min(recv_limit).max(self.min_rate());
        } else if now - self.tld >= r {
            (self.x, self.tld) = (
                (self.x * 2.0).min(recv_limit).max(self.initial_rate(r)),
                now,
            );
        }
        self.restart_timer(now);
    }

    fn next_timeout(&self) -> Option<Timestamp> {
        Some(self.nofeedback)
    }

    /// Section 4.4.
    fn on_timeout(&mut self, context: &Context) {
        let (x_recv, recover_rate) = (
            self.highest_x_recv(),
            self.rtt.map_or(UNLIMITED, |rtt| self.initial_rate(rtt.r)),
        );
        let already_low = if self.p.is_some() {
            x_recv < recover_rate
        } else {
            self.x < recover_rate * 2.0
        };
        match self.x_bps() {
            _ if self.idle && already_low => {}
            None => self.x = (self.x * 0.5).max(self.min_rate()),
            Some(x_bps) => {
                let limit = if x_bps > x_recv * 2.0 {
                    x_recv
                } else {
                    x_bps * 0.5
                }
                .max(self.min_rate());
                self.x_recv_set = vec![(context.now, limit * 0.5)];
                self.x = x_bps.min(limit).max(self.min_rate());
            }
        }
        self.queued = context.queued;
        self.restart_timer(context.now);
    }

    fn decision(&self) -> Decision {
        self.decide(self.x_inst(), self.x_inst())
    }

    fn state(&self) -> Vec<(&str, f64)> {
        vec![
            ("x_allowed_bps", self.x.bps()),
            (
                "x_equation_bps",
                self.x_bps().map_or(f64::NAN, Bitrate::bps),
            ),
            ("x_recv_bps", self.x_recv.bps()),
            ("p", self.p.unwrap_or(0.0)),
            ("r_ms", self.rtt.map_or(f64::NAN, |rtt| rtt.r.millis())),
            ("s_bytes", self.s()),
            ("data_limited", f64::from(self.data_limited)),
        ]
    }

    fn cadence(&self) -> Cadence {
        let half = self.rtt.map_or(Duration::ZERO, |rtt| rtt.r / 2);
        Cadence::every(half.clamp(FEEDBACK_INTERVALS.0, FEEDBACK_INTERVALS.1))
    }
}
