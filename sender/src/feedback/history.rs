//! The packets that were sent lately, and what has been reported of them.

use std::collections::VecDeque;
use std::time::Duration;

use rtpbed_common::wire::Sequence;
use rtpbed_common::{DataSize, Timestamp};

use crate::control::PacketKind;

/// Half the sequence numbers, so that feedback on a packet not yet sent cannot be taken for an old one.
const MAX_PACKETS: usize = 1 << 15;
/// How long a packet that was reported on is remembered, in case it was lost and turns up.
const MEMORY: Duration = Duration::from_secs(5);

/// A set of packets that counts with sequence numbers of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Space {
    place: usize,
    kind: PacketKind,
}

impl Space {
    /// Every packet.
    pub(super) const TRANSPORT: Self = Self {
        place: 0,
        kind: PacketKind::Video,
    };
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Sent {
    pub(super) time: Timestamp,
    pub(super) size: DataSize,
    pub(super) reported_lost: bool,
    pub(super) kind: PacketKind,
    pub(super) cluster: Option<u32>,
    /// The payload sent so far, this packet's included.
    total: DataSize,
}

/// Which packets the sequence numbers of one [`Space`] stand for.
///
/// A packet's number is its place in the space, plus the packets of other spaces that went before it.
#[derive(Debug, Default)]
struct Numbering {
    first: Sequence,
    count: u64,
    /// How many packets of other spaces went before the last.
    others: u64,
    /// The same for earlier runs of packets, each with the place after its last.
    runs: VecDeque<(u64, u64)>,
    /// The places before this have been forgotten.
    forgotten: u64,
}

impl Numbering {
    fn add(&mut self, number: u64, oldest: u64) -> Sequence {
        if number - self.count != self.others {
            while let Some((end, _)) = self
                .runs
                .pop_front_if(|(end, others)| *end + *others <= oldest)
            {
                self.forgotten = end;
            }
            self.runs.push_back((self.count, self.others));
            self.others = number - self.count;
        }
        self.count += 1;
        Sequence(self.first.0.wrapping_add((self.count - 1) as u16))
    }

    fn number(&self, place: u64) -> Option<u64> {
        let run = self
            .runs
            .get(self.runs.partition_point(|(end, _)| *end <= place));
        (place >= self.forgotten).then(|| place + run.map_or(self.others, |(_, others)| *others))
    }
}

#[derive(Debug)]
pub(crate) struct History {
    packets: VecDeque<Sent>,
    /// The number of `packets[0]`.
    oldest: u64,
    /// Reports have covered or passed every packet before this one.
    unreported: u64,
    /// When the last packet left, if any has since the last report.
    latest: Option<Timestamp>,
    spaces: Vec<Numbering>,
    /// Whether more has been sent than one video stream and its retransmissions.
    is_multiplexed: bool,
    sent: DataSize,
    passed: DataSize,
}

impl History {
    /// A history whose transport-wide numbers begin with `first`.
    pub(crate) fn new(first: Sequence) -> Self {
        Self {
            packets: VecDeque::new(),
            oldest: 0,
            unreported: 0,
            latest: None,
            spaces: vec![Numbering {
                first,
                ..Numbering::default()
            }],
            is_multiplexed: false,
            sent: DataSize::ZERO,
            passed: DataSize::ZERO,
        }
    }

    /// Opens a space for packets of one `kind`, whose numbers begin with `first`.
    pub(super) fn add_space(&mut self, kind: PacketKind, first: Sequence) -> Space {
        self.spaces.push(Numbering {
            first,
            ..Numbering::default()
        });
        Space {
            place: self.spaces.len() - 1,
            kind,
        }
    }

    /// Notes a packet that leaves, and gives its sequence numbers: in its stream, and transport-wide.
    pub(crate) fn on_sent(
        &mut self,
        now: Timestamp,
        size: DataSize,
        stream: Space,
        cluster: Option<u32>,
    ) -> (Sequence, Sequence) {
        if self.packets.len() == MAX_PACKETS {
            self.packets.pop_front();
            self.oldest += 1;
        }
        self.latest = Some(now);
        let number = self.oldest + self.packets.len() as u64;
        self.sent += size;
        self.packets.push_back(Sent {
            time: now,
            size,
            reported_lost: false,
            kind: stream.kind,
            cluster,
            total: self.sent,
        });
        self.is_multiplexed |= stream.place > 1 && stream.kind != PacketKind::Retransmission;
        [stream, Space::TRANSPORT]
            .map(|space| self.spaces[space.place].add(number, self.oldest))
            .into()
    }

