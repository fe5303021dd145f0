//! The binary files of rtptools' `rtpdump`, which libwebrtc and Wireshark also write.

use std::io::{BufRead, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use rtpbed_common::{InputError, Timestamp};

use super::datagram::Datagram;
use super::streams::StoredStreams;
use super::{Route, be16, be32};
use crate::read::limits::Tally;
use crate::read::{Hints, Log};

const MAX_FIRST_LINE: u64 = 128;
/// The start in seconds and microseconds, the source's address and port, and padding.
const FILE_HEADER: usize = 16;
/// The record's length, the packet's length (0 for RTCP), and milliseconds since the start.
const RECORD_HEADER: usize = 8;
/// The file has no headers below RTP's, so those of IPv4 and UDP are assumed.
const ASSUMED_HEADERS: usize = 28;

pub(in crate::read) fn is_rtpdump(start: &[u8]) -> bool {
    start.starts_with(b"#!rtpplay1.0") || start.starts_with(b"#!RTPencode1.0")
}

pub(in crate::read) fn read(
    path: &Path,
    mut reader: Box<dyn BufRead + Send>,
    hints: Hints,
) -> Result<Log, InputError> {
    let unreadable = |error| InputError::file(path, error);
    let mut bytes = Vec::new();
    (&mut reader)
        .take(MAX_FIRST_LINE)
        .read_until(b'\n', &mut bytes)
        .map_err(unreadable)?;
    let is_ended = bytes.ends_with(b"\n");
    let mut next = |length: usize, bytes: &mut Vec<u8>| {
        bytes.clear();
        (&mut reader)
            .take(length as u64)
            .read_to_end(bytes)
            .map_err(unreadable)
    };
    next(FILE_HEADER, &mut bytes)?;
    let (true, Some(seconds), Some(micros), Some(address), Some(port)) = (
        is_ended,
        be32(&bytes, 0),
        be32(&bytes, 4),
        be32(&bytes, 8),
        be16(&bytes, 12),
    ) else {
        return Err(InputError::file(
            path,
            "the rtpdump header is damaged or cut short",
        ));
    };
    let start = Timestamp::from_secs(seconds.into()) + Duration::from_micros(micros.into());
    let route = Route {
        from: SocketAddr::from((Ipv4Addr::from(address), port)),
        to: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)),
    };
    let (mut streams, mut tally, mut warnings) =
        (StoredStreams::default(), Tally::default(), Vec::new());
    while next(RECORD_HEADER, &mut bytes)? > 0 {
        let number = tally.records + 1;
        let fault = |cause: &str| InputError::file(path, format!("packet {number}: {cause}"));
        let header = be16(&bytes, 0).zip(be16(&bytes, 2)).zip(be32(&bytes, 4));
        let ((record, length), ms) = header.unwrap_or(((u16::MAX, 0), 0));
        let stored = usize::from(record)
            .checked_sub(RECORD_HEADER)
            .ok_or_else(|| fault("its length is impossible; the file is damaged"))?;
        if next(stored, &mut bytes)? < stored {
            warnings.push("the last packet is cut short, and was dropped".to_owned());
            break;
        }
        // With `rtpdump -F header` only the start of each packet is stored.
        let datagram = Datagram {
            route,
            headers: ASSUMED_HEADERS,
            length: stored.max(length.into()),
            payload: &bytes,
        };
        let added = streams.datagram(start + Duration::from_millis(ms.into()), datagram);
        added.and(tally.record()).map_err(|cause| fault(&cause))?;
    }
    streams.finish(path, hints, warnings)
}
