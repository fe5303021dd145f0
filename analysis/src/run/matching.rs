//! Matching each arrival to its sending, and so deciding the fate of every packet of a stream.
//!
//! A sequence number comes round every 65,536 packets, and an outage can hide any number of rounds.
//! The round is therefore told by the RTP timestamp, and where that cannot, by the time.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::time::Duration;

use rtpbed_common::Timestamp;
use rtpbed_common::wire::{RtpTime, Sequence};

use super::sequence::{Burst, Order, survey};
use crate::read::Packet;
use crate::window::{Window, millis};

/// What became of a packet that was sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Arrived,
    /// It did not arrive, though the receiver was listening.
    Missing,
    /// Nobody was there to see whether it arrived.
    Unobserved,
    /// The network still held it when the run ended.
    InFlight,
    /// It is a second copy. Its arrival, if any, is put down to the first.
    Copy,
}

/// A packet that was sent.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sent {
    pub(crate) time: Timestamp,
    /// Its first arrival, if its fate is [`Fate::Arrived`].
    arrival: Timestamp,
    pub(crate) timestamp: RtpTime,
    pub(crate) payload: u16,
    pub(crate) fate: Fate,
}

impl Sent {
    pub(crate) fn arrival(&self) -> Option<Timestamp> {
        (self.fate == Fate::Arrived).then_some(self.arrival)
    }

    pub(crate) fn delay_ms(&self) -> Option<f64> {
        Some(millis(self.arrival()?, self.time))
    }
}

/// A packet that was received.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) time: Timestamp,
    pub(crate) payload: u16,
    pub(crate) order: Order,
    /// The place of its sending, or `u32::MAX`.
    sent: u32,
}

impl Arrival {
    /// Its place among the sent packets, if the sender's log has it.
    pub(crate) fn sent(&self) -> Option<usize> {
        (self.sent != u32::MAX).then_some(self.sent as usize)
    }
}

/// When the receiver was there.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Listening {
    /// In a run, from before the first packet until the network delivered no more.
    Throughout(Window),
    /// As it recorded itself.
    Recorded(Window),
    /// From the first line of its log to the last.
    Inferred(Window),
    /// There is no receiver's log, or an empty one that does not say when it was kept.
    Unknown,
}

impl Listening {
    /// The same on another clock.
    pub(crate) fn map(self, correct: impl Fn(Timestamp) -> Timestamp) -> Self {
        let moved = |window: Window| Window::new(correct(window.from), correct(window.to));
        match self {
            Self::Throughout(window) => Self::Throughout(moved(window)),
            Self::Recorded(window) => Self::Recorded(moved(window)),
            Self::Inferred(window) => Self::Inferred(moved(window)),
            Self::Unknown => Self::Unknown,
        }
    }

    pub(crate) fn window(self) -> Option<Window> {
        match self {
            Self::Throughout(window) | Self::Recorded(window) | Self::Inferred(window) => {
                Some(window)
            }
            Self::Unknown => None,
        }
    }
}

/// The packets of one stream at both ends, each in order of time.
#[derive(Debug, Default)]
pub(crate) struct Packets {
    pub(crate) sent: Vec<Sent>,
    /// The sequence number of each of `sent`.
    pub(crate) numbers: Vec<Sequence>,
    pub(crate) arrivals: Vec<Arrival>,
    pub(crate) bursts: Vec<Burst>,
    pub(crate) min_delay_ms: Option<f64>,
    pub(crate) warnings: Vec<&'static str>,
}

