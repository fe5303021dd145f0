//! RTCP packets: reports (RFC 3550), NACK and PLI (RFC 4585), FIR (RFC 5104), alone (RFC 5506) or compound.

mod xr;

use std::any::Any;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rtc_shared::marshal::Marshal;
use rtcp::goodbye::Goodbye;
use rtcp::payload_feedbacks::full_intra_request::{FirEntry, FullIntraRequest};
use rtcp::payload_feedbacks::picture_loss_indication::PictureLossIndication;
use rtcp::receiver_report::ReceiverReport;
use rtcp::reception_report::ReceptionReport;
use rtcp::source_description::{
    SdesType, SourceDescription, SourceDescriptionChunk, SourceDescriptionItem,
};
use rtcp::transport_feedbacks::transport_layer_cc::TransportLayerCc;
use rtcp::transport_feedbacks::transport_layer_nack::{
    NackPair, TransportLayerNack, nack_pairs_from_sequence_numbers,
};

use super::wishes::{self, Wishes};
use super::{CompactNtp, Malformed, RtpTime, Sequence, Ssrc, ccfb, ntp, twcc};
use crate::{Rng, Timestamp};
pub use xr::{ClockSample, Reading};

/// The packet type and format of RFC 8888.
const CCFB: (u8, u8) = (205, 11);
/// The same of transport-wide feedback, and where its count of packets is.
const TWCC: (u8, u8) = (205, 15);
const TWCC_COUNT: std::ops::Range<usize> = 14..16;

/// The mean time between regular reports. RFC 4585 lifts RFC 3550's minimum of five seconds.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// When the regular report after one at `now` is due: 0.5 to 1.5 intervals later (RFC 3550, section 6.3.1).
pub fn next_report_time(now: Timestamp, rng: &mut Rng) -> Timestamp {
    now + REPORT_INTERVAL.mul_f64(rand::RngExt::random_range(rng, 0.5..1.5))
}

/// A random canonical name of 96 bits (RFC 7022, section 4.2), which tells nothing of the host.
pub fn random_cname(rng: &mut Rng) -> String {
    format!("{:024x}", rand::RngExt::random::<u128>(rng) >> 32)
}

/// The sender's part of a sender report.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SenderReport {
    /// The stream.
    pub ssrc: Ssrc,
    ntp: u64,
    /// The same instant on the stream's RTP clock.
    pub rtp_time: RtpTime,
    /// Packets sent so far.
    pub packets: u32,
    /// Payload bytes sent so far.
    pub octets: u32,
}

impl SenderReport {
    /// A report made at `now`. The counts wrap.
    pub fn new(ssrc: Ssrc, now: Timestamp, rtp_time: RtpTime, packets: u64, octets: u64) -> Self {
        Self {
            ssrc,
            ntp: ntp::full(now),
            rtp_time,
            packets: packets as u32,
            octets: octets as u32,
        }
    }

    /// When it was made, as a receiver report echoes it.
    pub fn time(&self) -> CompactNtp {
        CompactNtp::from_full(self.ntp)
    }
}

/// A reception report block (RFC 3550, section 6.4.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Reception {
    /// The stream reported on.
    pub ssrc: Ssrc,
    /// The share lost since the last report, in 256ths.
    pub fraction_lost: u8,
    /// Packets expected less packets received. It has 24 bits on the wire.
    pub total_lost: i32,
    /// The extended highest sequence number received.
    pub highest_sequence: u32,
    /// Interarrival jitter in RTP ticks.
    pub jitter: u32,
    /// The time of the last sender report, and how long the receiver has held it.
    pub last_report: Option<(CompactNtp, Duration)>,
}

impl Reception {
    /// The round-trip time, if this block arrived at `arrival` and echoes a sender report.
    pub fn round_trip(&self, arrival: Timestamp) -> Option<Duration> {
        let (sent, held) = self.last_report?;
        let seconds = CompactNtp::at(arrival).seconds_since(sent) - held.as_secs_f64();
        // Rounding can take a very short round trip a little below zero.
        (seconds > -1e-4).then(|| Duration::from_secs_f64(seconds.max(0.0)))
    }

