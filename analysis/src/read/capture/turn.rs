//! The data that TURN carries (RFC 8656): in ChannelData messages, and in Send and Data indications.

use super::datagram::Datagram;
use super::{be16, be32};

const MAGIC_COOKIE: u32 = 0x2112_a442;
const STUN_HEADER: usize = 20;
const CHANNEL_HEADER: usize = 4;
const INDICATIONS: [u16; 2] = [0x0016, 0x0017];
const DATA_ATTRIBUTE: u16 = 0x0013;

pub(super) fn is_stun(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|first| *first < 4) && be32(bytes, 4) == Some(MAGIC_COOKIE)
}

/// The length of the STUN or ChannelData message that `bytes` begin with, with its padding.
pub(super) fn message_length(bytes: &[u8]) -> Option<usize> {
    let length = usize::from(be16(bytes, 2)?).next_multiple_of(4);
    match bytes[0] {
        // RFC 5766 allowed more channel numbers than its successor does.
        0x40..=0x7f => Some(CHANNEL_HEADER + length),
        _ => is_stun(bytes).then_some(STUN_HEADER + length),
    }
}

/// What `datagram` carries, if it is TURN, and else itself.
pub(super) fn unwrapped(datagram: Datagram<'_>) -> Datagram<'_> {
    // TURN does not nest: a client talks only to its own relay.
    carried(datagram).unwrap_or(datagram)
}

fn carried(datagram: Datagram<'_>) -> Option<Datagram<'_>> {
    let bytes = datagram.payload;
    // Over UDP the padding is optional. The length is what tells a channel from QUIC, whose first byte is alike.
    if message_length(bytes)? != datagram.length.next_multiple_of(4) {
        return None;
    }
    if !is_stun(bytes) {
        return datagram.part(CHANNEL_HEADER, be16(bytes, 2)?.into());
    }
    let mut at = Some(STUN_HEADER)
        .filter(|_| be16(bytes, 0).is_some_and(|kind| INDICATIONS.contains(&kind)))?;
    loop {
        let length = usize::from(be16(bytes, at + 2)?);
        if be16(bytes, at)? == DATA_ATTRIBUTE {
            return datagram.part(at + 4, length);
        }
        at += 4 + length.next_multiple_of(4);
    }
}
