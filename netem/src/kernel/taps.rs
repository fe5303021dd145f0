//! A capture on each side of the link: on the one device of each of the two end hosts.

use std::io;

use rtpbed_common::record::Direction;
use rtpbed_common::{Clock, Timestamp};

use super::frame;
use super::hosts::locate;
use super::port::{Port, VIRTIO_HEADER};
use crate::{Backend, End, Path, Topology};

/// One packet of a flow, seen at one of its ends.
#[derive(Debug, Clone, Copy)]
pub struct Captured<'a> {
    /// When the kernel saw it.
    pub time: Timestamp,
    /// The index of its flow.
    pub flow: usize,
    /// Where it was seen.
    pub at: End,
    /// Where it was going.
    pub to: End,
    /// The Ethernet frame.
    pub frame: &'a [u8],
}

/// Sees all that the hosts of a network of namespaces send and receive.
#[derive(Debug)]
pub struct Taps {
    /// Each with the direction that leads to its host.
    ports: Vec<(Direction, Port)>,
    paths: Vec<Path>,
    clock: Clock,
    oversized: u64,
}

impl Taps {
    /// Begins to capture, if `backend` has namespaces.
    pub fn open(
        backend: &dyn Backend,
        topology: &Topology,
        clock: Clock,
    ) -> io::Result<Option<Self>> {
        let mut ports = Vec::new();
        for end in [End::Source, End::Sink] {
            let Some(namespace) = backend.site(0, end).namespace else {
                return Ok(None);
            };
            ports.push((
                topology.paths[0].way(end),
                namespace.run(|| Port::open("eth0"))?,
            ));
        }
        Ok(Some(Self {
            ports,
            paths: topology.paths.clone(),
            clock,
            oversized: 0,
        }))
    }

    /// Gives `take` what had been seen by now.
    pub fn drain(&mut self, mut take: impl FnMut(Captured<'_>)) {
        let (now, correction) = (self.clock.now(), self.clock.wall_clock_correction());
        for (host, port) in &mut self.ports {
            while let Some(received) = port.peek() {
                let time = Timestamp::from_nanos(received.wall_time.nanos() + correction);
                let frame = received.bytes.and_then(|bytes| bytes.get(VIRTIO_HEADER..));
                self.oversized += u64::from(frame.is_none());
                if let Some(frame) = frame
                    && let Some((flow, way)) =
                        frame::parse(frame).and_then(|ip| locate(ip.destination))
                    && let Some(path) = self.paths.get(flow)
                {
                    let end = |way| {
                        if way == path.direction {
                            End::Sink
                        } else {
                            End::Source
                        }
                    };
                    take(Captured {
                        time,
                        flow,
                        at: end(*host),
                        to: end(way),
                        frame,
                    });
                }
                port.release();
                if time > now {
                    break;
                }
            }
        }
    }

    /// How many packets, of any flow, it has missed.
    pub fn missed(&mut self) -> io::Result<u64> {
        let drops = self.ports.iter_mut().map(|(_, port)| port.drops());
        Ok(drops.sum::<io::Result<u64>>()? + self.oversized)
    }
}
