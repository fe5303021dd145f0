//! Packet logs as text: RFC 8868's, and the forms that Pion, ConMon and EvalVid write.

use std::io::BufRead;
use std::path::Path;

use rtpbed_common::InputError;
use rtpbed_common::text::Lines;
use rtpbed_common::wire::{RtpTime, Sequence, Ssrc};

use super::columns::{Columns, refuse_packet_list};
use super::fields::{Fields, MAX_HEADINGS, before_comment, content, is_heading, time};
use super::limits::Tally;
use super::{Hints, Log, Packet, Stream, Streams, UNENDED};

fn after_0x(field: &str) -> Option<&str> {
    field.strip_prefix("0x").or(field.strip_prefix("0X"))
}

/// Reads a decimal number, or a hexadecimal one after `0x`, of at most `max`.
fn number(field: &str, what: &str, max: u32) -> Result<u32, String> {
    let value = after_0x(field).map_or_else(|| field.parse(), |hex| u32::from_str_radix(hex, 16));
    let value = value.ok().filter(|value| *value <= max);
    value.ok_or_else(|| format!("`{field}` is not {what}, from 0 to {max}"))
}

fn payload(field: &str) -> Result<u16, String> {
    Ok(number(field, "a payload size", u16::MAX.into())? as u16)
}

fn ssrc(field: &str, pion: bool) -> Result<Ssrc, String> {
    let decimal = (pion || field.len() > 8) && field.bytes().all(|b| b.is_ascii_digit());
    let digits = after_0x(field).unwrap_or(field);
    let value = u32::from_str_radix(digits, if decimal { 10 } else { 16 });
    let wrong = |_| format!("`{field}` is not an SSRC of up to eight hexadecimal digits");
    value.map(Ssrc).map_err(wrong)
}

/// The evidence that a file's RTP timestamps are hexadecimal with no `0x`, as ConMon's are.
#[derive(Debug)]
struct Hexadecimal {
    /// What was wrong with the first such timestamp, should it prove to be only damaged.
    doubt: InputError,
    with_letters: usize,
}

#[derive(Debug, Default)]
struct Parser {
    streams: Streams,
    tally: Tally,
    evalvid: bool,
    /// As a header names them.
    columns: Option<Columns>,
    hexadecimal: Option<Hexadecimal>,
    last_payload: u16,
}

impl Parser {
    fn parse(
        &mut self,
        text: &str,
        place: impl Fn(&str) -> InputError,
    ) -> Result<(Ssrc, Packet), String> {
        let row = before_comment(text);
        let fields = self
            .columns
            .map_or_else(|| Fields::split(row, 7), |columns| columns.arrange(row));
        let headers = self.columns.map_or(0, |columns| columns.headers);
        let evalvid = fields.all().get(1) == Some(&"id");
        if self.tally.records > 0 && evalvid != self.evalvid {
            return Err("the line is not in the form of the lines before it".into());
        }
        self.evalvid = evalvid;
        match *fields.all() {
            [at, "id", id, _protocol, size, ..] => {
                let id = number(id, "a packet id", u32::MAX)?;
                let packet = Packet {
                    time: time(at)?,
                    timestamp: RtpTime(id >> 16),
                    sequence: Sequence(id as u16),
                    payload: payload(size)?,
                    ..Packet::default()
                };
                Ok((Ssrc(0), packet))
            }
            [at, kind, source, sequence, timestamp, marker, size, ..] => {
                let (marker, in_words) = match marker {
                    "0" | "1" => (marker == "1", false),
                    _ if marker.eq_ignore_ascii_case("true") => (true, true),
                    _ if marker.eq_ignore_ascii_case("false") => (false, true),
                    _ => return Err(format!("`{marker}` is not a marker bit, 0 or 1")),
                };
                let pion = in_words && !at.contains(['.', ',']);
                let (time, ssrc) = (time(at)?, ssrc(source, pion)?);
                let packet = Packet {
                    time,
                    payload_type: number(kind, "a payload type", 127)? as u8,
                    sequence: Sequence(number(sequence, "a sequence number", 65_535)? as u16),
                    payload: payload(size)?.checked_sub(headers).ok_or_else(|| format!("`{size}` is less than the {headers} bytes of headers that it should include"))?,
                    marker,
                    timestamp: self.timestamp(timestamp, place)?,
                    ..Packet::default()
                };
                Ok((ssrc, packet))
            }
            ref fields => Err(format!(
                "expected 7 fields (time, payload type, SSRC, sequence number, RTP timestamp, marker, payload size), but found {}",
                fields.len()
            )),
        }
    }

