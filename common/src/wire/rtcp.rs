//! RTCP packets: reports (RFC 3550), NACK and PLI (RFC 4585), FIR (RFC 5104), alone (RFC 5506) or compound.

mod reports;
mod xr;

use std::any::Any;

use bytes::Bytes;
use rtc_shared::marshal::Marshal;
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

use super::receiver_params::{self, ReceiverParams};
use super::{Malformed, Sequence, Ssrc, ccfb, twcc};
use crate::Rng;
pub use reports::{REPORT_INTERVAL, ReportBlock, SenderReport, next_report_time};
pub use xr::{ClockSample, Reading};

/// The packet type and format of RFC 8888.
const CCFB: (u8, u8) = (205, 11);
/// The same of transport-wide feedback, and where its count of packets is.
const TWCC: (u8, u8) = (205, 15);
const TWCC_COUNT: std::ops::Range<usize> = 14..16;
/// The packet types of RFC 3550, section 12.1.
const SR: u8 = 200;
const RR: u8 = 201;
const SDES: u8 = 202;
const BYE: u8 = 203;
/// The packet types and formats of RFC 4585 and RFC 5104.
const NACK: (u8, u8) = (205, 1);
const PLI: (u8, u8) = (206, 1);
const FIR: (u8, u8) = (206, 4);

/// A random canonical name of 96 bits (RFC 7022, section 4.2), which tells nothing of the host.
pub fn random_cname(rng: &mut Rng) -> String {
    format!("{:024x}", rand::RngExt::random::<u128>(rng) >> 32)
}

/// One thing that an RTCP packet says. The first [`Ssrc`] of each is the speaker.
#[derive(Debug, Clone, PartialEq)]
pub enum Message {
    /// SR. Any report blocks in it are read as a [`Message::ReceiverReport`] that follows.
    SenderReport(SenderReport),
    /// RR.
    ReceiverReport(Ssrc, Vec<ReportBlock>),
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
    ReceiverParams(Ssrc, ReceiverParams),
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
            Self::ReceiverParams(..) => "app",
            Self::Clock(_) => "xr",
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        let marshalled = match self {
            Self::SenderReport(report) => report.to_raw().marshal(),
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
            Self::Bye(ssrc) => {
                return out.extend([[0x81, BYE, 0, 1], ssrc.0.to_be_bytes()].as_flattened());
            }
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
            Self::Ccfb(report) => return report.write(out),
            Self::ReceiverParams(ssrc, params) => {
                return out.extend_from_slice(&params.to_packet(*ssrc));
            }
            Self::Clock(reading) => return out.extend_from_slice(&reading.to_packet()),
        };
        let bytes = marshalled.expect("our own messages stay within RTCP's field sizes");
        out.extend_from_slice(&bytes);
    }
}

/// The messages as one UDP payload.
pub fn to_bytes(messages: &[Message]) -> Bytes {
    let mut datagram = Vec::new();
    messages
        .iter()
        .for_each(|message| message.write(&mut datagram));
    datagram.into()
}

