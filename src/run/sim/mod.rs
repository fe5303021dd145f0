//! A run in virtual time: the same cores and link model, with no sockets and no waiting.

mod crew;
mod host;
mod world;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, Scope};
use std::time::Duration;

use rtpbed_common::record::{Folder, Status};
use rtpbed_common::{Clock, InputError, Timestamp};
use rtpbed_netem::{End, Network};

use super::Run;
use crate::progress::Progress;
use crate::scenario::{Flow, Scenario};
use host::{Host, PEER};
use world::World;

/// The virtual time between looks at how things stand.
const TICK: Duration = Duration::from_millis(50);
/// The virtual time between hand-overs to the writer.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

/// Refuses a scenario in which time would stand still.
pub(crate) fn check(scenario: &Scenario) -> Result<(), InputError> {
    let is_unbounded = |flow: &&Flow| {
        flow.is_greedy()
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

pub(super) fn play(run: &Run<'_>, clock: Clock) -> anyhow::Result<Vec<Status>> {
    thread::scope(|scope| simulate(run, clock, scope))
}

fn simulate<'scope>(
    run: &Run<'_>,
    clock: Clock,
    scope: &'scope Scope<'scope, '_>,
) -> anyhow::Result<Vec<Status>> {
    // On a whole second, RTCP's timestamps round the same way in every run.
    let start = Timestamp::from_secs(clock.now().micros() / 1_000_000);
    let mut world = populate(run, start, scope)?;
    run.write_manifest(start)?;
    let mut link = run.link_folder()?;
    // A simulation that is killed then leaves parts that say that they did not finish.
    let begun = Status::new(start, Some("sim".into()));
    link.set_status(&begun);
    world
        .hosts()
        .for_each(|host| host.folder.set_status(&begun));
    let seconds_done = Arc::new(AtomicU64::new(0));
    let shown = Arc::clone(&seconds_done);
    let _progress = Progress::show(run.scenario.duration, move || {
        Duration::from_secs(shown.load(Relaxed))
    })?;

    let mut end = start + run.scenario.duration;
    let mut next_flush = start;
    while world.now < end || world.sources().any(|host| host.finished.is_none()) {
        let is_running = world.now < end;
        world.advance(TICK, || is_running && run.is_cut_short());
        if world.now < end && (run.is_cut_short() || has_failed(&world)) {
            end = world.now;
            world.close(End::Source);
        }
        if world.now >= next_flush {
            next_flush = world.now + FLUSH_INTERVAL;
            flush(&mut world, &mut link);
            seconds_done.store((world.now - start).as_secs(), Relaxed);
        }
    }
    let give_up = world.now + run.drain_limit();
    while !world.network.is_drained() && world.now < give_up {
        world.advance(TICK, || false);
    }
    world.close(End::Sink);
    world.network.finish();
    flush(&mut world, &mut link);

    let status = |until| Status {
        until,
        finished: true,
        ..begun.clone()
    };
    link.set_status(&status(world.now));
    let conclude = |host: &Host| {
        let mut status = status(host.finished.unwrap_or(world.now));
        host.core.report(&mut status);
        host.folder.set_status(&status);
        status
    };
    Ok(world.hosts().map(conclude).collect())
}

fn populate<'scope>(
    run: &Run<'_>,
    start: Timestamp,
    scope: &'scope Scope<'scope, '_>,
) -> anyhow::Result<World> {
    let mut flows = Vec::new();
    for (index, flow) in run.scenario.flows.iter().enumerate() {
        let ends = flow.prepare(PEER, run.seed, true)?(start)?;
        let [sent, received] = run.flow_folders(flow)?;
        flows.push([
            Host::new(ends.source, sent, index, End::Sink),
            Host::new(ends.sink, received, index, End::Source),
        ]);
    }
    let network = Network::new(&run.scenario.topology, start, run.seed);
    let threads = thread::available_parallelism().map_or(1, usize::from);
    Ok(World::new(start, network, flows, (scope, threads)))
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

fn flush(world: &mut World, link: &mut Folder) {
    link.append(world.network.journal());
    for host in world.hosts_mut() {
        host.folder.append(host.core.journal());
    }
}