impl Packets {
    /// Matches the two ends of a stream. With no `sent` log, losses are the gaps in the numbers.
    pub(crate) fn pair(
        sent: Option<Vec<Packet>>,
        received: Vec<Packet>,
        listening: Listening,
    ) -> Self {
        let mut packets = Self::default();
        let heard = survey(&received);
        let arrival = |(packet, order): (&Packet, Order)| Arrival {
            time: packet.time,
            payload: packet.payload,
            order,
            sent: u32::MAX,
        };
        packets.arrivals = received.iter().zip(heard.order).map(arrival).collect();
        let Some(sent) = sent else {
            packets.bursts = heard.gaps;
            packets.warnings.extend(heard.estimated.then_some(
                "its sequence numbers may have wrapped during an outage, so its losses are an estimate",
            ));
            packets.warnings.extend(heard.jumped.then_some(
                "its sequence numbers jump further than the time explains, so its losses may be far too high",
            ));
            packets.warnings.extend(heard.restarted.then_some(
                "its sequence numbers jump further than the time explains and go on from there, as when a sender restarts; the jump is not counted as loss",
            ));
            return packets;
        };
        let order = survey(&sent).order;
        packets.numbers = sent.iter().map(|packet| packet.sequence).collect();
        let sending = |(packet, order): (Packet, Order)| Sent {
            time: packet.time,
            arrival: Timestamp::NEVER,
            timestamp: packet.timestamp,
            payload: packet.payload,
            fate: match order {
                Order::Duplicate => Fate::Copy,
                _ => Fate::Missing,
            },
        };
        packets.sent = sent.into_iter().zip(order).map(sending).collect();
        // Logs that cover the same time, in which no number came round, match whatever the delay.
        let is_unique =
            matches!(listening, Listening::Throughout(_)) && packets.sent.len() <= 1 << 16;
        if packets.link(&received, true, is_unique) == 0
            && packets.link(&received, false, is_unique) > 0
        {
            let warning = "its RTP timestamps differ between the logs, so packets were matched by number and time alone";
            packets.warnings.push(warning);
        }
        let delays = packets.sent.iter().filter_map(Sent::delay_ms);
        packets.min_delay_ms = delays.reduce(f64::min);
        if !matches!(listening, Listening::Throughout(_)) {
            packets.excuse(listening);
        }
        packets.find_bursts();
        packets
    }

    /// Takes the missing packets that the network still `held` at the end, by number and RTP timestamp, for in flight.
    pub(crate) fn set_in_flight(&mut self, mut held: HashSet<(Sequence, RtpTime)>) {
        if held.is_empty() {
            return;
        }
        for (packet, number) in self.sent.iter_mut().zip(&self.numbers).rev() {
            if packet.fate == Fate::Missing && held.remove(&(*number, packet.timestamp)) {
                packet.fate = Fate::InFlight;
            }
        }
        self.find_bursts();
    }

    /// Takes up to `count` missing packets for in flight: those after the last arrival, which a queue would hold first.
    pub(crate) fn set_next_in_flight(&mut self, count: u64) {
        if count == 0 {
            return;
        }
        let next = self
            .sent
            .iter()
            .rposition(|packet| packet.fate == Fate::Arrived)
            .map_or(0, |last| last + 1);
        let missing = self.sent[next..]
            .iter_mut()
            .filter(|packet| packet.fate == Fate::Missing);
        missing
            .take(count as usize)
            .for_each(|packet| packet.fate = Fate::InFlight);
        self.find_bursts();
    }

    /// Calls lost just those that did not arrive and that `is_lost` names. Of the others nothing was reported.
    pub(crate) fn set_reported(&mut self, is_lost: impl Fn(Timestamp, Sequence) -> bool) {
        for (packet, number) in self.sent.iter_mut().zip(&self.numbers) {
            if matches!(packet.fate, Fate::Missing | Fate::Unobserved) {
                packet.fate = if is_lost(packet.time, *number) {
                    Fate::Missing
                } else {
                    Fate::Unobserved
                };
            }
        }
        self.find_bursts();
    }

    fn find_bursts(&mut self) {
        self.bursts.clear();
        let mut in_burst = false;
        for packet in self.sent.iter().filter(|p| p.fate != Fate::Copy) {
            let is_missing = packet.fate == Fate::Missing;
            match self.bursts.last_mut() {
                Some(burst) if in_burst && is_missing => burst.length += 1,
                _ if is_missing => self.bursts.push(Burst {
                    time: packet.time,
                    length: 1,
                }),
                _ => {}
            }
            in_burst = is_missing;
        }
    }

