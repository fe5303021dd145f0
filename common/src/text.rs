//! The one place that opens users' text files, however they were saved.
//!
//! It undoes gzip, UTF-16 and a byte-order mark, and ends lines at CR, LF or CRLF. Bytes that are not
//! UTF-8 become U+FFFD, so a comment in a legacy code page is harmless and a damaged field fails to parse.

pub mod fields;
mod gzip;

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::de::DeserializeOwned;

use crate::{DataSize, InputError};

/// The longest line of a file that is read by lines, in bytes.
pub const MAX_LINE: usize = 16_384;
/// What a spreadsheet leaves in a cell that failed.
const FAILED_CELLS: [&str; 9] = [
    "#N/A", "#VALUE!", "#REF!", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!", "#SPILL!", "#CALC!",
];

const BUFFER: usize = 1 << 16;

/// Opens a file of any kind, and unpacks it if it is gzip.
pub fn open(path: &Path) -> Result<Box<dyn BufRead + Send>, InputError> {
    let open = || -> io::Result<Box<dyn BufRead + Send>> {
        let mut file = BufReader::with_capacity(BUFFER, File::open(path)?);
        if !file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            return Ok(Box::new(file));
        }
        let unpacked = gzip::Unpacked::new(file);
        Ok(Box::new(BufReader::with_capacity(BUFFER, unpacked)))
    };
    open().map_err(|error| InputError::file(path, error))
}

/// Reads a whole text file of at most `limit`, with LF after each line.
pub fn read(path: &Path, limit: DataSize) -> Result<String, InputError> {
    Lines::open(path)?.into_text(limit)
}

/// Whether `file`, which [`open`] gave for `path`, begins as a JSON object does. Nothing of it is consumed.
pub fn is_json(file: &mut dyn BufRead, path: &Path) -> Result<bool, InputError> {
    let start = file
        .fill_buf()
        .map_err(|error| InputError::file(path, error))?;
    // Byte-order marks and the zeros of UTF-16 come before the first character.
    Ok(start.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{'))
}

/// Parses `text`, which is the JSON file `path`.
pub fn parse_json<T: DeserializeOwned>(text: &str, path: &Path) -> Result<T, InputError> {
    serde_json::from_str(text).map_err(|error| {
        let (line, column, cause) = (error.line(), error.column(), error.to_string());
        let place = format!(" at line {line} column {column}");
        let (cause, hint) = (cause.trim_end_matches(&place), syntax_hint(text, line));
        InputError::line(path, line, format!("{cause} (JSON, column {column}){hint}"))
    })
}

/// What to add to an error of syntax on line `number` of `text`, if the eye may miss its cause.
pub(crate) fn syntax_hint(text: &str, number: usize) -> &'static str {
    let line = text.lines().nth(number.saturating_sub(1));
    let hint = |c: char| match c {
        char::REPLACEMENT_CHARACTER => Some("; the line is not UTF-8, so save the file as that"),
        '‘' | '’' | '“' | '”' => Some("; the line has curly quotes"),
        _ if c.is_whitespace() && !c.is_ascii() => Some("; the line has a space that is not ASCII"),
        _ => None,
    };
    line.and_then(|line| line.chars().find_map(hint))
        .unwrap_or("")
}

/// `line` without a comment that begins with one of `marks`, and without what a spreadsheet pads a row with.
pub fn content<'a>(line: &'a str, marks: &[char]) -> &'a str {
    let end = line.find(marks).filter(|at| !is_failed_cell(&line[*at..]));
    let end = end.unwrap_or(line.len());
    // The last is how DOS ends a file.
    line[..end].trim_matches(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\u{1a}'))
}

/// Reads a whole number, also as `12.0`, which is how a data frame saves one.
///
/// `12.000` is refused, since its point may set thousands apart.
pub fn whole_number<T: std::str::FromStr>(text: &str) -> Option<T> {
    match text.split_once(['.', ',']) {
        Some((whole, zeros)) if zeros.len() != 3 && zeros.bytes().all(|byte| byte == b'0') => {
            whole.parse().ok()
        }
        _ => text.parse().ok(),
    }
}

/// Reads a whole number, also as NumPy writes one: `5.0` or `5.0e+00`.
pub fn whole_count(text: &str) -> Option<u32> {
    text.parse().ok().or_else(|| {
        let number: f64 = text.parse().ok()?;
        Some(number as u32).filter(|whole| f64::from(*whole) == number)
    })
}

/// Whether `text` begins with a failed cell. Those of other languages, such as `#WERT!`, and the
/// `#####` of a narrow column look like comments, so they count only with numbers after them.
fn is_failed_cell(text: &str) -> bool {
    let in_row = text.split_once([',', ';', '\t']).filter(|(cell, rest)| {
        let shouts = cell.ends_with(['!', '?'])
            && !cell.contains(|c: char| c.is_lowercase() || c.is_whitespace());
        let narrow = cell.len() > 3 && cell.bytes().all(|byte| byte == b'#');
        let number = rest.trim_start().starts_with(|c: char| c.is_ascii_digit());
        cell.starts_with('#') && (shouts || narrow || *cell == "#NV") && number
    });
    in_row.is_some() || FAILED_CELLS.iter().any(|cell| text.starts_with(cell))
}

/// One line of a text file.
#[derive(Debug)]
pub struct Line<'a> {
    /// The line without its ending.
    pub text: Cow<'a, str>,
    /// Its number, from 1.
    pub number: usize,
    /// False for a last line that has no line ending, and so may have been cut short.
    pub ended: bool,
    path: &'a Path,
}

