//! SCReAMv2's reference window: its reduction and its increase. Times are in seconds and sizes in bytes.

use rtpbed_common::Timestamp;

use super::parameters::Parameters;
use super::signals::Delay;

/// How much a policer's limit is lifted each round trip.
const POLICER_RELEASE: f64 = 1.001;

/// What one feedback packet has shown, with the state that the update depends on.
#[derive(Debug, Clone, Copy)]
pub(super) struct Update<'a> {
    pub(super) now: Timestamp,
    pub(super) s_rtt: f64,
    pub(super) lost: bool,
    pub(super) marked: bool,
    /// The bytes newly acknowledged, less those that were marked.
    pub(super) acked_unmarked: f64,
    pub(super) delay: &'a Delay,
    /// `None` unless the flow is L4S.
    pub(super) l4s_alpha: Option<f64>,
    pub(super) loss_rate: f64,
    pub(super) at_max_rate: bool,
    /// Whether the target is already well below the acknowledged rate.
    pub(super) target_is_low: bool,
}

#[derive(Debug)]
pub(super) struct Window {
    pub(super) ref_wnd: f64,
    pub(super) ref_wnd_i: f64,
    ref_wnd_i_update_allowed: bool,
    /// The maximum of the bytes in flight in this round trip and in the last.
    max_in_flight: (f64, f64),
    max_policed_ref_wnd: f64,
    loss_detected: bool,
    data_units_marked: bool,
    last_congestion: Timestamp,
    last_reaction: Timestamp,
}

impl Window {
    pub(super) fn new(p: &Parameters) -> Self {
        Self {
            ref_wnd: p.min_ref_wnd,
            ref_wnd_i: 1.0,
            ref_wnd_i_update_allowed: true,
            max_in_flight: (0.0, 0.0),
            max_policed_ref_wnd: f64::INFINITY,
            loss_detected: false,
            data_units_marked: false,
            last_congestion: Timestamp::default(),
            last_reaction: Timestamp::default(),
        }
    }

    pub(super) fn on_sent(&mut self, bytes_in_flight: f64) {
        self.max_in_flight.0 = self.max_in_flight.0.max(bytes_in_flight);
    }

    pub(super) fn on_round_trip(&mut self) {
        self.max_in_flight = (0.0, self.max_in_flight.0);
        self.max_policed_ref_wnd *= POLICER_RELEASE;
    }

    pub(super) fn ratio(&self, p: &Parameters) -> f64 {
        (p.mss / self.ref_wnd).min(1.0)
    }

    pub(super) fn update(&mut self, update: Update<'_>, p: &Parameters) {
        let scl = (8.0 * (self.ref_wnd - self.ref_wnd_i) / self.ref_wnd_i)
            .powi(2)
            .clamp(0.1, 1.0);
        self.loss_detected |= update.lost;
        self.data_units_marked |= update.marked;
        if self.loss_detected || self.data_units_marked {
            self.last_congestion = update.now;
        }
        if update.now.seconds_since(self.last_reaction) >= update.s_rtt.min(p.virtual_rtt) {
            if let Some(reduced) = self.reduced(&update, scl, p) {
                if std::mem::take(&mut self.ref_wnd_i_update_allowed) {
                    self.ref_wnd_i = self.ref_wnd;
                }
                self.ref_wnd = reduced.max(p.min_ref_wnd);
                self.last_reaction = update.now;
            }
            (self.loss_detected, self.data_units_marked) = (false, false);
        }
        self.increase(&update, scl, p);
    }

    /// The window after a congestion event, if there is one.
    fn reduced(&mut self, update: &Update<'_>, scl: f64, p: &Parameters) -> Option<f64> {
        let delay = update.delay;
        if self.loss_detected {
            let queue_is_short = delay.qdelay_avg <= delay.qdelay_target / 4.0;
            if p.options.policer
                && queue_is_short
                && update.loss_rate > p.loss_rate_threshold_policer
            {
                self.max_policed_ref_wnd = self.ref_wnd * p.beta_loss_policer;
            }
            let excused = p.options.link_losses
                && queue_is_short
                && update.loss_rate <= p.loss_rate_threshold;
            return (!excused).then_some(self.ref_wnd * p.beta_loss);
        }
        let undershoot = if p.options.limit_undershoot && update.target_is_low {
            p.backoff_scale_low_target_rate
        } else {
            1.0
        };
        let backoff =
            |alpha: f64| undershoot * alpha / 2.0 / (update.s_rtt / p.virtual_rtt).max(1.0);
        if self.data_units_marked {
            let Some(mut backoff) = update.l4s_alpha.map(backoff) else {
                return Some(self.ref_wnd * p.beta_ecn);
            };
            if delay.qdelay < delay.qdelay_target * 0.25 {
                backoff *= scl.max(0.25) * delay.ref_wnd_delay_scale.max(0.25);
            }
            let long_calm = update.now.seconds_since(self.last_reaction)
                > 100.0 * update.s_rtt.max(p.virtual_rtt);
            let ref_wnd = if long_calm {
                self.ref_wnd.min(self.max_in_flight.1)
            } else {
                self.ref_wnd
            };
            return Some((1.0 - backoff) * ref_wnd);
        }
        let excess = delay.qdelay_avg / (delay.qdelay_target / 2.0) - 1.0;
        (excess > 0.0).then(|| (1.0 - backoff(excess.min(1.0))) * self.ref_wnd)
    }

    fn increase(&mut self, update: &Update<'_>, scl: f64, p: &Parameters) {
        let calm = update.now.seconds_since(self.last_congestion);
        let post_congestion_scale = (calm
            / (p.post_congestion_delay_rtt * update.s_rtt.max(p.virtual_rtt)))
        .clamp(0.0, 1.0);
        let increment = update.acked_unmarked
            * self.ratio(p)
            * (update.s_rtt / p.virtual_rtt).min(1.0)
            * scl.max(0.25)
            * update.delay.ref_wnd_delay_scale.max(0.1)
            * (1.0 + p.mul_increase_factor * self.ref_wnd / p.mss * post_congestion_scale * scl);
        let max_allowed =
            p.mss + self.max_in_flight.0.max(self.max_in_flight.1) * p.bytes_in_flight_head_room;
        if increment > 0.0 && self.ref_wnd + increment <= max_allowed && !update.at_max_rate {
            self.ref_wnd += increment;
            self.ref_wnd_i_update_allowed = true;
        }
        self.ref_wnd = self
            .ref_wnd
            .min(self.max_policed_ref_wnd)
            .max(p.min_ref_wnd);
    }
}