    /// Links arrivals to sendings, and gives the number linked.
    fn link(&mut self, received: &[Packet], by_timestamp: bool, is_unique: bool) -> usize {
        let (Some(first), Some(last)) = (self.sent.first(), self.sent.last()) else {
            return 0;
        };
        // Where timestamps do not tell rounds apart, a match must be within half a round's time.
        let telling = by_timestamp && self.sent.iter().any(|p| p.timestamp != first.timestamp);
        let half_round_ms = millis(last.time, first.time) / self.sent.len() as f64 * 32_768.0;
        let reach_ms = match telling || is_unique {
            true => f64::INFINITY,
            false => half_round_ms.max(1e3),
        };
        let by_number = OnceCell::new();
        let (mut place, mut delay_ms, mut highest, mut linked) = (0, 0.0, 0, 0);
        for (packet, arrival) in received.iter().zip(&mut self.arrivals) {
            let misfit_ms = |at: usize| {
                let sent = self.sent.get(at)?;
                let same = self.numbers[at] == packet.sequence
                    && (!by_timestamp || sent.timestamp == packet.timestamp);
                let misfit = (millis(packet.time, sent.time) - delay_ms).abs();
                (same && sent.fate != Fate::Copy && misfit <= reach_ms).then_some(misfit)
            };
            let step = packet.sequence.0.wrapping_sub(self.numbers[place].0) as i16;
            let guess = place.wrapping_add_signed(step.into());
            let found = if misfit_ms(guess).is_some_and(|misfit| misfit < 500.0) {
                Some(guess)
            } else {
                let places = by_number.get_or_init(|| places_by_number(&self.numbers));
                let places = places[usize::from(packet.sequence.0)].iter();
                let fits = places.filter_map(|&at| Some((misfit_ms(at as usize)?, at as usize)));
                fits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, at)| at)
            };
            let Some(found) = found else { continue };
            let sent = &mut self.sent[found];
            (place, delay_ms) = (found, millis(packet.time, sent.time));
            arrival.sent = found as u32;
            arrival.order = match sent.fate {
                Fate::Arrived => Order::Duplicate,
                _ if found < highest => Order::Reordered,
                _ => Order::Newest,
            };
            if sent.fate != Fate::Arrived {
                (sent.fate, sent.arrival) = (Fate::Arrived, packet.time);
            }
            highest = highest.max(found);
            linked += 1;
        }
        linked
    }

    /// Marks the packets at either end that would have arrived when nobody was listening.
    fn excuse(&mut self, listening: Listening) {
        let arrived = |packet: &Sent| packet.fate == Fate::Arrived;
        let first = self.sent.iter().position(arrived).unwrap_or(usize::MAX);
        let last = self.sent.iter().rposition(arrived);
        let fastest_ms = self.min_delay_ms.unwrap_or(0.0);
        let (slowest_ms, still_arriving) = self.ending(listening);
        for (at, packet) in self.sent.iter_mut().enumerate() {
            let (leading, trailing) = (at < first, last.is_none_or(|last| at > last));
            let unobserved = listening.window().is_none_or(|window| {
                let early = millis(window.from, packet.time) >= fastest_ms;
                let late = still_arriving || millis(window.to, packet.time) <= slowest_ms;
                leading && early && packet.time != window.from || trailing && late
            });
            if unobserved && packet.fate == Fate::Missing {
                packet.fate = Fate::Unobserved;
            }
        }
    }

    /// The longest delay in the last second of arrivals, and whether the receiver left in mid-stream.
    fn ending(&self, listening: Listening) -> (f64, bool) {
        let (Some(last), Some(window)) = (self.arrivals.last(), listening.window()) else {
            return (0.0, false);
        };
        let second = Window::new(last.time - Duration::from_secs(1), Timestamp::NEVER);
        let recent = second.slice(&self.arrivals, |arrival| arrival.time);
        let delays = recent
            .iter()
            .filter_map(|a| self.sent[a.sent()?].delay_ms());
        let gaps = recent.windows(2).map(|pair| pair[1].time - pair[0].time);
        let usual_gap = gaps
            .max()
            .unwrap_or_default()
            .min(Duration::from_millis(100));
        let slowest_ms = delays.reduce(f64::max).unwrap_or(0.0);
        (slowest_ms, window.to - last.time <= usual_gap)
    }
}

fn places_by_number(numbers: &[Sequence]) -> Vec<Vec<u32>> {
    let mut places = vec![Vec::new(); 1 << 16];
    for (at, number) in numbers.iter().enumerate() {
        places[usize::from(number.0)].push(at as u32);
    }
    places
}
