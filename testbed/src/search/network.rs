//! A network as the search varies it: a plain link, and a few features on top of it.

use std::time::Duration;

use rtpbed_common::settings::Value;
use rtpbed_common::{Bitrate, Ratio};
use serde::{Deserialize, Serialize};

/// The queue disciplines that [`Kind::Aqm`]'s value counts through.
pub(super) const AQMS: [&str; 4] = ["codel", "fq_codel", "pie", "red"];

rtpbed_common::keywords! {
    /// One way in which a network departs from a plain link. Its keyword is its name in `--bound`.
    #[derive(PartialOrd, Ord, Serialize, Deserialize)]
    #[serde(rename_all = "snake_case")]
    pub(super) enum Kind {
        RateStep = "rate_step",
        DelayStep = "delay_step",
        /// The link sends nothing, and its queue fills.
        Stall = "stall",
        /// The link loses everything.
        Outage = "outage",
        Loss = "loss",
        FeedbackLoss = "feedback_loss",
        Jitter = "jitter",
        Reorder = "reorder",
        Queue = "queue",
        Aqm = "aqm",
        Policer = "policer",
        Udp = "udp",
        Tcp = "tcp",
        /// A second flow of the same controller, whose value is its extra delay.
        Rival = "rival",
    }
}

/// What a value is measured in: bit/s, seconds, a share from 0 to 1, or a place in a list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Rate,
    Time,
    Share,
    Count,
}

impl Unit {
    pub(super) fn show(self, value: f64) -> String {
        match self {
            Self::Rate => Bitrate::from_bps(value).show(),
            Self::Time => Duration::from_micros((value * 1e6).round() as u64).show(),
            Self::Share => Ratio::new(value).show(),
            Self::Count => value.to_string(),
        }
    }

    pub(super) fn parse(self, text: &str) -> Result<f64, String> {
        match self {
            Self::Rate => Bitrate::parse(text).map(Bitrate::bps),
            Self::Time => Duration::parse(text).map(|time| time.as_secs_f64()),
            Self::Share => Ratio::parse(text).map(Ratio::fraction),
            Self::Count => u8::parse(text).map(f64::from),
        }
    }

    /// The same as [`Unit::show`], for a sentence.
    fn say(self, value: f64) -> String {
        let text = self
            .show(value)
            .replace("mbit", "Mbit/s")
            .replace("kbit", "kbit/s")
            .replace("gbit", "Gbit/s");
        let (number, unit) = text.split_at(
            text.find(|c: char| !c.is_ascii_digit() && c != '.')
                .unwrap_or(text.len()),
        );
        format!("{number} {unit}")
    }
}

impl Kind {
    pub(super) const ALL: [Self; 14] = [
        Self::RateStep,
        Self::DelayStep,
        Self::Stall,
        Self::Outage,
        Self::Loss,
        Self::FeedbackLoss,
        Self::Jitter,
        Self::Reorder,
        Self::Queue,
        Self::Aqm,
        Self::Policer,
        Self::Udp,
        Self::Tcp,
        Self::Rival,
    ];

    pub(super) fn unit(self) -> Unit {
        match self {
            Self::RateStep | Self::Policer | Self::Udp => Unit::Rate,
            Self::Loss | Self::FeedbackLoss | Self::Reorder => Unit::Share,
            Self::Aqm | Self::Tcp => Unit::Count,
            Self::DelayStep
            | Self::Stall
            | Self::Outage
            | Self::Jitter
            | Self::Queue
            | Self::Rival => Unit::Time,
        }
    }

    /// Whether it begins at a time of its own.
    pub(super) fn has_start(self) -> bool {
        !matches!(
            self,
            Self::Jitter | Self::Reorder | Self::Queue | Self::Aqm | Self::Policer
        )
    }

    /// Whether it may end before the run does, other than by its value.
    pub(super) fn has_end(self) -> bool {
        matches!(
            self,
            Self::Loss | Self::FeedbackLoss | Self::Udp | Self::Tcp
        )
    }