impl Line<'_> {
    /// An error that names this line.
    pub fn error(&self, cause: impl std::fmt::Display) -> InputError {
        InputError::line(self.path, self.number, cause)
    }
}

/// A text file, read a line at a time in bounded memory.
pub struct Lines {
    path: PathBuf,
    reader: Box<dyn BufRead + Send>,
    line: Vec<u8>,
    number: usize,
    after_cr: bool,
    /// The limits on a line's bytes, and on the number of lines.
    longest: usize,
    max_lines: usize,
}

impl Lines {
    /// Opens the text file at `path`.
    pub fn open(path: &Path) -> Result<Self, InputError> {
        Self::new(path, open(path)?)
    }

    /// Reads text from a file that [`open`] gave, of which nothing has been consumed.
    pub fn new(path: &Path, mut reader: Box<dyn BufRead + Send>) -> Result<Self, InputError> {
        let start = reader.fill_buf().map_err(|e| InputError::file(path, e))?;
        let encoding = match start {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return Err(InputError::file(
                    path,
                    "UTF-32 is not read; save it as UTF-8",
                ));
            }
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => Some(UTF_16BE),
            _ => None,
        };
        if encoding.is_some() {
            let decoded: Box<dyn Read + Send> = Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(encoding)
                    .build(reader),
            );
            reader = Box::new(BufReader::with_capacity(BUFFER, decoded));
        }
        Ok(Self {
            path: path.to_owned(),
            reader,
            line: Vec::new(),
            number: 0,
            after_cr: false,
            longest: MAX_LINE,
            max_lines: usize::MAX,
        })
    }

    /// The same, but a file of more than `max_lines` lines is refused.
    pub fn at_most(self, max_lines: usize) -> Self {
        Self { max_lines, ..self }
    }

    /// All that is left, which may be at most `limit`, with LF after each line.
    pub fn into_text(mut self, limit: DataSize) -> Result<String, InputError> {
        self.longest = limit.bytes() as usize;
        let mut text = String::new();
        while let Some(line) = self.next_line()? {
            text.push_str(&line.text);
            text.push('\n');
            if DataSize::of(text.as_bytes()) > limit {
                let cause = format!("the file is larger than {} bytes", limit.bytes());
                return Err(InputError::file(&self.path, cause));
            }
        }
        Ok(text)
    }

    /// The next line, blank ones included, or `None` at the end of the file.
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>, InputError> {
        self.line.clear();
        self.number += 1;
        let ended = self.fill_line();
        let ended = ended.map_err(|error| InputError::line(&self.path, self.number, error))?;
        if !ended && self.line.is_empty() {
            return Ok(None);
        }
        if self.number > self.max_lines {
            let cause = format!("the file has more than {} lines", self.max_lines);
            return Err(InputError::file(&self.path, cause));
        }
        // Files that were joined have a byte-order mark at each seam, not only at the start.
        let bytes = self.line.strip_prefix("\u{feff}".as_bytes());
        let bytes = bytes.unwrap_or(&self.line);
        Ok(Some(Line {
            // The strict reading is the faster.
            text: str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Into::into),
            number: self.number,
            ended,
            path: &self.path,
        }))
    }

    /// Moves the next line into `self.line`, and tells whether it had an ending.
    fn fill_line(&mut self) -> io::Result<bool> {
        loop {
            let chunk = self.reader.fill_buf()?;
            let Some(&first) = chunk.first() else {
                return Ok(false);
            };
            if std::mem::take(&mut self.after_cr) && first == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', chunk);
            let length = end.unwrap_or(chunk.len());
            if self.line.len() + length > self.longest {
                return Err(io::Error::other(format!(
                    "the line is longer than {} bytes; is this a text file?",
                    self.longest
                )));
            }
            self.line.extend_from_slice(&chunk[..length]);
            self.after_cr = end.is_some_and(|at| chunk[at] == b'\r');
            self.reader.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    fn read_bytes(bytes: &[u8]) -> Result<String, InputError> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(bytes).unwrap();
        read(file.path(), DataSize::from_bytes(100_000))
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let clean = "one µs\n\ntwo\n";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        gzip.write_all(&utf16(&marked, u16::to_le_bytes)).unwrap();
        for bytes in [
            clean.replace('\n', "\r").into_bytes(),
            clean.trim_end().into(),
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            gzip.finish().unwrap(),
        ] {
            assert_eq!(read_bytes(&bytes).unwrap(), clean, "{bytes:?}");
        }
    }

    #[test]
    fn a_file_that_is_read_whole_may_be_one_line() {
        assert!(read_bytes(&[b'x'; 99_999]).is_ok());
        let error = read_bytes(&[b"ok\n", &[b'x'; 100_001][..]].concat()).unwrap_err();
        let error = error.to_string();
        assert!(error.contains(":2: the line is longer"), "{error}");
    }

    #[test]
    fn gzip_that_never_comes_to_any_text_is_refused() {
        let empty = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        let error = read_bytes(&empty.finish().unwrap().repeat(60_000)).unwrap_err();
        assert!(error.to_string().contains("unpack to nothing"), "{error}");
    }

    #[test]
    fn a_failed_cell_is_no_comment() {
        let content = |line| content(line, &['#']);
        assert_eq!(content(" \"12\"; # twelve"), "12");
        assert_eq!(content(",,# nothing"), "");
        for row in ["#DIV/0!", "#WERT!;96", "#NV\t96", "########, 96"] {
            assert_eq!(content(row), row);
        }
        for comment in ["########", "#####\tRun 3", "#NOTE! 1, 2", "#FPS,30"] {
            assert_eq!(content(comment), "");
        }
    }
}
