//! The picture that the viewer of a stored run got (Lie and Klaue, "Evalvid-RA", sections III, IV-D and VI-C).

pub(crate) mod decoder;
mod original;
pub(crate) mod output;
mod record;
mod screen;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_analysis::stored::ReceiverView;
use rtpbed_analysis::{Analysis, Playout};
use rtpbed_common::record::FORMAT;
use rtpbed_common::record::tables::SentVideo;
use rtpbed_common::settings::Value;
use rtpbed_common::{InputError, Timestamp};
use serde::Serialize;

use crate::ffmpeg::Error;
use crate::measure::{DOUBTFUL_DB, Score, Scores, Series};
use crate::pictures::Size;
use original::Original;
use output::{Recorder, Still, Worst};
use record::Record;
use screen::Screen;

/// Reads what the two ends of a flow stored of its video, and says if that cannot be judged. It needs no ffmpeg.
pub fn verify_recording(sender: &Path, receiver: &Path) -> Result<(), InputError> {
    Record::read(sender, receiver).map(drop)
}

/// What keeps a picture that arrived from being shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limit {
    /// Nothing.
    None,
    /// The analysis's playout model: only decodable frames are shown, and none during a freeze.
    Playout,
    /// PoB: what comes this much later than the first picture did, each counted from its capture, is thrown away.
    Buffer(Duration),
    /// PoD: this long after each capture, the newest picture that can be decoded by then is shown.
    Deadline(Duration),
}

impl Limit {
    fn name(self, playout: Playout) -> String {
        match self {
            Self::Playout => format!("playout-{}", playout.show()),
            Self::None => "none".into(),
            Self::Buffer(time) => format!("pob-{}", time.show()),
            Self::Deadline(time) => format!("pod-{}", time.show()),
        }
    }

    fn file_stem(self) -> String {
        match self {
            Self::None | Self::Playout => "received".into(),
            _ => format!("received-{}", self.name(Playout::default())),
        }
    }
}

/// What is to be judged, and how.
pub struct Request<'a> {
    /// A run's folder, or those of `send` and `recv`. At least one.
    pub folders: &'a [PathBuf],
    /// The flow of a run, if not the first with real video.
    pub flow: Option<&'a str>,
    /// The clip that was sent, if it has moved.
    pub reference: Option<&'a Path>,
    /// Its size, if it is raw and not as it was sent.
    pub raw_size: Option<Size>,
    /// Each gives a viewer of its own.
    pub limits: &'a [Limit],
    /// The length of the sliding window.
    pub window: Duration,
    /// Whether each viewer's pictures are stored as a video.
    pub playable: bool,
    /// The analysis of `folders`, which knows the receiver's clock and when it was listening.
    pub analysis: &'a Analysis,
}

/// The video that one viewer got.
#[derive(Debug, Clone, Serialize)]
pub struct Viewer {
    /// The playout limit: `playout-adaptive`, `playout-TIME`, `none`, `pob-TIME` or `pod-TIME`.
    pub limit: String,
    /// Encoded pictures of which some was lost or thrown away.
    pub frames_damaged: usize,
    /// Turns at which an earlier picture was shown.
    pub frames_repeated: usize,
    /// Turns at which the picture was not the sender's, bit for bit.
    pub frames_changed: usize,
    /// Its scores.
    #[serde(flatten)]
    pub scores: Scores,
    /// The sliding-window measure, for each window from its first picture on.
    pub degraded_percent: Series,
    /// The playable file.
    pub file: Option<PathBuf>,
    /// Its worst pictures.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub worst: Vec<Still>,
}

/// One flow's video at the sender, and at a viewer under each limit.
#[derive(Debug, Clone, Serialize)]
pub struct Assessment {
    format: u32,
    /// The sender's folder, in which the results are stored.
    #[serde(skip)]
    pub folder: PathBuf,
    /// The pictures that were captured, but for those at either end whose fate is not known.
    pub frames: usize,
    /// Those of them that were not encoded.
    pub frames_skipped: usize,
    /// The pictures in the sliding window.
    window_frames: usize,
    /// What the sender's own bitstream gives.
    pub sender: Scores,
    /// One for each limit.
    pub receivers: Vec<Viewer>,
    /// What makes the scores doubtful.
    pub warnings: Vec<String>,
    /// When each picture was captured.
    time_s: Vec<Timestamp>,
}

/// A viewer who is still watching.
struct Watching {
    limit: Limit,
    screen: Screen,
    recorder: Option<Recorder>,
    scores: Vec<Score>,
    worst: Worst,
    repeated: usize,
    changed: usize,
}

impl Watching {
    fn begin(
        record: &Record,
        size: Size,
        limit: Limit,
        receiver: ReceiverView<'_>,
        folder: Option<&Path>,
    ) -> Result<Self, Error> {
        let screen = Screen::at_receiver(record, size, limit, receiver)?;
        let record_to = |path: PathBuf| Recorder::start(&path, size, record.video.footage.fps);
        Ok(Self {
            limit,
            screen,
            recorder: folder
                .map(|folder| record_to(folder.join(limit.file_stem())))
                .transpose()?,
            scores: Vec::new(),
            worst: Worst::default(),
            repeated: 0,
            changed: 0,
        })
    }

