//! OpenH264 at work on its thread.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use openh264::decoder::Decoder;
use openh264::encoder::{
    BitRate, Encoder, EncoderConfig, FrameRate, FrameType, QpRange, RateControlMode,
};
use openh264::formats::YUVSlices;
use openh264::{OpenH264API, Timestamp};
use openh264_sys2 as sys;
use rtpbed_common::{Bitrate, DataSize};
use rtpbed_sender::source::Frame;

use super::camera::Camera;
use super::{FRAME_RATES, mad};
use crate::pictures::Size;

/// The rates that the encoder is asked for at least and at most.
const RATES_BPS: (f64, f64) = (1e3, 200e6);
/// The encoder's thread yields to the threads that move packets.
const NICENESS: i32 = 5;

/// One picture to encode, and how.
#[derive(Debug, Clone, Copy)]
pub(super) struct Job {
    pub(super) picture: u32,
    pub(super) resolution: usize,
    pub(super) rate: Bitrate,
    pub(super) fps: f64,
    pub(super) key: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Tuning {
    pub(super) slice_size: Option<DataSize>,
    pub(super) mad: mad::Basis,
    /// The camera's.
    pub(super) interval: Duration,
}

pub(super) struct Worker {
    camera: Arc<Camera>,
    tuning: Tuning,
    /// The encoder, with the size of its pictures.
    encoder: Option<(Encoder, Size)>,
    /// Only where the MAD needs the reconstruction.
    decoder: Option<Decoder>,
    planes: Vec<u8>,
    /// The picture that was encoded before.
    previous: Vec<u8>,
}

impl Worker {
    /// Starts the thread, which ends when the sender of jobs is dropped.
    pub(super) fn spawn(
        camera: Arc<Camera>,
        tuning: Tuning,
    ) -> (mpsc::Sender<Job>, mpsc::Receiver<Result<Frame, String>>) {
        let ((jobs, waiting), (done, frames)) = (mpsc::channel(), mpsc::channel());
        let mut worker = Self {
            camera,
            tuning,
            encoder: None,
            decoder: None,
            planes: Vec::new(),
            previous: Vec::new(),
        };
        // If it cannot start, `done` is dropped, and the first frame fails.
        let _ = std::thread::Builder::new()
            .name("encoder".into())
            .spawn(move || {
                let _ = rustix::process::nice(NICENESS);
                waiting.iter().try_for_each(|job| {
                    let frame = worker.encode(job);
                    done.send(frame.map_err(|error| format!("the encoder failed: {error}")))
                        .ok()
                })
            });
        (jobs, frames)
    }

    fn encode(&mut self, job: Job) -> Result<Frame, openh264::Error> {
        std::mem::swap(&mut self.planes, &mut self.previous);
        let size = self
            .camera
            .shoot(job.resolution, job.picture, &mut self.planes);
        let bps = job.rate.bps().clamp(RATES_BPS.0, RATES_BPS.1) as u32;
        let fps = job.fps.max(*FRAME_RATES.start()) as f32;
        let (encoder, has_previous) = match &mut self.encoder {
            Some((encoder, known)) if *known == size => {
                // The crate makes the first rate the ceiling too, so that is lifted.
                set(encoder, Setting::NoCeiling)?;
                set(encoder, Setting::Rate(bps))?;
                set(encoder, Setting::FrameRate(fps))?;
                if job.key {
                    encoder.force_intra_frame();
                }
                (encoder, true)
            }
            slot => (
                &mut slot.insert((self.tuning.open(bps, fps)?, size)).0,
                false,
            ),
        };
        let (luma, chroma) = self.planes.split_at(size.luma());
        let ((u, v), Size { width, height }) = (chroma.split_at(chroma.len() / 2), size);
        let picture = YUVSlices::new((luma, u, v), (width, height), (width, width / 2, width / 2));
        let time = (self.tuning.interval * job.picture).as_millis() as u64;
        let encoded = encoder.encode_at(&picture, Timestamp::from_millis(time))?;
        let (key, data) = (encoded.frame_type() == FrameType::IDR, encoded.to_vec());
        let mad = match self.tuning.mad {
            mad::Basis::Prediction => {
                has_previous.then(|| mad::after_motion(&self.previous, &self.planes, size))
            }
            mad::Basis::Reconstruction => {
                let decoder = match &mut self.decoder {
                    Some(decoder) => decoder,
                    slot => slot.insert(Decoder::new()?),
                };
                Some(mad::after_coding(decoder, &data, &self.planes, size)?)
            }
        };
        let frame = Frame::new(DataSize::of(&data), key, self.tuning.interval);
        Ok(Frame {
            mad,
            data: Some(data.into()),
            ..frame
        })
    }
}

impl Tuning {
    /// Key frames and skipped frames are the sender's to decide, so the encoder makes none of its own.
    fn open(self, bps: u32, fps: f32) -> Result<Encoder, openh264::Error> {
        let mut config = EncoderConfig::new()
            .rate_control_mode(RateControlMode::Bitrate)
            .bitrate(BitRate::from_bps(bps))
            .max_frame_rate(FrameRate::from_hz(fps))
            .qp(QpRange::new(1, 51))
            .skip_frames(false)
            .scene_change_detect(false)
            .adaptive_quantization(false)
            .background_detection(false)
            .num_threads(1);
        if let Some(size) = self.slice_size {
            config = config.max_slice_len(size.bytes() as u32);
        }
        let mut encoder = Encoder::with_api_config(OpenH264API::from_source(), config)?;
        // The crate silences it only after the warnings of its start.
        set(&mut encoder, Setting::Quiet)?;
        Ok(encoder)
    }
}

/// What the crate has no safe call for.
enum Setting {
    Quiet,
    NoCeiling,
    Rate(u32),
    FrameRate(f32),
}

#[allow(unsafe_code)]
fn set(encoder: &mut Encoder, setting: Setting) -> Result<(), openh264::Error> {
    let rate = |layer, bps: u32| sys::SBitrateInfo {
        iLayer: layer,
        iBitrate: bps as i32,
    };
    let (mut level, mut info, mut real);
    let (option, value) = match setting {
        Setting::Quiet => {
            level = sys::WELS_LOG_QUIET;
            (sys::ENCODER_OPTION_TRACE_LEVEL, (&raw mut level).cast())
        }
        Setting::NoCeiling => {
            info = rate(sys::SPATIAL_LAYER_0, RATES_BPS.1 as u32 + 1);
            (sys::ENCODER_OPTION_MAX_BITRATE, (&raw mut info).cast())
        }
        Setting::Rate(bps) => {
            info = rate(sys::SPATIAL_LAYER_ALL, bps);
            (sys::ENCODER_OPTION_BITRATE, (&raw mut info).cast())
        }
        Setting::FrameRate(fps) => {
            real = fps;
            (sys::ENCODER_OPTION_FRAME_RATE, (&raw mut real).cast())
        }
    };
    // SAFETY: each value has the type that its option reads, and outlives the call, which keeps no pointer.
    // None of these options changes the size of the pictures, which is all that the crate keeps track of.
    match unsafe { encoder.raw_api().set_option(option, value) } {
        0 => Ok(()),
        _ => Err(openh264::Error::msg("it refused a setting")),
    }
}
