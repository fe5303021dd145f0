//! From the controller's target to each stream's source, and from the sources to the pacer.

use rtpbed_common::record::tables::Allocation;
use rtpbed_common::{Bitrate, Timestamp};

use super::Sender;
use crate::allocation::{Claim, divide};
use crate::media::Media;
use crate::source::RateRange;
use crate::stream::{Producer, Stream};

/// Which streams are active, and which of those are limited by their content: a bit for each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Demands(u32, u32);

impl Sender {
    fn demands(&self, now: Timestamp) -> Demands {
        let bits = |has: &dyn Fn(&Stream) -> bool| {
            self.streams
                .iter()
                .fold(0, |bits, stream| bits << 1 | u32::from(has(stream)))
        };
        Demands(
            bits(&|stream| stream.is_active(now)),
            bits(&|stream| stream.video().and_then(Media::demand).is_some()),
        )
    }

    /// An idle stream must not hold the controller above its minimum rate, nor earn it a share by its maximum.
    fn tell_active_streams(&mut self, now: Timestamp) {
        let Some(group) = &self.group else {
            return;
        };
        let Demands(active, _) = self.demands(now);
        if std::mem::replace(&mut self.told_active, active) != active
            && let Some(setup) = group.of_active(|place| self.streams[place].is_active(now))
        {
            self.consult(now, false, |controller, context| {
                controller.on_streams_changed(&setup, context)
            });
        }
    }

    /// Gives audio its rate, and divides the rest of the target among the active video streams.
    pub(super) fn divide_target(&mut self, now: Timestamp) {
        let target = self.control.decision().target;
        if let [only] = &mut self.streams[..] {
            return only.set_target(now, target, &self.pacer);
        }
        self.divided_for = self.demands(now);
        let active = self
            .streams
            .iter()
            .enumerate()
            .filter(|(_, stream)| stream.is_active(now));
        let left = active
            .clone()
            .fold(target, |left, (_, stream)| match &stream.producer {
                Producer::Audio(audio) => left - audio.config.rate,
                Producer::Video(_) => left,
            });
        let videos = Vec::from_iter(active.filter_map(|(place, stream)| {
            Some((place, stream.claim()?, stream.video()?.demand()))
        }));
        let limited = |&(_, claim, demand): &(usize, Claim, Option<Bitrate>)| {
            let range = demand.map_or(claim.range, |rate| RateRange {
                min: claim.range.min.min(rate),
                max: claim.range.max.min(rate),
            });
            Claim { range, ..claim }
        };
        let shares = divide(left, &Vec::from_iter(videos.iter().map(limited)));
        let full_shares = divide(
            left,
            &Vec::from_iter(videos.iter().map(|(_, claim, _)| *claim)),
        );
        for (at, &(place, _, demand)) in videos.iter().enumerate() {
            // A still screen leaves its share to the others, but must know it for the slide that comes next.
            let told = demand.map_or(shares[at], |_| full_shares[at]);
            self.streams[place].set_target(now, told, &self.pacer);
            let target_bps = Bitrate::from_bps(shares[at].bps().round());
            self.journal.member(place).row(&Allocation {
                time: now,
                target_bps,
            });
        }
    }

    /// Has every stream make what is due, and queue it.
    pub(super) fn capture(&mut self, now: Timestamp) {
        for place in 0..self.streams.len() {
            self.streams[place].produce(now, &mut self.pacer);
            self.capture_video(now, place);
        }
    }

    fn capture_video(&mut self, now: Timestamp, place: usize) {
        let is_due = |time: Option<Timestamp>| time.is_some_and(|time| time <= now);
        while let Some(media) = self.streams[place]
            .video()
            .filter(|media| is_due(media.next_deadline()))
        {
            if is_due(media.next_delivery()) {
                self.deliver_frame(now, place);
                continue;
            }
            if !media.is_resting() {
                self.tell_active_streams(now);
                self.consult(now, false, |controller, context| {
                    controller.before_frame(context)
                });
            }
            if self.streams.len() > 1 && self.demands(now) != self.divided_for {
                self.divide_target(now);
            }
            if let Some(media) = self.streams[place].video_mut() {
                media.capture(&self.pacer);
            }
        }
    }

    fn deliver_frame(&mut self, now: Timestamp, place: usize) {
        let context = self.context(now);
        let Some(media) = self.streams[place].video_mut() else {
            return;
        };
        match media.deliver(now, &mut self.pacer, self.journal.member(place)) {
            Ok(Some(frame)) => {
                self.schedule_key_frame(now, frame.key);
                self.consult(now, false, |controller, _| {
                    controller.on_frame(&frame, &context)
                });
            }
            Ok(None) => {}
            Err(failure) => self.fail(now, failure),
        }
    }
}