    fn from_raw(block: &ReceptionReport) -> Self {
        let echo = (
            CompactNtp(block.last_sender_report),
            ntp::from_units(block.delay),
        );
        Self {
            ssrc: Ssrc(block.ssrc),
            fraction_lost: block.fraction_lost,
            total_lost: (block.total_lost << 8) as i32 >> 8,
            highest_sequence: block.last_sequence_number,
            jitter: block.jitter,
            last_report: (block.last_sender_report != 0).then_some(echo),
        }
    }

    fn to_raw(self) -> ReceptionReport {
        let (sent, held) = self.last_report.unwrap_or_default();
        ReceptionReport {
            ssrc: self.ssrc.0,
            fraction_lost: self.fraction_lost,
            total_lost: self.total_lost.clamp(-0x80_0000, 0x7f_ffff) as u32 & 0xff_ffff,
            last_sequence_number: self.highest_sequence,
            jitter: self.jitter,
            last_sender_report: sent.0,
            delay: ntp::to_units(held),
        }
    }
}

/// One thing that an RTCP packet says. The first [`Ssrc`] of each is the speaker.
#[derive(Debug, Clone, PartialEq)]
pub enum Message {
    /// SR. Any report blocks in it are read as a [`Message::ReceiverReport`] that follows.
    SenderReport(SenderReport),
    /// RR.
    ReceiverReport(Ssrc, Vec<Reception>),
    /// SDES with a canonical name.
    Cname(Ssrc, String),
    /// BYE.
    Bye(Ssrc),
    /// A picture of the second stream was lost.
    Pli(Ssrc, Ssrc),
    /// The second stream must send a key frame. A repeat of one request has the same number.
    Fir(Ssrc, Ssrc, u8),
    /// These packets of the second stream are wanted again.
    Nack(Ssrc, Ssrc, Vec<Sequence>),
    /// Transport-wide feedback.
    Twcc(twcc::Report),
    /// RFC 8888 feedback.
    Ccfb(ccfb::Report),
    /// The sender's settings for its receiver.
    Wishes(Ssrc, Wishes),
    /// A reading of the speaker's clock (RFC 3611).
    Clock(Reading),
}

impl Message {
    /// The short name that `feedback.csv` uses.
    pub fn name(&self) -> &'static str {
        match self {
            Self::SenderReport(_) => "sr",
            Self::ReceiverReport(..) => "rr",
            Self::Cname(..) => "sdes",
            Self::Bye(_) => "bye",
            Self::Pli(..) => "pli",
            Self::Fir(..) => "fir",
            Self::Ccfb(_) => "ccfb",
            Self::Twcc(_) => "twcc",
            Self::Nack(..) => "nack",
            Self::Wishes(..) => "app",
            Self::Clock(_) => "xr",
        }
    }

    fn to_bytes(&self) -> Bytes {
        let marshalled = match self {
            Self::SenderReport(report) => rtcp::sender_report::SenderReport {
                ssrc: report.ssrc.0,
                ntp_time: report.ntp,
                rtp_time: report.rtp_time.0,
                packet_count: report.packets,
                octet_count: report.octets,
                ..Default::default()
            }
            .marshal(),
            Self::ReceiverReport(ssrc, blocks) => ReceiverReport {
                ssrc: ssrc.0,
                reports: blocks.iter().map(|block| block.to_raw()).collect(),
                ..Default::default()
            }
            .marshal(),
            Self::Cname(ssrc, name) => SourceDescription {
                chunks: vec![SourceDescriptionChunk {
                    source: ssrc.0,
                    items: vec![SourceDescriptionItem {
                        sdes_type: SdesType::SdesCname,
                        text: name.clone().into(),
                    }],
                }],
            }
            .marshal(),
            // The crate always adds a reason, even an empty one, and pads it as the last of a compound.
            Self::Bye(ssrc) => return [[0x81, 203, 0, 1], ssrc.0.to_be_bytes()].concat().into(),
            Self::Pli(sender, media) => PictureLossIndication {
                sender_ssrc: sender.0,
                media_ssrc: media.0,
            }
            .marshal(),
            Self::Fir(sender, media, number) => FullIntraRequest {
                sender_ssrc: sender.0,
                // Unused, and zero (RFC 5104, section 4.3.1.2).
                media_ssrc: 0,
                fir: vec![FirEntry {
                    ssrc: media.0,
                    sequence_number: *number,
                }],
            }
            .marshal(),
            Self::Nack(sender, media, lost) => TransportLayerNack {
                sender_ssrc: sender.0,
                media_ssrc: media.0,
                nacks: nack_pairs_from_sequence_numbers(
                    &lost.iter().map(|sequence| sequence.0).collect::<Vec<_>>(),
                ),
            }
            .marshal(),
            Self::Twcc(report) => report.to_raw().marshal(),
            Self::Ccfb(report) => return report.to_bytes(),
            Self::Wishes(ssrc, wishes) => return wishes.to_packet(*ssrc),
            Self::Clock(reading) => return reading.to_packet(),
        };
        let bytes = marshalled.expect("our own messages stay within RTCP's field sizes");
        bytes.freeze()
    }
}

