//! Watching a run from outside its ends: captures on both sides of the link, and the programs known only by them.

mod pcap;

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rtpbed_common::record::{Journal, RecordSink, Status};
use rtpbed_common::{Clock, Timestamp};
use rtpbed_netem::{End, Taps};

use crate::external::{CommandFlow, Stage};
pub(crate) use pcap::Recorded;

/// How often the captures are read and the programs tended. The times of packets are the kernel's.
const TICK: Duration = Duration::from_millis(4);
/// How often records go to the writer, which bounds what a crash can lose.
const FLUSH_INTERVAL: Duration = Duration::from_millis(500);
const ENDS: [End; 2] = [End::Source, End::Sink];

/// A flow that is captured.
pub(crate) struct Observed {
    sinks: [Box<dyn RecordSink>; 2],
    journals: [Journal; 2],
    keeps_pcap: bool,
    command: Option<CommandFlow>,
}

impl Observed {
    pub(crate) fn new(
        sinks: [Box<dyn RecordSink>; 2],
        keeps_pcap: bool,
        command: Option<CommandFlow>,
    ) -> Self {
        let mut journals = command
            .as_ref()
            .map_or_else(Default::default, |_| CommandFlow::journals());
        for end in ENDS.into_iter().filter(|_| keeps_pcap) {
            pcap::begin(&mut journals[end as usize], end, pcap::ETHERNET);
        }
        Self {
            sinks,
            journals,
            keeps_pcap,
            command,
        }
    }

    /// Whether its programs are ready for the run, or why they never will be.
    pub(crate) fn is_ready(&mut self) -> Result<bool, String> {
        let Some(CommandFlow { peers, .. }) = &mut self.command else {
            return Ok(true);
        };
        let is_ready = peers.is_ready(&mut self.journals);
        let failure = ENDS.into_iter().find_map(|end| peers.failure(end));
        failure.cloned().map_or(Ok(is_ready), Err)
    }

    pub(crate) fn note(&self) -> Option<String> {
        self.command.as_ref()?.peers.note()
    }
}

#[derive(Debug, Default)]
struct Flags {
    senders_ended: AtomicBool,
    failed: AtomicBool,
}

/// The thread that does it. Dropping this ends the programs and the thread.
pub(crate) struct Observer {
    stages: mpsc::Sender<Stage>,
    flags: Arc<Flags>,
    thread: Option<JoinHandle<Vec<Status>>>,
}

impl Observer {
    /// Starts the receivers now, for a run that begins at `start`. `flows` go by their indices.
    pub(crate) fn start(
        taps: Taps,
        flows: BTreeMap<usize, Observed>,
        clock: Clock,
        start: Timestamp,
    ) -> io::Result<Self> {
        let ((stages, orders), flags) = (mpsc::channel(), Arc::<Flags>::default());
        let watch = Watch {
            taps,
            flows,
            clock,
            status: Status::new(clock.now(), clock.identity()),
            flags: Arc::clone(&flags),
        };
        let thread = thread::Builder::new().name("observer".into());
        Ok(Self {
            stages,
            flags,
            thread: Some(thread.spawn(move || watch.run(start, &orders))?),
        })
    }

    /// Whether a sending program is yet to end.
    pub(crate) fn is_sending(&self) -> bool {
        !self.flags.senders_ended.load(Relaxed)
            && self
                .thread
                .as_ref()
                .is_some_and(|thread| !thread.is_finished())
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.flags.failed.load(Relaxed)
    }

    pub(crate) fn stop_senders(&self) {
        let _ = self.stages.send(Stage::Draining);
    }

    /// Ends every program, and gives the status of each end of each command flow.
    pub(crate) fn finish(&mut self) -> io::Result<Vec<Status>> {
        let _ = self.stages.send(Stage::Ending);
        let ended = self.thread.take().map_or(Ok(Vec::new()), JoinHandle::join);
        ended.map_err(|_| io::Error::other("the capturing thread panicked"))
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}

struct Watch {
    taps: Taps,
    flows: BTreeMap<usize, Observed>,
    clock: Clock,
    status: Status,
    flags: Arc<Flags>,
}

impl Watch {
    fn run(mut self, start: Timestamp, orders: &mpsc::Receiver<Stage>) -> Vec<Status> {
        let (mut stage, mut next_flush) = (Stage::Sending, start);
        while self.tend(start, stage) || stage != Stage::Ending {
            stage = orders.recv_timeout(TICK).unwrap_or(stage);
            self.capture();
            if self.clock.now() >= next_flush {
                next_flush = self.clock.now() + FLUSH_INTERVAL;
                self.flush();
            }
        }
        self.status.finished = true;
        self.flush()
    }

    /// Tends the programs, and tells whether any is yet to end.
    fn tend(&mut self, start: Timestamp, stage: Stage) -> bool {
        let (mut sending, mut receiving) = (false, false);
        for flow in self.flows.values_mut() {
            let Some(command) = &mut flow.command else {
                continue;
            };
            command.tend(self.clock.now(), start, stage, &mut flow.journals);
            sending |= command.peers.is_running(End::Source);
            receiving |= command.peers.is_running(End::Sink);
            let failed = ENDS.iter().any(|end| command.peers.failure(*end).is_some());
            self.flags.failed.fetch_or(failed, Relaxed);
        }
        self.flags.senders_ended.store(!sending, Relaxed);
        sending || receiving
    }

    fn capture(&mut self) {
        self.status.until = self.clock.now();
        self.taps.drain(|packet| {
            let Some(flow) = self.flows.get_mut(&packet.flow) else {
                return;
            };
            if flow.keeps_pcap {
                let journal = &mut flow.journals[packet.at as usize];
                pcap::record(journal, packet.at, packet.time, packet.frame);
            }
            if let Some(command) = &mut flow.command {
                command.on_packet(packet, &mut flow.journals);
            }
        });
    }

    fn flush(&mut self) -> Vec<Status> {
        let problem = match self.taps.missed() {
            Ok(0) => None,
            Ok(count) => Some(format!(
                "the capture, not the network, missed {count} packets of the run"
            )),
            Err(error) => Some(format!("the capture's drops are unknown: {error}")),
        };
        if let Some(problem) = problem.as_ref().filter(|_| self.status.finished) {
            tracing::warn!("{problem}");
        }
        let mut statuses = Vec::new();
        for flow in self.flows.values_mut() {
            for end in ENDS {
                let records = &mut flow.sinks[end as usize];
                records.append(&mut flow.journals[end as usize]);
                if let Some(command) = &flow.command {
                    let mut status = self.status.clone();
                    status
                        .problems
                        .extend(problem.clone().filter(|_| end == End::Sink));
                    command.report(end, &mut status);
                    records.set_status(&status);
                    statuses.push(status);
                }
            }
        }
        statuses
    }
}
