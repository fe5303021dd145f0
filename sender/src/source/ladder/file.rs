//! The lines of one trace file. Comments start with `%` or `#`.

use std::path::Path;

use rtpbed_common::text::{self, Line, Lines};
use rtpbed_common::{DataSize, InputError};

use super::heading::{self, MAX_HEADINGS};
use super::{TracedFrame, ffprobe};

pub(super) const MAX_FRAMES: usize = 1_000_000;
/// Beside frames there are headers, comments and blank lines.
pub(super) const MAX_LINES: usize = 3 * MAX_FRAMES;
pub(super) const MAX_FRAME_BYTES: u64 = 100_000_000;
/// The lines that are looked at to tell a file's layout.
const TELLING_LINES: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Layout {
    /// The frame's number, its type, two other columns, and its bytes.
    Syncodecs,
    /// The frame's number, its type and its bytes; then perhaps its packets and its time.
    EvalVid,
    FfprobeCsv,
    FfprobeJson,
}

impl Layout {
    /// The place of the sizes, from 0.
    fn size_column(self) -> usize {
        match self {
            Self::Syncodecs => 4,
            Self::EvalVid | Self::FfprobeCsv | Self::FfprobeJson => 2,
        }
    }

    /// The layout, if the file is JSON or one of its first rows is ffprobe's.
    fn of_ffprobe(path: &Path) -> Result<Option<Self>, InputError> {
        let mut file = text::open(path)?;
        if text::is_json(&mut file, path)? {
            return Ok(Some(Self::FfprobeJson));
        }
        let mut lines = Lines::new(path, file)?;
        for _ in 0..TELLING_LINES {
            let Some(line) = lines.next_line()? else {
                break;
            };
            if ffprobe::is_row(&fields(&line)) {
                return Ok(Some(Self::FfprobeCsv));
            }
        }
        Ok(None)
    }

    /// What the first lines show, if they do: only syncodecs has decimals in the fourth of five
    /// columns, and only EvalVid has them in the fifth, or has fewer columns. Column names tell it too.
    pub(super) fn shown_by(path: &Path) -> Result<Option<Self>, InputError> {
        let has_decimals = |field: &str| field.contains(['.', ',']);
        // A count may be saved as `900.0`, so a zero fraction tells less than another.
        let has_fraction = |field: &str| {
            let fraction = field
                .split_once(['.', ','])
                .map_or("", |(_, digits)| digits);
            fraction.bytes().any(|digit| digit != b'0')
        };
        if let Some(layout) = Self::of_ffprobe(path)? {
            return Ok(Some(layout));
        }
        let (mut lines, mut shown) = (Lines::open(path)?, None);
        for _ in 0..TELLING_LINES {
            let Some(line) = lines.next_line()? else {
                break;
            };
            let ends_empty = line.text.trim_end().ends_with([',', ';']);
            let fields = fields(&line);
            if heading::is_heading(&fields) {
                let named = heading::size_column(&line.text).map_err(|cause| line.error(cause))?;
                let mut layouts = [Self::Syncodecs, Self::EvalVid].into_iter();
                match layouts.find(|layout| Some(layout.size_column()) == named) {
                    None => continue,
                    layout => return Ok(layout),
                }
            }
            match fields[..] {
                [_, _, _, time] if ends_empty && has_decimals(time) => {
                    return Ok(Some(Self::Syncodecs));
                }
                [_, _, _, time, _] if has_fraction(time) => return Ok(Some(Self::Syncodecs)),
                [_, _, _, _, time] if has_fraction(time) => return Ok(Some(Self::EvalVid)),
                [_, _, _, time, _] if has_decimals(time) => shown = Some(Self::Syncodecs),
                [_, _, _, _, time] if has_decimals(time) => shown = shown.or(Some(Self::EvalVid)),
                // It may also be a line of syncodecs that has lost its size.
                [_, _, size] | [_, _, size, _] if !has_fraction(size) => {
                    shown = shown.or(Some(Self::EvalVid))
                }
                _ => {}
            }
        }
        Ok(shown)
    }
}

struct Entry {
    number: u64,
    /// Type `H`: a header, or a key frame with its header.
    header: bool,
    frame: TracedFrame,
}

pub(super) fn read(
    path: &Path,
    lines: Lines,
    layout: Layout,
) -> Result<Vec<TracedFrame>, InputError> {
    let mut frames = match layout {
        Layout::Syncodecs | Layout::EvalVid => read_numbered(lines, layout)?,
        Layout::FfprobeCsv => ffprobe::read_csv(lines)?,
        Layout::FfprobeJson => ffprobe::read_json(path, lines)?,
    };
    frames
        .first_mut()
        .ok_or_else(|| InputError::file(path, "it has no frames"))?
        .key = true;
    Ok(frames)
}