    /// Whether a network can have several.
    pub(super) fn repeats(self) -> bool {
        matches!(
            self,
            Self::RateStep | Self::DelayStep | Self::Stall | Self::Outage
        )
    }
}

/// `value` with so many significant digits.
pub(super) fn rounded(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits - 1).parse().unwrap_or(value)
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Feature {
    pub(super) kind: Kind,
    /// In the [unit](Kind::unit) of its kind. That of a stall or an outage is its length.
    pub(super) value: f64,
    pub(super) from_s: u32,
    /// `None`: until the end.
    pub(super) for_s: Option<u32>,
}

impl Feature {
    /// From when until when it acts, in seconds.
    pub(super) fn span(&self) -> (f64, Option<f64>) {
        let length = match self.kind {
            Kind::Stall | Kind::Outage => Some(self.value),
            _ => self.for_s.map(f64::from),
        };
        (
            self.from_s.into(),
            length.map(|length| f64::from(self.from_s) + length),
        )
    }

    fn say(&self) -> String {
        let value = self.kind.unit().say(self.value);
        let when = match (self.from_s, self.for_s) {
            (0, None) => String::new(),
            (from, None) => format!(" from {from} s on"),
            (from, Some(length)) => format!(" from {from} to {} s", from + length),
        };
        match self.kind {
            Kind::RateStep => format!("a step to {value} at {} s", self.from_s),
            Kind::DelayStep => format!("a step to {value} of delay at {} s", self.from_s),
            Kind::Stall => format!("a stall of {value} at {} s", self.from_s),
            Kind::Outage => format!("an outage of {value} at {} s", self.from_s),
            Kind::Loss => format!("{value} random loss{when}"),
            Kind::FeedbackLoss => format!("{value} loss of feedback{when}"),
            Kind::Jitter => format!("jitter of {value}"),
            Kind::Reorder => format!("{value} of packets reordered"),
            Kind::Queue => format!("a queue of {value}"),
            Kind::Aqm => format!("the AQM {}", self.aqm()),
            Kind::Policer => format!("a policer at {value}"),
            Kind::Udp => format!("{value} of UDP{when}"),
            Kind::Tcp => format!(
                "{} TCP flow{}{when}",
                self.value,
                if self.value > 1.0 { "s" } else { "" }
            ),
            Kind::Rival => format!("a second call with {value} more delay{when}"),
        }
    }

    pub(super) fn aqm(&self) -> &'static str {
        AQMS[(self.value as usize).clamp(1, AQMS.len()) - 1]
    }
}

/// One point of the search.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Network {
    /// `None`, here and below: the scenario sets it.
    pub(super) duration_s: Option<u32>,
    pub(super) rate_bps: Option<f64>,
    /// Each way.
    pub(super) delay_s: Option<f64>,
    /// In order of time.
    pub(super) features: Vec<Feature>,
}

impl Network {
    pub(super) fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Feature> {
        self.features
            .iter()
            .filter(move |feature| feature.kind == kind)
    }

    /// The kinds of its features, each once and in order.
    pub(super) fn kinds(&self) -> Vec<Kind> {
        Kind::ALL
            .into_iter()
            .filter(|kind| self.of_kind(*kind).next().is_some())
            .collect()
    }

    /// What it is, in a sentence.
    pub(super) fn sentence(&self) -> String {
        let mut text = match self.rate_bps {
            Some(rate) => format!("A link of {}", Unit::Rate.say(rate)),
            None => "The scenario's link".into(),
        };
        text.extend(
            self.delay_s
                .map(|delay| format!(", {} each way", Unit::Time.say(delay))),
        );
        text.extend(self.duration_s.map(|seconds| format!(", for {seconds} s")));
        match &Vec::from_iter(self.features.iter().map(Feature::say))[..] {
            [] => text + ".",
            [only] => format!("{text}, with {only}."),
            [all @ .., last] => format!("{text}, with {} and {last}.", all.join(", ")),
        }
    }
}
