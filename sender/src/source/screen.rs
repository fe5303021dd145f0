//! A shared screen: long stills, large frames at slide changes, and scrolling.
//!
//! This is our own model. No specification gives one, and it was not fitted to recordings.

use std::time::Duration;

use rand::RngExt;
use rand_distr::{Exp1, StandardNormal};
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError, Ratio, Rng, Seed};

use super::{Encoder, Entry, Frame, MIN_FRAME, Model, Source};

/// The first frame of a slide has at most this long's worth of the target. Later frames refine it.
const MAX_FRAME_SPAN: Duration = Duration::from_millis(500);
/// The standard deviation of the logarithm of a slide's size, and of a scrolling frame's.
const SLIDE_SPREAD: f64 = 0.5;
const SCROLL_SPREAD: f64 = 0.3;

pub(super) const ENTRY: Entry = Entry {
    name: "screen",
    keys: &[
        "still_time",
        "still_size",
        "slide_size",
        "scroll_share",
        "scroll_time",
    ],
    read: |settings, encoder, _| {
        let content = Content::read(settings)?;
        Ok(Model::new(move |rate, seed| {
            Screen::new(content, encoder, rate, seed)
        }))
    },
};

#[derive(Debug, Clone, Copy)]
struct Content {
    /// The mean time between changes.
    still_time: Duration,
    /// The size of a frame in which nothing has changed.
    still_size: DataSize,
    /// The mean size of a slide at full quality.
    slide_size: DataSize,
    /// The share of the changes that are scrolling.
    scroll_share: Ratio,
    scroll_time: Duration,
}

impl Content {
    fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let (bytes, secs) = (DataSize::from_bytes, Duration::from_secs);
        let times = Duration::from_millis(100)..=secs(86_400);
        Ok(Self {
            still_time: settings.within("still_time", secs(10), times.clone())?,
            still_size: settings.within("still_size", bytes(100), MIN_FRAME..=bytes(100_000))?,
            slide_size: settings.within(
                "slide_size",
                bytes(100_000),
                bytes(100)..=bytes(10_000_000),
            )?,
            scroll_share: settings.get("scroll_share", Ratio::new(0.3))?,
            scroll_time: settings.within("scroll_time", secs(3), times)?,
        })
    }
}

/// A log-normal factor with a mean of 1.
fn factor(rng: &mut Rng, spread: f64) -> f64 {
    (spread * rng.sample::<f64, _>(StandardNormal) - spread * spread / 2.0).exp()
}

struct Screen {
    content: Content,
    encoder: Encoder,
    rate: Bitrate,
    /// What is shown has randomness of its own, so that it is the same under every controller.
    script: Rng,
    noise: Rng,
    /// The time of the next picture, that of the next change, and the end of any scrolling.
    time: Duration,
    next_change: Duration,
    scrolls_until: Duration,
    /// The size of the present slide, and what is still to be sent of it.
    slide: DataSize,
    unsent: DataSize,
    is_new_slide: bool,
    /// What has been sent ahead of the target.
    debt: DataSize,
    key_next: bool,
}

impl Screen {
    fn new(content: Content, encoder: Encoder, rate: Bitrate, seed: Seed) -> Self {
        let mut screen = Self {
            content,
            encoder,
            rate,
            script: seed.rng("script"),
            noise: seed.rng("noise"),
            time: Duration::ZERO,
            next_change: Duration::ZERO,
            scrolls_until: Duration::ZERO,
            slide: DataSize::ZERO,
            unsent: DataSize::ZERO,
            is_new_slide: true,
            debt: DataSize::ZERO,
            key_next: true,
        };
        screen.change(false);
        screen
    }

    /// Begins a slide or some scrolling, and draws the still after it. That lasts at least a fifth of the mean.
    fn change(&mut self, scrolls: bool) {
        if scrolls {
            self.next_change += self.content.scroll_time;
            self.scrolls_until = self.next_change;
        } else {
            let bytes = self.content.slide_size.as_f64() * factor(&mut self.script, SLIDE_SPREAD);
            self.slide = DataSize::from_bytes(bytes as u64);
            (self.unsent, self.is_new_slide) = (self.slide, true);
        }
        self.next_change += self
            .content
            .still_time
            .mul_f64(0.2 + 0.8 * self.script.sample::<f64, _>(Exp1));
    }

    /// Moves on to the next picture, and gives the time until then.
    fn advance(&mut self) -> Duration {
        let interval = self.encoder.interval();
        self.time += interval;
        self.debt -= self.encoder.range.clamp(self.rate) * interval;
        while self.next_change <= self.time {
            let scrolls = self
                .script
                .random_bool(self.content.scroll_share.fraction());
            self.change(scrolls);
        }
        interval
    }
}

impl Source for Screen {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        self.rate = rate;
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
    }

    fn request_key_frame(&mut self) {
        (self.unsent, self.is_new_slide, self.key_next) = (self.slide, true, true);
    }

    fn next_frame(&mut self) -> Frame {
        let rate = self.encoder.range.clamp(self.rate);
        let budget = rate * self.encoder.interval();
        let wanted = if self.is_new_slide {
            self.unsent
                .min((rate * MAX_FRAME_SPAN - self.debt).max(budget))
        } else if self.time < self.scrolls_until {
            DataSize::from_bytes((budget.as_f64() * factor(&mut self.noise, SCROLL_SPREAD)) as u64)
                - self.debt
        } else {
            self.unsent.min(budget - self.debt)
        };
        let size = wanted.max(self.content.still_size);
        (self.unsent, self.debt, self.is_new_slide) =
            (self.unsent - wanted, self.debt + size, false);
        Frame::new(size, std::mem::take(&mut self.key_next), self.advance())
    }

    fn skip_frame(&mut self) -> Duration {
        self.advance()
    }

    fn demand(&self) -> Option<Bitrate> {
        let is_still = self.unsent + self.debt == DataSize::ZERO && self.time >= self.scrolls_until;
        is_still.then(|| self.content.still_size / self.encoder.interval())
    }
}

#[cfg(test)]
mod tests {
    use super::super::test_source;

    fn sizes(keys: &str, kbps: f64) -> Vec<u64> {
        let mut source = test_source(&format!("source = 'screen'\nfps = 10\n{keys}"), kbps);
        (0..100_000)
            .map(|_| source.next_frame().size.bytes())
            .collect()
    }

    #[test]
    fn slides_come_as_often_and_as_large_as_asked_and_within_the_target() {
        // A slide of 100 kB in each 10 s, and 1 kB a second between them.
        let sizes = sizes("scroll_share = 0", 800.0);
        let rate = sizes.iter().sum::<u64>() as f64 / 10_000.0;
        assert!((10_300.0..11_700.0).contains(&rate), "{rate}");
        assert_eq!(sizes.iter().max(), Some(&50_000));
        let seconds = sizes.windows(20).map(|frames| frames.iter().sum::<u64>());
        assert!(seconds.max().unwrap() <= 250_000);
    }

    #[test]
    fn scrolling_follows_the_target() {
        let sizes = sizes(
            "scroll_share = '100%'\nscroll_time = '86400s'\nstill_time = '100ms'",
            800.0,
        );
        let share = sizes.iter().sum::<u64>() as f64 / 1e9;
        assert!((0.85..=1.0).contains(&share), "{share}");
    }
}
