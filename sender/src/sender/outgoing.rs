//! The datagrams that the sender makes: media, RTCP, and those of a controller's side channel.

use std::time::Duration;

use rtpbed_common::endpoint::Datagram;
use rtpbed_common::record::LogLine;
use rtpbed_common::record::tables::Repair;
use rtpbed_common::wire::rtcp::{self, Message};
use rtpbed_common::wire::rtp::{RtpPacket, TransportNumber};
use rtpbed_common::{DataSize, Timestamp};

use super::Sender;
use crate::config::FeedbackFormat;
use crate::feedback::Space;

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
                self.media.request_key_frame();
            }
        }
    }

    /// A side channel sends only while pictures are made, so that a flow that pauses is silent.
    pub(super) fn next_side_packet(&self) -> Option<Timestamp> {
        let due = self.control.side_channel.as_ref()?.next_transmit();
        Some(due.max(self.media.next_capture()? - self.config.source.slowest().interval()))
    }

    pub(super) fn poll_side_channel(&mut self, now: Timestamp) -> Option<Datagram> {
        self.next_side_packet().filter(|time| *time <= now)?;
        let target = self.control.decision().target;
        let payload = self.control.side_channel.as_mut()?.transmit(now, target);
        Some(Datagram::plain(self.peer, payload))
    }

    pub(super) fn poll_media(&mut self, now: Timestamp) -> Option<Datagram> {
        let (due, mut packet) = self.pacer.poll(now)?;
        let size = DataSize::of(&packet.payload);
        let stream = if packet.ssrc == self.session.ssrc {
            Space::Media
        } else {
            Space::Repair
        };
        // Numbers are given on departure, so that a packet dropped from the pacer's queue leaves no gap that looks like loss.
        let sequence;
        (packet.sequence, sequence) = self.feedback.history.on_sent(now, size, stream);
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
        self.departures.hold(due, LogLine::new(now, &packet));
        self.account(now, packet, stream);
        self.consult(now, false, |controller, context| {
            controller.on_sent(size, context)
        });
        Some(datagram)
    }

    /// Tells the session, the store of retransmissions and the breakers of a packet that leaves.
    fn account(&mut self, now: Timestamp, packet: RtpPacket, stream: Space) {
        let (size, rtt) = (
            DataSize::of(&packet.payload),
            self.session.rtt().unwrap_or_default(),
        );
        if stream == Space::Media {
            self.session.count(size);
        }
        match &mut self.repairs {
            Some(repairs) if stream == Space::Media => repairs.keep(now, packet, rtt),
            Some(repairs) => {
                if let Some(original) = packet.to_original(self.session.ssrc) {
                    repairs.on_resent(now, original.sequence, size, rtt);
                    let (ssrc, sequence) = (packet.ssrc, packet.sequence);
                    self.journal.row(&Repair {
                        time: now,
                        ssrc,
                        sequence,
                        original_ssrc: original.ssrc,
                        original_sequence: original.sequence,
                    });
                }
            }
            None => {}
        }
        if let Some(cause) = self.breakers.on_sent(now) {
            self.on_trip(now, cause);
        }
    }

    pub(super) fn compound(&mut self, now: Timestamp, last: Message) -> Datagram {
        let messages = self.session.report(now, last, self.repairs.as_ref());
        Datagram::plain(
            self.rtcp_peer.unwrap_or(self.peer),
            rtcp::to_bytes(&messages),
        )
    }
}
