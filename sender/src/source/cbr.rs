//! An ideal encoder: even frames at even intervals, and each new target taken at once.

use std::time::Duration;

use rtpbed_common::{Bitrate, DataSize};

use super::{Encoder, Entry, Frame, Model, Source};

pub(super) const ENTRY: Entry = Entry {
    name: "cbr",
    keys: &[],
    read: |_, encoder, _| {
        Ok(Model::new(move |rate, _| Cbr {
            encoder,
            rate,
            fraction: 0.0,
            key_next: true,
        }))
    },
};

struct Cbr {
    encoder: Encoder,
    rate: Bitrate,
    /// The part of a byte that rounding has left over.
    fraction: f64,
    key_next: bool,
}

impl Source for Cbr {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        self.rate = rate;
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.encoder.fps = fps;
    }

    fn request_key_frame(&mut self) {
        self.key_next = true;
    }

    fn next_frame(&mut self) -> Frame {
        let bytes = self.encoder.frame_bytes(self.rate) + self.fraction;
        self.fraction = bytes - bytes.round();
        let (size, key) = (
            DataSize::from_bytes(bytes.round() as u64),
            std::mem::take(&mut self.key_next),
        );
        Frame::new(size, key, self.encoder.interval())
    }

    fn skip_frame(&mut self) -> Duration {
        self.encoder.interval()
    }
}

#[cfg(test)]
mod tests {
    use crate::source::test_source;

    #[test]
    fn a_second_of_frames_is_the_rate_to_the_byte() {
        let mut source = test_source("source = 'cbr'", 1_000.0);
        let sizes: Vec<u64> = (0..30).map(|_| source.next_frame().size.bytes()).collect();
        assert_eq!(sizes.iter().sum::<u64>(), 125_000);
        assert!(sizes.iter().all(|size| [4_166, 4_167].contains(size)));
    }
}
