//! A run in virtual time: the same cores and link model, with no sockets and no waiting.

mod host;
mod workers;
mod world;

use std::fmt;
use std::time::Duration;

use rtpbed_analysis::Summary;
use rtpbed_common::record::{RecordSink, Status};
use rtpbed_common::{Clock, InputError, Seed, Timestamp};
use rtpbed_netem::{End, Network};

use super::{Link, Prepared, Run, Storage};
use crate::scenario::{Experiment, Flow};
use crate::{Control, Error, Result};
use host::{Host, PEER};
use world::World;

/// The virtual time between looks at how things stand.
const TICK: Duration = Duration::from_millis(50);
/// The virtual time between hand-overs to the sinks.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

/// Refuses a scenario in which time would stand still.
pub(super) fn check(scenario: &Experiment) -> Result<(), InputError> {
    let is_unbounded = |flow: &&Flow| {
        flow.traffic.is_greedy()
            && flow.timeline.start().is_some()
            && scenario.topology.is_perfect(&flow.path)
    };
    match scenario.flows.iter().find(is_unbounded) {
        Some(flow) => Err(InputError::new(format!(
            "{}: on sim an endless transfer needs a rate on its path, such as --set forward.rate=10mbit",
            flow.name
        ))),
        None => Ok(()),
    }
}

pub(super) fn play(run: &mut Run, clock: Clock) -> Result<Vec<Status>> {
    Ok(Engine::new(run, clock)?.finish(run))
}

/// A scenario under way in virtual time. However it is stepped, it gives the results of a run with the same seed.
pub struct Simulation {
    run: Run,
    engine: Engine,
}

impl fmt::Debug for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulation")
            .field("elapsed", &self.elapsed())
            .finish_non_exhaustive()
    }
}

impl Simulation {
    #[doc(hidden)]
    pub fn new(experiment: &Experiment, seed: Seed) -> Result<Self> {
        let prepared = Prepared::new(experiment, Link::Sim, seed, Storage::Memory, false)?;
        let mut run = prepared.begin(&[], &Control::default())?;
        let engine = Engine::new(&mut run, prepared.clock)?;
        Ok(Self { run, engine })
    }

    /// Moves on by `time`, or until the senders have stopped. Tells whether there is more to come.
    pub fn step(&mut self, time: Duration) -> bool {
        self.engine.advance(&self.run, self.engine.world.now + time);
        self.engine.is_sending()
    }

    /// The virtual time since its start.
    pub fn elapsed(&self) -> Duration {
        self.engine.world.now - self.engine.start
    }

    /// The present time, on the clock that controllers are given.
    pub fn now(&self) -> Timestamp {
        self.engine.world.now
    }

    /// Plays what is left of it, and computes the results.
    pub fn finish(self) -> Result<Summary> {
        self.engine.finish(&self.run);
        Error::unless_failed(self.run.recording.analyze(false)?.into_summary())
    }
}

struct Engine {
    world: World,
    link: Box<dyn RecordSink>,
    start: Timestamp,
    /// When the senders are to stop.
    end: Timestamp,
    /// The last [`TICK`]. The end is looked for only at those, so that the caller's steps change no result.
    tick: Timestamp,
    next_flush: Timestamp,
}

impl Engine {
    fn new(run: &mut Run, clock: Clock) -> Result<Self> {
        // On a whole second, RTCP's timestamps round the same way in every run.
        let start = Timestamp::from_secs(clock.now().micros() / 1_000_000);
        let world = populate(run, start)?;
        run.write_manifest(start)?;
        let engine = Self {
            world,
            link: run.recording.link()?,
            start,
            end: start + run.experiment.duration,
            tick: start,
            next_flush: start,
        };
        // A simulation that is killed then leaves parts that say that they did not finish.
        let begun = engine.status(start, false);
        engine.link.set_status(&begun);
        engine
            .world
            .hosts()
            .for_each(|host| host.records.set_status(&begun));
        Ok(engine)
    }

    fn status(&self, until: Timestamp, finished: bool) -> Status {
        Status {
            until,
            finished,
            ..Status::new(self.start, Some("sim".into()))
        }
    }

    fn is_sending(&self) -> bool {
        self.tick < self.end.max(self.world.now)
            || self.world.sources().any(|host| host.finished.is_none())
    }

    /// Moves on to `until`, or until the senders have stopped.
    fn advance(&mut self, run: &Run, until: Timestamp) {
        while self.is_sending() && self.world.now < until {
            let (world, next_tick) = (&mut self.world, self.tick + TICK);
            let is_running = self.tick < self.end;
            let must_halt = || is_running && run.is_cut_short();
            world.advance(next_tick.min(until) - world.now, must_halt);
            if world.now < next_tick && !must_halt() {
                continue;
            }
            self.tick = world.now;
            if world.now < self.end && (run.is_cut_short() || has_failed(world)) {
                self.end = world.now;
                world.close(End::Source);
            }
            if world.now >= self.next_flush {
                self.next_flush = world.now + FLUSH_INTERVAL;
                run.control.set_elapsed(world.now - self.start);
                self.flush();
            }
        }
    }

    /// Runs to the end, lets the network empty, and gives the last status of each end.
    fn finish(mut self, run: &Run) -> Vec<Status> {
        self.advance(run, Timestamp::NEVER);
        let world = &mut self.world;
        let give_up = world.now + run.drain_limit();
        while !world.network.is_drained() && world.now < give_up {
            world.advance(TICK, || false);
        }
        // Receivers close only now, or packets that were still queued would be missing from their logs.
        world.close(End::Sink);
        world.network.finish();
        self.flush();
        let now = self.world.now;
        self.link.set_status(&self.status(now, true));
        let conclude = |host: &Host| {
            let mut status = self.status(host.finished.unwrap_or(now), true);
            host.core.report(&mut status);
            host.records.set_status(&status);
            status
        };
        self.world.hosts().map(conclude).collect()
    }

    fn flush(&mut self) {
        self.link.append(self.world.network.journal());
        for host in self.world.hosts_mut() {
            host.records.append(host.core.journal());
        }
    }
}

fn populate(run: &Run, start: Timestamp) -> Result<World> {
    let mut flows = Vec::new();
    for (index, flow) in run.experiment.flows.iter().enumerate() {
        let starter = flow
            .traffic
            .prepare(flow.setup(index, run.seed, true), PEER)?;
        let ends = starter(start)?.capturing(flow.pcap);
        let [sent, received] = run.recording.flow(index)?;
        flows.push([
            Host::new(ends.source, sent, index, End::Sink),
            Host::new(ends.sink, received, index, End::Source),
        ]);
    }
    let network = Network::new(&run.experiment.topology, start, run.seed);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    Ok(World::new(start, network, flows, threads))
}

/// Whether a source has just ended with a failure.
fn has_failed(world: &World) -> bool {
    world
        .sources()
        .filter(|host| host.finished.is_some_and(|at| at + TICK >= world.now))
        .any(|host| {
            let mut status = Status::default();
            host.core.report(&mut status);
            status.failure.is_some()
        })
}
