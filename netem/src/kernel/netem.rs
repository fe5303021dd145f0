//! The kernel's own qdiscs in the router. Each link is a stage of `netns.sh`, set up by `netem.sh`.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::Duration;

use rtpbed_common::record::tables::LinkSample;
use rtpbed_common::record::{Direction, Journal, RecordSink, Status};
use rtpbed_common::settings::Value;
use rtpbed_common::{Bitrate, Clock, DataSize, Timestamp};

use super::hosts::{Hosts, cannot_enter};
use super::namespace::Sandbox;
use super::script::{Script, netem_options};
use super::tc::Tc;
use super::userspace::FLUSH_INTERVAL;
use crate::backend::LinkThread;
use crate::model::SAMPLE_INTERVAL;
use crate::profile::{Capacity, MTU, Profile};
use crate::{Backend, End, Site, Topology, Unavailable};

/// A schedule's step that is later than this makes the run's health bad.
const LATE_STEP: Duration = Duration::from_millis(20);
const ETHERNET_HEADER: u64 = 14;

/// The commands for tc, by the time of the run at which they are due.
type Steps = BTreeMap<Duration, String>;

/// What the last reading of the hops' queues found.
#[derive(Debug, Clone, Copy, Default)]
struct Reading {
    time: Timestamp,
    /// From when every reading has found them all empty.
    empty_since: Option<Timestamp>,
}

/// The `netem` back end.
#[derive(Debug)]
pub struct Netem {
    topology: Topology,
    clock: Clock,
    hosts: Hosts,
    prepared: Option<(Tc, Steps)>,
    reading: Arc<Mutex<Reading>>,
    /// Dropping it stops the thread.
    running: Option<mpsc::Sender<()>>,
    thread: LinkThread,
}

fn stage(link: usize) -> String {
    format!("link{link}")
}

impl Netem {
    /// Refuses a topology that the kernel's qdiscs cannot make on any machine.
    pub fn check(topology: &Topology) -> Result<(), Unavailable> {
        topology
            .wiring()
            .links
            .into_iter()
            .try_for_each(|profile| netem_options(profile).map(drop))
    }

    /// Builds the namespaces and qdiscs for `topology`, as it is at its start.
    pub fn new(topology: &Topology, clock: Clock) -> Result<Self, Unavailable> {
        let wiring = topology.wiring();
        let options = wiring.links.iter().map(|profile| netem_options(profile));
        let options = options.collect::<Result<Vec<_>, _>>()?;
        let sandbox = Sandbox::new()?;
        // A kernel without netem is found out on the sandbox's own loopback, before anything is built.
        Script::Netem.run(&sandbox, &["apply".into(), "lo".into()])?;

        let paths = topology
            .paths
            .iter()
            .zip(&wiring.routes)
            .map(|(path, routes)| {
                let stages = |way| {
                    let to = if path.direction == way {
                        End::Sink
                    } else {
                        End::Source
                    };
                    let stages = routes[to as usize].iter().map(|link| stage(*link));
                    stages.collect::<Vec<_>>().join(",")
                };
                format!(
                    "--path={}:{}",
                    stages(Direction::Forward),
                    stages(Direction::Backward)
                )
            });
        // One more path makes the stages of hops that no flow crosses, which are still to be sampled.
        let hops: Vec<_> = (0..topology.configs().count()).map(stage).collect();
        let paths = paths.chain([format!("--path={}:", hops.join(","))]);
        let hosts = Hosts::build(&sandbox, &topology.paths, paths)?;

        let mut steps = Steps::new();
        for (link, options) in options.iter().enumerate() {
            let apply = |mode: &[&str]| {
                let common = ["apply", &stage(link)].map(String::from).into_iter();
                let mode = mode.iter().map(|word| word.to_string());
                let arguments: Vec<_> = common.chain(mode).chain(options.clone()).collect();
                Script::Netem.run(&sandbox, &arguments)
            };
            if options.iter().any(|option| option.contains('@')) {
                add_steps(&mut steps, &apply(&["--dry-run"])?);
            }
            apply(&["--netns=rtpbed-router", "--at=0s"])?;
        }
        let mut tc = Tc::start(&hosts.router).map_err(cannot_enter)?;
        tc.change("").map_err(cannot_enter)?;
        Ok(Self {
            topology: topology.clone(),
            clock,
            hosts,
            prepared: Some((tc, steps)),
            reading: Arc::default(),
            running: None,
            thread: LinkThread::default(),
        })
    }
}

