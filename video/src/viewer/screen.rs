//! What is on the screen at each picture's turn, given the parts that reach the decoder and when they do.

use std::collections::HashMap;
use std::time::Duration;

use rtpbed_analysis::stored::ReceiverView;
use rtpbed_common::Timestamp;

use super::Limit;
use super::decoder::{Bitstream, Decoder};
use super::record::{Picture, Record, Unit};
use crate::ffmpeg::Error;
use crate::pictures::{self, Size};

pub(super) struct Screen {
    /// Absent if nothing can be decoded.
    decoder: Option<Decoder>,
    /// For each of the sender's pictures, when all had come that the decoder gets of it and of those before.
    ready: Vec<Timestamp>,
    deadline: Option<Duration>,
    /// The turns, by place, at which the screen stands still. It may be shorter than the pictures.
    frozen: Vec<bool>,
    blank: Vec<u8>,
    /// Encoded pictures of which the decoder did not get everything.
    pub(super) damaged: usize,
}

impl Screen {
    /// The sender's own, which has all that was encoded.
    pub(super) fn at_sender(record: &Record, size: Size) -> Result<Self, Error> {
        Self::new(record, size, None, |picture, _| Some(picture.sent.time))
    }

    /// That of the playout model. Its decoder gets the frames that it shows, however their packets were repaired.
    fn at_player(record: &Record, size: Size, receiver: ReceiverView<'_>) -> Result<Self, Error> {
        let shown: HashMap<_, _> = receiver.shown().collect();
        let is_frozen = |picture: &Picture| shown.get(&picture.sent.rtp_timestamp).copied();
        Ok(Self {
            frozen: record
                .pictures
                .iter()
                .map(|picture| is_frozen(picture) != Some(false))
                .collect(),
            ..Self::new(record, size, None, |picture, _| {
                is_frozen(picture).map(|_| picture.sent.time)
            })?
        })
    }

    pub(super) fn at_receiver(
        record: &Record,
        size: Size,
        limit: Limit,
        receiver: ReceiverView<'_>,
    ) -> Result<Self, Error> {
        let delay =
            |picture: &Picture, unit: &Unit| Some(unit.arrival?.seconds_since(picture.sent.time));
        // Playout starts when the first whole picture has waited for the length of the buffer.
        let whole = |picture: &Picture| {
            let delays: Option<Vec<f64>> =
                picture.units.iter().map(|u| delay(picture, u)).collect();
            delays?.into_iter().reduce(f64::max)
        };
        let first = record.pictures.iter().find_map(whole).unwrap_or_default();
        let (max_delay, deadline) = match limit {
            Limit::Playout => return Self::at_player(record, size, receiver),
            Limit::None => (f64::INFINITY, None),
            Limit::Buffer(buffer) => (first + buffer.as_secs_f64(), None),
            Limit::Deadline(deadline) => (f64::INFINITY, Some(deadline)),
        };
        Self::new(record, size, deadline, |picture, unit| {
            unit.arrival
                .filter(|_| delay(picture, unit) <= Some(max_delay))
        })
    }

    /// `arrival` tells when the decoder gets a unit, if it does.
    fn new(
        record: &Record,
        size: Size,
        deadline: Option<Duration>,
        arrival: impl Fn(&Picture, &Unit) -> Option<Timestamp>,
    ) -> Result<Self, Error> {
        let codec = record.video.footage.codec;
        let mut bitstream = Bitstream::new(codec, size)?;
        let (mut ready, mut latest) = (Vec::new(), Timestamp::default());
        let (mut damaged, mut has_begun) = (0, false);
        for (place, picture) in record.pictures.iter().enumerate() {
            let (mut frame, mut is_whole) = (Vec::new(), true);
            for unit in &picture.units {
                match arrival(picture, unit) {
                    Some(time) => {
                        latest = latest.max(time);
                        codec.append(&unit.bytes, &mut frame);
                    }
                    None => is_whole = false,
                }
            }
            ready.push(latest);
            damaged += usize::from(!is_whole && record.judged.contains(&place));
            has_begun |= is_whole && picture.sent.key;
            if has_begun && !frame.is_empty() {
                bitstream.add(place, &frame)?;
            }
        }
        Ok(Self {
            decoder: bitstream.decode()?,
            ready,
            deadline,
            frozen: Vec::new(),
            blank: pictures::grey(size),
            damaged,
        })
    }

    /// Goes on to the turn of picture `place`, and tells whether that picture is the one shown.
    pub(super) fn turn(&mut self, place: usize, captured: Timestamp) -> Result<bool, Error> {
        if self.frozen.get(place) == Some(&true) {
            return Ok(false);
        }
        let due = self
            .deadline
            .map_or(Timestamp::NEVER, |deadline| captured + deadline);
        let mut is_fresh = false;
        while let Some(decoder) = &mut self.decoder
            && let Some(next) = decoder
                .places
                .pop_if(|next| *next <= place && self.ready[*next] <= due)
        {
            is_fresh = decoder.pictures.advance()? && next == place;
        }
        Ok(is_fresh)
    }

    /// The picture that is shown. Before the first, it is grey.
    pub(super) fn planes(&self) -> &[u8] {
        self.decoder
            .as_ref()
            .map_or(&self.blank, |decoder| &decoder.pictures.planes)
    }
}