/// The messages as one UDP payload.
pub fn to_bytes(messages: &[Message]) -> Bytes {
    let mut datagram = BytesMut::new();
    for message in messages {
        datagram.extend_from_slice(&message.to_bytes());
    }
    datagram.freeze()
}

/// The messages of a datagram. Kinds that we do not use are passed over; any damage refuses all of it.
pub(super) fn parse(mut datagram: Bytes) -> Result<Vec<Message>, Malformed> {
    let (mut messages, mut statuses) = (Vec::new(), 0);
    while !datagram.is_empty() {
        let &[0x80..=0xbf, kind @ 192..=223, high, low, ..] = &datagram[..] else {
            return Err(Malformed);
        };
        let length = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1);
        if length > datagram.len() {
            return Err(Malformed);
        }
        let mut packet = datagram.split_to(length);
        if let (TWCC, Some(&[high, low])) = ((kind, packet[0] & 0x1f), packet.get(TWCC_COUNT)) {
            // Two bytes can stand for 8,191 packets, so a datagram of such reports would unpack to gigabytes.
            statuses = u16::from_be_bytes([high, low])
                .checked_add(statuses)
                .ok_or(Malformed)?;
        }
        if kind == wishes::PACKET_TYPE {
            let wishes = Wishes::from_packet(&packet);
            messages.extend(wishes.map(|(ssrc, wishes)| Message::Wishes(ssrc, wishes)));
        } else if kind == xr::PACKET_TYPE {
            messages.extend(Reading::from_packet(&packet).map(Message::Clock));
        } else if (kind, packet[0] & 0x1f) == CCFB {
            messages.push(Message::Ccfb(ccfb::Report::parse(&packet)?));
        } else {
            for parsed in rtcp::packet::unmarshal(&mut packet).map_err(|_| Malformed)? {
                convert(parsed.as_any(), &mut messages);
            }
        }
    }
    Ok(messages)
}

