//! The keys of a flow whose controller is `chromium`.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use rtpbed_common::record::FlowInfo;
use rtpbed_common::settings::{Settings, Value, find_program};
use rtpbed_common::{Bitrate, InputError};
use rtpbed_sender::source::RateRange;

use super::picture::Picture;
use super::process::PRIVATE_FOLDER;

/// The name of the controller, and of its table of keys.
pub(crate) const CONTROLLER: &str = "chromium";
/// The key of a flow that stands for that controller, which the sender's own list does not have.
pub(crate) const SELECTED: &str = "browser";
/// What the browser is called on `PATH`, in order of preference.
const PROGRAMS: [&str; 4] = [
    "chromium",
    "chromium-browser",
    "google-chrome",
    "google-chrome-stable",
];
/// Both ends need RFC 8888 feedback, with which SCReAMv2 sends ECT(1).
const SCREAM_TRIALS: &str =
    "WebRTC-RFC8888CongestionControlFeedback/Enabled,offer:true/WebRTC-Bwe-ScreamV2/mode:always/";
/// Keys of our own sender that a user might expect a browser to follow.
const UNUSED: [&str; 11] = [
    "mtu",
    "source",
    "trace",
    "feedback",
    "ecn",
    "transport",
    "nack",
    "fec",
    "fps",
    "resolution",
    "priority",
];

rtpbed_common::keywords! {
    pub(super) enum Codec {
        Vp8 = "vp8",
        Vp9 = "vp9",
        H264 = "h264",
        Av1 = "av1",
    }
}

rtpbed_common::keywords! {
    enum Algorithm {
        GoogCc = "googcc",
        Scream = "scream",
    }
}

/// What the sender's camera shows.
#[derive(Debug, Clone)]
pub(super) enum Camera {
    Generated(Picture),
    Clip(PathBuf),
}

/// How a call is made.
#[derive(Debug, Clone)]
pub(crate) struct Config {
    path: Option<PathBuf>,
    algorithm: Algorithm,
    pub(super) codec: Codec,
    pub(super) camera: Camera,
    pub(super) audio: bool,
    /// The value of `--force-fieldtrials`.
    pub(super) field_trials: String,
    pub(super) min_rate: Bitrate,
    pub(super) start_rate: Bitrate,
    pub(super) max_rate: Bitrate,
}

impl Config {
    /// Reads the call that takes the place of the `video` flow, if its controller is the browser.
    pub(crate) fn read(
        settings: &mut Settings<'_>,
        video: &FlowInfo,
    ) -> Result<Option<Self>, InputError> {
        if settings.optional(SELECTED)? != Some(true) {
            settings.ignore(CONTROLLER, "the controller is not `chromium`");
            return Ok(None);
        }
        if settings.has("group") {
            return Err(settings.error(
                "group",
                "a browser's call cannot be in a group; chromium.audio adds audio to it",
            ));
        }
        // The stored scenario would else name the default controller.
        settings.get("controller", CONTROLLER.to_owned())?;
        settings.warn_unused(&UNUSED, "the controller is `chromium`");
        let min_rate = video.min_rate_bps.unwrap_or(RateRange::DEFAULT.min);
        let max_rate = video.max_rate_bps.unwrap_or(RateRange::DEFAULT.max);
        let start_rate = settings.optional("rate")?.unwrap_or(min_rate);
        let config = settings.table(CONTROLLER, |settings| {
            let algorithm = settings.get("cc", Algorithm::GoogCc)?;
            Ok(Self {
                path: read_path(settings)?,
                algorithm,
                codec: settings.get("codec", Codec::Vp8)?,
                camera: read_camera(settings, max_rate)?,
                audio: settings.get("audio", false)?,
                field_trials: read_field_trials(settings, algorithm)?,
                min_rate,
                start_rate,
                max_rate,
            })
        })?;
        settings.depend_on(config.program().ok());
        Ok(Some(config))
    }

