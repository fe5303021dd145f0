//! The packets in a QUIC stream, each behind its length (the draft's section 5.2.1).

use bytes::{Buf, Bytes, BytesMut};
use quinn_proto::VarInt;
use quinn_proto::coding::Codec;

/// The longest packet that is read from a stream. The logs have 16 bits for its size.
pub(super) const MAX_PACKET: u64 = 65_535;

/// What has been read of one stream and is not yet a whole packet.
#[derive(Debug, Default)]
pub(super) struct Partial {
    flow_id: Option<VarInt>,
    pub(super) bytes: BytesMut,
}

/// A length that no RTP packet has.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct TooLong;

impl Partial {
    pub(super) fn extend(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// The next packet with its flow identifier, if all of it is here.
    pub(super) fn next_packet(&mut self) -> Result<Option<(VarInt, Bytes)>, TooLong> {
        loop {
            let mut rest = &self.bytes[..];
            let Ok(number) = VarInt::decode(&mut rest) else {
                return Ok(None);
            };
            let (header, length) = (self.bytes.len() - rest.len(), number.into_inner());
            match self.flow_id {
                None => {
                    self.flow_id = Some(number);
                    self.bytes.advance(header);
                }
                Some(_) if length > MAX_PACKET => return Err(TooLong),
                Some(_) if length > rest.len() as u64 => return Ok(None),
                Some(flow_id) => {
                    let packet = Bytes::copy_from_slice(&rest[..length as usize]);
                    // A new buffer, so that a stream that is left open holds no more than it is charged for.
                    self.bytes = rest[length as usize..].into();
                    return Ok(Some((flow_id, packet)));
                }
            }
        }
    }
}
