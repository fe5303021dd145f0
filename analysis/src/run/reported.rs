//! A receiver's log, rebuilt from the per-packet feedback in a sender's capture.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use rtpbed_common::Timestamp;
use rtpbed_common::wire::rtcp::Message;
use rtpbed_common::wire::{Sequence, Ssrc};

use super::reports::messages;
use super::side::Receiver;
use crate::read::{Log, Packet, Stream};

/// What feedback calls a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Name {
    Rtp([IpAddr; 2], Ssrc, Sequence),
    /// With the sender's socket, since each transport counts for itself.
    Transport(SocketAddr, Sequence),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Reported {
    Nothing,
    Lost,
    /// At this many seconds on the receiver's clock, if the report says.
    Arrived(Option<f64>),
}

/// The packets that had been sent when a report came, by name.
struct Ledger<'a> {
    streams: &'a [Stream],
    /// Each packet that is still to be sent, the latest first: its time, its stream and its place.
    unsent: Vec<(Timestamp, usize, usize)>,
    sent: HashMap<Name, (usize, usize)>,
    fates: Vec<Vec<Reported>>,
}

impl<'a> Ledger<'a> {
    fn new(streams: &'a [Stream]) -> Self {
        let places = |(own, stream): (usize, &'a Stream)| {
            stream
                .packets
                .iter()
                .enumerate()
                .map(move |(at, packet)| (packet.time, own, at))
        };
        let mut unsent = Vec::from_iter(streams.iter().enumerate().flat_map(places));
        unsent.sort_unstable_by(|a, b| b.cmp(a));
        let fates = streams
            .iter()
            .map(|stream| vec![Reported::Nothing; stream.packets.len()])
            .collect();
        Self {
            streams,
            unsent,
            sent: HashMap::new(),
            fates,
        }
    }

    /// Names come round, so each stands for the latest packet that had it.
    fn advance(&mut self, now: Timestamp) {
        while let Some((_, own, at)) = self.unsent.pop_if(|(time, ..)| *time <= now) {
            let (stream, packet) = (&self.streams[own], &self.streams[own].packets[at]);
            for route in stream.sighting.iter().flat_map(|sighting| &sighting.routes) {
                self.sent.insert(
                    Name::Rtp(route.hosts(), stream.ssrc, packet.sequence),
                    (own, at),
                );
                self.sent.extend(
                    packet
                        .transport_sequence
                        .map(|number| (Name::Transport(route.from, number), (own, at))),
                );
            }
        }
    }

    /// A packet that came late is reported lost first, and its first arrival is the one that counts.
    fn note(&mut self, name: Name, fate: Reported) {
        if let Some(&(own, at)) = self
            .sent
            .get(&name)
            .filter(|(own, at)| !matches!(self.fates[*own][*at], Reported::Arrived(Some(_))))
        {
            self.fates[own][at] = fate;
        }
    }
}

fn numbers(begin: Sequence) -> impl Iterator<Item = Sequence> {
    (0..=u16::MAX).map(move |step| Sequence(begin.0.wrapping_add(step)))
}

fn fates(log: &Log) -> Vec<Vec<Reported>> {
    let mut ledger = Ledger::new(&log.streams);
    let senders: HashSet<_> = log
        .streams
        .iter()
        .flat_map(|stream| &stream.sighting)
        .flat_map(|sighting| &sighting.routes)
        .map(|route| route.from)
        .collect();
    // Each reporter's clock, unwrapped: its last reading, and the seconds since its first.
    let (mut ntp_clocks, mut reference_clocks) = (HashMap::new(), HashMap::new());
    for control in &log.control {
        for message in messages(control) {
            ledger.advance(control.time);
            match message {
                Message::Ccfb(report) => {
                    let (last, seconds) = ntp_clocks
                        .entry((control.route.hosts(), report.sender))
                        .or_insert((report.timestamp, 0.0));
                    (*last, *seconds) = (
                        report.timestamp,
                        *seconds + report.timestamp.seconds_since(*last),
                    );
                    for block in &report.blocks {
                        for (number, metric) in numbers(block.begin).zip(&block.metrics) {
                            let arrival = metric.map(|metric| {
                                metric
                                    .offset
                                    .duration()
                                    .map(|ago| *seconds - ago.as_secs_f64())
                            });
                            ledger.note(
                                Name::Rtp(control.route.hosts(), block.ssrc, number),
                                arrival.map_or(Reported::Lost, Reported::Arrived),
                            );
                        }
                    }
                }
                Message::Twcc(report) => {
                    // Without RFC 5761, RTCP goes to the port after the media's.
                    let mut sender = control.route.to;
                    if !senders.contains(&sender) {
                        sender.set_port(sender.port().wrapping_sub(1));
                    }
                    let (last, seconds) = reference_clocks
                        .entry(sender)
                        .or_insert((report.reference, 0.0));
                    (*last, *seconds) = (
                        report.reference,
                        *seconds + report.reference.seconds_since(*last),
                    );
                    for (number, metric) in numbers(report.begin).zip(&report.metrics) {
                        let arrival =
                            metric.map(|metric| metric.seconds().map(|after| *seconds + after));
                        ledger.note(
                            Name::Transport(sender, number),
                            arrival.map_or(Reported::Lost, Reported::Arrived),
                        );
                    }
                }
                _ => {}
            }
        }
    }
    ledger.fates
}

/// The arrivals of one stream, on a clock by which the fastest took no time.
fn arrivals(packets: &[Packet], fates: &[Reported]) -> Vec<Packet> {
    let delay = |(packet, fate): (&Packet, &Reported)| match fate {
        Reported::Arrived(Some(seconds)) => {
            Some(seconds - packet.time.seconds_since(packets[0].time))
        }
        _ => None,
    };
    let minimum = packets
        .iter()
        .zip(fates)
        .filter_map(delay)
        .fold(f64::INFINITY, f64::min);
    let (mut arrivals, mut queuing) = (Vec::new(), 0.0);
    for (packet, fate) in packets
        .iter()
        .zip(fates)
        .filter(|(_, fate)| matches!(fate, Reported::Arrived(_)))
    {
        // One that is reported without its time is taken to have waited as long as the one before.
        queuing = delay((packet, fate)).map_or(queuing, |delay| (delay - minimum).min(3_600.0));
        arrivals.push(Packet {
            time: packet.time.shifted(queuing),
            ..*packet
        });
    }
    arrivals.sort_by_key(|packet| packet.time);
    arrivals
}

/// What the feedback in `log` says that the receiver got, if there is any.
pub(super) fn receiver(log: &Log) -> Option<Receiver> {
    let (mut streams, mut lost) = (Vec::new(), HashSet::new());
    for (stream, fates) in log.streams.iter().zip(if log.control.is_empty() {
        Vec::new()
    } else {
        fates(log)
    }) {
        if fates.iter().any(|fate| *fate != Reported::Nothing) {
            let missing = stream
                .packets
                .iter()
                .zip(&fates)
                .filter(|(_, fate)| **fate == Reported::Lost);
            lost.extend(missing.map(|(packet, _)| (stream.ssrc, packet.time, packet.sequence)));
            streams.push(Stream {
                ssrc: stream.ssrc,
                packets: arrivals(&stream.packets, &fates),
                ..Stream::default()
            });
        }
    }
    let has_feedback = !streams.is_empty();
    let log = Log {
        path: log.path.clone(),
        streams,
        ..Log::default()
    };
    has_feedback.then(|| Receiver {
        log,
        reported_lost: Some(lost),
        ..Receiver::default()
    })
}
