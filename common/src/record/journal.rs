//! Where an endpoint puts what it records: in memory, until its driver hands it to a sink.

use super::{Columns, LogLine, Records, Table};
use crate::Timestamp;

/// What is to be appended to one file.
#[derive(Debug)]
pub struct Chunk {
    /// The file's name.
    pub name: &'static str,
    /// What to append.
    pub records: Records,
}

/// The records that are yet to be appended to the files of one folder.
#[derive(Debug, Default)]
pub struct Journal {
    pub(super) chunks: Vec<Chunk>,
    /// Those of the other flows of a group.
    members: Vec<Journal>,
}

impl Journal {
    /// A journal whose log `name` will exist even if nothing is ever put in it.
    pub fn with_file(name: &'static str) -> Self {
        let records = Records::Log(Vec::new());
        Self {
            chunks: vec![Chunk { name, records }],
            members: Vec::new(),
        }
    }

    /// The journal of the flow at `place` in a group. The first flow's is this one.
    pub fn member(&mut self, place: usize) -> &mut Self {
        if self.members.len() < place {
            self.members.resize_with(place, Self::default);
        }
        match place.checked_sub(1) {
            Some(at) => &mut self.members[at],
            None => self,
        }
    }

    /// What is waiting for the file `name`, which is `empty` if nothing is.
    #[inline]
    fn waiting(&mut self, name: &'static str, empty: impl FnOnce() -> Records) -> &mut Records {
        match self.chunks.iter().position(|chunk| chunk.name == name) {
            Some(index) => &mut self.chunks[index].records,
            None => {
                &mut self
                    .chunks
                    .push_mut(Chunk {
                        name,
                        records: empty(),
                    })
                    .records
            }
        }
    }

    /// Records a packet in the log `name`.
    #[inline]
    pub fn log(&mut self, name: &'static str, line: &LogLine) {
        if let Records::Log(lines) = self.waiting(name, || Records::Log(Vec::new())) {
            lines.push(line.pack());
        }
    }

    /// Records a row.
    pub fn row<T: Table>(&mut self, row: &T) {
        let empty = || Records::Table(Box::new(Vec::<T>::new()));
        if let Some(rows) = self.waiting(T::FILE, empty).table() {
            let mut row = row.clone();
            row.truncate_times();
            rows.push(row);
        }
    }

    /// Records a row of numbers whose columns, the same in every row, are known only at run time. NaN leaves a cell empty.
    pub fn columns<'a>(
        &mut self,
        name: &'static str,
        time: Timestamp,
        cells: impl Iterator<Item = (&'a str, f64)> + Clone,
    ) {
        let empty = || Records::Columns(Columns::new(cells.clone().map(|(name, _)| name)).into());
        if let Records::Columns(columns) = self.waiting(name, empty) {
            columns.times.push(time.whole_micros());
            columns.values.extend(cells.map(|(_, value)| value));
        }
    }

    /// Records raw bytes.
    pub fn bytes(&mut self, name: &'static str, more: &[u8]) {
        if !more.is_empty()
            && let Records::Bytes(bytes) = self.waiting(name, || Records::Bytes(Vec::new()))
        {
            bytes.extend_from_slice(more);
        }
    }

    /// Takes all that was recorded since the last call.
    pub fn drain(&mut self) -> Vec<Chunk> {
        std::mem::take(&mut self.chunks)
    }

    /// What is waiting for the file `name`, as text.
    pub fn text(&self, name: &str) -> String {
        let mut bytes = Vec::new();
        if let Some(chunk) = self.chunks.iter().find(|chunk| chunk.name == name) {
            chunk.records.encode(true, &mut bytes);
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The rows of one table that are waiting.
    pub fn rows<T: Table>(&mut self) -> Vec<T> {
        let mut tables = self
            .chunks
            .iter_mut()
            .filter_map(|chunk| chunk.records.table());
        tables.next().cloned().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::tables::Event;

    #[test]
    fn rows_have_a_header_quoted_cells_and_microseconds() {
        let mut journal = Journal::default();
        journal.row(&Event::new(
            Timestamp::from_nanos(1_500_000_700),
            "note",
            "a, b",
        ));
        assert_eq!(
            journal.text("events.csv"),
            "time_s,event,detail\n1.5,note,\"a, b\"\n"
        );
        assert_eq!(
            journal.rows::<Event>()[0].time,
            Timestamp::from_micros(1_500_000)
        );
        assert_eq!(journal.drain().len(), 1);
        assert!(journal.drain().is_empty());
    }

    #[test]
    fn columns_in_memory_have_the_precision_of_their_text() {
        let mut journal = Journal::default();
        let cells = [("a", 123_456.7), ("b", 0.123_456_78), ("c", f64::NAN)];
        journal.columns("c.csv", Timestamp::from_secs(2), cells.into_iter());
        assert_eq!(
            journal.text("c.csv"),
            "time_s,a,b,c\n2.000000,123457,0.123457,\n"
        );
        let Records::Columns(columns) = &journal.drain()[0].records else {
            panic!("not columns");
        };
        let first = |column| columns.samples(column).first().map(|sample| sample.1);
        assert_eq!(
            [0, 1, 2].map(first),
            [Some(123_457.0), Some(0.123_457), None]
        );
    }
}
