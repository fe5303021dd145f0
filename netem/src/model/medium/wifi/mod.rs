//! One half-duplex 802.11n channel, for which an access point and a station for each path contend.

mod contention;
mod phy;
mod stream;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::record::tables::WifiSample;
use rtpbed_common::record::{Direction, Journal};
use rtpbed_common::{Bitrate, DataSize, Ratio, Rng, Schedule, Seed, Timestamp};

use super::{Lane, Medium, Transit};
use crate::Path;
use crate::model::queue::{self, Backlog};
use crate::profile::{Aqm, MTU, Mcs, WifiConfig};
use contention::{CW_MIN, Contention, Outcome};
use phy::{AIFS, Ppdu, SLOT};
use stream::{Air, Stream, Transmission};

/// The lanes of a hop.
const DOWNLINK: usize = 0;
const UPLINK: usize = 1;

struct Station {
    mcs: Schedule<Mcs>,
    frame_error_rate: Schedule<Ratio>,
    /// For each lane, once a packet has come.
    streams: [Option<Stream>; 2],
}

pub(super) struct Wifi {
    config: Arc<WifiConfig>,
    aqms: [Aqm; 2],
    start: Timestamp,
    seed: Seed,
    /// One for each path. As a device, the access point comes after them.
    stations: Vec<Station>,
    /// The stations for which the access point has frames, in the order in which it serves them.
    round: VecDeque<usize>,
    contention: Contention,
    errors: Rng,
    /// The time in which no device had anything to send, but for the stretch that may be going on.
    unused: Duration,
    /// For each lane: the bytes sent, and the unused time, as of its last sample.
    sent: [DataSize; 2],
    sampled_unused: [Duration; 2],
    /// These are kept only for their memory.
    winners: Vec<usize>,
    on_air: Vec<(usize, Transmission, Outcome)>,
}

impl Wifi {
    pub(super) fn new(
        config: &Arc<WifiConfig>,
        aqms: [Aqm; 2],
        paths: &[Path],
        start: Timestamp,
        seed: Seed,
    ) -> Self {
        let station = |Path { station, .. }: &Path| Station {
            mcs: station.mcs.as_ref().unwrap_or(&config.mcs).clone(),
            frame_error_rate: station
                .frame_error_rate
                .as_ref()
                .unwrap_or(&config.frame_error_rate)
                .clone(),
            streams: [None, None],
        };
        Self {
            config: Arc::clone(config),
            aqms,
            start,
            seed,
            stations: paths.iter().map(station).collect(),
            round: VecDeque::new(),
            contention: Contention::new(paths.len() + 1, seed.rng("backoff")),
            errors: seed.rng("frame errors"),
            unused: Duration::ZERO,
            sent: [DataSize::ZERO; 2],
            sampled_unused: [Duration::ZERO; 2],
            winners: Vec::new(),
            on_air: Vec::new(),
        }
    }

    fn access_point(&self) -> usize {
        self.stations.len()
    }

    /// The station and the lane of the next frame of `device`.
    fn next_of(&self, device: usize) -> Option<(usize, usize)> {
        match self.stations.get(device) {
            Some(station) => station.streams[UPLINK]
                .as_ref()?
                .has_frames()
                .then_some((device, UPLINK)),
            None => Some((*self.round.front()?, DOWNLINK)),
        }
    }

    fn prepare(
        &mut self,
        device: usize,
        time: Duration,
        lanes: &mut [Lane],
    ) -> Option<Transmission> {
        loop {
            let (index, lane) = self.next_of(device)?;
            let station = &mut self.stations[index];
            let transmission = station.streams[lane].as_mut()?.prepare(
                time,
                station.mcs.at(time),
                &self.config,
                &mut lanes[lane],
            );
            if transmission.is_some() || lane == UPLINK {
                return transmission;
            }
            self.round.pop_front();
        }
    }

    /// Sends what `device` prepared. Returns how that ended, and when the channel is free of it.
    fn transmit(
        &mut self,
        device: usize,
        transmission: Transmission,
        begins: Duration,
        lanes: &mut [Lane],
    ) -> Option<(Outcome, Duration)> {
        let (index, lane) = self.next_of(device)?;
        let station = &mut self.stations[index];
        let stream = station.streams[lane].as_mut()?;
        let air = Air {
            begins,
            collides: self.on_air.len() > 1,
            frame_error_rate: station.frame_error_rate.at(begins),
            rng: &mut self.errors,
        };
        let (outcome, airtime, released) =
            stream.transmit(transmission, air, self.config.retry_limit, &mut lanes[lane]);
        self.sent[lane] += released;
        // The access point stays with a station until a frame of data has got through or been given up.
        if lane == DOWNLINK
            && outcome != Outcome::Failed
            && matches!(transmission, Transmission::Data(_))
        {
            self.round.pop_front();
            self.round.extend(stream.has_frames().then_some(index));
        }
        Some((outcome, begins + airtime))
    }

    /// Plays the transmission, or the collision, that begins at `time`.
    fn access(&mut self, time: Duration, lanes: &mut [Lane]) {
        self.contention.take_winners(&mut self.winners);
        while let Some(device) = self.winners.pop() {
            let prepared = self.prepare(device, time, lanes);
            self.on_air
                .extend(prepared.map(|transmission| (device, transmission, Outcome::Failed)));
        }
        let mut busy_until = None;
        for place in 0..self.on_air.len() {
            let (device, transmission, _) = self.on_air[place];
            if let Some((outcome, until)) = self.transmit(device, transmission, time, lanes) {
                (self.on_air[place].2, busy_until) = (outcome, busy_until.max(Some(until)));
            }
        }
        self.contention.occupy(busy_until);
        while let Some((device, transmission, outcome)) = self.on_air.pop() {
            self.contention
                .back_off(device, outcome, time + transmission.duration());
            if self.next_of(device).is_some() {
                self.contention.resume(device);
            }
        }
    }