fn convert(packet: &dyn Any, messages: &mut Vec<Message>) {
    let receptions = |ssrc, blocks: &[ReceptionReport]| {
        Message::ReceiverReport(Ssrc(ssrc), blocks.iter().map(Reception::from_raw).collect())
    };
    if let Some(report) = packet.downcast_ref::<TransportLayerCc>() {
        messages.push(Message::Twcc(twcc::Report::from_raw(report)));
    } else if let Some(nack) = packet.downcast_ref::<TransportLayerNack>() {
        let lost = nack
            .nacks
            .iter()
            .flat_map(NackPair::packet_list)
            .map(Sequence);
        messages.push(Message::Nack(
            Ssrc(nack.sender_ssrc),
            Ssrc(nack.media_ssrc),
            lost.collect(),
        ));
    } else if let Some(report) = packet.downcast_ref::<rtcp::sender_report::SenderReport>() {
        messages.push(Message::SenderReport(SenderReport {
            ssrc: Ssrc(report.ssrc),
            ntp: report.ntp_time,
            rtp_time: RtpTime(report.rtp_time),
            packets: report.packet_count,
            octets: report.octet_count,
        }));
        if !report.reports.is_empty() {
            messages.push(receptions(report.ssrc, &report.reports));
        }
    } else if let Some(report) = packet.downcast_ref::<ReceiverReport>() {
        messages.push(receptions(report.ssrc, &report.reports));
    } else if let Some(description) = packet.downcast_ref::<SourceDescription>() {
        for chunk in &description.chunks {
            let names = chunk
                .items
                .iter()
                .filter(|item| item.sdes_type == SdesType::SdesCname);
            let names = names.map(|item| String::from_utf8_lossy(&item.text).into_owned());
            messages.extend(names.map(|name| Message::Cname(Ssrc(chunk.source), name)));
        }
    } else if let Some(bye) = packet.downcast_ref::<Goodbye>() {
        messages.extend(bye.sources.iter().map(|ssrc| Message::Bye(Ssrc(*ssrc))));
    } else if let Some(pli) = packet.downcast_ref::<PictureLossIndication>() {
        messages.push(Message::Pli(Ssrc(pli.sender_ssrc), Ssrc(pli.media_ssrc)));
    } else if let Some(fir) = packet.downcast_ref::<FullIntraRequest>() {
        let request = |entry: &FirEntry| {
            Message::Fir(
                Ssrc(fir.sender_ssrc),
                Ssrc(entry.ssrc),
                entry.sequence_number,
            )
        };
        messages.extend(fir.fir.iter().map(request));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_trip_time_matches_rfc_3550_figure_2() {
        let block = Reception {
            last_report: Some((CompactNtp(0xb705_2000), Duration::from_millis(5_250))),
            ..Default::default()
        };
        let arrival = Timestamp::from_micros(816_003_216_500_000);
        assert_eq!(
            block.round_trip(arrival),
            Some(Duration::from_millis(6_125))
        );
    }

    #[test]
    fn a_datagram_reports_on_no_more_packets_than_there_are_numbers() {
        let lost = twcc::Report::new(
            (Ssrc(1), Ssrc(2)),
            0,
            Sequence(0),
            &vec![None; 40_000],
            Timestamp::default(),
        );
        let lost = Message::Twcc(lost);
        assert!(parse(lost.to_bytes()).is_ok());
        assert_eq!(parse(to_bytes(&[lost.clone(), lost])), Err(Malformed));
    }

    #[test]
    fn fir_has_the_layout_of_rfc_5104() {
        let expected = [
            0x84, 206, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2, 7, 0, 0, 0,
        ];
        assert_eq!(to_bytes(&[Message::Fir(Ssrc(1), Ssrc(2), 7)]), expected[..]);
    }

    #[test]
    fn a_compound_packet_reads_back_and_has_no_padding_inside() {
        let (us, them) = (Ssrc(1), Ssrc(2));
        let reception = Reception {
            total_lost: -3,
            ..Default::default()
        };
        let wishes = Wishes {
            keyframe_request: Some(wishes::KeyFrameRequest::None),
            feedback_interval: Some(Duration::from_millis(20)),
            ..Default::default()
        };
        let messages = [
            Message::SenderReport(SenderReport::new(
                us,
                Timestamp::from_secs(5),
                RtpTime(1),
                2,
                3,
            )),
            Message::ReceiverReport(us, vec![reception]),
            Message::Cname(us, random_cname(&mut crate::Seed(1).rng("name"))),
            Message::Wishes(us, wishes),
            Message::Pli(us, them),
            Message::Nack(us, them, [65_535, 0, 40].map(Sequence).into()),
            Message::Fir(us, them, 255),
            Message::Bye(us),
        ];
        assert_eq!(parse(to_bytes(&messages)).unwrap(), messages);
        assert!(
            messages
                .iter()
                .all(|message| message.to_bytes()[0] & 0x20 == 0)
        );
    }
}
