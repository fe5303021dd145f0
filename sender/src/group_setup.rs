//! What a group's controller is told of the streams under it.

use std::time::Duration;

use rtpbed_common::{Bitrate, Timeline};

use crate::StreamConfig;
use crate::control::Setup;
use crate::source::RateRange;

/// What one stream adds to the [`Setup`] while it is active.
#[derive(Debug, Clone, Copy)]
struct Part {
    range: RateRange,
    start_rate: Bitrate,
    has_screen: bool,
    /// Its packets a second, if it is audio.
    audio_packets: Option<f64>,
}

impl Part {
    fn video(setup: Setup) -> Self {
        Self {
            range: setup.range,
            start_rate: setup.start_rate,
            has_screen: setup.has_screen,
            audio_packets: None,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct GroupSetup {
    first: Setup,
    parts: Vec<Part>,
}

impl GroupSetup {
    /// The group of the video stream whose own setup is `first`, and `others`.
    pub(crate) fn new(first: Setup, others: &[StreamConfig]) -> Self {
        let others = others.iter().map(|stream| match stream {
            StreamConfig::Video(video) => Part::video(video.setup(first.virtual_time)),
            StreamConfig::Audio(audio) => Part {
                range: RateRange {
                    min: audio.rate,
                    max: audio.rate,
                },
                start_rate: audio.rate,
                has_screen: false,
                audio_packets: Some(1.0 / audio.interval().as_secs_f64()),
            },
        });
        Self {
            first,
            parts: [Part::video(first)].into_iter().chain(others).collect(),
        }
    }

    /// One flow of weight 1 with the sums over the streams at whose places `is_active` holds, if any of those is video.
    pub(crate) fn of_active(&self, is_active: impl Fn(usize) -> bool) -> Option<Setup> {
        let parts = Vec::from_iter(
            (0..self.parts.len())
                .filter(|place| is_active(*place))
                .map(|place| self.parts[place]),
        );
        let sum = |rate: fn(&Part) -> Bitrate| {
            parts
                .iter()
                .map(rate)
                .fold(Bitrate::ZERO, |sum, rate| sum + rate)
        };
        parts
            .iter()
            .any(|part| part.audio_packets.is_none())
            .then(|| Setup {
                range: RateRange {
                    min: sum(|part| part.range.min),
                    max: sum(|part| part.range.max),
                },
                start_rate: sum(|part| part.start_rate),
                has_screen: parts.iter().any(|part| part.has_screen),
                audio: (
                    parts.iter().filter_map(|part| part.audio_packets).sum(),
                    sum(|part| {
                        part.audio_packets
                            .map_or(Bitrate::ZERO, |_| part.start_rate)
                    }),
                ),
                priority: 1.0,
                ..self.first
            })
    }

    /// The setup when video begins, with a range that spans all that follow. There is a timeline for each stream.
    pub(crate) fn initial(&self, timelines: &[&Timeline]) -> Setup {
        let spans = timelines.iter().flat_map(|timeline| timeline.spans());
        let mut changes = Vec::from_iter(spans.flat_map(|span| [span.from_s, span.to_s]));
        changes.sort_by(f64::total_cmp);
        changes.dedup();
        let setups = changes.windows(2).filter_map(|pair| {
            let time = Duration::from_secs_f64(pair[0].midpoint(pair[1]));
            self.of_active(|place| timelines[place].is_active(time))
        });
        let widen = |first: Setup, later: Setup| Setup {
            range: RateRange {
                min: first.range.min.min(later.range.min),
                max: first.range.max.max(later.range.max),
            },
            ..first
        };
        setups.reduce(widen).unwrap_or(self.first)
    }
}
