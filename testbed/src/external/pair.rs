//! The two programs of a command flow, started, paused and stopped by its times.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use rtpbed_analysis::LiveCapture;
use rtpbed_common::record::{Journal, Status};
use rtpbed_common::{Bitrate, Seed, Timeline, Timestamp};
use rtpbed_netem::{End, Site};
use rtpbed_sender::source::RateRange;
use socket2::{Domain, Socket, Type};

use super::flow::{Peers, Stage};
use super::process::{Order, Program};
use super::programs::{Programs, fill};

/// The first flow's port. Each has ten to itself, so that programs may listen on every address.
const FIRST_PORT: u16 = 5004;
const PORTS_PER_FLOW: u16 = 10;

pub(crate) struct ProgramPair {
    sender: Program,
    receiver: Option<Program>,
    /// With no receiver these take its ports, so that the sender is not told that they are closed.
    _deaf: Vec<Socket>,
    timeline: Timeline,
    /// When the sender was told to end. One that ends by itself has not cut the run short.
    stopped: Option<Timestamp>,
}

impl ProgramPair {
    /// The flow numbered `index` between two `sites`, whose files go in `folder`.
    pub(crate) fn new(
        programs: &Programs,
        index: usize,
        timeline: &Timeline,
        seed: Seed,
        sites: [Site; 2],
        folder: &Path,
    ) -> io::Result<Self> {
        let port = FIRST_PORT + PORTS_PER_FLOW * index as u16;
        let (folder, rtpbed) = (std::path::absolute(folder)?, crate::program::command()?);
        let whole = |rate: Bitrate, unit: f64| (rate.bps() / unit).round().to_string();
        let (min, max) = programs
            .rates
            .unwrap_or((RateRange::DEFAULT.min, RateRange::DEFAULT.max));
        let length = timeline.stop() - timeline.start().unwrap_or_default();
        let value = |name: &str| {
            Some(match name {
                "sender_ip" => sites[0].ip().to_string(),
                "receiver_ip" => sites[1].ip().to_string(),
                "port" => port.to_string(),
                "rtcp_port" => (port + 1).to_string(),
                "duration" => length.as_secs_f64().ceil().to_string(),
                // Any program's integers hold 31 bits.
                "seed" => (seed.0 >> 33).to_string(),
                "folder" => folder.display().to_string(),
                "rtpbed" => rtpbed.display().to_string(),
                "min_bps" => whole(min, 1.0),
                "max_bps" => whole(max, 1.0),
                "min_kbps" => whole(min, 1e3),
                "max_kbps" => whole(max, 1e3),
                _ => return None,
            })
        };
        let program = |words: &[String], site: &Site, output: &str| {
            let words = words.iter().map(|word| fill(word, value));
            let words = words
                .collect::<Result<Vec<_>, _>>()
                .map_err(io::Error::other)?;
            io::Result::Ok(Program::new(
                &words,
                &programs.directory,
                site,
                folder.join(output),
            ))
        };
        let deaf = |port| {
            let address = SocketAddr::new(sites[1].ip(), port);
            let socket = sites[1].socket(Domain::for_address(address), Type::DGRAM)?;
            socket.bind(&address.into()).map(|()| socket)
        };
        let receiver = programs.receiver.as_ref();
        Ok(Self {
            sender: program(&programs.sender, &sites[0], "sender.out")?,
            receiver: receiver
                .map(|words| program(words, &sites[1], "receiver.out"))
                .transpose()?,
            _deaf: (port..=port + 1)
                .filter(|_| receiver.is_none())
                .map(deaf)
                .collect::<Result<_, _>>()?,
            timeline: timeline.clone(),
            stopped: None,
        })
    }

    fn program(&self, end: End) -> Option<&Program> {
        [Some(&self.sender), self.receiver.as_ref()][end as usize]
    }
}

impl Peers for ProgramPair {
    fn tend(
        &mut self,
        now: Timestamp,
        start: Timestamp,
        stage: Stage,
        _: &mut LiveCapture<End>,
        _: &mut [Journal; 2],
    ) {
        if let Some(receiver) = &mut self.receiver {
            receiver.tend(
                now,
                if stage == Stage::Ending {
                    Order::End
                } else {
                    Order::Run
                },
            );
        }
        let order = match self
            .timeline
            .next_active(now - start)
            .filter(|_| stage == Stage::Sending)
        {
            Some(next) if start + next <= now => Order::Run,
            Some(_) => Order::Wait,
            None => Order::End,
        };
        self.sender.tend(now, order);
        if order == Order::End {
            self.stopped.get_or_insert(now);
        }
    }

    fn is_running(&self, end: End) -> bool {
        self.program(end)
            .is_some_and(|program| !program.has_ended())
    }

    fn failure(&self, end: End) -> Option<&String> {
        self.program(end)?.failure.as_ref()
    }

    fn report(&self, status: &mut Status) {
        status.until = self.stopped.unwrap_or(status.until);
        if status.finished && status.overhead_bytes.is_none() && self.timeline.start().is_some() {
            status
                .problems
                .push("it sent no RTP to the receiver's address; see sender.out".into());
        }
    }
}