    /// All the time until `time` in which no device had anything to send.
    fn unused_until(&self, time: Duration) -> Duration {
        match self.contention.next_access() {
            Some(_) => self.unused,
            None => self.unused + time.saturating_sub(self.contention.idle_from()),
        }
    }

    /// What full-size packets would get of an idle channel at `time`, if the stations took turns.
    fn lone_rate(&self, time: Duration) -> Bitrate {
        let seconds_per_bit = |mcs: Mcs, errors: Ratio| {
            let ppdus = std::iter::successors(Ppdu::new(mcs).with(MTU), |ppdu| {
                ppdu.with(MTU).filter(|_| self.config.aggregation)
            });
            let ppdu = ppdus.last().unwrap_or(Ppdu::new(mcs));
            let cycle = AIFS + SLOT * CW_MIN as u32 / 2 + ppdu.duration() + ppdu.response();
            cycle.as_secs_f64()
                / (8.0 * MTU.as_f64() * ppdu.frames as f64 * (1.0 - errors.fraction()))
        };
        let present = self
            .stations
            .iter()
            .filter(|station| station.streams.iter().any(Option::is_some));
        let costs = Vec::from_iter(present.map(|station| {
            seconds_per_bit(station.mcs.at(time), station.frame_error_rate.at(time))
        }));
        Bitrate::from_bps(match costs.len() {
            0 => seconds_per_bit(
                self.config.mcs.at(time),
                self.config.frame_error_rate.at(time),
            )
            .recip(),
            count => count as f64 / costs.iter().sum::<f64>(),
        })
    }

    fn streams(&self, lane: usize) -> impl Iterator<Item = &Stream> {
        self.stations
            .iter()
            .filter_map(move |station| station.streams[lane].as_ref())
    }
}

impl Medium for Wifi {
    fn enqueue(&mut self, time: Duration, lane: usize, packet: Transit, lanes: &mut [Lane]) {
        let index = packet.path as usize;
        let station = &mut self.stations[index];
        let stream = station.streams[lane].get_or_insert_with(|| {
            Stream::new(queue::build(
                self.aqms[lane],
                self.start,
                self.seed.rng(&format!("queue {index} {lane}")),
            ))
        });
        let was_empty = !stream.has_frames();
        stream.queue.enqueue(
            packet,
            &mut lanes[lane].context(time, station.mcs.at(time).rate()),
        );
        if was_empty && stream.has_frames() {
            self.round.extend((lane == DOWNLINK).then_some(index));
            self.unused = self.unused_until(time);
            self.contention.request(
                if lane == DOWNLINK {
                    self.access_point()
                } else {
                    index
                },
                time,
            );
        }
    }

    fn advance(&mut self, time: Duration, lanes: &mut [Lane]) {
        // A frame that comes at the very instant of a boundary must still be able to collide there.
        while let Some(access) = self
            .contention
            .next_access()
            .filter(|access| *access < time)
        {
            self.access(access, lanes);
        }
    }

    fn next_departure(&self) -> Option<Duration> {
        Some(self.contention.next_access()? + Duration::from_nanos(1))
    }

    fn backlog(&self, lane: usize) -> Backlog {
        let add = |sum: Backlog, more: Backlog| Backlog {
            bytes: sum.bytes + more.bytes,
            packets: sum.packets + more.packets,
        };
        self.streams(lane)
            .map(Stream::backlog)
            .fold(Backlog::default(), add)
    }

    fn packets(&self) -> Vec<&Transit> {
        self.streams(DOWNLINK)
            .chain(self.streams(UPLINK))
            .flat_map(Stream::packets)
            .collect()
    }

    /// Contention has no capacity of its own, so this is what the lane sent and what the unused time could have carried.
    fn capacity(&mut self, lane: usize, since: Duration, time: Duration) -> Option<Bitrate> {
        let (rate, unused) = (self.lone_rate(since), self.unused_until(time));
        let spare =
            unused.saturating_sub(std::mem::replace(&mut self.sampled_unused[lane], unused));
        let sent = std::mem::take(&mut self.sent[lane]);
        Some(if time > since {
            (sent + rate * spare) / (time - since)
        } else {
            rate
        })
    }

    fn record(
        &self,
        lane: usize,
        time: Duration,
        (hop, direction): (usize, Direction),
        journal: &mut Journal,
    ) {
        for (station, flow) in self.stations.iter().zip(1..) {
            if let Some(stream @ Stream { totals, .. }) = &station.streams[lane] {
                journal.row(&WifiSample {
                    time: self.start + time,
                    hop,
                    flow,
                    direction,
                    mcs: station.mcs.at(time).0,
                    queue_packets: stream.backlog().packets,
                    airtime_ms: totals.airtime.as_micros() as f64 / 1e3,
                    transmissions: totals.transmissions,
                    collisions: totals.collisions,
                    frames: totals.frames,
                    retries: totals.retries,
                    retry_drops: totals.retry_drops,
                });
            }
        }
    }
}
