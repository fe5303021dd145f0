//! A sender's log and its lateness, by the times at which its packets really left.

use super::{Journal, Lateness, LatenessSummary, LogLine, SENT_LOG};
use crate::Timestamp;
use crate::endpoint::Departure;

/// Records the packets that leave.
///
/// Making and sending a packet takes 70 µs when the processor's caches are cold. So its line is held until the
/// driver has had the chance to say when it [left](crate::endpoint::Endpoint::on_departure).
#[derive(Debug, Default)]
pub struct Departures {
    /// The last packet, after the times at which it was due and was handed over.
    held: Option<(Timestamp, Timestamp, LogLine)>,
    lateness: Lateness,
}

impl Departures {
    /// Takes a packet that was `due` and is being given out. The one before must have been settled.
    pub fn hold(&mut self, due: Timestamp, line: LogLine) {
        self.held = Some((due, line.time, line));
    }

    /// Corrects the times of the packet that is held.
    pub fn correct(&mut self, departure: Departure) {
        if let Some((_, handed, line)) = &mut self.held {
            (*handed, line.time) = (departure.handed, departure.left);
        }
    }

    /// Records the packet that is held.
    pub fn settle(&mut self, journal: &mut Journal) {
        if let Some((due, handed, line)) = self.held.take() {
            self.lateness.record(due, handed);
            journal.log(SENT_LOG, &line);
        }
    }

    /// How late the settled packets were handed to the socket.
    pub fn lateness(&self) -> Option<LatenessSummary> {
        self.lateness.summary()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::rtp::RtpPacket;

    #[test]
    fn the_log_has_the_time_of_leaving_and_the_lateness_that_of_handing_over() {
        let (us, packet) = (Timestamp::from_micros, RtpPacket::default());
        let (mut departures, mut journal) = (Departures::default(), Journal::default());
        departures.hold(us(100), LogLine::new(us(101), &packet));
        let departure = |handed, left| Departure {
            handed: us(handed),
            left: us(left),
        };
        departures.correct(departure(112, 140));
        departures.settle(&mut journal);
        // What left then was no RTP packet.
        departures.correct(departure(150, 160));
        departures.hold(us(200), LogLine::new(us(203), &packet));
        departures.settle(&mut journal);
        let log = journal.text(SENT_LOG);
        let times = Vec::from_iter(log.lines().map(|line| &line[..8]));
        assert_eq!(times, ["0.000140", "0.000203"]);
        let lateness = departures.lateness().unwrap();
        assert_eq!((lateness.p50_us, lateness.max_us), (3, 12));
    }
}
