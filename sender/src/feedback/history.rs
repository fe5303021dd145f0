//! The packets that were sent lately, and what has been reported of them.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::wire::Sequence;
use rtpbed_common::{DataSize, Timestamp};

/// Half the sequence numbers, so that feedback on a packet not yet sent cannot be taken for an old one.
const MAX_PACKETS: usize = 1 << 15;
/// How long a packet that was reported on is remembered, in case it was lost and turns up.
const MEMORY: Duration = Duration::from_secs(5);

/// A set of packets that counts with sequence numbers of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Space {
    Media,
    Repair,
    /// Every packet.
    Transport,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    pub(super) time: Timestamp,
    pub(super) size: DataSize,
    pub(super) reported_lost: bool,
    is_repair: bool,
    /// The payload sent so far, this packet's included.
    total: DataSize,
}

/// Which packets the sequence numbers of one [`Space`] stand for.
#[derive(Debug)]
struct Numbering {
    first: Sequence,
    /// How many of its packets have been forgotten, and the numbers of the rest.
    forgotten: u64,
    numbers: VecDeque<u64>,
}

impl Numbering {
    fn count(&self) -> u64 {
        self.forgotten + self.numbers.len() as u64
    }

    fn add(&mut self, number: u64, oldest: u64) -> Sequence {
        while self
            .numbers
            .pop_front_if(|number| *number < oldest)
            .is_some()
        {
            self.forgotten += 1;
        }
        self.numbers.push_back(number);
        Sequence(self.first.0.wrapping_add((self.count() - 1) as u16))
    }
}

#[derive(Debug)]
pub(crate) struct History {
    packets: VecDeque<Sent>,
    /// The number of `packets[0]`.
    oldest: u64,
    /// Reports have covered or passed every packet before this one.
    unreported: u64,
    spaces: [Numbering; 3],
    sent: DataSize,
    passed: DataSize,
}

impl History {
    /// A history whose spaces begin with these sequence numbers.
    pub(crate) fn new(first: [Sequence; 3]) -> Self {
        Self {
            packets: VecDeque::new(),
            oldest: 0,
            unreported: 0,
            spaces: first.map(|first| Numbering {
                first,
                forgotten: 0,
                numbers: VecDeque::new(),
            }),
            sent: DataSize::ZERO,
            passed: DataSize::ZERO,
        }
    }

    /// Notes a packet that leaves, and gives its sequence numbers: in its stream, and transport-wide.
    pub(crate) fn on_sent(
        &mut self,
        now: Timestamp,
        size: DataSize,
        stream: Space,
    ) -> (Sequence, Sequence) {
        while let Some(first) = self.packets.front() {
            let done = self.oldest < self.unreported && first.time + MEMORY < now;
            if !done && self.packets.len() < MAX_PACKETS {
                break;
            }
            self.packets.pop_front();
            self.oldest += 1;
        }
        let number = self.oldest + self.packets.len() as u64;
        self.sent += size;
        self.packets.push_back(Sent {
            time: now,
            size,
            reported_lost: false,
            is_repair: stream == Space::Repair,
            total: self.sent,
        });
        [stream, Space::Transport]
            .map(|space| self.spaces[space as usize].add(number, self.oldest))
            .into()
    }

    /// The payload sent after the newest packet that was reported on.
    pub(crate) fn in_flight(&self) -> DataSize {
        self.sent - self.passed
    }

    /// The numbers of the packets that a run of `reports` from `begin` is about, each with its report.
    ///
    /// A run that reaches past the last packet sent is not about our packets, and is passed over whole.
    pub(super) fn locate<T: Copy>(
        &self,
        space: Space,
        begin: Sequence,
        reports: &[T],
    ) -> Vec<(u64, T)> {
        let numbering = &self.spaces[space as usize];
        let first = Sequence(begin.0.wrapping_sub(numbering.first.0))
            .unwrap_before(numbering.count() as i64);
        if first < 0 || first as u64 + reports.len() as u64 > numbering.count() {
            return Vec::new();
        }
        let number = |place: u64| {
            numbering
                .numbers
                .get(place.checked_sub(numbering.forgotten)? as usize)
                .copied()
        };
        (first as u64..)
            .zip(reports)
            .filter_map(|(place, report)| Some((number(place)?, *report)))
            .collect()
    }

    /// Those of `reports` that say something new, in order, each with its packet as it was known before.
    pub(super) fn take_news<T>(
        &mut self,
        mut reports: Vec<(u64, Option<T>)>,
    ) -> Vec<(u64, Sent, Option<T>)> {
        reports.sort_by_key(|(number, _)| *number);
        let mut news = Vec::with_capacity(reports.len());
        for (number, report) in reports {
            // A receiver cannot see that the last of the retransmissions is missing, but we can.
            let passed = self.unreported..number;
            if passed
                .clone()
                .all(|number| self.get(number).is_some_and(|sent| sent.is_repair))
            {
                news.extend(passed.filter_map(|number| self.note(number, None)));
            }
            news.extend(self.note(number, report));
        }
        news
    }

    fn get(&mut self, number: u64) -> Option<&mut Sent> {
        self.packets
            .get_mut(number.checked_sub(self.oldest)? as usize)
    }

    fn note<T>(&mut self, number: u64, report: Option<T>) -> Option<(u64, Sent, Option<T>)> {
        let first_word = number >= self.unreported;
        let sent = self
            .get(number)
            .filter(|sent| first_word || sent.reported_lost && report.is_some())?;
        let before = *sent;
        sent.reported_lost = report.is_none();
        if first_word {
            (self.unreported, self.passed) = (number + 1, before.total);
        }
        Some((number, before, report))
    }
}
