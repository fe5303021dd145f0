//! Video TFRC (Tan, Chen, Ardon and Lochin, ICC 2008), equations 1 to 9.
//!
//! The paper takes its regression and its window from the H.264 reference rate control (JVT-G012). Those two
//! parts are a reconstruction from its description.

use std::collections::VecDeque;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Timestamp};

use super::{Parameters, Tfrc, equation};
use crate::control::least_squares::fit_line;
use crate::control::{Cadence, Context, Controller, Decision, EncodedFrame, Factory, Feedback};

/// The weights of the loss intervals in the instantaneous rate (equation 2).
const INSTANT_WEIGHTS: [f64; 2] = [1.0, 1.0];

rtpbed_common::keywords! {
    /// Two readings of equation 6.
    enum Measure {
        /// As printed: the predicted MAD over the mean MAD, less one. A typical frame adds nothing.
        Deviation = "deviation",
        /// Without the "− 1". A typical frame takes the whole rate gap.
        Ratio = "ratio",
    }
}

pub(in crate::control) fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let parameters = Parameters::read(settings)?;
    let max_window = settings.within("max_window", 20, 1..=1_000)?;
    let mad_bound = settings.optional_within("mad_bound", 1.0..=1e6)?;
    let gain_only = settings.get("gain_only", false)?;
    let measure = settings.get("complexity", Measure::Deviation)?;
    Ok(Factory::new(move |setup| Vtfrc {
        tfrc: Tfrc::new(parameters, *setup),
        complexity: Complexity::new(max_window, mad_bound),
        measure,
        gain_only,
        c: 0.0,
        skipped: false,
        r_add: 0.0,
    }))
}

/// The prediction of the next frame's complexity from those before.
#[derive(Debug)]
pub(super) struct Complexity {
    max_window: usize,
    /// The factor within which the prediction is held to the last MAD. The paper has none.
    bound: Option<f64>,
    window: usize,
    /// The frames' MADs, newest first.
    mads: VecDeque<f64>,
}

impl Complexity {
    pub(super) fn new(max_window: usize, bound: Option<f64>) -> Self {
        Self {
            max_window,
            bound,
            window: 0,
            mads: VecDeque::new(),
        }
    }

    /// The window shrinks by the ratio of two frames' MADs, and grows back by one a frame.
    pub(super) fn on_frame(&mut self, mad: f64) {
        let likeness = self
            .mads
            .front()
            .map_or(1.0, |last| last.min(mad) / last.max(mad));
        self.window = ((likeness * self.max_window as f64) as usize).clamp(1, self.window + 1);
        self.mads.push_front(mad);
        self.mads.truncate(self.max_window + 1);
    }

    /// C(k), by equations 5 and 6. The line is fitted again without the points that lie over a deviation from it.
    ///
    /// Two points always lie on their line, so of two only the newer is kept.
    pub(super) fn predict(&self) -> f64 {
        let Some(&last) = self.mads.front() else {
            return 0.0;
        };
        let pairs = self
            .mads
            .iter()
            .skip(1)
            .copied()
            .zip(self.mads.iter().copied())
            .take(self.window);
        let (a1, a2) = fit(pairs.clone()).map_or((1.0, 0.0), |(a1, a2)| {
            let error = |(before, after): (f64, f64)| (a1 * before + a2 - after).abs();
            let deviation = (pairs.clone().map(|pair| error(pair).powi(2)).sum::<f64>()
                / pairs.len() as f64)
                .sqrt();
            let kept = pairs
                .clone()
                .enumerate()
                .filter(|(age, pair)| *age == 0 || pairs.len() > 2 && error(*pair) <= deviation);
            fit(kept.map(|(_, pair)| pair)).unwrap_or((a1, a2))
        });
        let mean = self.mads.iter().take(self.window).sum::<f64>() / self.window as f64;
        let mad = a1 * last + a2;
        let within = |bound: f64| mad.max(last / bound).min(last * bound);
        if mean > 0.0 {
            self.bound.map_or(mad, within) / mean - 1.0
        } else {
            0.0
        }
    }
}

