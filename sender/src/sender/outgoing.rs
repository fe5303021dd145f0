//! The datagrams that the sender makes: media, RTCP, and those of a controller's side channel.

use std::time::Duration;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::LogLine;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::rtp::{self, RtpPacket, TransportNumber};
use rtpbed_common::{DataSize, Timestamp};

use super::Sender;
use crate::config::FeedbackFormat;
use crate::control::PacketKind;
use crate::pacer::{Content, Outgoing, Release};
use crate::stream::Stream;

/// How often a player that cannot ask for a key frame gets one.
const KEY_FRAME_INTERVAL: Duration = Duration::from_secs(2);

impl Sender {
    /// Sends RTCP to this port of the receiver's host, and takes it from any, since few stacks send from where they listen.
    pub fn set_rtcp_port(&mut self, port: u16) {
        self.rtcp_peer.insert(self.peer).set_port(port);
    }

    /// Sends real video with regular key frames until there is feedback, so that a plain player can join late.
    pub fn repeat_key_frames(&mut self) {
        self.next_key_frame = self.config.source.footage().map(|_| Timestamp::NEVER);
    }

    pub(super) fn schedule_key_frame(&mut self, now: Timestamp, was_key: bool) {
        if let Some(next) = &mut self.next_key_frame {
            if was_key {
                *next = now + KEY_FRAME_INTERVAL;
            } else if *next <= now && !self.feedback.usability.has_usable() {
                *next = now + KEY_FRAME_INTERVAL;
                self.streams
                    .iter_mut()
                    .filter_map(Stream::video_mut)
                    .for_each(|media| media.request_key_frame());
            }
        }
    }

    /// A side channel sends only while pictures are made, so that a flow that pauses is silent.
    pub(super) fn next_side_packet(&self) -> Option<Timestamp> {
        let due = self.control.side_channel.as_ref()?.next_transmit();
        let captures = self
            .streams
            .iter()
            .filter_map(|stream| stream.video()?.next_capture());
        Some(due.max(captures.min()? - self.config.source.slowest().interval()))
    }

    pub(super) fn poll_side_channel(&mut self, now: Timestamp) -> Option<Datagram> {
        self.next_side_packet().filter(|time| *time <= now)?;
        let target = self.control.decision().target;
        let payload = self.control.side_channel.as_mut()?.transmit(now, target);
        Some(Datagram::plain(self.peer, payload))
    }

    /// Probes and padding follow the first media packet, since a receiver need not answer before it, and end with the media.
    pub(super) fn allow_filling(&mut self, now: Timestamp) {
        let has_sent = self.streams.iter().any(|stream| stream.session.has_sent());
        // A group is not paused while its audio goes on.
        let has_video = self.group.is_none()
            || self
                .streams
                .iter()
                .any(|stream| stream.video().is_some() && stream.is_active(now));
        self.pacer.set_may_fill(
            now,
            has_sent && has_video && !self.is_paused && now < self.stop,
        );
    }

    fn padding_packet(&self, now: Timestamp, size: DataSize) -> Outgoing {
        let [_, payload_type] = rtp::side_payload_types(self.config.identifiers.payload_type);
        let packet = RtpPacket {
            payload_type,
            ssrc: self.padding.ssrc,
            timestamp: self.streams[0].session.clock.at(now),
            payload: vec![0; size.bytes() as usize].into(),
            ..RtpPacket::default()
        };
        Outgoing {
            stream: 0,
            kind: PacketKind::Padding,
            packet,
        }
    }

    pub(super) fn poll_media(&mut self, now: Timestamp) -> Option<Datagram> {
        let Release {
            due,
            cluster,
            content,
        } = self.pacer.poll(now)?;
        let (
            space,
            Outgoing {
                stream: place,
                kind,
                mut packet,
            },
        ) = match content {
            Content::Packet(outgoing) => {
                (self.streams[outgoing.stream].space(outgoing.kind), outgoing)
            }
            Content::Padding(size) => (self.padding.space, self.padding_packet(now, size)),
        };
        let (stream, size) = (&mut self.streams[place], DataSize::of(&packet.payload));
        // Numbers are given on departure, so that a packet dropped from the pacer's queue leaves no gap that looks like loss.
        let sequence;
        (packet.sequence, sequence) = self.feedback.history.on_sent(now, size, space, cluster);
        packet.transport =
            (self.config.feedback == FeedbackFormat::Twcc).then_some(TransportNumber {
                id: self.config.identifiers.twcc_id,
                sequence,
            });
        let datagram = Datagram {
            peer: self.peer,
            ecn: self.config.ecn.codepoint(),
            payload: packet.to_bytes(),
        };
        stream.departures.hold(due, LogLine::new(now, &packet));
        self.last_stream = place;
        if kind == PacketKind::Video {
            stream.protect(now, packet.sequence, &datagram.payload, &mut self.pacer);
        }
        stream.on_sent(
            now,
            kind,
            packet,
            self.rtt.unwrap_or_default(),
            self.journal.member(place),
        );
        // Receiver reports are not about padding, so it would make the media seem to stall.
        if kind != PacketKind::Padding
            && let Some(cause) = stream.breakers.on_sent(now)
        {
            self.on_trip(now, place, cause);
        }
        self.consult(now, false, |controller, context| {
            controller.on_sent(size, context)
        });
        Some(datagram)
    }

    /// The last reports, each with its BYE. One who has sent nothing must not send BYE (RFC 3550, section 6.3.7).
    pub(super) fn goodbye(&mut self, now: Timestamp) -> Option<Datagram> {
        let sessions = self.streams.iter_mut().map(|stream| &mut stream.session);
        let reports = sessions
            .filter(|session| session.has_sent())
            .flat_map(|session| session.report(now, Message::Bye(session.ssrc)));
        let mut messages = Vec::from_iter(reports);
        // BYE is last in a compound packet (section 6.1).
        messages.sort_by_key(|message| matches!(message, Message::Bye(_)));
        (!messages.is_empty()).then(|| self.rtcp(&messages))
    }

    pub(super) fn rtcp(&self, messages: &[Message]) -> Datagram {
        Datagram::plain(
            self.rtcp_peer.unwrap_or(self.peer),
            rtcp::to_bytes(messages),
        )
    }
}
