//! The source `h264`: a clip, encoded live by OpenH264 on a thread of its own.
//!
//! All that shapes a frame is settled when its picture is captured, so the bytes do not depend on how long the
//! thread takes.

mod camera;
mod encoder;
mod mad;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, DataSize, InputError};
use rtpbed_sender::source::{
    Background, Encoder, Entry, Frame, Model, Readiness, Resolution, Source,
};

use camera::Camera;
use encoder::{Job, Tuning, Worker};

pub(crate) const ENTRY: Entry = Entry {
    name: "h264",
    keys: &[
        "clip",
        "raw_size",
        "gop",
        "slice_size",
        "encode_time",
        "mad",
    ],
    read,
};

/// The frame rates that OpenH264's rate control takes.
const FRAME_RATES: std::ops::RangeInclusive<f64> = 1.0..=60.0;

fn read(
    settings: &mut Settings<'_>,
    encoder: Encoder,
    resolutions: &[Resolution],
) -> Result<Model, InputError> {
    if !FRAME_RATES.contains(&encoder.fps) {
        return Err(settings.error("fps", "the source `h264` takes 1 to 60 frames a second"));
    }
    let (bytes, millis) = (DataSize::from_bytes, Duration::from_millis);
    let gop = settings.optional_within("gop", 1..=1_000_000)?;
    let tuning = Tuning {
        slice_size: settings.optional_within("slice_size", bytes(500)..=bytes(65_000))?,
        mad: settings.get("mad", mad::Basis::Prediction)?,
        interval: encoder.interval(),
    };
    let encode_time = settings.within("encode_time", millis(5), Duration::ZERO..=millis(1_000))?;
    let camera = Arc::new(Camera::read(settings, resolutions)?);
    let footage = camera.footage(encoder.fps);
    let model = Model::new(move |rate, _| Live {
        thread: Worker::spawn(Arc::clone(&camera), tuning),
        camera: encoder,
        encode_time,
        gop,
        since_key: 0,
        credit: 0.0,
        next: Job {
            picture: 0,
            resolution: 0,
            rate,
            fps: encoder.fps,
            key: true,
        },
    });
    Ok(model.showing(footage))
}

struct Live {
    thread: (mpsc::Sender<Job>, mpsc::Receiver<Result<Frame, String>>),
    camera: Encoder,
    encode_time: Duration,
    /// The frames from one key frame to the next, unless they come only on request.
    gop: Option<u32>,
    since_key: u32,
    /// Below zero, the frame rate has no room for the next picture.
    credit: f64,
    next: Job,
}

impl Source for Live {
    fn set_target(&mut self, _elapsed: Duration, rate: Bitrate) {
        self.next.rate = rate;
    }

    fn set_frame_rate(&mut self, fps: f64) {
        self.next.fps = fps;
    }

    fn set_resolution(&mut self, index: usize) {
        self.next.resolution = index;
    }

    fn request_key_frame(&mut self) {
        self.next.key = true;
    }

    /// A frame that the encoder fails on is empty.
    fn next_frame(&mut self) -> Frame {
        let interval = self.begin();
        let frame = self
            .collect(true)
            .inspect_err(|cause| tracing::error!("{cause}"));
        frame
            .ok()
            .flatten()
            .unwrap_or(Frame::new(DataSize::ZERO, false, interval))
    }

    fn skip_frame(&mut self) -> Duration {
        self.credit -= f64::from(self.readiness() == Readiness::Ready);
        self.credit += self.next.fps / self.camera.fps;
        self.next.picture = self.next.picture.wrapping_add(1);
        self.camera.interval()
    }

    fn readiness(&self) -> Readiness {
        match self.credit > -1e-9 {
            true => Readiness::Ready,
            false => Readiness::Resting,
        }
    }

    fn picture(&self) -> u32 {
        self.next.picture
    }

    fn background(&mut self) -> Option<&mut dyn Background> {
        Some(self)
    }
}

impl Background for Live {
    fn begin(&mut self) -> Duration {
        let key = std::mem::take(&mut self.next.key) || Some(self.since_key) == self.gop;
        self.since_key = if key {
            1
        } else {
            self.since_key.saturating_add(1)
        };
        // If the thread is gone, `collect` says so.
        let _ = self.thread.0.send(Job { key, ..self.next });
        self.skip_frame()
    }

    fn encode_time(&self) -> Duration {
        self.encode_time
    }

    fn collect(&mut self, wait: bool) -> Result<Option<Frame>, String> {
        let frame = match wait {
            true => self.thread.1.recv().map_err(Into::into),
            false => self.thread.1.try_recv(),
        };
        match frame {
            Ok(frame) => frame.map(Some),
            Err(mpsc::TryRecvError::Empty) => Ok(None),
            Err(mpsc::TryRecvError::Disconnected) => Err("the encoder's thread is gone".into()),
        }
    }
}