    pub(crate) fn describe(&self, info: &mut FlowInfo) {
        info.controller = Some(match self.algorithm {
            Algorithm::GoogCc => CONTROLLER.into(),
            other => format!("{CONTROLLER}:cc={}", other.show()),
        });
        (info.min_rate_bps, info.max_rate_bps) = (Some(self.min_rate), Some(self.max_rate));
    }

    /// The browser on this machine.
    pub(crate) fn program(&self) -> Result<PathBuf, InputError> {
        let find = |name: &str| std::path::absolute(find_program(name, Path::new(""))?).ok();
        match &self.path {
            Some(path) => find(&path.to_string_lossy()).ok_or_else(|| {
                InputError::file(path, "the browser is not found, or cannot be run; correct chromium.path")
            }),
            None => PROGRAMS.into_iter().find_map(find).ok_or_else(|| {
                InputError::new("no Chromium is on PATH; install it, or name it with --controller chromium:path=FILE")
            }),
        }
    }
}

/// The calls in a resolved scenario.
pub(crate) fn calls_in(scenario: &serde_json::Value) -> usize {
    let flows = scenario["flow"].as_array().into_iter().flatten();
    let calls = flows.filter(|flow| flow[SELECTED] == true);
    calls
        .map(|flow| flow["count"].as_u64().unwrap_or(1) as usize)
        .sum()
}

/// A bare name is looked for on `PATH`, and a path starts from its file's folder.
fn read_path(settings: &mut Settings<'_>) -> Result<Option<PathBuf>, InputError> {
    match settings.optional::<String>("path")? {
        Some(path) if path.contains('/') => settings.location("path"),
        name => Ok(name.map(PathBuf::from)),
    }
}

fn read_camera(settings: &mut Settings<'_>, max_rate: Bitrate) -> Result<Camera, InputError> {
    let Some(clip) = settings.path("clip")? else {
        let height = settings.within("height", Picture::height_for(max_rate), Picture::HEIGHTS)?;
        return Ok(Camera::Generated(Picture::new(height)));
    };
    settings.warn_void("height", "a clip is sent at its own size");
    let fault = |error| InputError::file(&clip, error);
    let mut header = Vec::new();
    let file = std::fs::File::open(&clip).map_err(fault)?;
    BufReader::new(file.take(200))
        .read_until(b'\n', &mut header)
        .map_err(fault)?;
    let header = String::from_utf8_lossy(&header);
    let is_other_format = |word: &str| {
        word.starts_with('C') && !["C420", "C420jpeg", "C420mpeg2", "C420paldv"].contains(&word)
    };
    // The browser's camera crashes on anything else, and says nothing.
    if !header.starts_with("YUV4MPEG2 ") || header.split_whitespace().any(is_other_format) {
        let cause = "the browser plays only Y4M in 8-bit 4:2:0; convert it with `ffmpeg -i CLIP -pix_fmt yuv420p clip.y4m`";
        return Err(InputError::file(&clip, cause));
    }
    let full = clip.canonicalize().map_err(fault)?;
    if full.starts_with(PRIVATE_FOLDER) {
        return Err(InputError::file(
            &clip,
            format!("the browser has a {PRIVATE_FOLDER} of its own; move the clip out of it"),
        ));
    }
    Ok(Camera::Clip(full))
}

fn read_field_trials(
    settings: &mut Settings<'_>,
    algorithm: Algorithm,
) -> Result<String, InputError> {
    let given = settings.get("field_trials", String::new())?;
    let parts = Vec::from_iter(given.trim().split_terminator('/'));
    if parts.len() % 2 == 1 || parts.contains(&"") {
        return Err(settings.error("field_trials", "write each as NAME/VALUE/"));
    }
    let own = if algorithm == Algorithm::Scream {
        SCREAM_TRIALS
    } else {
        ""
    };
    Ok(parts
        .iter()
        .fold(own.to_owned(), |all, part| all + part + "/"))
}
