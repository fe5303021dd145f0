//! Readers of packet logs, captures and the other files of a run. The form is told from the content.

pub(crate) mod capacity;
pub(crate) mod capture;
mod columns;
mod limits;
mod log;
pub(crate) mod part;
pub(crate) mod table;

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::record::{LogLine, PackedLine};
use rtpbed_common::text::fields;
use rtpbed_common::wire::{RtpTime, Sequence, Ssrc};
use rtpbed_common::{DataSize, InputError, Timestamp, text};

use crate::window::Window;
pub use capture::LiveCapture;
use capture::{Control, Route, Sighting, pcap, rtpdump};
use limits::{MAX_STREAMS, MAX_TOTAL_SPAN};

/// What is said of a last line that has no ending, where the count of rows shows that no line is missing.
const UNENDED: &str =
    "the last line has no line ending; it is taken to be whole, since no row is missing";
/// Times may be out of order by this much, as between threads or interfaces, without a warning.
const MAX_DISORDER: Duration = Duration::from_millis(10);

/// What the end of a captured packet says of its padding.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Padding {
    /// Its padding bit is clear.
    #[default]
    None,
    /// So many bytes, which look as padding does.
    Usual(u8),
    /// So many by its last byte, which may be part of SRTP's tag. 0 stands for a count that cannot be right.
    Odd(u8),
    /// Its end was not captured.
    Cut,
}

/// One RTP packet at one place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Packet {
    pub(crate) time: Timestamp,
    pub(crate) timestamp: RtpTime,
    pub(crate) sequence: Sequence,
    /// Payload bytes.
    pub(crate) payload: u16,
    pub(crate) payload_type: u8,
    pub(crate) marker: bool,
    pub(crate) padding: Padding,
    /// Its transport-wide number, where a capture shows one.
    pub(crate) transport_sequence: Option<Sequence>,
}

impl Packet {
    pub(crate) fn line(&self, ssrc: Ssrc) -> LogLine {
        LogLine {
            time: self.time,
            payload_type: self.payload_type,
            ssrc,
            sequence: self.sequence,
            timestamp: self.timestamp,
            marker: self.marker,
            payload: DataSize::from_bytes(self.payload.into()),
        }
    }
}

/// The packets of one SSRC on one path, in order of time once the file is read.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stream {
    pub(crate) ssrc: Ssrc,
    pub(crate) packets: Vec<Packet>,
    /// The mean bytes on a packet beside its payload, where the file shows them.
    pub(crate) overhead: Option<f64>,
    /// Absent in a log.
    pub(crate) sighting: Option<Sighting>,
}

impl Stream {
    /// Where a capture first saw it.
    pub(crate) fn route(&self) -> Option<Route> {
        self.sighting.as_ref()?.routes.first().copied()
    }

    pub(crate) fn payload_bytes(&self) -> u64 {
        self.packets
            .iter()
            .map(|packet| u64::from(packet.payload))
            .sum()
    }

    /// Sorts it by time, and gives a warning if its times went far back.
    fn put_in_order(&mut self) -> Option<String> {
        if self.packets.is_sorted_by_key(|packet| packet.time) {
            return None;
        }
        let back = self
            .packets
            .windows(2)
            .map(|pair| pair[0].time - pair[1].time)
            .max()?;
        self.packets.sort_by_key(|packet| packet.time);
        (back > MAX_DISORDER).then(|| format!(
            "the times of SSRC {} go back by up to {back:?}, as when a clock is stepped or microseconds lack their leading zeros; its packets were put in order of time",
            self.ssrc
        ))
    }

    pub(crate) fn span(&self) -> Option<Window> {
        Window::spanning(&self.packets, |packet| packet.time)
    }
}

/// What is known about a file before it is read.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Hints {
    /// rtpbed wrote it, so a last line with no ending was cut.
    pub(crate) ours: bool,
    /// How many lines it was written with. The last of those may have lost only its ending.
    pub(crate) rows: Option<u64>,
    pub(crate) end: End,
    /// The bytes of SRTP's tag, if the user gave them.
    pub(crate) srtp_tag: Option<u16>,
    /// What an SDP says: whether media is SRTP, and the extension that holds transport-wide numbers.
    pub(crate) is_srtp: bool,
    pub(crate) transport_id: Option<u8>,
}

/// Which end of its flows a file stands for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum End {
    /// There is no file of the other end.
    #[default]
    Only,
    Sending,
    Receiving,
}

/// The packets of one file.
#[derive(Debug, Default)]
pub(crate) struct Log {
    pub(crate) path: PathBuf,
    pub(crate) streams: Vec<Stream>,
    /// The RTCP of a capture.
    pub(crate) control: Vec<Control>,
    /// The file has only packet numbers: no SSRC, and no RTP timestamps.
    pub(crate) anonymous: bool,
    /// Packets that a capture says it missed.
    pub(crate) dropped: u64,
    pub(crate) warnings: Vec<String>,
    /// The files of its end that are not as they were written.
    pub(crate) damage: Vec<InputError>,
}

impl Log {
    /// Reads a log or a capture.
    pub(crate) fn read(path: &Path, hints: Hints) -> Result<Self, InputError> {
        let mut reader = text::open(path)?;
        let start = reader.fill_buf().map_err(|e| InputError::file(path, e))?;
        let log = if pcap::is_capture(start) {
            pcap::read(path, reader, hints)?
        } else if rtpdump::is_rtpdump(start) {
            rtpdump::read(path, reader, hints)?
        } else {
            log::read(path, reader, hints)?
        };
        log.in_order()
    }

