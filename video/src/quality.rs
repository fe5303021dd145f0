//! One video file against another, picture by picture.

use std::path::Path;

use serde::Serialize;

use crate::ffmpeg::Error;
use crate::measure::{Score, Scores};
use crate::pictures::Pictures;

/// A video against its reference.
#[derive(Debug, Clone, Serialize)]
pub struct Quality {
    /// The reference's pictures.
    pub frames: usize,
    /// How many of those, at its end, the video lacks. Its last picture stands in for them.
    pub frames_repeated: usize,
    /// Its figures.
    #[serde(flatten)]
    pub scores: Scores,
    /// What the decoder complained of, and pictures left over.
    pub warnings: Vec<String>,
}

impl Quality {
    /// Decodes both files, and compares their pictures in order.
    pub fn of(reference: &Path, received: &Path) -> Result<Self, Error> {
        let open = |path| Pictures::open(&[], path, "null");
        let (mut original, mut copy) = (open(reference)?, open(received)?);
        let size = original.size;
        if copy.size != size {
            let cause = format!("the reference is {size}, but the video is {}", copy.size);
            return Err(original.ffmpeg.fault(cause));
        }
        let (mut scores, mut frames_repeated) = (Vec::new(), 0);
        while original.advance()? {
            frames_repeated += usize::from(!copy.advance()?);
            scores.push(Score::of(&original.planes, &copy.planes, size));
        }
        let mut left_over = 0;
        while copy.advance()? {
            left_over += 1;
        }
        original.finish_whole("reference")?;
        let damage = |complaint| format!("the video is damaged; ffmpeg says: {complaint}");
        let mut warnings: Vec<_> = copy.ffmpeg.finish()?.map(damage).into_iter().collect();
        if frames_repeated == scores.len() {
            return Err(copy.ffmpeg.fault("it or its reference has no pictures"));
        }
        warnings.extend(
            (left_over > 0)
                .then(|| format!("the video has {left_over} more pictures than the reference")),
        );
        Ok(Self {
            frames: scores.len(),
            frames_repeated,
            scores: Scores::of(&scores),
            warnings,
        })
    }
}
