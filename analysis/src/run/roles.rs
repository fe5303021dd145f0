//! What a captured stream carries: from the SDP where there is one, and else from its packets.

use rtpbed_common::wire::sdp::{Format, Media};
use serde::{Deserialize, Serialize};

use crate::read::{Packet, Stream};

/// The clock rates that RTP's audio formats use.
const AUDIO_RATES: [u32; 6] = [8_000, 16_000, 24_000, 32_000, 44_100, 48_000];
const VIDEO_RATE: u32 = 90_000;
/// Over less time than this, jitter would hide the clock rate.
const MIN_SPAN_S: f64 = 0.3;
const RATE_TOLERANCE: f64 = 0.2;

/// What a stream carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StreamRole {
    /// Sound.
    Audio,
    /// Pictures.
    Video,
    /// Another stream's packets again (RFC 4588), and perhaps padding.
    Retransmission,
    /// Nothing but padding, as in probes for bandwidth.
    Padding,
}

/// The media section and the format that `sdp` has for `stream`: by its SSRC, or else by its payload type alone.
pub(super) fn described<'a>(
    stream: &Stream,
    sdp: &'a [Media],
) -> Option<(&'a Media, Option<&'a Format>)> {
    let payload_type = stream.packets.first()?.payload_type;
    let format = |media: &'a Media| {
        media
            .formats
            .iter()
            .find(|format| format.payload_type == payload_type)
    };
    let mut offering = sdp.iter().filter(|media| format(media).is_some());
    let by_type = offering
        .next()
        .filter(|first| offering.all(|other| other.kind == first.kind));
    let media = sdp
        .iter()
        .find(|media| media.ssrcs.contains(&stream.ssrc))
        .or(by_type)?;
    Some((media, format(media)))
}

/// The usual clock rate that the timestamps follow, if there is one.
fn measured_rate(packets: &[Packet]) -> Option<u32> {
    let media = || packets.iter().filter(|packet| packet.payload > 0);
    let seconds = media()
        .next_back()?
        .time
        .seconds_since(media().next()?.time);
    let ticks: f64 = media()
        .zip(media().skip(1))
        .map(|(a, b)| f64::from(b.timestamp.ticks_since(a.timestamp)))
        .sum();
    let error = |rate: &u32| (ticks / seconds / f64::from(*rate) - 1.0).abs();
    let nearest = AUDIO_RATES
        .into_iter()
        .chain([VIDEO_RATE])
        .min_by(|a, b| error(a).total_cmp(&error(b)));
    nearest.filter(|rate| seconds >= MIN_SPAN_S && error(rate) <= RATE_TOLERANCE)
}

/// The role and the clock rate of a stream that is not another's retransmissions.
pub(super) fn of(stream: &Stream, sdp: &[Media]) -> (Option<StreamRole>, Option<u32>) {
    let (media, format) = described(stream, sdp).unzip();
    let clock_rate = format
        .flatten()
        .map(|format| format.clock_rate)
        .or_else(|| measured_rate(&stream.packets));
    let payload_type = stream.packets.first().map(|packet| packet.payload_type);
    let role = match (
        media.map(|media| media.kind.as_str()),
        payload_type,
        clock_rate,
    ) {
        _ if stream.packets.iter().all(|packet| packet.payload == 0) => Some(StreamRole::Padding),
        (Some("audio"), ..) => Some(StreamRole::Audio),
        (Some("video"), ..) => Some(StreamRole::Video),
        // RFC 3551's static types. One of them is audio with video's clock.
        (_, Some(0..=18), _) => Some(StreamRole::Audio),
        (_, Some(25..=34), _) | (.., Some(VIDEO_RATE)) => Some(StreamRole::Video),
        (.., rate) => rate.map(|_| StreamRole::Audio),
    };
    (role, clock_rate)
}
