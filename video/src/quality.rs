//! One video file against another, picture by picture.

use serde::Serialize;

use crate::align::{Alignment, Timelines};
use crate::clip::Clip;
use crate::ffmpeg::Error;
use crate::measure::{DOUBTFUL_DB, Score, Scores};
use crate::pictures::{ColorRange, Size};

/// A video against its reference.
#[derive(Debug, Clone, Serialize)]
pub struct Quality {
    /// The reference's pictures.
    pub frames: usize,
    /// How many of those the video lacks. The picture before stands in for each.
    pub frames_repeated: usize,
    /// Which those are, counted from 0.
    pub missing_frames: Vec<usize>,
    /// How the pictures were paired.
    pub alignment: Alignment,
    /// Its scores.
    #[serde(flatten)]
    pub scores: Scores,
    /// What makes them doubtful.
    pub warnings: Vec<String>,
}

/// The video's picture for each of the reference's.
struct Pairing {
    alignment: Alignment,
    /// Absent when they are paired in order.
    pairs: Option<Vec<Option<usize>>>,
    warnings: Vec<String>,
}

impl Pairing {
    fn of(reference: &Clip, received: &Clip, asked: Option<Alignment>) -> Result<Self, Error> {
        let in_order = |warning: Option<String>| Self {
            alignment: Alignment::Order,
            pairs: None,
            warnings: warning.into_iter().collect(),
        };
        if asked == Some(Alignment::Order) {
            return Ok(in_order(None));
        }
        let times = reference.timestamps()?.zip(received.timestamps()?);
        let Some(timelines) = times.and_then(|(reference, video)| Timelines::new(reference, video))
        else {
            let cause = "it or its reference has no usable timestamps; use --align order";
            return match asked {
                Some(_) => Err(rtpbed_common::InputError::file(&received.path, cause).into()),
                None => Ok(in_order(None)),
            };
        };
        Ok(
            match asked.map_or_else(|| timelines.choose(), |asked| (asked, None)) {
                (Alignment::Order, warning) => in_order(warning),
                (alignment, warning) => Self {
                    alignment,
                    pairs: Some(timelines.pair(alignment)),
                    warnings: warning
                        .into_iter()
                        .chain(timelines.doubt(alignment))
                        .collect(),
                },
            },
        )
    }

    fn picture_for(&self, frame: usize) -> Option<usize> {
        match &self.pairs {
            Some(pairs) => *pairs.get(frame)?,
            None => Some(frame),
        }
    }
}

impl Quality {
    /// Decodes both files and compares their pictures. Without an `alignment`, it takes the one that fits them.
    pub fn of(
        reference: &Clip,
        received: &Clip,
        alignment: Option<Alignment>,
    ) -> Result<Self, Error> {
        let pairing = Pairing::of(reference, received, alignment)?;
        // Squeezing two full-range files into the limited range would shrink their difference by 1.3 dB.
        let range = match reference.is_full_range() && received.is_full_range() {
            true => ColorRange::Full,
            false => ColorRange::Limited,
        };
        let mut original = reference.pictures(&reference.filter("iw:ih", range))?;
        let size = original.size;
        let mut copy = received.pictures(&received.filter(&size.for_filter(), range))?;
        let (mut scores, mut missing_frames, mut decoded) = (Vec::new(), Vec::new(), 0);
        while original.advance()? {
            let wanted = pairing.picture_for(scores.len());
            while wanted.is_some_and(|wanted| decoded <= wanted) && copy.advance()? {
                decoded += 1;
            }
            if wanted.is_none_or(|wanted| decoded <= wanted) {
                missing_frames.push(scores.len());
            }
            scores.push(Score::of(&original.planes, &copy.planes, size));
        }
        while copy.advance()? {
            decoded += 1;
        }
        original.finish_whole("reference")?;
        let complaint = copy.ffmpeg.finish()?;
        let (frames, missing) = (scores.len(), missing_frames.len());
        if missing == frames {
            let cause = "it and its reference have no picture in common";
            return Err(copy.ffmpeg.fault(cause));
        }
        let (scores, left_over) = (Scores::of(&scores), decoded - (frames - missing));
        let is_blind = pairing.alignment == Alignment::Order && alignment.is_none();
        let doubts = [
            complaint.map(|complaint| format!("the video is damaged; ffmpeg says: {complaint}")),
            received.header.and_then(|own| scaling(own.size, size)),
            (left_over > 0).then(|| {
                format!("the video has {left_over} pictures that match none of the reference's")
            }),
            (is_blind && missing > 0).then(|| {
                format!(
                    "without timestamps, the {missing} missing pictures are taken to be the last; if they are not, the values are too low"
                )
            }),
            (scores.psnr_y_db.mean < DOUBTFUL_DB).then(|| {
                format!("the mean PSNR is below {DOUBTFUL_DB} dB: is the reference this video's original?")
            }),
        ];
        let mut warnings = pairing.warnings;
        warnings.extend(doubts.into_iter().flatten());
        Ok(Self {
            frames,
            frames_repeated: missing,
            missing_frames,
            alignment: pairing.alignment,
            scores,
            warnings,
        })
    }
}

fn scaling(own: Size, reference: Size) -> Option<String> {
    let aspect = |size: Size| size.width as f64 / size.height as f64;
    // Rounding a side to an even number changes the shape a little.
    let shape = match (aspect(own) / aspect(reference) - 1.0).abs() > 0.03 {
        true => ", which has another aspect ratio",
        false => "",
    };
    (own != reference)
        .then(|| format!("the video is {own}, and is scaled to the reference's {reference}{shape}"))
}