    /// A log that was kept in memory. `path` stands for it in messages.
    pub(crate) fn of_lines(path: &Path, lines: Vec<PackedLine>) -> Result<Self, InputError> {
        let (mut streams, mut fault) = (Streams::default(), None);
        // The first stream's packets take the lines' own room, so that a long log is not held twice.
        let first: Vec<Packet> = lines
            .into_iter()
            .filter_map(|line| {
                let line = line.unpack();
                let packet = Packet {
                    time: line.time,
                    timestamp: line.timestamp,
                    sequence: line.sequence,
                    payload: line.payload.bytes() as u16,
                    payload_type: line.payload_type,
                    marker: line.marker,
                    ..Packet::default()
                };
                match streams.admit(line.ssrc, line.time) {
                    Ok(0) => return Some(packet),
                    Ok(place) => streams.streams[place].packets.push(packet),
                    Err(cause) => _ = fault.get_or_insert(cause),
                }
                None
            })
            .collect();
        if let Some(cause) = fault {
            return Err(InputError::file(path, cause));
        }
        if let Some(stream) = streams.streams.first_mut() {
            stream.packets = first;
        }
        let log = Self {
            path: path.to_owned(),
            streams: streams.streams,
            ..Self::default()
        };
        log.in_order()
    }

    /// Sorts each stream by time, and holds the whole to its limit.
    fn in_order(mut self) -> Result<Self, InputError> {
        let path = &self.path;
        for stream in &mut self.streams {
            let warning = stream.put_in_order();
            self.warnings
                .extend(warning.map(|cause| InputError::file(path, cause).to_string()));
        }
        let spans = self.streams.iter().filter_map(Stream::span);
        if spans.map(Window::length).sum::<Duration>() > MAX_TOTAL_SPAN {
            let cause = "its streams last more than 30 days in all; split the file";
            return Err(InputError::file(path, cause));
        }
        Ok(self)
    }

    /// From the first packet of any stream to the last.
    pub(crate) fn span(&self) -> Option<Window> {
        Window::around(self.streams.iter().filter_map(Stream::span))
    }

    /// Writes all packets, in order of time, as RFC 8868 has them.
    pub(crate) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let streams = self.streams.iter();
        let mut packets =
            Vec::from_iter(streams.flat_map(|s| s.packets.iter().map(|p| (s.ssrc, p))));
        packets.sort_by_key(|(_, packet)| packet.time);
        let mut bytes = Vec::new();
        for (ssrc, packet) in packets {
            bytes.clear();
            packet.line(ssrc).write(&mut bytes);
            out.write_all(&bytes)?;
        }
        out.flush()
    }

    /// The place of the stream that is `other` as seen here. Calls may share an SSRC, and even their numbers.
    pub(crate) fn counterpart(&self, other: &Stream) -> Option<usize> {
        const SAMPLES: usize = 16;
        let same = Vec::from_iter(
            (0..self.streams.len()).filter(|at| self.streams[*at].ssrc == other.ssrc),
        );
        let Some(start) = other
            .packets
            .first()
            .filter(|_| same.len() > 1)
            .map(|first| first.time)
        else {
            return same.first().copied();
        };
        let identity = |packet: &Packet| (packet.sequence, packet.timestamp);
        let samples = Vec::from_iter(
            other
                .packets
                .iter()
                .step_by(other.packets.len().div_ceil(SAMPLES))
                .map(identity),
        );
        same.into_iter().min_by_key(|at| {
            let stream = &self.streams[*at];
            let is_unlike = !stream
                .packets
                .iter()
                .any(|packet| samples.contains(&identity(packet)));
            let distance = stream
                .packets
                .first()
                .map(|first| (first.time - start).max(start - first.time));
            (is_unlike, stream.route() != other.route(), distance)
        })
    }

    /// Takes that stream out of the log.
    pub(crate) fn take(&mut self, other: &Stream) -> Option<Stream> {
        Some(self.streams.remove(self.counterpart(other)?))
    }
}

/// Sorts packets into streams, and holds them to the limits.
#[derive(Debug, Default)]
struct Streams {
    streams: Vec<Stream>,
    /// The span of each, and the count of its packets.
    extents: Vec<(Window, usize)>,
    places: HashMap<Ssrc, usize>,
    latest: usize,
}

impl Streams {
    fn push(&mut self, ssrc: Ssrc, packet: Packet) -> Result<(), String> {
        let place = self.admit(ssrc, packet.time)?;
        self.streams[place].packets.push(packet);
        Ok(())
    }

    /// Counts a packet, and gives the place of its stream.
    #[inline]
    fn admit(&mut self, ssrc: Ssrc, time: Timestamp) -> Result<usize, String> {
        if self.streams.get(self.latest).is_none_or(|s| s.ssrc != ssrc) {
            self.latest = *self.places.entry(ssrc).or_insert(self.streams.len());
        }
        if self.latest == self.streams.len() {
            if self.latest == MAX_STREAMS {
                return Err(format!("there are more than {MAX_STREAMS} SSRCs"));
            }
            self.extents.push((Window::new(time, time), 0));
            self.streams.push(Stream {
                ssrc,
                ..Stream::default()
            });
        }
        let (span, count) = &mut self.extents[self.latest];
        *count += 1;
        limits::widen(span, time)?;
        limits::check_density(*span, *count).map(|()| self.latest)
    }
}