    /// The payload sent after the newest packet that was reported on.
    pub(crate) fn in_flight(&self) -> DataSize {
        self.sent - self.passed
    }

    /// The numbers of the packets that a run of `reports` from `begin` is about, each with its report.
    ///
    /// What comes before our first packet is clipped, since some receivers always report a fixed number of packets.
    /// A run that ends before it, or reaches past the last packet sent, is not about our packets and gives `None`.
    pub(super) fn locate<T: Copy>(
        &self,
        space: Space,
        begin: Sequence,
        reports: &[T],
    ) -> Option<impl Iterator<Item = (u64, T)>> {
        let numbering = &self.spaces[space.place];
        let first =
            Sequence(begin.0.wrapping_sub(numbering.first.0)).unwrap_before(numbering.count as i64);
        let end = first + reports.len() as i64;
        if first < 0 && end <= 0 || end > numbering.count as i64 {
            return None;
        }
        let locate =
            |(place, report): (i64, &T)| Some((numbering.number(place.try_into().ok()?)?, *report));
        Some((first..).zip(reports).filter_map(locate))
    }

    /// Those of `reports` that say something new, in order, each with its packet as it was known before.
    pub(super) fn take_news<T>(
        &mut self,
        mut reports: Vec<(u64, Option<T>)>,
    ) -> Vec<(u64, Sent, Option<T>)> {
        self.forget();
        reports.sort_by_key(|(number, _)| *number);
        let mut news = Vec::with_capacity(reports.len());
        let mut has_arrival = false;
        for (number, report) in reports {
            // A receiver cannot see that the last packets of a stream are missing, but we can. Those before this
            // report's first arrival may have been in a report that was lost, which retransmissions alone rule out.
            let passed = self.unreported..number;
            let is_retransmission = |sent: &mut Sent| sent.kind == PacketKind::Retransmission;
            if has_arrival && self.is_multiplexed
                || passed
                    .clone()
                    .all(|number| self.get(number).is_some_and(is_retransmission))
            {
                news.extend(passed.filter_map(|number| self.note(number, None)));
            }
            has_arrival |= report.is_some() && number >= self.unreported;
            news.extend(self.note(number, report));
        }
        news
    }

    /// Forgets the packets that were reported on long ago. Doing so as each leaves would wait for memory each time.
    fn forget(&mut self) {
        let Some(now) = self.latest.take() else {
            return;
        };
        while self.oldest < self.unreported
            && self
                .packets
                .pop_front_if(|first| first.time + MEMORY < now)
                .is_some()
        {
            self.oldest += 1;
        }
    }

    fn get(&mut self, number: u64) -> Option<&mut Sent> {
        self.packets
            .get_mut(number.checked_sub(self.oldest)? as usize)
    }

    fn note<T>(&mut self, number: u64, report: Option<T>) -> Option<(u64, Sent, Option<T>)> {
        // Reports overlap, so a packet is news only the first time, or when one that was reported lost has arrived.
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

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn a_numbering_knows_each_packet_that_is_remembered(is_ours: Vec<bool>, memory in 1..40u64) {
            let numbers = Vec::from_iter((0u64..).zip(is_ours).filter_map(|(number, ours)| ours.then_some(number)));
            let (mut numbering, mut oldest) = (Numbering::default(), 0);
            for number in &numbers {
                oldest = number.saturating_sub(memory);
                numbering.add(*number, oldest);
            }
            for (place, number) in (0..).zip(numbers) {
                let found = numbering.number(place);
                prop_assert!(found == Some(number) || found.is_none() && number < oldest);
            }
            prop_assert!(numbering.runs.len() as u64 <= memory + 1);
        }
    }
}
