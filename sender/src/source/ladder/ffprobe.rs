//! Frames or packets as `ffprobe -show_frames` and `-show_packets` list them, in JSON or in CSV.
//!
//! The CSV has no header, and its columns are whichever were asked for, in ffprobe's own order. A frame's row has its key
//! flag and times before its size, and its type after it. A packet's row has its times before its size, and its flags after it.

use std::path::Path;

use rtpbed_common::text::{self, Lines};
use rtpbed_common::{DataSize, InputError};
use serde::Deserialize;

use super::TracedFrame;
use super::file::{MAX_FRAME_BYTES, MAX_FRAMES, MAX_LINES, fields};
use super::heading::{self, MAX_HEADINGS};

const MAX_JSON: DataSize = DataSize::from_bytes(256 << 20);
const ADVICE: &str = "list them with `ffprobe -select_streams v:0 -show_entries frame=key_frame,pts_time,pkt_size,pict_type -of csv`, or as JSON";

/// Whether a cell is a picture's type or a packet's flags, and if so whether it says "key frame".
fn kind(cell: &str) -> Option<bool> {
    let is_flags = (2..=3).contains(&cell.len())
        && cell.starts_with(['K', '_'])
        && cell[1..].chars().all(|c| "_DC".contains(c));
    match cell {
        _ if is_flags => Some(cell.starts_with('K')),
        _ if cell.eq_ignore_ascii_case("I") => Some(true),
        "P" | "B" | "S" | "p" | "b" | "?" => Some(false),
        _ => None,
    }
}

/// Whether a row is ffprobe's: the other formats have a frame's type second, with its size somewhere after it.
pub(super) fn is_row(cells: &[&str]) -> bool {
    let is_value = |cell: &&str| {
        cell.starts_with(|c: char| c.is_ascii_digit() || c == '-')
            || ["frame", "packet", "N/A"].contains(cell)
    };
    let place = cells.iter().position(|cell| kind(cell).is_some());
    place.is_some_and(|place| {
        (place > 1 || place == 1 && cells.len() == 2) && cells[..place].iter().all(is_value)
    }) || matches!(cells, ["frame" | "packet", "video" | "audio", ..])
}

fn size(cell: &str) -> Result<DataSize, String> {
    // ffprobe writes times with six decimals, and a listing may have those in place of sizes.
    let bytes = text::whole_number(cell)
        .filter(|bytes| *bytes <= MAX_FRAME_BYTES && !cell.ends_with(".000000"));
    bytes.map(DataSize::from_bytes).ok_or(format!(
        "`{cell}` is not a size of 0 to {MAX_FRAME_BYTES} bytes"
    ))
}

fn of_row(cells: &[&str]) -> Result<TracedFrame, String> {
    let cells = cells
        .strip_prefix(&["frame"])
        .or(cells.strip_prefix(&["packet"]))
        .unwrap_or(cells);
    let (place, is_key) = cells
        .iter()
        .enumerate()
        .find_map(|(place, cell)| Some((place, kind(cell)?)))
        .unzip();
    let (flag, time, bytes) = match cells[..place.unwrap_or(0)] {
        [flag @ ("0" | "1" | "0.0" | "1.0"), time, bytes] => (Some(flag), Some(time), bytes),
        [flag @ ("0" | "1"), bytes] if cells[2].len() == 1 => (Some(flag), None, bytes),
        [time, bytes] => (None, Some(time), bytes),
        [bytes] => (None, None, bytes),
        _ => {
            return Err(format!(
                "which column has the frame's size is not known; {ADVICE}"
            ));
        }
    };
    let seconds = |time: &str| {
        time.replace(',', ".")
            .parse()
            .ok()
            .filter(|time: &f64| time.is_finite())
    };
    if let Some(time) = time.filter(|time| *time != "N/A" && seconds(time).is_none()) {
        return Err(format!("`{time}` is not a time"));
    }
    // An I frame of an open GOP is no key frame, which only the flag tells.
    let key = flag.map_or(is_key == Some(true), |flag| flag.starts_with('1'));
    Ok(TracedFrame {
        size: size(bytes)?,
        key,
        time: time.and_then(seconds),
    })
}

pub(super) fn read_csv(lines: Lines) -> Result<Vec<TracedFrame>, InputError> {
    let (mut lines, mut frames, mut headings) = (lines.at_most(MAX_LINES), Vec::new(), 0);
    while let Some(line) = lines.next_line()? {
        let cells = fields(&line);
        if cells.is_empty() || cells[0] == "side_data" {
            continue;
        }
        if frames.is_empty()
            && headings < MAX_HEADINGS
            && !is_row(&cells)
            && heading::is_heading(&cells)
        {
            headings += 1;
            continue;
        }
        if frames.len() == MAX_FRAMES {
            return Err(line.error(format!("a trace has at most {MAX_FRAMES} frames")));
        }
        frames.push(of_row(&cells).map_err(|cause| line.error(cause))?);
    }
    Ok(frames)
}

