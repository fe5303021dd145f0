//! What a flow's two ends stored: the bytes of each picture, and when each part of them arrived.
//!
//! As in EvalVid, the receiver keeps no payloads. The sender's bitstream is cut into packets again, and each of
//! those must be the one in `sent.log`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rtpbed_analysis::stored::{self, EndFiles};
use rtpbed_common::record::tables::{Recovered, Repair, SentPicture, SentVideo};
use rtpbed_common::record::{FLOWS, LogLine, RECEIVED_LOG, Role, SENT_LOG, Table};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::{DataSize, InputError, Timestamp};

/// A part of a picture that can be decoded without the others.
pub(super) struct Unit {
    pub(super) bytes: Bytes,
    /// When its last packet came, if they all did.
    pub(super) arrival: Option<Timestamp>,
}

pub(super) struct Picture {
    pub(super) sent: SentPicture,
    pub(super) units: Vec<Unit>,
    /// The places of its packets in the order of sending. Those that never left lie beyond the log's end.
    packets: Range<usize>,
}

pub(super) struct Record {
    pub(super) video: SentVideo,
    /// At least one.
    pub(super) pictures: Vec<Picture>,
    /// The places of those whose fate is known. The ones before are only decoded, and none comes after.
    pub(super) judged: Range<usize>,
    /// The stream, if any of it was sent.
    pub(super) ssrc: Option<Ssrc>,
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
        .find(|place| stored::log_path(place, Role::Receiver).is_some())
        .ok_or_else(|| {
            InputError::file(
                sender,
                format!("it has no {RECEIVED_LOG}; name the receiver's folder too"),
            )
        })?;
    Ok([sender.clone(), receiver.clone()])
}

/// What tells a packet from all others: its stream, its RTP timestamp and its sequence number.
fn id(packet: &LogLine) -> (Ssrc, u32, u16) {
    (packet.ssrc, packet.timestamp.0, packet.sequence.0)
}

/// The media packets in the order of sending, each with its first arrival, by itself, as a retransmission or from FEC.
fn fates(
    folder: &Path,
    [sender, receiver]: &mut [EndFiles<'_>; 2],
    payload_type: u8,
) -> Result<Vec<(LogLine, Option<Timestamp>)>, InputError> {
    let sent = sender.log()?.into_iter();
    let (media, mut resent): (Vec<_>, Vec<_>) = sent.partition(|p| p.payload_type == payload_type);
    let repairs = sender.rows::<Repair>()?;
    // FEC and padding have streams of their own.
    resent.retain(|packet| repairs.first().is_some_and(|row| row.ssrc == packet.ssrc));
    let mut originals = HashMap::new();
    for (packet, row) in resent.iter().zip(repairs) {
        if (row.ssrc, row.sequence) != (packet.ssrc, packet.sequence) {
            let cause = format!("its retransmissions are not those in {SENT_LOG}");
            return Err(InputError::file(&folder.join(Repair::FILE), cause));
        }
        let original = (
            row.original_ssrc,
            packet.timestamp.0,
            row.original_sequence.0,
        );
        originals.insert(id(packet), original);
    }
    let mut arrivals = HashMap::new();
    let logged = receiver.log()?.into_iter().map(|packet| {
        let original = originals.get(&id(&packet)).copied();
        (original.unwrap_or(id(&packet)), packet.time)
    });
    let rebuilt = receiver.rows::<Recovered>()?.into_iter();
    let rebuilt = rebuilt.map(|row| ((row.ssrc, row.rtp_timestamp.0, row.sequence.0), row.time));
    for (packet, time) in logged.chain(rebuilt) {
        let first = arrivals.entry(packet).or_insert(time);
        *first = time.min(*first);
    }
    let fate = |packet: LogLine| (packet, arrivals.get(&id(&packet)).copied());
    Ok(media.into_iter().map(fate).collect())
}

/// The start of a file, up to `wanted` bytes. A device, which may never end, has none.
fn bitstream(path: &Path, wanted: DataSize) -> io::Result<Bytes> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let length = file.metadata()?.len().min(wanted.bytes());
    bytes.try_reserve_exact(length as usize)?;
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes.into())
}

impl Record {
    pub(super) fn read(sender: &Path, receiver: &Path) -> Result<Self, InputError> {
        let described = sender.join(SentVideo::FILE);
        let video: SentVideo = stored::json(&described)?
            .ok_or_else(|| InputError::file(&described, "it is missing"))?;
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
        let mut ends = [
            EndFiles::open(sender, Role::Sender)?,
            EndFiles::open(receiver, Role::Receiver)?,
        ];
        let rows = ends[0].rows::<SentPicture>()?;
        let stream = bitstream(&path, rows.iter().map(|row| row.bytes).sum());
        let mut stream = stream.map_err(|error| InputError::file(&path, error))?;
        let packets = fates(sender, &mut ends, codec.payload_type());
        // Damage comes first, since it would also be the cause of any other fault.
        for end in &mut ends {
            warnings.append(&mut end.verify()?);
        }
        let packets = packets?;
        let (mut pictures, mut place) = (Vec::new(), 0);
        for sent in rows {
            let (number, first) = (pictures.len(), place);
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
                    let fate = packets.get(place);
                    place += 1;
                    let differs = |(packet, _): &(LogLine, _)| {
                        (packet.timestamp, packet.payload)
                            != (sent.rtp_timestamp, DataSize::of(&payload))
                    };
                    if fate.is_some_and(differs) {
                        let cause = format!("picture {number} is not the one in {SENT_LOG}");
                        return Err(InputError::file(&path, cause));
                    }
                    arrival = arrival
                        .zip(fate.and_then(|fate| fate.1))
                        .map(|(a, b)| a.max(b));
                }
                units.push(Unit { bytes, arrival });
            }
            pictures.push(Picture {
                sent,
                units,
                packets: first..place,
            });
        }
        if pictures.is_empty() {
            let cause = format!("it has no pictures, or {} has none", SentPicture::FILE);
            return Err(InputError::file(&path, cause));
        }
        let clocks = ends.each_ref().map(EndFiles::clock);
        Ok(Self {
            video,
            judged: 0..pictures.len(),
            ssrc: packets.first().map(|(packet, _)| packet.ssrc),
            pictures,
            has_one_clock: clocks[0].is_some() && clocks[0] == clocks[1],
            warnings,
        })
    }

    /// Leaves out the pictures at either end that have a packet outside `observed`: nobody saw what became of those.
    pub(super) fn keep(&mut self, observed: Range<usize>) {
        let all = self.pictures.len();
        let end = self
            .pictures
            .partition_point(|p| p.packets.end <= observed.end);
        self.pictures.truncate(end);
        let start = self
            .pictures
            .partition_point(|p| p.packets.start < observed.start);
        self.judged = start..end;
        let ends = [
            (start, "first", "the receiver was not yet listening"),
            (
                all - end,
                "last",
                "they were still in the sender's queue, or on their way, when an end stopped",
            ),
        ];
        for (count, which, why) in ends.into_iter().filter(|(count, ..)| *count > 0) {
            self.warnings.push(format!(
                "the {which} {count} pictures are not judged: {why}"
            ));
        }
    }
}
