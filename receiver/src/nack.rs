//! Which lost packets to ask for again, and when (RFC 4585, section 6.2.1).

use std::collections::BTreeMap;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::Sequence;
use rtpbed_common::wire::receiver_params::ReceiverParams;

/// How long a gap is left before the first request, in case it is only reordering.
const REORDER_WAIT: Duration = Duration::from_millis(10);
/// The round trip that is assumed until the sender states one.
const DEFAULT_RTT: Duration = Duration::from_millis(100);
/// A larger gap is cheaper to mend with a key frame.
const MAX_MISSING: usize = 1_000;
const MAX_PER_REQUEST: usize = 32;

#[derive(Debug, Clone, Copy)]
struct Missing {
    noticed: Timestamp,
    ask_at: Timestamp,
}

#[derive(Debug, Default)]
pub(crate) struct Nacks {
    missing: BTreeMap<i64, Missing>,
    highest: Option<i64>,
    /// Nothing is to be asked before this.
    due: Option<Timestamp>,
}

impl Nacks {
    /// Takes a packet that has arrived, at first or as a retransmission.
    pub(crate) fn on_packet(&mut self, index: i64, arrival: Timestamp) {
        self.missing.remove(&index);
        let highest = self.highest.unwrap_or(index);
        self.highest = Some(highest.max(index));
        let gap = (index - highest - 1).max(0) as usize;
        if gap > 0 && self.missing.len() + gap <= MAX_MISSING {
            let missing = Missing {
                noticed: arrival,
                ask_at: arrival + REORDER_WAIT,
            };
            self.missing
                .extend((highest + 1..index).map(|index| (index, missing)));
            self.due = Some(self.due.unwrap_or(Timestamp::NEVER).min(missing.ask_at));
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Timestamp> {
        self.due
    }

    /// The packets to ask for at `now`. Each is asked for again after a round trip, while an answer can be in time.
    pub(crate) fn poll(
        &mut self,
        now: Timestamp,
        params: &ReceiverParams,
    ) -> Option<Vec<Sequence>> {
        self.due.filter(|due| *due <= now)?;
        let (rtt, window) = (
            params.rtt.unwrap_or(DEFAULT_RTT),
            params.repair_window.unwrap_or_default(),
        );
        self.missing
            .retain(|_, missing| now + rtt <= missing.noticed + window);
        let due = self
            .missing
            .iter_mut()
            .filter(|(_, missing)| missing.ask_at <= now);
        let ask = |(index, missing): (&i64, &mut Missing)| {
            // The margin covers the sender's pacer and jitter. Without it, a repeat would cross the retransmission on its way.
            missing.ask_at = now + rtt + rtt / 4 + REORDER_WAIT;
            Sequence::wrap(*index)
        };
        let asked: Vec<_> = due.take(MAX_PER_REQUEST).map(ask).collect();
        self.due = self.missing.values().map(|missing| missing.ask_at).min();
        (!asked.is_empty()).then_some(asked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_asked_for_each_round_trip_until_it_is_filled_or_too_late() {
        let ms = |millis: i64| Timestamp::from_micros(millis * 1_000);
        let params = ReceiverParams {
            rtt: Some(Duration::from_millis(80)),
            repair_window: Some(Duration::from_millis(350)),
            ..ReceiverParams::default()
        };
        let (mut nacks, mut asked) = (Nacks::default(), Vec::new());
        [65_534, 65_538, 65_535]
            .into_iter()
            .for_each(|index| nacks.on_packet(index, ms(0)));
        while let Some(now) = nacks.next_deadline() {
            asked.extend(nacks.poll(now, &params).map(|numbers| (now, numbers)));
            nacks.on_packet(65_536, now);
        }
        let (zero, one) = (Sequence(0), Sequence(1));
        assert_eq!(
            asked,
            [
                (ms(10), vec![zero, one]),
                (ms(120), vec![one]),
                (ms(230), vec![one])
            ]
        );
    }
}
