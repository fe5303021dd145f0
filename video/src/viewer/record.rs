//! What a flow's two ends stored: the bytes of each picture, and when each part of them arrived.
//!
//! As in EvalVid, the receiver keeps no payloads. The sender's bitstream is cut into packets again, and each of
//! those must be the one in `sent.log`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rtpbed_common::record::tables::{Repair, SentPicture, SentVideo};
use rtpbed_common::record::{FLOWS, RECEIVED_LOG, Role, SENT_LOG, Status, Table};
use rtpbed_common::text::{self, Line, Lines};
use rtpbed_common::{DataSize, InputError, Timestamp};
use serde::de::DeserializeOwned;

/// A part of a picture that can be decoded without the others.
pub(super) struct Unit {
    pub(super) bytes: Bytes,
    /// When its last packet came, if they all did.
    pub(super) arrival: Option<Timestamp>,
}

pub(super) struct Picture {
    pub(super) sent: SentPicture,
    pub(super) units: Vec<Unit>,
}

pub(super) struct Record {
    pub(super) video: SentVideo,
    /// At least one.
    pub(super) pictures: Vec<Picture>,
    /// Whether both ends are known to have read the same clock.
    pub(super) has_one_clock: bool,
    pub(super) warnings: Vec<String>,
}

/// The folders of the sender and the receiver, among the halves in `folders` or the flows of a run there.
pub(super) fn locate(folders: &[PathBuf], flow: Option<&str>) -> Result<[PathBuf; 2], InputError> {
    let mut places = Vec::new();
    for folder in folders {
        folder
            .read_dir()
            .map_err(|error| InputError::file(folder, error))?;
        let flows = folder
            .join(FLOWS)
            .read_dir()
            .into_iter()
            .flatten()
            .flatten();
        let mut flows: Vec<_> = flows.map(|entry| entry.path()).collect();
        flows.sort();
        flows.retain(|path| flow.is_none_or(|name| path.file_name() == Some(name.as_ref())));
        if let Some(name) = flow.filter(|_| flows.is_empty() && folder.join(FLOWS).exists()) {
            return Err(InputError::file(
                folder,
                format!("no flow is called `{name}`"),
            ));
        }
        places.push(folder.clone());
        places.extend(flows);
    }
    let mut senders = places
        .iter()
        .filter(|place| place.join(SentVideo::FILE).exists());
    let sender = senders.next().ok_or_else(|| {
        let cause = "no real video was stored here; that takes the source `h264`, or a ladder made with --bitstreams";
        InputError::file(&folders[0], cause)
    })?;
    if senders.next().is_some() {
        tracing::info!("judging {}; --flow chooses another", sender.display());
    }
    let mut receivers = [sender].into_iter().chain(folders);
    let receiver = receivers
        .find(|place| place.join(RECEIVED_LOG).exists())
        .ok_or_else(|| {
            InputError::file(
                sender,
                format!("it has no {RECEIVED_LOG}; name the receiver's folder too"),
            )
        })?;
    Ok([sender.clone(), receiver.clone()])
}

fn json<T: DeserializeOwned>(path: &Path) -> Result<T, InputError> {
    let text = text::read(path, DataSize::from_bytes(1_000_000))?;
    serde_json::from_str(&text).map_err(|error| InputError::line(path, error.line(), error))
}

/// The rows of a table. A last line that a crash cut short is left out.
fn rows<T: Table>(folder: &Path) -> Result<Vec<T>, InputError> {
    let path = folder.join(T::FILE);
    let text = text::read(&path, DataSize::from_bytes(1_000_000_000))?;
    let whole = &text[..text.rfind('\n').unwrap_or(0)];
    let rows = csv::Reader::from_reader(whole.as_bytes()).into_deserialize();
    rows.collect::<Result<_, _>>().map_err(|error| {
        let line = error.position().map_or(1, |at| at.line() as usize);
        InputError::line(&path, line, error)
    })
}

/// What tells a packet from all others: its stream, its RTP timestamp and its sequence number.
type PacketId = (u32, u32, u16);

struct Logged {
    time: Timestamp,
    payload_type: u8,
    id: PacketId,
    bytes: usize,
}

fn parse(line: &Line<'_>) -> Option<Logged> {
    let fields: Vec<&str> = line.text.split_whitespace().collect();
    let [time, payload_type, ssrc, sequence, timestamp, _, bytes] = fields[..] else {
        return None;
    };
    let ssrc = u32::from_str_radix(ssrc, 16).ok()?;
    let seconds = time.parse().ok().filter(|time| (0.0..9e9).contains(time))?;
    Some(Logged {
        time: Timestamp::from_micros(f64::round(1e6f64 * f64::abs(seconds)) as i64),
        payload_type: payload_type.parse().ok()?,
        id: (ssrc, timestamp.parse().ok()?, sequence.parse().ok()?),
        bytes: bytes.parse().ok()?,
    })
}

