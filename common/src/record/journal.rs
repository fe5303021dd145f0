//! Where a core puts what it records: in memory, until its driver hands it to the writer.

use std::io::Write;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::LogLine;
use crate::Timestamp;

/// A row of a CSV file, whose header is the names of the fields.
pub trait Table: Serialize + DeserializeOwned {
    /// The file's name.
    const FILE: &'static str;
}

#[derive(Debug)]
struct Pending {
    name: &'static str,
    bytes: Vec<u8>,
    has_header: bool,
    /// The rows in `bytes`, or `None` if the file is not made of rows.
    rows: Option<u64>,
}

impl Pending {
    /// The buffer, for one more row.
    fn next_row(&mut self) -> &mut Vec<u8> {
        *self.rows.get_or_insert(0) += 1;
        &mut self.bytes
    }
}

/// What is to be appended to one file.
#[derive(Debug, PartialEq, Eq)]
pub struct Chunk {
    /// The file's name.
    pub name: &'static str,
    /// What to append.
    pub bytes: Vec<u8>,
    /// The rows among that, without a header. `None` if the file is not made of rows.
    pub rows: Option<u64>,
}

/// The lines that are yet to be appended to the files of one folder.
#[derive(Debug, Default)]
pub struct Journal {
    files: Vec<Pending>,
    /// Files that were named but may have no line yet.
    announced: Vec<&'static str>,
    rows: RowEncoder,
}

impl Journal {
    /// A journal whose file `name` will exist even if nothing is ever put in it.
    pub fn with_file(name: &'static str) -> Self {
        Self {
            announced: vec![name],
            ..Self::default()
        }
    }

    /// Records a packet in the log `name`.
    pub fn log(&mut self, name: &'static str, line: &LogLine) {
        line.write(pending(&mut self.files, name).next_row());
    }

    /// Records a row.
    pub fn row<T: Table>(&mut self, row: &T) {
        const FLAT: &str = "a table is a flat struct, and writing to memory cannot fail";
        let file = pending(&mut self.files, T::FILE);
        if std::mem::replace(&mut file.has_header, true) {
            self.rows.encode(row, file.next_row()).expect(FLAT);
        } else {
            csv::Writer::from_writer(file.next_row())
                .serialize(row)
                .expect(FLAT);
        }
    }

    /// Records a row of numbers whose columns are known only at run time. NaN leaves a cell empty.
    pub fn columns(&mut self, name: &'static str, time: Timestamp, columns: &[(&str, f64)]) {
        let file = pending(&mut self.files, name);
        let needs_header = !std::mem::replace(&mut file.has_header, true);
        let out = file.next_row();
        if needs_header {
            let names = columns.iter().map(|(name, _)| *name);
            let _ = csv::Writer::from_writer(&mut *out)
                .write_record(["time_s"].into_iter().chain(names));
        }
        // Writing to memory cannot fail.
        let _ = write!(out, "{time}");
        for (_, value) in columns {
            out.push(b',');
            if value.abs() >= 1e4 && value.abs() < 1e18 || value.fract() == 0.0 {
                out.extend_from_slice(itoa::Buffer::new().format(value.round() as i64).as_bytes());
            } else if value.is_finite() {
                let _ = write!(out, "{}", (value * 1e6).round() / 1e6);
            }
        }
        out.push(b'\n');
    }

    /// Records raw bytes.
    pub fn bytes(&mut self, name: &'static str, bytes: &[u8]) {
        pending(&mut self.files, name)
            .bytes
            .extend_from_slice(bytes);
    }

    /// Takes all that was recorded since the last call, by file name.
    pub fn drain(&mut self) -> Vec<Chunk> {
        let announced = self.announced.drain(..).map(|name| Chunk {
            name,
            bytes: Vec::new(),
            rows: Some(0),
        });
        let filled = self.files.iter_mut().filter(|file| !file.bytes.is_empty());
        let filled = filled.map(|file| {
            let next = Vec::with_capacity(file.bytes.len());
            Chunk {
                name: file.name,
                bytes: std::mem::replace(&mut file.bytes, next),
                rows: file.rows.take(),
            }
        });
        announced.chain(filled).collect()
    }

    /// What is waiting for the file `name`, as text.
    pub fn text(&self, name: &str) -> String {
        let file = self.files.iter().find(|file| file.name == name);
        file.map_or_else(String::new, |file| {
            String::from_utf8_lossy(&file.bytes).into_owned()
        })
    }

    /// The rows of one table, in a journal that has never been drained.
    pub fn rows<T: Table>(&self) -> Result<Vec<T>, csv::Error> {
        let text = self.text(T::FILE);
        csv::Reader::from_reader(text.as_bytes())
            .deserialize()
            .collect()
    }
}

fn pending<'a>(files: &'a mut Vec<Pending>, name: &'static str) -> &'a mut Pending {
    let index = files.iter().position(|file| file.name == name);
    let index = index.unwrap_or_else(|| {
        files.push(Pending {
            name,
            bytes: Vec::new(),
            has_header: false,
            rows: None,
        });
        files.len() - 1
    });
    &mut files[index]
}

/// One CSV writer for rows of any table, since making one for each row is slow.
#[derive(Debug)]
struct RowEncoder(csv::Writer<Scratch>);

/// A buffer that can be emptied through the shared reference that a CSV writer gives out.
#[derive(Debug, Default)]
struct Scratch(std::cell::RefCell<Vec<u8>>);

impl Write for Scratch {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Default for RowEncoder {
    fn default() -> Self {
        let mut builder = csv::WriterBuilder::new();
        builder
            .has_headers(false)
            .flexible(true)
            .buffer_capacity(256);
        Self(builder.from_writer(Scratch::default()))
    }
}

impl RowEncoder {
    fn encode(&mut self, row: &impl Serialize, out: &mut Vec<u8>) -> csv::Result<()> {
        self.0.serialize(row)?;
        self.0.flush()?;
        out.append(&mut self.0.get_ref().0.borrow_mut());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::tables::Event;

    #[test]
    fn a_header_is_written_once_and_text_is_quoted() {
        let event = Event::new(Timestamp::from_micros(1_500_000), "note", "a, b");
        let mut journal = Journal::default();
        journal.row(&event);
        let first = "time_s,event,detail\n1.5,note,\"a, b\"\n";
        let (name, bytes, rows) = ("events.csv", first.into(), Some(1));
        assert_eq!(journal.drain(), [Chunk { name, bytes, rows }]);
        journal.row(&event);
        assert_eq!(journal.text("events.csv"), "1.5,note,\"a, b\"\n");
    }

    #[test]
    fn an_unknown_number_leaves_its_cell_empty() {
        let mut journal = Journal::default();
        let columns = [("a_bps", 150_000.4), ("b_ms", f64::NAN), ("c", 0.25)];
        journal.columns("c.csv", Timestamp::from_secs(2), &columns);
        assert_eq!(
            journal.text("c.csv"),
            "time_s,a_bps,b_ms,c\n2.000000,150000,,0.25\n"
        );
    }
}
