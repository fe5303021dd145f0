//! The frames of pcap and pcapng files.

use std::io::{self, BufRead, Read};
use std::path::Path;
use std::sync::OnceLock;

use pcap_parser::{Block, InterfaceStatisticsBlock, PcapBlockOwned, PcapError};
use rtpbed_common::{InputError, Timestamp};

use super::layers::Framing;
use super::streams::StoredStreams;
use crate::read::limits::Tally;
use crate::read::{Hints, Log};

/// No packet or block may be larger than this.
const BUFFER: usize = 1 << 20;

/// Whether a file that begins with `start` is a capture.
pub(in crate::read) fn is_capture(start: &[u8]) -> bool {
    const PCAP: [u32; 3] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34];
    let word = |at: usize| Some(u32::from_be_bytes(*start.get(at..)?.first_chunk()?));
    let is = |at, magic: u32| word(at).is_some_and(|w| w == magic || w.swap_bytes() == magic);
    PCAP.iter().any(|magic| is(0, *magic)) || is(0, 0x0a0d_0d0a) && is(8, 0x1a2b_3c4d)
}

#[derive(Debug, Clone, Copy)]
struct Interface {
    link_type: i32,
    /// Ticks in a second.
    resolution: u64,
    offset_s: i64,
    /// Packets that the capturing host dropped, by its last count.
    dropped: u64,
}

#[derive(Debug, Default)]
struct Capture {
    streams: StoredStreams,
    interfaces: Vec<Interface>,
    /// Where the present section's interfaces start.
    section: usize,
    /// The file is pcap, not pcapng.
    legacy: bool,
    big_endian: bool,
    frames: u64,
    tally: Tally,
    /// The frames of link types that are not read, and the last such type.
    foreign: (u64, i32),
}

impl Capture {
    fn block(&mut self, block: &PcapBlockOwned<'_>) -> Result<(), String> {
        self.tally.step()?;
        match block {
            PcapBlockOwned::LegacyHeader(header) => {
                (self.legacy, self.big_endian) = (true, header.is_bigendian());
                let digits = if header.is_nanosecond_precision() {
                    9
                } else {
                    6
                };
                self.add_interface(header.network.0, digits, 0)
            }
            PcapBlockOwned::Legacy(frame) => {
                let whole = u64::from(frame.ts_sec) * self.interfaces[0].resolution;
                self.frame(0, whole + u64::from(frame.ts_usec), frame.data)
            }
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                (self.section, self.big_endian) = (self.interfaces.len(), header.big_endian());
                Ok(())
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(it)) => {
                // The parser reads this option as little-endian in any file.
                let offset = match self.big_endian {
                    true => it.if_tsoffset.swap_bytes(),
                    false => it.if_tsoffset,
                };
                self.add_interface(it.linktype.0, it.if_tsresol, offset)
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(frame)) => {
                let ticks = u64::from(frame.ts_high) << 32 | u64::from(frame.ts_low);
                let data = frame.data.get(..frame.caplen as usize);
                self.frame(frame.if_id, ticks, data.unwrap_or(frame.data))
            }
            PcapBlockOwned::NG(Block::SimplePacket(_)) => {
                Err("it is in a simple packet block, which has no time".into())
            }
            PcapBlockOwned::NG(Block::InterfaceStatistics(block)) => {
                self.statistics(block);
                Ok(())
            }
            PcapBlockOwned::NG(_) => Ok(()),
        }
    }

    /// Whether `rest`, which ends before its packet does, claims more captured bytes than the packet had.
    fn is_overlong(&self, rest: &[u8]) -> bool {
        let word = |at: usize| {
            let word = u32::from_be_bytes(*rest.get(at..)?.first_chunk()?);
            Some(if self.big_endian {
                word
            } else {
                word.swap_bytes()
            })
        };
        let lengths = word(8).zip(word(12));
        self.legacy && lengths.is_some_and(|(captured, whole)| captured > whole)
    }

    fn add_interface(&mut self, link_type: i32, digits: u8, offset_s: i64) -> Result<(), String> {
        let base: u64 = if digits & 0x80 == 0 { 10 } else { 2 };
        let resolution = base.checked_pow((digits & 0x7f).into());
        self.interfaces.push(Interface {
            link_type,
            resolution: resolution.ok_or("its interface's time resolution is impossible")?,
            offset_s,
            dropped: 0,
        });
        Ok(())
    }

    fn statistics(&mut self, block: &InterfaceStatisticsBlock<'_>) {
        const DROP_COUNTS: [u16; 2] = [5, 7];
        let options = block.options.iter();
        let counts = options.filter(|option| DROP_COUNTS.contains(&option.code.0));
        let counts = counts.filter_map(|option| option.value.first_chunk().copied());
        let counts = counts.map(match self.big_endian {
            true => u64::from_be_bytes,
            false => u64::from_le_bytes,
        });
        if let Some(interface) = self.interfaces.get_mut(self.section + block.if_id as usize) {
            interface.dropped = counts.fold(0, u64::saturating_add);
        }
    }

    fn frame(&mut self, interface: u32, ticks: u64, data: &[u8]) -> Result<(), String> {
        let interface = self.interfaces.get(self.section + interface as usize);
        let interface = interface.ok_or("its interface is not described")?;
        match Framing::of(interface.link_type) {
            Some(framing) => {
                let nanos = u128::from(ticks) * 1_000_000_000 / u128::from(interface.resolution);
                let nanos = nanos as i128 + i128::from(interface.offset_s) * 1_000_000_000;
                if !(0..9 * 10i128.pow(18)).contains(&nanos) {
                    return Err("its time is impossible".into());
                }
                let time = Timestamp::from_nanos(nanos as i64);
                self.streams.frame(time, framing, data)?;
            }
            None => self.foreign = (self.foreign.0 + 1, interface.link_type),
        }
        self.frames += 1;
        // Zeros read as empty packets.
        match data.is_empty() {
            true => Ok(()),
            false => self.tally.record(),
        }
    }
}