fn log(path: &Path) -> Result<Vec<Logged>, InputError> {
    let (mut lines, mut packets) = (Lines::open(path)?, Vec::new());
    while let Some(line) = lines.next_line()? {
        match parse(&line) {
            Some(packet) => packets.push(packet),
            None if !line.ended || line.text.trim().is_empty() => {}
            None => return Err(line.error("expected the seven fields of RFC 8868, section 3.1")),
        }
    }
    Ok(packets)
}

/// The media packets in the order of sending, each with its first arrival, by itself or as a retransmission.
fn fates(
    sender: &Path,
    receiver: &Path,
    payload_type: u8,
) -> Result<Vec<(Logged, Option<Timestamp>)>, InputError> {
    let sent = log(&sender.join(SENT_LOG))?.into_iter();
    let (media, resent): (Vec<_>, Vec<_>) = sent.partition(|p| p.payload_type == payload_type);
    let mut originals = HashMap::new();
    if !resent.is_empty() {
        for (packet, row) in resent.iter().zip(rows::<Repair>(sender)?) {
            let original = (row.original_ssrc.0, packet.id.1, row.original_sequence.0);
            originals.insert(packet.id, original);
        }
    }
    let mut arrivals = HashMap::new();
    for packet in log(&receiver.join(RECEIVED_LOG))? {
        let id = *originals.get(&packet.id).unwrap_or(&packet.id);
        arrivals.entry(id).or_insert(packet.time);
    }
    let fate = |packet: Logged| {
        let arrival = arrivals.get(&packet.id).copied();
        (packet, arrival)
    };
    Ok(media.into_iter().map(fate).collect())
}

impl Record {
    pub(super) fn read(sender: &Path, receiver: &Path) -> Result<Self, InputError> {
        let described = sender.join(SentVideo::FILE);
        let video: SentVideo = json(&described)?;
        let (footage, packing) = (&video.footage, video.packing);
        let sides = [footage.width.unwrap_or(16), footage.height];
        if !(100..=65_535).contains(&packing.max_payload.bytes())
            || !(0.1..=1e3).contains(&footage.fps)
            || sides.iter().any(|side| !(16..=8_192).contains(side))
        {
            return Err(InputError::file(
                &described,
                "a size or the frame rate is out of range",
            ));
        }
        let (codec, mut warnings) = (footage.codec, Vec::new());
        let path = sender.join(codec.sent_file());
        let stream = std::fs::read(&path).map_err(|error| InputError::file(&path, error))?;
        let mut stream = Bytes::from(stream);
        let mut packets = fates(sender, receiver, codec.payload_type())?.into_iter();
        let mut pictures = Vec::new();
        for sent in rows::<SentPicture>(sender)? {
            let number = pictures.len();
            if sent.bytes > DataSize::of(&stream) {
                warnings.push(format!(
                    "{} ends after {number} pictures, and only those are judged",
                    path.display()
                ));
                break;
            }
            let mut units = Vec::new();
            let frame = stream.split_to(sent.bytes.bytes() as usize);
            for bytes in codec
                .units(&frame)
                .into_iter()
                .filter(|unit| !unit.is_empty())
            {
                let mut arrival = Some(Timestamp::default());
                for payload in packing.payloads(codec, &bytes) {
                    // What was still in the sender's queue at its end is not in the log.
                    let fate = packets.next();
                    let differs = |(packet, _): &(Logged, _)| {
                        (packet.id.1, packet.bytes) != (sent.rtp_timestamp.0, payload.len())
                    };
                    if fate.as_ref().is_some_and(differs) {
                        let cause = format!("picture {number} is not the one in {SENT_LOG}");
                        return Err(InputError::file(&path, cause));
                    }
                    arrival = arrival
                        .zip(fate.and_then(|fate| fate.1))
                        .map(|(a, b)| a.max(b));
                }
                units.push(Unit { bytes, arrival });
            }
            pictures.push(Picture { sent, units });
        }
        if pictures.is_empty() {
            return Err(InputError::file(&path, "it has no pictures"));
        }
        let clock = |folder: &Path, role: Role| {
            json::<Status>(&folder.join(role.status_file())).ok()?.clock
        };
        let clocks = [clock(sender, Role::Sender), clock(receiver, Role::Receiver)];
        Ok(Self {
            video,
            pictures,
            has_one_clock: clocks[0].is_some() && clocks[0] == clocks[1],
            warnings,
        })
    }
}