/// Collects the commands that follow each `# at TIME` in the output of a dry run.
fn add_steps(steps: &mut Steps, dry_run: &str) {
    let mut time = None;
    for line in dry_run.lines() {
        if let Some(text) = line.strip_prefix("# at ") {
            time = Duration::parse(text).ok();
        } else if let (Some(time), Some(command)) = (time, line.strip_prefix("tc ")) {
            steps.entry(time).or_default().extend([command, "\n"]);
        }
    }
}

/// The longest that a packet can spend in a link's queue, and in the rest of it.
fn longest_stay(profile: &Profile) -> (Duration, Duration) {
    let line = profile.max_delay();
    let Capacity::Rate(rate) = &profile.capacity else {
        return (Duration::ZERO, line);
    };
    let rates = || rate.steps().iter().map(|step| step.1);
    let fastest = rates().fold(Bitrate::ZERO, Bitrate::max);
    let slowest = rates().fold(fastest, Bitrate::min);
    let queues = profile
        .queue
        .steps()
        .iter()
        .map(|step| step.1.drain_time(fastest, MTU));
    let queue = queues.max().unwrap_or_default();
    (queue.mul_f64(fastest / slowest), line + MTU / slowest * 2)
}

impl Backend for Netem {
    fn has_namespaces(&self) -> bool {
        true
    }

    fn site(&self, flow: usize, end: End) -> Site {
        self.hosts.site(flow, end)
    }

    fn start(&mut self, start: Timestamp, records: Box<dyn RecordSink>) -> io::Result<()> {
        let prepared = self.prepared.take();
        let (tc, steps) = prepared.ok_or_else(|| io::Error::other("the link was started twice"))?;
        let (running, stop) = mpsc::channel();
        let player = Player {
            topology: self.topology.clone(),
            tc,
            steps,
            start,
            sampled: Duration::ZERO,
            clock: self.clock,
            reading: Arc::clone(&self.reading),
            journal: Journal::default(),
            status: Status::new(self.clock.now(), self.clock.identity()),
            records,
        };
        self.running = Some(running);
        self.thread = LinkThread::spawn(move || player.run(&stop))?;
        Ok(())
    }

    /// The kernel does not tell whose packets it holds, so this waits as long as any could take.
    fn is_drained(&self, stopped: Timestamp) -> bool {
        let (wiring, hops) = (self.topology.wiring(), self.topology.configs().count());
        let reading = *self.reading.lock().unwrap_or_else(PoisonError::into_inner);
        let seen_empty = reading.empty_since.unwrap_or(Timestamp::NEVER);
        let is_clear = |routes: &[Vec<usize>; 2]| {
            let mut cleared = stopped;
            for &link in &routes[End::Sink as usize] {
                let (queue, line) = longest_stay(wiring.links[link]);
                let emptied = if link < hops {
                    // A queue can come and go between two readings.
                    seen_empty.max(cleared + SAMPLE_INTERVAL)
                } else {
                    Timestamp::NEVER
                };
                cleared = emptied.min(cleared + queue) + line;
            }
            reading.time > cleared
        };
        wiring.routes.iter().all(is_clear) || self.thread.has_ended()
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        drop(self.running);
        self.thread.join()
    }
}

