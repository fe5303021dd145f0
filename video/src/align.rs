//! Which picture of a video belongs to which picture of its reference.

use std::cmp::Ordering;

use rtpbed_common::settings::Value;
use serde::Serialize;

/// How the pictures of two files are paired.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Alignment {
    /// By their timestamps as they are, so the first pictures may be missing too.
    Timestamps,
    /// By their timestamps, counted from each file's first picture.
    Relative,
    /// The first with the first, the second with the second, and so on.
    Order,
}

impl Value for Alignment {
    fn parse(text: &str) -> Result<Self, String> {
        let all = [Self::Timestamps, Self::Relative, Self::Order];
        let found = all.into_iter().find(|known| known.show() == text.trim());
        found.ok_or_else(|| format!("`{text}` is not one of timestamps, relative, order"))
    }

    fn show(&self) -> String {
        match self {
            Self::Timestamps => "timestamps",
            Self::Relative => "relative",
            Self::Order => "order",
        }
        .into()
    }
}

/// The presentation times of both files in microseconds. Neither list is empty.
pub(crate) struct Timelines {
    reference: Vec<i64>,
    video: Vec<i64>,
    /// The reference's frame interval.
    interval: i64,
}

/// The median time from one picture to the next.
fn interval(times: &[i64]) -> Option<i64> {
    let mut gaps: Vec<i64> = gaps(times).collect();
    gaps.sort_unstable();
    gaps.get(gaps.len() / 2).copied()
}

fn gaps(times: &[i64]) -> impl Iterator<Item = i64> {
    times.windows(2).map(|pair| pair[1] - pair[0])
}

impl Timelines {
    /// `None` unless both files have pictures, with timestamps that never go back.
    pub(crate) fn new(reference: Vec<i64>, video: Vec<i64>) -> Option<Self> {
        // The limit leaves room for sums and differences. ffmpeg's "no timestamp" lies beyond it.
        let is_usable = |times: &[i64]| {
            !times.is_empty()
                && times.is_sorted()
                && times.iter().all(|t| t.unsigned_abs() < 1 << 60)
        };
        (is_usable(&reference) && is_usable(&video)).then(|| Self {
            interval: interval(&reference).or(interval(&video)).unwrap_or(1),
            reference,
            video,
        })
    }

    /// The alignment that fits these files, with a warning where another could be meant.
    pub(crate) fn choose(&self) -> (Alignment, Option<String>) {
        let (start, tolerance) = (self.video[0] - self.reference[0], self.interval / 2);
        let is_steady = interval(&self.video)
            .is_none_or(|usual| gaps(&self.video).all(|gap| (gap - usual).abs() <= usual / 2));
        let in_order = (0..self.reference.len()).map(Some);
        if self.video.len() == self.reference.len()
            && is_steady
            && !self.pair(Alignment::Relative).into_iter().eq(in_order)
        {
            let doubt = "the files have the same number of pictures at different times, so they are compared in order; \
                if the times are right, use --align relative";
            return (Alignment::Order, Some(doubt.into()));
        }
        let seconds = start as f64 / 1e6;
        if start.abs() <= tolerance {
            (Alignment::Timestamps, None)
        } else if start > 0 && self.video[self.video.len() - 1] <= self.end() {
            let doubt = format!(
                "the video starts {seconds:.3} s after the reference, so its first pictures count as missing; \
                if both begin with the same picture, use --align relative"
            );
            (Alignment::Timestamps, Some(doubt))
        } else {
            let doubt = format!(
                "the video's first timestamp is {seconds:+.3} s from the reference's, and both are taken to begin with the same picture; \
                if they do not, use --align timestamps"
            );
            (Alignment::Relative, Some(doubt))
        }
    }

    /// For each picture of the reference, the video's picture that is nearest in time and to no other nearer.
    pub(crate) fn pair(&self, alignment: Alignment) -> Vec<Option<usize>> {
        let mut pairs: Vec<Option<(i64, usize)>> = vec![None; self.reference.len()];
        for (index, place, distance) in self.nearest(alignment) {
            if pairs[place].is_none_or(|(best, _)| distance < best) {
                pairs[place] = Some((distance, index));
            }
        }
        pairs.iter().map(|pair| Some((*pair)?.1)).collect()
    }

    /// A warning if many pictures fall between the reference's, as when a frame rate was only relabelled.
    pub(crate) fn doubt(&self, alignment: Alignment) -> Option<String> {
        let is_between = |(_, _, distance): &(_, _, i64)| *distance > self.interval / 4;
        let between = self.nearest(alignment).filter(is_between).count();
        (between * 10 > self.video.len()).then(|| {
            format!(
                "{between} of the video's {} pictures fall between the reference's in time; \
                if its frame rate was only relabelled, use --align order",
                self.video.len()
            )
        })
    }

    /// The last time that belongs to the reference's last picture.
    fn end(&self) -> i64 {
        self.reference[self.reference.len() - 1] + self.interval / 2
    }

    /// Each picture within the reference's time: its index, the nearest of the reference's, and how far that is.
    fn nearest(&self, alignment: Alignment) -> impl Iterator<Item = (usize, usize, i64)> {
        let shift = match alignment {
            Alignment::Relative => self.reference[0] - self.video[0],
            _ => 0,
        };
        let span = self.reference[0] - self.interval / 2..=self.end();
        let times = self.video.iter().map(move |time| time + shift).enumerate();
        let within = times.filter(move |(_, time)| span.contains(time));
        within.map(|(index, time)| {
            let after = self.reference.partition_point(|own| *own < time);
            let [before, after] = [after.saturating_sub(1), after.min(self.reference.len() - 1)]
                .map(|place| (place, (self.reference[place] - time).abs()));
            let (place, distance) = match before.1.cmp(&after.1) {
                Ordering::Less => before,
                _ => after,
            };
            (index, place, distance)
        })
    }
}