/// The messages of a datagram. Kinds that we do not use are skipped unread (RFC 4585, section 4.2).
///
/// Damage to its framing, a report or feedback refuses all of it.
pub(super) fn parse(datagram: Bytes) -> Result<Vec<Message>, Malformed> {
    let (mut datagram, mut messages, mut statuses) = (&datagram[..], Vec::new(), 0);
    while !datagram.is_empty() {
        let &[0x80..=0xbf, kind @ 192..=223, high, low, ..] = datagram else {
            return Err(Malformed);
        };
        let length = 4 * (usize::from(u16::from_be_bytes([high, low])) + 1);
        let mut packet = datagram.split_off(..length).ok_or(Malformed)?;
        if let (TWCC, Some(&[high, low])) = ((kind, packet[0] & 0x1f), packet.get(TWCC_COUNT)) {
            // Two bytes can stand for 8,191 packets, so a datagram of such reports would unpack to gigabytes.
            statuses = u16::from_be_bytes([high, low])
                .checked_add(statuses)
                .ok_or(Malformed)?;
        }
        let count = packet[0] & 0x1f;
        match (kind, count) {
            (receiver_params::PACKET_TYPE, _) => {
                let params = ReceiverParams::from_packet(packet);
                messages.extend(params.map(|(ssrc, params)| Message::ReceiverParams(ssrc, params)));
            }
            (xr::PACKET_TYPE, _) => {
                messages.extend(Reading::from_packet(packet).map(Message::Clock))
            }
            (SDES, _) => _ = read_names(&packet[4..], count, &mut messages),
            (BYE, _) => {
                let sources = packet[4..].as_chunks().0.iter().take(count.into());
                messages.extend(sources.map(|ssrc| Message::Bye(Ssrc(u32::from_be_bytes(*ssrc)))));
            }
            CCFB => messages.push(Message::Ccfb(ccfb::Report::parse(packet)?)),
            (SR | RR, _) | TWCC | NACK | PLI | FIR => {
                for parsed in rtcp::packet::unmarshal(&mut packet).map_err(|_| Malformed)? {
                    convert(parsed.as_any(), &mut messages);
                }
            }
            _ => {}
        }
    }
    Ok(messages)
}

/// Adds the CNAMEs of `count` SDES chunks, up to any damage. The crate refuses items that it does not know.
fn read_names(mut chunks: &[u8], count: u8, messages: &mut Vec<Message>) -> Option<()> {
    for _ in 0..count {
        let (ssrc, mut items) = chunks.split_first_chunk()?;
        while let [kind @ 1..=u8::MAX, length, rest @ ..] = items {
            let text;
            (text, items) = rest.split_at_checked(usize::from(*length))?;
            if *kind == SdesType::SdesCname as u8 {
                let name = String::from_utf8_lossy(text).into_owned();
                messages.push(Message::Cname(Ssrc(u32::from_be_bytes(*ssrc)), name));
            }
        }
        // A zero ends the items, and more fill the word.
        chunks = chunks.get((chunks.len() - items.len() + 1).next_multiple_of(4)..)?;
    }
    Some(())
}

fn convert(packet: &dyn Any, messages: &mut Vec<Message>) {
    let receptions = |ssrc, blocks: &[ReceptionReport]| {
        Message::ReceiverReport(
            Ssrc(ssrc),
            blocks.iter().map(ReportBlock::from_raw).collect(),
        )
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
        messages.push(Message::SenderReport(SenderReport::from_raw(report)));
        if !report.reports.is_empty() {
            messages.push(receptions(report.ssrc, &report.reports));
        }
    } else if let Some(report) = packet.downcast_ref::<ReceiverReport>() {
        messages.push(receptions(report.ssrc, &report.reports));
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
    use std::time::Duration;

    use super::*;
    use crate::Timestamp;
    use crate::wire::RtpTime;

    #[test]
    fn a_datagram_reports_on_no_more_packets_than_there_are_numbers() {
        let lost = twcc::Report::new(
            Ssrc(1),
            Ssrc(2),
            0,
            Sequence(0),
            &vec![None; 40_000],
            Timestamp::default(),
        );
        let lost = Message::Twcc(lost);
        assert!(parse(to_bytes(std::slice::from_ref(&lost))).is_ok());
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
        let reception = ReportBlock {
            total_lost: -3,
            ..Default::default()
        };
        let params = ReceiverParams {
            keyframe_request: Some(receiver_params::KeyFrameRequest::None),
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
            Message::ReceiverParams(us, params),
            Message::Pli(us, them),
            Message::Nack(us, them, [65_535, 0, 40].map(Sequence).into()),
            Message::Fir(us, them, 255),
            Message::Bye(us),
        ];
        assert_eq!(parse(to_bytes(&messages)).unwrap(), messages);
        assert!(
            messages
                .iter()
                .all(|message| to_bytes(std::slice::from_ref(message))[0] & 0x20 == 0)
        );
    }
}