/// a₁ and a₂ of equation 5. Points that fix no line give the one through the origin and their mean.
fn fit(pairs: impl Iterator<Item = (f64, f64)> + Clone) -> Option<(f64, f64)> {
    let (before, after) = pairs
        .clone()
        .fold((0.0, 0.0), |(xs, ys), (x, y)| (xs + x, ys + y));
    fit_line(pairs).or((before > 0.0).then(|| (after / before, 0.0)))
}

struct Vtfrc {
    tfrc: Tfrc,
    complexity: Complexity,
    measure: Measure,
    /// Whether only a frame above the mean, with a gap above zero, changes the rate.
    gain_only: bool,
    c: f64,
    /// Whether the last picture gave no frame, so that there is nothing new to predict from.
    skipped: bool,
    /// In bits a second, and with a sign.
    r_add: f64,
}

impl Vtfrc {
    /// Equations 1 to 3. Before the first loss there is none.
    fn r_instant(&self) -> Option<Bitrate> {
        let p = self
            .tfrc
            .receiver
            .loss_event_rate(INSTANT_WEIGHTS.into_iter())?;
        Some(equation::tcp_rate(self.tfrc.s(), self.tfrc.rtt?.sample, p))
    }
}

impl Controller for Vtfrc {
    fn on_streams_changed(&mut self, setup: &crate::control::Setup, _context: &Context) {
        self.tfrc.setup = *setup;
    }

    fn on_start(&mut self, context: &Context) {
        self.tfrc.on_start(context);
    }

    fn on_sent(&mut self, size: DataSize, context: &Context) {
        self.tfrc.on_sent(size, context);
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        self.tfrc.on_feedback(feedback, context);
    }

    /// Equations 4 and 7.
    fn before_frame(&mut self, _context: &Context) {
        let deviation = match std::mem::replace(&mut self.skipped, true) {
            true => 0.0,
            false => self.complexity.predict(),
        };
        self.c = match self.measure {
            Measure::Deviation => deviation,
            Measure::Ratio => deviation + 1.0,
        };
        let r_gap = self
            .r_instant()
            .map_or(0.0, |r_instant| r_instant.bps() - self.tfrc.x_inst().bps());
        self.r_add = if self.gain_only {
            self.c.max(0.0) * r_gap.max(0.0)
        } else {
            self.c * r_gap
        };
    }

    /// Without pictures, a frame's size over the size that its target asked for stands for its MAD.
    fn on_frame(&mut self, frame: &EncodedFrame, _context: &Context) {
        self.skipped = false;
        if !frame.key {
            let asked = frame.target.bps() / 8.0 / self.tfrc.setup.fps;
            self.complexity
                .on_frame(frame.mad.unwrap_or(frame.size.as_f64() / asked));
        }
    }

    fn next_timeout(&self) -> Option<Timestamp> {
        self.tfrc.next_timeout()
    }

    fn on_timeout(&mut self, context: &Context) {
        self.tfrc.on_timeout(context);
    }

    /// Equations 8 and 9.
    fn decision(&self) -> Decision {
        let Some(r_instant) = self.r_instant() else {
            return self.tfrc.decision();
        };
        let r_trans = self.tfrc.x_inst();
        let r_target = Bitrate::from_bps(r_trans.bps() + self.r_add);
        let floor = if self.gain_only {
            r_trans
        } else {
            self.tfrc.min_rate()
        };
        self.tfrc
            .decide(r_target, r_target.min(r_instant).max(floor))
    }

    fn state(&self) -> Vec<(&str, f64)> {
        let own = [
            (
                "r_instant_bps",
                self.r_instant().map_or(f64::NAN, Bitrate::bps),
            ),
            ("complexity", self.c),
            ("r_add_bps", self.r_add),
        ];
        [self.tfrc.state(), own.into()].concat()
    }

    fn cadence(&self) -> Cadence {
        self.tfrc.cadence()
    }
}
