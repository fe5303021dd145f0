//! Readers of packet logs, captures and the other files of a run. The form is told from the content.

pub(crate) mod capacity;
mod capture;
mod datagram;
mod detector;
mod fields;
mod limits;
mod live;
mod log;
pub(crate) mod part;
mod streams;
pub(crate) mod table;

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rtpbed_common::record::LogLine;
use rtpbed_common::wire::{RtpTime, Sequence, Ssrc};
use rtpbed_common::{DataSize, InputError, Timestamp, text};

use crate::window::Window;
use limits::{MAX_STREAMS, MAX_TOTAL_SPAN};
pub use live::LiveCapture;

/// What is said of a last line that has no ending, where the count of rows shows that no line is missing.
const UNENDED: &str =
    "the last line has no line ending; it is taken to be whole, since no row is missing";
/// Times may be out of order by this much, as between threads or interfaces, without a warning.
const MAX_DISORDER: Duration = Duration::from_millis(10);

/// One RTP packet at one place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Packet {
    pub(crate) time: Timestamp,
    pub(crate) timestamp: RtpTime,
    pub(crate) sequence: Sequence,
    /// Payload bytes.
    pub(crate) payload: u16,
    pub(crate) payload_type: u8,
    pub(crate) marker: bool,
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

/// The packets of one SSRC, in order of time once the file is read.
#[derive(Debug, Clone, Default)]
pub(crate) struct Stream {
    pub(crate) ssrc: Ssrc,
    pub(crate) packets: Vec<Packet>,
    /// The mean bytes on a packet beside its payload, where the file shows them.
    pub(crate) overhead: Option<f64>,
}

impl Stream {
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
        let log = match capture::is_capture(start) {
            true => capture::read(path, reader, hints)?,
            false => log::read(path, reader, hints)?,
        };
        log.in_order()
    }

    /// A log that was kept in memory. `path` stands for it in messages.
    pub(crate) fn of_lines(path: &Path, lines: &[LogLine]) -> Result<Self, InputError> {
        let mut streams = Streams::default();
        for line in lines {
            let packet = Packet {
                time: line.time,
                timestamp: line.timestamp,
                sequence: line.sequence,
                payload: line.payload.bytes() as u16,
                payload_type: line.payload_type,
                marker: line.marker,
            };
            streams
                .push(line.ssrc, packet)
                .map_err(|cause| InputError::file(path, cause))?;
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
            if !stream.packets.is_sorted_by_key(|packet| packet.time) {
                let steps = stream.packets.windows(2);
                let back = steps.map(|pair| pair[0].time - pair[1].time).max();
                if let Some(back) = back.filter(|back| *back > MAX_DISORDER) {
                    let cause = format!(
                        "the times of SSRC {} go back by up to {back:?}, as when a clock is stepped or microseconds lack their leading zeros; its packets were put in order of time",
                        stream.ssrc
                    );
                    self.warnings
                        .push(InputError::file(path, cause).to_string());
                }
                stream.packets.sort_by_key(|packet| packet.time);
            }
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

    /// Takes the stream `ssrc` out of the log.
    pub(crate) fn take(&mut self, ssrc: Ssrc) -> Option<Stream> {
        let at = self.streams.iter().position(|stream| stream.ssrc == ssrc)?;
        Some(self.streams.remove(at))
    }
}

/// Sorts packets into streams, and holds them to the limits.
#[derive(Debug, Default)]
struct Streams {
    streams: Vec<Stream>,
    spans: Vec<Window>,
    places: HashMap<Ssrc, usize>,
    latest: usize,
}

impl Streams {
    fn push(&mut self, ssrc: Ssrc, packet: Packet) -> Result<(), String> {
        let instant = Window::new(packet.time, packet.time);
        if self.streams.get(self.latest).is_none_or(|s| s.ssrc != ssrc) {
            self.latest = *self.places.entry(ssrc).or_insert(self.streams.len());
        }
        if self.latest == self.streams.len() {
            if self.latest == MAX_STREAMS {
                return Err(format!("there are more than {MAX_STREAMS} SSRCs"));
            }
            self.spans.push(instant);
            self.streams.push(Stream {
                ssrc,
                ..Stream::default()
            });
        }
        let (span, packets) = (
            &mut self.spans[self.latest],
            &mut self.streams[self.latest].packets,
        );
        limits::widen(span, packet.time)?;
        packets.push(packet);
        limits::check_density(*span, packets.len())
    }
}