/// Makes the schedules' steps on time, and reads the kernel's counters in between.
struct Player {
    topology: Topology,
    tc: Tc,
    steps: Steps,
    start: Timestamp,
    sampled: Duration,
    clock: Clock,
    reading: Arc<Mutex<Reading>>,
    journal: Journal,
    status: Status,
    records: Box<dyn RecordSink>,
}

impl Player {
    fn run(mut self, stop: &mpsc::Receiver<()>) -> Status {
        let played = self.play(stop);
        self.status.failure = played
            .err()
            .map(|error| format!("the link failed: {error}"));
        self.status.finished = true;
        self.flush();
        self.status
    }

    fn play(&mut self, stop: &mpsc::Receiver<()>) -> io::Result<()> {
        let (mut next_sample, mut next_flush) = (self.start, self.start);
        loop {
            let next_step = self.steps.keys().next().map(|time| self.start + *time);
            let next_step = next_step.unwrap_or(Timestamp::NEVER);
            let waited = stop.recv_timeout(next_step.min(next_sample) - self.clock.now());
            if waited != Err(mpsc::RecvTimeoutError::Timeout) {
                return self.sample();
            }
            if next_step <= next_sample {
                self.step()?;
                continue;
            }
            self.sample()?;
            while next_sample <= self.clock.now() {
                next_sample += SAMPLE_INTERVAL;
            }
            if next_sample > next_flush {
                self.flush();
                next_flush = next_sample + FLUSH_INTERVAL;
            }
        }
    }

    fn step(&mut self) -> io::Result<()> {
        let (time, commands) = self.steps.pop_first().unwrap_or_default();
        self.tc.change(&commands)?;
        let late = self.clock.now() - (self.start + time);
        if late > LATE_STEP && self.status.problems.is_empty() {
            let (time, late) = (time.show(), late.as_millis());
            let problem = format!("the link's step at {time} was made {late} ms late");
            self.status.problems.push(problem);
        }
        Ok(())
    }

    fn sample(&mut self) -> io::Result<()> {
        let time = self.clock.now();
        let since = std::mem::replace(&mut self.sampled, time - self.start);
        let mut empty = true;
        for (link, (hop, direction, profile)) in self.topology.configs().enumerate() {
            let line = self.tc.read(&stage(link), "8868:")?;
            // With no rate there is no queue, and all that came has been sent.
            let entered = line.packets + line.qlen;
            let delivered = DataSize::from_bytes(line.bytes + line.backlog)
                - DataSize::from_bytes(entered * ETHERNET_HEADER);
            let mut row = LinkSample {
                time,
                hop,
                direction,
                capacity_bps: profile.capacity.mean(since, self.sampled),
                queue_bytes: DataSize::ZERO,
                queue_packets: 0,
                sent_bytes: delivered,
                sent_packets: entered + line.drops,
                queue_drops: 0,
                random_losses: line.drops,
                marks: 0,
                delivered_bytes: Some(delivered),
            };
            if profile.capacity != Capacity::Unlimited {
                let queue = self.tc.read(&format!("q-{}", stage(link)), "10:")?;
                row.queue_bytes = DataSize::from_bytes(queue.backlog);
                row.sent_bytes = DataSize::from_bytes(queue.bytes);
                (row.queue_packets, row.sent_packets) = (queue.qlen, queue.packets);
                (row.queue_drops, row.marks) = (queue.drops, queue.ecn_mark);
                empty &= queue.qlen == 0;
            }
            if profile.policer.is_some() {
                // htb counts what its filter polices together with its queue's drops.
                row.queue_drops = self.tc.read(&format!("q-{}", stage(link)), "8868:")?.drops;
            }
            self.journal.row(&row);
        }
        let mut reading = self.reading.lock().unwrap_or_else(PoisonError::into_inner);
        let empty_since = empty.then(|| reading.empty_since.unwrap_or(self.clock.now()));
        *reading = Reading { time, empty_since };
        Ok(())
    }

    fn flush(&mut self) {
        self.status.until = self.clock.now();
        self.records.append(&mut self.journal);
        self.records.set_status(&self.status);
    }
}
