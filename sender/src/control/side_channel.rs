//! Packets of a controller's own, which the sender carries beside RTP and RTCP without knowing their format.

use bytes::Bytes;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::{Bitrate, Timestamp};

use super::{Context, Controller};

/// What a controller sends to the receiver's address, and takes from there.
pub(crate) trait SideChannel: Send {
    /// Learns the flow's SSRC, and when it begins.
    fn start(&mut self, ssrc: Ssrc, begins: Timestamp);

    /// When its next packet is due.
    fn next_transmit(&self) -> Timestamp;

    /// The UDP payload that is due, while the controller's target is `target`.
    fn transmit(&mut self, now: Timestamp, target: Bitrate) -> Bytes;

    /// Whether a UDP payload from the receiver is its own.
    fn claims(&self, payload: &[u8]) -> bool;

    /// Tells `controller` what a payload that it claims says.
    fn deliver(&mut self, payload: &[u8], controller: &mut dyn Controller, context: &Context);
}
