//! The live encoder's pictures. A clip is decoded before the run, so that ffmpeg takes no time from it.

use rtpbed_common::InputError;
use rtpbed_common::record::tables::ClipInfo;
use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::wire::video::Codec;
use rtpbed_sender::source::Resolution;

use crate::clip::Clip;
use crate::ffmpeg::Error;
use crate::generated;
use crate::pictures::{self, ColorRange, Size};

/// The maximum memory that a clip's pictures take at one resolution.
const MAX_BYTES: usize = 1_000_000_000;
/// OpenH264's limits, for pictures that lie either way.
const SHORT_SIDES: std::ops::RangeInclusive<usize> = 16..=2_160;
const LONGEST_SIDE: usize = 3_840;
const SIZE_RULE: &str = "the encoder takes even sizes from 16x16 to 3840x2160";

struct Take {
    size: Size,
    /// None if they are generated.
    pictures: Vec<Vec<u8>>,
}

pub(super) struct Camera {
    clip: Option<Clip>,
    /// One for each resolution.
    takes: Vec<Take>,
}

fn fits(size: Size) -> bool {
    let Size { width, height } = size;
    SHORT_SIDES.contains(&width.min(height))
        && width.max(height) <= LONGEST_SIDE
        && (width | height) & 1 == 0
}

impl Camera {
    pub(super) fn read(
        settings: &mut Settings<'_>,
        resolutions: &[Resolution],
    ) -> Result<Self, InputError> {
        let (path, raw_size) = (settings.path("clip")?, settings.optional("raw_size")?);
        if path.is_none() && raw_size.is_some() {
            return Err(settings.error(
                "raw_size",
                "it is the size of a raw `clip`, and there is none",
            ));
        }
        let as_input = |error| match error {
            Error::Input(error) => error,
            other => settings.error("clip", other),
        };
        let open = |path: &std::path::Path| Clip::open(path, raw_size, "the key `raw_size`");
        let clip = path.as_deref().map(open).transpose().map_err(as_input)?;
        let take = |index| {
            let check = |resolution: &Resolution| {
                let size = resolution
                    .size()
                    .filter(|(width, height)| fits(generated::size(*width, *height)));
                size.ok_or_else(|| {
                    let name = resolution.show();
                    settings.error(
                        "resolution",
                        format!("`{name}`: {SIZE_RULE}, as in 360p or 640x360"),
                    )
                })
            };
            let asked = resolutions.get(index).map(check).transpose()?;
            match &clip {
                Some(clip) => Take::decode(clip, asked).map_err(as_input),
                None => Ok(Take {
                    size: asked.map_or(generated::SIZE, |(w, h)| generated::size(w, h)),
                    pictures: Vec::new(),
                }),
            }
        };
        let mut takes = (0..resolutions.len().max(1))
            .map(take)
            .collect::<Result<Vec<_>, _>>()?;
        let length = takes.iter().map(|take| take.pictures.len()).min();
        for take in &mut takes {
            take.pictures.truncate(length.unwrap_or_default());
        }
        Ok(Self { clip, takes })
    }

    pub(super) fn footage(&self, fps: f64) -> ClipInfo {
        let sizes = self.takes.iter().map(|take| take.size);
        let size = sizes
            .max_by_key(|size| size.luma())
            .unwrap_or(generated::SIZE);
        ClipInfo {
            codec: Codec::H264,
            clip: self
                .clip
                .as_ref()
                .map(|clip| std::path::absolute(&clip.path).unwrap_or_else(|_| clip.path.clone())),
            raw_size: self
                .clip
                .as_ref()
                .and_then(|clip| clip.raw_size)
                .map(Size::sides),
            limited_range: self.clip.is_some(),
            pictures: self
                .clip
                .as_ref()
                .map(|_| self.takes[0].pictures.len() as u32),
            width: Some(size.width as u32),
            height: size.height as u32,
            fps,
        }
    }

    /// Puts picture number `index` in `planes`, and gives its size.
    pub(super) fn shoot(&self, resolution: usize, index: u32, planes: &mut Vec<u8>) -> Size {
        let Take { size, pictures } = &self.takes[resolution];
        match (index as usize).checked_rem(pictures.len()) {
            Some(index) => planes.clone_from(&pictures[index]),
            None => generated::draw(index, *size, planes),
        }
        *size
    }
}

impl Take {
    fn decode(clip: &Clip, asked: Option<(Option<u32>, u32)>) -> Result<Self, Error> {
        let own = "trunc(iw/2)*2:trunc(ih/2)*2".to_owned();
        let size = asked.map_or(own, |(width, height)| pictures::fit(width, height));
        // The bitstream does not signal its range, so every decoder takes it to be limited.
        let mut decoded = clip.pictures(&clip.filter(&size, ColorRange::Limited))?;
        let (size, mut pictures) = (decoded.size, Vec::new());
        if !fits(size) {
            return Err(decoded
                .ffmpeg
                .fault(format!("it is {size}, and {SIZE_RULE}")));
        }
        while decoded.advance()? {
            if pictures.len() == MAX_BYTES / size.bytes() {
                let (clip, count) = (clip.path.display(), pictures.len());
                tracing::warn!(
                    "{clip}: at {size}, only its first {count} pictures are kept and repeated; a lower `resolution` keeps more"
                );
                return Ok(Self { size, pictures });
            }
            pictures.push(decoded.planes.clone());
        }
        decoded.finish_whole("clip")?;
        match pictures.is_empty() {
            true => Err(decoded.ffmpeg.fault("it has no pictures")),
            false => Ok(Self { size, pictures }),
        }
    }
}
