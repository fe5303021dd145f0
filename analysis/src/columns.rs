//! A run's packets, frames, controllers and links as columns, for data frames.
//!
//! Times are seconds from the start of the run, and an unknown number is NaN.

use std::collections::HashMap;

use rtpbed_common::Timestamp;
use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::settings::Value;

use crate::Analysis;
use crate::run::{Arrival, Fate, Flow, Frame, FrameClock, FrameFate, Packets, Sent};
use crate::window::millis;

/// The values of one column.
#[derive(Debug, Clone, PartialEq)]
pub enum Values {
    /// Quantities.
    Float(Vec<f64>),
    /// Counts and identifiers.
    Integer(Vec<i64>),
    /// Truths.
    Boolean(Vec<bool>),
    /// For each row, the place of its word among these.
    Category(Vec<u8>, Vec<String>),
}

/// Named columns of one length.
pub type Columns = Vec<(String, Values)>;

/// Builds columns from rows.
struct Builder<'a, T> {
    rows: &'a [T],
    columns: Columns,
}

impl<'a, T> Builder<'a, T> {
    fn of(rows: &'a [T]) -> Self {
        let columns = Vec::new();
        Self { rows, columns }
    }

    fn with(mut self, name: &str, values: Values) -> Self {
        self.columns.push((name.to_owned(), values));
        self
    }

    fn float(self, name: &str, value: impl Fn(&T) -> Option<f64>) -> Self {
        let values = self.rows.iter().map(|row| value(row).unwrap_or(f64::NAN));
        self.with(name, Values::Float(values.collect()))
    }

    fn integer(self, name: &str, value: impl Fn(&T) -> u64) -> Self {
        let values = self.rows.iter().map(|row| value(row) as i64);
        self.with(name, Values::Integer(values.collect()))
    }

    fn boolean(self, name: &str, value: impl Fn(&T) -> bool) -> Self {
        let values = self.rows.iter().map(value);
        self.with(name, Values::Boolean(values.collect()))
    }

    fn category(self, name: &str, words: &[&str], place: impl Fn(&T) -> u8) -> Self {
        let (places, words) = (
            self.rows.iter().map(place),
            words.iter().map(|word| (*word).to_owned()),
        );
        self.with(name, Values::Category(places.collect(), words.collect()))
    }
}

const KINDS: [&str; 4] = ["media", "retransmission", "fec", "padding"];

/// A flow's streams, each with its place in [`KINDS`].
fn streams(flow: &Flow) -> impl Iterator<Item = (u8, &Packets)> {
    let repairs = flow.repairs.as_ref();
    let all = [
        Some(&flow.packets),
        repairs.map(|repairs| &repairs.packets),
        repairs.and_then(|repairs| repairs.fec.as_ref()),
        flow.padding.as_ref(),
    ];
    (0..)
        .zip(all)
        .filter_map(|(kind, packets)| Some((kind, packets?)))
}

impl Analysis {
    /// The names of its flows. The methods that follow take a place among these.
    pub fn flow_names(&self) -> Vec<&str> {
        self.run.flows.iter().map(Flow::name).collect()
    }

    fn seconds(&self, time: Timestamp) -> f64 {
        time.seconds_since(self.run.grid.origin)
    }

    /// A row for each RTP packet that was sent or, without a sender's log, for each that arrived.
    pub fn packet_columns(&self, flow: usize) -> Option<Columns> {
        let flow = self.run.flows.get(flow)?;
        Some(match flow.has_sender {
            true => self.sent_columns(flow),
            false => self.arrival_columns(flow),
        })
    }

    fn sent_columns(&self, flow: &Flow) -> Columns {
        let mut rows: Vec<(&Sent, u16, u8)> = Vec::new();
        for (kind, packets) in streams(flow) {
            let numbered = packets.sent.iter().zip(&packets.numbers);
            rows.extend(numbered.map(|(packet, number)| (packet, number.0, kind)));
        }
        rows.sort_by_key(|(packet, ..)| packet.time);
        let fates = ["arrived", "lost", "unobserved", "in_flight", "copy"];
        Builder::of(&rows)
            .float("sent_s", |(packet, ..)| Some(self.seconds(packet.time)))
            .float("arrived_s", |(packet, ..)| {
                Some(self.seconds(packet.arrival()?))
            })
            // Feedback has no common clock, so it shows only the queuing delay.
            .float("delay_ms", |(packet, ..)| {
                packet.delay_ms().filter(|_| !flow.is_from_feedback)
            })
            .float("queuing_delay_ms", |(packet, ..)| {
                flow.base_delay.queuing_ms(packet)
            })
            .integer("payload_bytes", |(packet, ..)| packet.payload.into())
            .integer("sequence", |(_, number, _)| (*number).into())
            .integer("rtp_timestamp", |(packet, ..)| packet.timestamp.0.into())
            .category("kind", &KINDS, |(.., kind)| *kind)
            .category("fate", &fates, |(packet, ..)| match packet.fate {
                Fate::Arrived => 0,
                Fate::Missing => 1,
                Fate::Unobserved => 2,
                Fate::InFlight => 3,
                Fate::Copy => 4,
            })
            .columns
    }