fn read_numbered(lines: Lines, layout: Layout) -> Result<Vec<TracedFrame>, InputError> {
    let mut lines = lines.at_most(MAX_LINES);
    let mut frames: Vec<TracedFrame> = Vec::new();
    let mut previous: Option<(u64, bool)> = None;
    let mut headings = 0;
    while let Some(line) = lines.next_line()? {
        if frames.is_empty() && headings < MAX_HEADINGS && heading::is_heading(&fields(&line)) {
            check_names(&line, layout)?;
            headings += 1;
            continue;
        }
        let Some(Entry {
            number,
            header,
            mut frame,
        }) = parse(&line, layout)?
        else {
            continue;
        };
        if let Some((before, after_header)) = previous.replace((number, header)) {
            // Some tools give a header a number of its own, and some do not.
            if before.checked_add(1) != Some(number) && !header && !after_header {
                return Err(line.error(format!("frame {number} follows frame {before}")));
            }
            if let Some(header) = frames.pop_if(|_| after_header && frame.key && !header) {
                frame.size += header.size;
            }
        }
        if frames.len() == MAX_FRAMES {
            return Err(line.error(format!("a trace has at most {MAX_FRAMES} frames")));
        }
        frames.push(frame);
    }
    Ok(frames)
}

/// Refuses column names that put the sizes elsewhere than `layout` does.
fn check_names(line: &Line<'_>, layout: Layout) -> Result<(), InputError> {
    match heading::size_column(&line.text).map_err(|cause| line.error(cause))? {
        Some(named) if named != layout.size_column() => Err(line.error(format!(
            "the sizes are in column {}, and this format has them in column {}",
            named + 1,
            layout.size_column() + 1
        ))),
        _ => Ok(()),
    }
}

/// The columns of a line. White space parts them, and so does a comma or semicolon if one follows the first.
pub(super) fn fields<'a>(line: &'a Line<'_>) -> Vec<&'a str> {
    let content = text::content(&line.text, &['%', '#']);
    let is_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '.');
    let rest = content.trim_start_matches(is_name);
    // `content` has taken the quote before the first cell.
    let mut quoted = rest.starts_with('"');
    let separator = rest.chars().find(|c| *c != '"');
    let separator = separator.filter(|c| matches!(c, '\t' | ',' | ';'));
    let cells: Vec<&str> = match separator {
        Some(separator) => Vec::from_iter(content.split(|c| {
            quoted ^= c == '"';
            c == separator && !quoted
        })),
        None => content.split_ascii_whitespace().collect(),
    };
    // Tabs may be doubled to line columns up, but two commas have an empty cell between them.
    let keeps_empty = matches!(separator, Some(',' | ';'));
    // `12 038` in one cell may be one number or two, so it stays whole and is refused.
    let words = |cell: &'a str| {
        let is_group = |(index, group): (usize, &str)| {
            let fits = group.len() == 3 || index == 0 && group.len() < 3;
            fits && group.bytes().all(|byte| byte.is_ascii_digit())
        };
        let is_grouped = cell.split_whitespace().enumerate().all(is_group);
        let words = cell.split(move |c: char| c.is_whitespace() && !is_grouped);
        words.filter(move |word| !word.is_empty() || keeps_empty && cell.is_empty())
    };
    let cells = cells.into_iter().map(|cell| cell.trim().trim_matches('"'));
    cells.flat_map(words).collect()
}

fn parse(line: &Line<'_>, layout: Layout) -> Result<Option<Entry>, InputError> {
    let fields = fields(line);
    let (number, kind, size, time) = match (layout, &fields[..]) {
        (_, []) => return Ok(None),
        (Layout::Syncodecs, [number, kind, _, time, size]) => (number, kind, size, Some(time)),
        (Layout::EvalVid, [number, kind, size, rest @ ..]) => (number, kind, size, rest.get(1)),
        (Layout::Syncodecs, _) => {
            return Err(line.error(format!(
                "expected 5 columns (frame, type, two others, bytes), found {}",
                fields.len()
            )));
        }
        _ => {
            return Err(line.error("expected at least 3 columns (frame, type, bytes)"));
        }
    };
    let number = text::whole_number(number).ok_or_else(|| {
        line.error(format!(
            "`{number}` is not a frame number, and a comment begins with #"
        ))
    })?;
    let bytes = text::whole_number(size).filter(|bytes| *bytes <= MAX_FRAME_BYTES);
    let bytes = bytes.ok_or_else(|| {
        line.error(format!(
            "`{size}` is not a size of 0 to {MAX_FRAME_BYTES} bytes"
        ))
    })?;
    let is = |name: &str| name.eq_ignore_ascii_case(kind);
    let time = time
        .and_then(|time| time.replace(',', ".").parse().ok())
        .filter(|time: &f64| time.is_finite());
    let frame = TracedFrame {
        size: DataSize::from_bytes(bytes),
        key: is("I") || is("IDR") || is("H"),
        time,
    };
    Ok(Some(Entry {
        number,
        header: is("H"),
        frame,
    }))
}
