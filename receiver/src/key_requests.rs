//! When and how to ask for a key frame, so that loss cannot start a storm of them.

use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::receiver_params::{KeyFrameRequest, ReceiverParams};
use rtpbed_common::wire::rtcp::Message;

use crate::frames::{Assembler, Picture};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);
/// A request is taken as unanswered after this many times the answer time that the sender states.
const PATIENCE: f64 = 1.5;

#[derive(Debug, Clone, Copy)]
struct Request {
    time: Timestamp,
    /// The key frames that had begun to arrive by then.
    key_frames: u64,
    was_repeat: bool,
}

#[derive(Debug, Default)]
pub(crate) struct KeyRequests {
    last: Option<Request>,
    fir_number: u8,
}

impl KeyRequests {
    /// From when a request may be sent, if one is called for.
    pub(crate) fn next_deadline(
        &self,
        frames: &Assembler,
        params: &ReceiverParams,
    ) -> Option<Timestamp> {
        let wanted = frames.picture() != Picture::Good
            && params.keyframe_request != Some(KeyFrameRequest::None);
        if !wanted || frames.key_frame_is_coming() {
            return None;
        }
        let interval = params.keyframe_request_interval.unwrap_or(DEFAULT_INTERVAL);
        let patience = || params.answer_time.unwrap_or_default().mul_f64(PATIENCE);
        Some(match self.last {
            None => Timestamp::default(),
            Some(last) if last.key_frames == frames.key_frames_begun() => {
                last.time + interval.max(patience())
            }
            Some(last) => last.time + interval,
        })
    }

    /// The request to send at `now` from the stream `us` to the stream `media`, if one is due.
    pub(crate) fn poll(
        &mut self,
        now: Timestamp,
        frames: &Assembler,
        params: &ReceiverParams,
        (us, media): (Ssrc, Ssrc),
    ) -> Option<Message> {
        self.next_deadline(frames, params)
            .filter(|due| *due <= now)?;
        // With no answer, either the FIR or the whole key frame was lost. A repeat mends the first at no
        // risk of a second key frame (RFC 5104, section 3.5.1.1); if that fails too, a new command follows.
        let key_frames = frames.key_frames_begun();
        let was_repeat = self
            .last
            .is_some_and(|last| last.key_frames == key_frames && !last.was_repeat);
        self.last = Some(Request {
            time: now,
            key_frames,
            was_repeat,
        });
        if frames.picture() == Picture::Broken
            && params.keyframe_request != Some(KeyFrameRequest::Fir)
        {
            return Some(Message::Pli(us, media));
        }
        self.fir_number = self.fir_number.wrapping_add(u8::from(!was_repeat));
        Some(Message::Fir(us, media, self.fir_number))
    }
}