    fn arrival_columns(&self, flow: &Flow) -> Columns {
        let mut rows: Vec<(&Arrival, u8)> = Vec::new();
        for (kind, packets) in streams(flow) {
            rows.extend(packets.arrivals.iter().map(|arrival| (arrival, kind)));
        }
        rows.sort_by_key(|(arrival, _)| arrival.time);
        Builder::of(&rows)
            .float("arrived_s", |(arrival, _)| Some(self.seconds(arrival.time)))
            .integer("payload_bytes", |(arrival, _)| arrival.payload.into())
            .category("kind", &KINDS, |(_, kind)| *kind)
            .columns
    }

    /// A row for each video frame.
    pub fn frame_columns(&self, flow: usize) -> Option<Columns> {
        let flow = self.run.flows.get(flow)?;
        let shown = flow.viewing.iter().flat_map(|viewing| &viewing.shown);
        let shown: HashMap<_, _> = shown
            .map(|frame| ((frame.timestamp, frame.captured.nanos()), frame.displayed))
            .collect();
        let has_delay = flow.frames.clock != FrameClock::Arrival && !flow.is_from_feedback;
        let fates = ["decodable", "complete", "damaged", "skipped", "unobserved"];
        let displayed = |frame: &Frame| shown.get(&(frame.timestamp, frame.time.nanos())).copied();
        let columns = Builder::of(&flow.frames.list)
            .float("time_s", |frame| Some(self.seconds(frame.time)))
            .float("arrived_s", |frame| Some(self.seconds(frame.arrival()?)))
            .float("displayed_s", |frame| Some(self.seconds(displayed(frame)?)))
            .float("delay_ms", |frame| {
                Some(millis(frame.arrival().filter(|_| has_delay)?, frame.time))
            })
            .integer("size_bytes", |frame| frame.bytes.into())
            .integer("rtp_timestamp", |frame| frame.timestamp.0.into())
            .boolean("key", |frame| frame.key)
            .category("fate", &fates, |frame| match frame.fate {
                FrameFate::Decodable => 0,
                FrameFate::Complete => 1,
                FrameFate::Damaged => 2,
                FrameFate::Skipped => 3,
                FrameFate::Unobserved => 4,
            });
        Some(columns.columns)
    }

    /// The rows of `controller.csv`.
    pub fn controller_columns(&self, flow: usize) -> Option<Columns> {
        let columns = &self.run.flows.get(flow)?.controller;
        // A column has no sample where its value was unknown, and several rows may have one time.
        // So a row is a time, with the number of later samples at that time.
        let keyed = |samples: &[(Timestamp, f64)]| -> Vec<_> {
            let runs = samples.chunk_by(|a, b| a.0 == b.0);
            let rows = runs.flat_map(|run| run.iter().zip((0..run.len()).rev()));
            rows.map(|((time, value), later)| ((*time, std::cmp::Reverse(later)), *value))
                .collect()
        };
        let samples = Vec::from_iter(columns.iter().map(|column| keyed(&column.samples)));
        let mut rows = Vec::from_iter(samples.iter().flatten().map(|(row, _)| *row));
        rows.sort();
        rows.dedup();
        let mut table = Builder::of(&rows).float("time_s", |(time, _)| Some(self.seconds(*time)));
        for (column, samples) in columns.iter().zip(&samples) {
            table = table.float(&column.name, |row| {
                let at = samples.binary_search_by_key(row, |(row, _)| *row).ok()?;
                Some(samples[at].1)
            });
        }
        Some(table.columns)
    }

    /// The rows of `link.csv` for each direction of each hop, with the rate that it carried since the row before.
    pub fn link_columns(&self) -> Vec<Columns> {
        let of_link = |link: &crate::run::Link| {
            let before = [None].into_iter().chain(link.samples.iter().map(Some));
            let rows: Vec<(&LinkSample, Option<&LinkSample>)> =
                link.samples.iter().zip(before).collect();
            Builder::of(&rows)
                .integer("hop", |_| link.hop as u64)
                .category("direction", &[&link.direction.show()], |_| 0)
                .float("time_s", |(row, _)| Some(self.seconds(row.time)))
                .float("capacity_bps", |(row, _)| Some(row.capacity_bps?.bps()))
                .float("carried_bps", |(row, before)| {
                    let (from, bytes) = before.map_or((self.run.grid.origin, 0.0), |row| {
                        (row.time, row.sent_bytes.as_f64())
                    });
                    (from < row.time).then(|| {
                        (row.sent_bytes.as_f64() - bytes) * 8.0 / row.time.seconds_since(from)
                    })
                })
                .integer("queue_bytes", |(row, _)| row.queue_bytes.bytes())
                .integer("queue_packets", |(row, _)| row.queue_packets)
                .integer("sent_bytes", |(row, _)| row.sent_bytes.bytes())
                .integer("sent_packets", |(row, _)| row.sent_packets)
                .integer("queue_drops", |(row, _)| row.queue_drops)
                .integer("random_losses", |(row, _)| row.random_losses)
                .integer("marks", |(row, _)| row.marks)
                .columns
        };
        self.run.links.iter().map(of_link).collect()
    }
}