/// A reader that keeps its error, of which the parser tells nothing.
struct Telling<'a, R>(R, &'a OnceLock<String>);

impl<R: Read> Read for Telling<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(buffer)
            .inspect_err(|error| _ = self.1.set(error.to_string()))
    }
}

pub(in crate::read) fn read(
    path: &Path,
    reader: Box<dyn BufRead + Send>,
    hints: Hints,
) -> Result<Log, InputError> {
    let damaged = |_| InputError::file(path, "the capture's header is damaged or cut short");
    let failure = OnceLock::new();
    let reader = Telling(reader, &failure);
    let mut reader = pcap_parser::create_reader(BUFFER, reader).map_err(damaged)?;
    let mut capture = Capture::default();
    let mut warnings = Vec::new();
    loop {
        let number = capture.frames + 1;
        let fault = |cause: &str| InputError::file(path, format!("packet {number}: {cause}"));
        match reader.next() {
            Ok((length, block)) => {
                capture.block(&block).map_err(|cause| fault(&cause))?;
                reader.consume_noshift(length);
            }
            Err(PcapError::Incomplete(_)) => {
                let unreadable = |_| {
                    fault(
                        failure
                            .get()
                            .map_or("the file cannot be read", String::as_str),
                    )
                };
                reader.refill().map_err(unreadable)?;
            }
            Err(PcapError::Eof) => break,
            Err(PcapError::UnexpectedEof) => {
                if capture.is_overlong(reader.data()) {
                    return Err(fault("its length is impossible; the file is damaged"));
                }
                if !reader.data().is_empty() {
                    warnings.push("the last packet is cut short, and was dropped".to_owned());
                }
                break;
            }
            Err(PcapError::BufferTooSmall) => {
                return Err(fault("it claims to be over 1 MB long; the file is damaged"));
            }
            Err(_) => return Err(fault("the file is damaged here")),
        }
    }
    if let (count @ 1.., link_type) = capture.foreign {
        let cause = format!("{count} packets are of link type {link_type}, which is not read");
        match count == capture.frames {
            true => return Err(InputError::file(path, cause)),
            false => warnings.push(cause),
        }
    }
    let dropped = capture.interfaces.iter().map(|each| each.dropped);
    Ok(Log {
        dropped: dropped.fold(0, u64::saturating_add).min(u32::MAX.into()),
        ..capture.streams.finish(path, hints, warnings)?
    })
}
