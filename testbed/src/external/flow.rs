//! A command flow while it runs: its two programs, and the logs that its captured packets become.

use std::io;
use std::net::SocketAddr;
use std::path::Path;

use rtpbed_analysis::LiveCapture;
use rtpbed_common::record::tables::Feedback;
use rtpbed_common::record::{FlowKind, Journal, RECEIVED_LOG, SENT_LOG, Status};
use rtpbed_common::{Bitrate, Seed, Timeline, Timestamp};
use rtpbed_netem::{Captured, End, Site};
use rtpbed_sender::source::RateRange;
use socket2::{Domain, Socket, Type};

use super::process::{Order, Program};
use super::programs::{Programs, fill};

/// The log of each [`End`].
const LOGS: [&str; 2] = [SENT_LOG, RECEIVED_LOG];
/// The first flow's port. Each has ten to itself, so that programs may listen on every address.
const FIRST_PORT: u16 = 5004;
const PORTS_PER_FLOW: u16 = 10;

/// How far the run has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Sending,
    /// The senders are to stop.
    Draining,
    /// So are the receivers.
    Ending,
}

pub(crate) struct CommandFlow {
    sender: Program,
    receiver: Option<Program>,
    /// With no receiver these take its ports, so that the sender is not told that they are closed.
    _deaf: Vec<Socket>,
    timeline: Timeline,
    /// When the sender was told to end. One that ends by itself has not cut the run short.
    stopped: Option<Timestamp>,
    capture: LiveCapture<End>,
}

impl CommandFlow {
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
        let (folder, rtpbed) = (std::path::absolute(folder)?, std::env::current_exe()?);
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
            capture: LiveCapture::new(programs.srtp_tag),
        })
    }

    pub(crate) fn journals() -> [Journal; 2] {
        LOGS.map(Journal::with_file)
    }

    /// Has the programs do what is due at `now`, in a run that begins at `start`.
    pub(crate) fn tend(&mut self, now: Timestamp, start: Timestamp, stage: Stage) {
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

    fn program(&self, end: End) -> Option<&Program> {
        [Some(&self.sender), self.receiver.as_ref()][end as usize]
    }

    pub(crate) fn is_running(&self, end: End) -> bool {
        self.program(end)
            .is_some_and(|program| !program.has_ended())
    }

    pub(crate) fn failure(&self, end: End) -> Option<&String> {
        self.program(end)?.failure.as_ref()
    }

    pub(crate) fn on_packet(&mut self, packet: Captured<'_>, journals: &mut [Journal; 2]) {
        if packet.to == End::Sink {
            self.capture
                .on_frame(packet.at, packet.time, packet.frame, |end, line| {
                    journals[end as usize].log(LOGS[end as usize], line);
                });
        } else if packet.at == End::Sink
            && let Some((ssrc, ip_bytes)) = self.capture.feedback(packet.frame)
        {
            journals[End::Sink as usize].row(&Feedback {
                time: packet.time,
                ssrc,
                ip_bytes,
                contents: "rtcp".into(),
            });
        }
    }

    pub(crate) fn report(&self, end: End, status: &mut Status) {
        status.failure = self.failure(end).cloned();
        if end == End::Source {
            status.kind = Some(FlowKind::Command);
            status.until = self.stopped.unwrap_or(status.until);
            status.overhead_bytes = self.capture.overhead();
            if status.finished && status.overhead_bytes.is_none() && self.timeline.start().is_some()
            {
                status
                    .problems
                    .push("it sent no RTP to the receiver's address; see sender.out".into());
            }
        }
    }
}