    fn end(
        mut self,
        playout: Playout,
        sender: &Scores,
        window: usize,
        size: Size,
    ) -> Result<Viewer, Error> {
        if let Some(recorder) = &mut self.recorder {
            recorder.finish()?;
        }
        let scores = Scores::of(&self.scores);
        Ok(Viewer {
            limit: self.limit.name(playout),
            frames_damaged: self.screen.damaged,
            frames_repeated: self.repeated,
            frames_changed: self.changed,
            degraded_percent: scores.degraded_percent(sender, window),
            scores,
            file: self.recorder.map(|recorder| recorder.path.clone()),
            worst: self.worst.stills(size)?,
        })
    }
}

impl Assessment {
    /// Rebuilds, decodes and judges the video. `progress` is told the pictures that are done, and how many there are.
    pub fn of(request: &Request<'_>, progress: impl Fn(usize, usize)) -> Result<Self, Error> {
        let [folder, far] = record::locate(request.folders, request.flow)?;
        let mut record = Record::read(&folder, &far)?;
        let receiver = record
            .ssrc
            .and_then(|ssrc| ReceiverView::of(request.analysis, ssrc));
        record.keep(receiver.map_or(0..0, ReceiverView::observed));
        let Some(receiver) = receiver.filter(|_| !record.judged.is_empty()) else {
            let cause =
                "this receiver was not listening when any of the sender's pictures would have come";
            return Err(InputError::file(&far, cause).into());
        };
        for unit in record.pictures.iter_mut().flat_map(|p| &mut p.units) {
            unit.arrival = unit.arrival.map(|time| receiver.correct(time));
        }
        let judged = &record.pictures[record.judged.clone()];
        let (footage, frames) = (&record.video.footage, judged.len());
        let mut original = Original::open(footage, request.reference, request.raw_size)?;
        let size = original.size();
        if let (Some(path), Some(width)) = (request.reference, footage.width)
            && size.width != width as usize
        {
            let cause = format!(
                "scaled to its height the reference is {size}, but the video is {width}x{}",
                footage.height
            );
            return Err(InputError::file(path, cause).into());
        }
        let mut sent = Screen::at_sender(&record, size)?;
        let begin = |limit: &Limit| {
            Watching::begin(
                &record,
                size,
                *limit,
                receiver,
                request.playable.then_some(&folder),
            )
        };
        let mut viewers = request
            .limits
            .iter()
            .map(begin)
            .collect::<Result<Vec<_>, _>>()?;
        let (mut scores, mut undecoded) = (Vec::new(), 0);
        for (frame, (picture, place)) in judged.iter().zip(record.judged.clone()).enumerate() {
            let (captured, original) = (picture.sent.time, original.picture(picture.sent.picture)?);
            undecoded += usize::from(!sent.turn(place, captured)? && !picture.units.is_empty());
            let before = Score::of(original, sent.planes(), size);
            scores.push(before);
            for viewer in &mut viewers {
                viewer.repeated += usize::from(!viewer.screen.turn(place, captured)?);
                let shown = viewer.screen.planes();
                let is_changed = shown != sent.planes();
                let score = if is_changed {
                    Score::of(original, shown, size)
                } else {
                    before
                };
                viewer.changed += usize::from(is_changed);
                viewer.scores.push(score);
                viewer
                    .worst
                    .consider(frame, footage.fps, score.psnr_db, [original, shown]);
                if let Some(recorder) = &mut viewer.recorder {
                    recorder.add(shown)?;
                }
            }
            progress(frame + 1, frames);
        }
        let sender = Scores::of(&scores);
        let window_frames =
            ((request.window.as_secs_f64() * footage.fps).round() as usize).clamp(1, frames);
        let end =
            |viewer: Watching| viewer.end(request.analysis.playout(), &sender, window_frames, size);
        Ok(Self {
            format: FORMAT,
            frames,
            frames_skipped: judged.iter().filter(|p| p.units.is_empty()).count(),
            window_frames,
            receivers: viewers.into_iter().map(end).collect::<Result<_, _>>()?,
            warnings: doubts(&record, request, receiver, &sender, undecoded),
            time_s: judged.iter().map(|p| p.sent.time).collect(),
            sender,
            folder,
        })
    }

    /// Stores it beside the sender's files, where the report looks for it.
    pub fn store(&self) -> std::io::Result<()> {
        let path = self.folder.join(SentVideo::QUALITY_FILE);
        std::fs::write(&path, serde_json::to_string_pretty(self)? + "\n").map_err(|error| {
            std::io::Error::other(format!("cannot write {}: {error}", path.display()))
        })
    }
}

fn doubts(
    record: &Record,
    request: &Request<'_>,
    receiver: ReceiverView<'_>,
    sender: &Scores,
    undecoded: usize,
) -> Vec<String> {
    let has_deadline = request
        .limits
        .iter()
        .any(|limit| matches!(limit, Limit::Deadline(_)));
    let doubts = [
        (has_deadline && !record.has_one_clock).then(|| match receiver.uncertainty_ms() {
            Some(ms) => format!("the two ends' clocks were aligned, so a deadline may be off by {ms:.3} ms"),
            None => "the two ends read different clocks, so a deadline is as wrong as they disagree".into(),
        }),
        (undecoded > 0).then(|| format!("the sender's bitstream is damaged: {undecoded} of its pictures do not decode")),
        (sender.psnr_y_db.mean < DOUBTFUL_DB).then(|| {
            format!("even the sender's pictures are below {DOUBTFUL_DB} dB: is the reference the clip that was sent?")
        }),
    ];
    record
        .warnings
        .iter()
        .cloned()
        .chain(doubts.into_iter().flatten())
        .collect()
}