    fn timestamp(
        &mut self,
        field: &str,
        place: impl Fn(&str) -> InputError,
    ) -> Result<RtpTime, String> {
        let cause = match number(field, "an RTP timestamp", u32::MAX) {
            Ok(value) if self.hexadecimal.is_none() || after_0x(field).is_some() => {
                return Ok(RtpTime(value));
            }
            decimal => decimal.err(),
        };
        let Ok(value) = u32::from_str_radix(field, 16) else {
            return match (cause, &self.hexadecimal) {
                (Some(cause), _) => Err(cause),
                // Too long for hexadecimal, so the file is decimal; `finish` names the damaged line.
                (None, _) => Ok(RtpTime(0)),
            };
        };
        match (cause, &mut self.hexadecimal) {
            (Some(_), Some(evidence)) => evidence.with_letters += 1,
            (Some(cause), None) => {
                let streams = self.streams.streams.iter_mut();
                for packet in streams.flat_map(|stream| &mut stream.packets) {
                    let digits = packet.timestamp.0.to_string();
                    let again = u32::from_str_radix(&digits, 16).map_err(|_| cause.clone())?;
                    packet.timestamp = RtpTime(again);
                }
                self.hexadecimal = Some(Hexadecimal {
                    doubt: place(&cause),
                    with_letters: 1,
                });
            }
            (None, _) => {}
        }
        Ok(RtpTime(value))
    }

    /// Whether `packet`'s size reads as the first digits of the size on the line before.
    fn looks_cut(&self, packet: &Packet, text: &str) -> bool {
        let (before, size) = (self.last_payload.to_string(), packet.payload.to_string());
        text.ends_with(&size) && before.len() > size.len() && before.starts_with(&size)
    }

    fn finish(self, path: &Path, warnings: Vec<String>) -> Result<Log, InputError> {
        if self.columns.is_none() && self.streams.streams.iter().any(has_swapped_columns) {
            let cause = "its fifth column counts up by one and its fourth does not, so they are not RFC 8868's sequence number and RTP timestamp; name the columns in a header";
            return Err(InputError::file(path, cause));
        }
        match self.hexadecimal {
            Some(evidence) if evidence.with_letters * 2 <= self.tally.records => {
                Err(evidence.doubt)
            }
            _ => Ok(Log {
                path: path.to_owned(),
                streams: self.streams.streams,
                anonymous: self.evalvid,
                warnings,
                ..Log::default()
            }),
        }
    }
}

pub(super) fn read(
    path: &Path,
    reader: Box<dyn BufRead + Send>,
    hints: Hints,
) -> Result<Log, InputError> {
    let mut lines = Lines::new(path, reader)?;
    let mut parser = Parser::default();
    let mut warnings = Vec::new();
    // The faults of the lines that were taken for titles, which stand if no packet follows.
    let mut titles = Vec::new();
    while let Some(line) = lines.next_line()? {
        parser.tally.step().map_err(|cause| line.error(cause))?;
        let Some(text) = content(&line.text) else {
            continue;
        };
        let parsed = parser.parse(text, |cause| line.error(cause));
        let is_last =
            !line.ended && parsed.is_ok() && hints.rows == Some(parser.tally.records as u64 + 1);
        if is_last {
            warnings.push(line.error(UNENDED).to_string());
        }
        let cut = !line.ended
            && !is_last
            && match &parsed {
                Ok((_, packet)) => hints.ours || parser.looks_cut(packet, text),
                Err(_) => hints.ours || parser.tally.records > 0,
            };
        match parsed {
            _ if cut => {
                let warning = line.error("the last line is cut short, and was dropped");
                warnings.push(warning.to_string());
            }
            Ok((ssrc, packet)) => {
                let pushed = parser.streams.push(ssrc, packet);
                pushed
                    .and(parser.tally.record())
                    .map_err(|cause| line.error(cause))?;
                parser.last_payload = packet.payload;
            }
            Err(_) if is_heading(text, 7) && names_columns(text) => {
                let (columns, doubt) = Columns::named(text)
                    .map_err(|cause| line.error(cause))?
                    .unzip();
                warnings.extend(doubt.flatten().map(|doubt| line.error(doubt).to_string()));
                parser.columns = columns;
            }
            Err(cause) if parser.tally.records == 0 && is_heading(text, 7) => {
                refuse_packet_list(text).map_err(|cause| line.error(cause))?;
                titles.push(line.error(cause));
                if titles.len() > MAX_HEADINGS {
                    return Err(titles.swap_remove(0));
                }
                warnings.push(line.error("taken for a title, and skipped").to_string());
            }
            Err(cause) => return Err(line.error(cause)),
        }
    }
    match titles.into_iter().next() {
        Some(fault) if parser.tally.records == 0 => Err(fault),
        _ => parser.finish(path, warnings),
    }
}

/// Whether the timestamps behave as sequence numbers do, and the sequence numbers do not.
fn has_swapped_columns(stream: &Stream) -> bool {
    const SAMPLE: usize = 200;
    let pairs = || stream.packets.windows(2).take(SAMPLE);
    let timestamps = pairs()
        .filter(|pair| pair[1].timestamp.ticks_since(pair[0].timestamp) == 1)
        .count();
    let numbers = pairs()
        .filter(|pair| pair[1].sequence.0.wrapping_sub(pair[0].sequence.0) == 1)
        .count();
    pairs().len() >= 5 && 2 * timestamps > pairs().len() && 10 * numbers < pairs().len()
}

fn names_columns(line: &str) -> bool {
    let line = line.to_lowercase();
    line.contains("ssrc") && line.contains("seq")
}