#[derive(Deserialize)]
struct Listing {
    frames: Option<Vec<Entry>>,
    packets: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
struct Entry {
    #[serde(alias = "codec_type")]
    media_type: Option<String>,
    stream_index: Option<u32>,
    key_frame: Option<u8>,
    #[serde(alias = "flags")]
    pict_type: Option<String>,
    #[serde(alias = "pkt_pts_time")]
    pts_time: Option<String>,
    #[serde(alias = "size", deserialize_with = "size_in_text")]
    pkt_size: DataSize,
}

fn size_in_text<'de, D: serde::Deserializer<'de>>(input: D) -> Result<DataSize, D::Error> {
    size(
        serde_json::Value::deserialize(input)?
            .to_string()
            .trim_matches('"'),
    )
    .map_err(serde::de::Error::custom)
}

pub(super) fn read_json(path: &Path, lines: Lines) -> Result<Vec<TracedFrame>, InputError> {
    let listing: Listing = text::parse_json(&lines.into_text(MAX_JSON)?, path)?;
    let mut entries = listing.frames.or(listing.packets).ok_or_else(|| {
        InputError::file(path, format!("it has no `frames` or `packets`; {ADVICE}"))
    })?;
    entries.retain(|entry| {
        entry
            .media_type
            .as_deref()
            .is_none_or(|media| media == "video")
    });
    let is_mixed = |pair: &[Entry]| {
        pair[0].stream_index != pair[1].stream_index
            || pair[0].pict_type.is_some() != pair[1].pict_type.is_some()
    };
    if entries.windows(2).any(is_mixed) {
        return Err(InputError::file(
            path,
            format!("it has the frames of several streams; {ADVICE}"),
        ));
    }
    if entries.len() > MAX_FRAMES {
        return Err(InputError::file(
            path,
            format!("a trace has at most {MAX_FRAMES} frames"),
        ));
    }
    let frame = |entry: Entry| TracedFrame {
        size: entry.pkt_size,
        key: entry.key_frame.map_or(
            entry.pict_type.as_deref().and_then(kind) == Some(true),
            |flag| flag == 1,
        ),
        time: entry
            .pts_time
            .and_then(|time| time.parse().ok())
            .filter(|time: &f64| time.is_finite()),
    };
    Ok(entries.into_iter().map(frame).collect())
}

#[cfg(test)]
mod tests {
    use super::super::file::{Layout, read};
    use super::*;

    fn frames(text: &str) -> Result<Vec<(u64, bool)>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), text).unwrap();
        let layout = Layout::shown_by(file.path()).unwrap().unwrap();
        let frames = read(file.path(), Lines::open(file.path()).unwrap(), layout)
            .map_err(|error| error.to_string())?;
        Ok(frames
            .iter()
            .map(|frame| (frame.size.bytes(), frame.key))
            .collect())
    }

    #[test]
    fn ffprobes_listings_give_the_same_frames() {
        for text in [
            "1,0.000000,900,I\n0,0.040000,100,P\n1,0.080000,800,I\n",
            "frame,1,0.000000,900,I,side_data,\n\nframe,0,N/A,100,B\nframe,1,0.080000,800,I\n",
            "Clip A\r\nkey_frame;pts_time;pkt_size;pict_type\r\n1;0;900;I\r\n0;0,04;100;I\r\n1;0,08;800;I\r\n",
            "900,I\n100,P\n800,I\n",
            "packet,0.000000,900,K__\npacket,0.040000,100,___\npacket,0.080000,800,K__\n",
            r#"{"frames":[{"media_type":"video","key_frame":1,"pkt_size":"900"},{"media_type":"audio","key_frame":1,"pkt_size":"7"},
                {"media_type":"video","key_frame":0,"pkt_size":"100"},{"media_type":"video","key_frame":1,"pkt_size":"800"}]}"#,
            r#"{"packets":[{"size":"900","flags":"K_"},{"size":"100","flags":"__"},{"size":"800","flags":"K_"}]}"#,
        ] {
            assert_eq!(
                frames(text),
                Ok(vec![(900, true), (100, false), (800, true)]),
                "{text}"
            );
        }
    }

    #[test]
    fn a_listing_whose_sizes_cannot_be_found_is_refused() {
        for (text, cause) in [
            (
                "frame,video,0,1,0,0.000000,48,900,640,360,yuv420p,1:1,I\n",
                ":1: which column has the frame's size",
            ),
            (
                "1,0.000000,900,I\n0,0.040000,N/A,P\n",
                ":2: `N/A` is not a size",
            ),
            ("0.000000,I\n", ":1: `0.000000` is not a size"),
            (
                "{\"frames\":[\n{\"key_frame\":1}]}",
                ":2: missing field `pkt_size`",
            ),
        ] {
            let error = frames(text).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
