//! RTP and RTCP packets in QUIC's datagrams and streams (the draft's sections 5.2.1 and 5.3).

use std::collections::{HashMap, VecDeque};

use bytes::{Bytes, BytesMut};
use quinn_proto::coding::Codec;
use quinn_proto::{Connection, Dir, Event, ReadError, StreamEvent, StreamId, VarInt};
use rtpbed_common::Timestamp;

use super::partial::{MAX_PACKET, Partial, TooLong};
use super::{WINDOW, code};
use crate::{Application, Peer};

/// `packet` as the content of a datagram.
pub(super) fn datagram(flow_id: VarInt, packet: &[u8]) -> Bytes {
    let mut bytes = BytesMut::with_capacity(8 + packet.len());
    flow_id.encode(&mut bytes);
    bytes.extend_from_slice(packet);
    bytes.freeze()
}

/// `packet` as the next part of a stream. The first part has the flow identifier.
pub(super) fn stream_part(flow_id: Option<VarInt>, packet: &[u8]) -> Bytes {
    let mut bytes = BytesMut::with_capacity(12 + packet.len());
    let numbers = flow_id
        .into_iter()
        .chain([VarInt::from_u32(packet.len() as u32)]);
    numbers.for_each(|number| number.encode(&mut bytes));
    bytes.extend_from_slice(packet);
    bytes.freeze()
}

/// Writes all of `bytes` to a stream, and tells whether it could.
pub(super) fn write(connection: &mut Connection, id: StreamId, bytes: Bytes) -> bool {
    let length = bytes.len();
    let written = connection.send_stream(id).write_chunks(&mut [bytes]);
    written.is_ok_and(|written| written.bytes == length)
}

/// Sends `packet` in a datagram, or on a stream of its own if it fits none. Tells whether either could be done.
pub(super) fn send_alone(connection: &mut Connection, flow_id: VarInt, packet: &[u8]) -> bool {
    if connection
        .datagrams()
        .send(datagram(flow_id, packet), true)
        .is_ok()
    {
        return true;
    }
    let Some(id) = connection.streams().open(Dir::Uni) else {
        return false;
    };
    let written = write(connection, id, stream_part(Some(flow_id), packet));
    let mut stream = connection.send_stream(id);
    match written {
        true => stream.finish().is_ok(),
        false => {
            let _ = stream.reset(code::FRAME_CANCELLED.into());
            false
        }
    }
}

/// The packets that have come over a host's connections, in whichever way.
#[derive(Debug, Default)]
pub(super) struct Inbox {
    /// Each with its connection and flow identifier.
    pub(super) packets: VecDeque<(usize, VarInt, Bytes)>,
    /// For each connection, its open streams and the bytes that they hold.
    streams: HashMap<usize, (HashMap<StreamId, Partial>, usize)>,
}

impl Inbox {
    /// Reads what a stream has. The error is the code to close the connection with.
    fn read(&mut self, peer: &mut Peer, id: StreamId) -> Result<(), u8> {
        let mut stream = peer.connection.recv_stream(id);
        let Ok(mut chunks) = stream.read(true) else {
            return Ok(());
        };
        let (partials, held) = self.streams.entry(peer.id).or_default();
        let mut partial = partials.remove(&id).unwrap_or_default();
        *held -= partial.bytes.len();
        let outcome = 'read: loop {
            match chunks.next(MAX_PACKET as usize) {
                Ok(Some(chunk)) => partial.extend(&chunk.bytes),
                Ok(None) if !partial.bytes.is_empty() => break Err(code::PACKET_ERROR),
                Ok(None) | Err(ReadError::Reset(_)) => break Ok(()),
                Err(ReadError::Blocked) => {
                    *held += partial.bytes.len();
                    partials.insert(id, partial);
                    break (*held <= WINDOW as usize)
                        .then_some(())
                        .ok_or(code::PACKET_ERROR);
                }
            }
            loop {
                match partial.next_packet() {
                    Ok(Some((flow_id, packet))) => {
                        self.packets.push_back((peer.id, flow_id, packet))
                    }
                    Ok(None) => break,
                    Err(TooLong) => break 'read Err(code::PACKET_ERROR),
                }
            }
        };
        // The host looks for packets to send after every event.
        let _ = chunks.finalize();
        outcome
    }

    fn take(&mut self, peer: &mut Peer, event: &Event) -> Result<(), u8> {
        match *event {
            Event::DatagramReceived => {
                while let Some(mut bytes) = peer.connection.datagrams().recv() {
                    let flow_id = VarInt::decode(&mut bytes).map_err(|_| code::PACKET_ERROR)?;
                    self.packets.push_back((peer.id, flow_id, bytes));
                }
            }
            Event::Stream(StreamEvent::Opened { dir: Dir::Bi }) => {
                return Err(code::STREAM_CREATION_ERROR);
            }
            Event::Stream(StreamEvent::Opened { dir }) => {
                while let Some(id) = peer.connection.streams().accept(dir) {
                    self.read(peer, id)?;
                }
            }
            Event::Stream(StreamEvent::Readable { id }) => self.read(peer, id)?,
            _ => {}
        }
        Ok(())
    }
}

impl Application for Inbox {
    fn on_event(&mut self, now: Timestamp, peer: &mut Peer, event: Event) {
        if let Err(code) = self.take(peer, &event) {
            peer.close_with(now, code);
        }
    }

    fn on_drained(&mut self, peer: &Peer) {
        self.streams.remove(&peer.id);
    }
}
