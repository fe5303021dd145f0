//! A run on real sockets: one task for each end of each flow.
//!
//! TCP and QUIC transfers have a thread of their own, so that a burst of handshakes delays no paced packet.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use rtpbed_common::record::Status;
use rtpbed_common::{Clock, Timestamp};
use rtpbed_netem::{Backend, Taps};
use tokio::runtime::{Builder, Handle};

use super::{Run, priority};
use crate::error::while_doing;
use crate::external::CommandFlow;
use crate::observe::{Observed, Observer};
use crate::traffic::{Hosts, Tasks};
use crate::{Error, Result};

/// The time from when the sockets are open to the first packet, in which the link and the tasks start.
const LEAD_TIME: Duration = Duration::from_millis(200);
const LEAD_TIME_PER_FLOW: Duration = Duration::from_millis(2);
/// How long a link may take to stop delivering.
const GIVE_UP_TIME: Duration = Duration::from_millis(500);
/// How often the runner looks at how things stand.
const TICK: Duration = Duration::from_millis(50);

pub(super) fn play(
    run: &mut Run,
    mut backend: Box<dyn Backend>,
    clock: Clock,
) -> Result<Vec<Status>> {
    let media = Builder::new_current_thread().enable_all().build()?;
    let transfers = Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("transfers")
        .enable_io()
        .build()?;
    let statuses = media.block_on(supervise(run, &mut *backend, clock, transfers.handle()));
    if run.realtime {
        priority::lower()?;
    }
    backend.finish()?;
    statuses
}

async fn supervise(
    run: &mut Run,
    backend: &mut dyn Backend,
    clock: Clock,
    transfers: &Handle,
) -> Result<Vec<Status>> {
    let (start, [mut sources, sinks], mut observer) = begin(run, backend, clock, transfers)?;
    if run.realtime {
        priority::raise()?;
    }
    let mut statuses: Vec<Status> = Vec::new();
    let mut cut_short = false;
    // The run lasts its duration even if every flow stops early, so that the link's records cover all of it.
    while !sources.running.is_empty()
        || observer.as_ref().is_some_and(Observer::is_sending)
        || !cut_short && clock.now() < start + run.experiment.duration
    {
        tokio::time::sleep(TICK).await;
        run.control.set_elapsed(clock.now() - start);
        while let Some(status) = sources.running.try_join_next() {
            statuses.push(status.map_err(io::Error::other)?);
        }
        if !cut_short
            && (run.is_cut_short()
                || observer.as_ref().is_some_and(Observer::has_failed)
                || statuses.iter().any(|status| status.failure.is_some()))
        {
            cut_short = true;
            sources.stopper.stop();
            observer.iter().for_each(Observer::stop_senders);
        }
    }
    drain(run, backend, clock).await;
    sinks.stopper.stop();
    statuses.extend(sinks.running.join_all().await);
    if let Some(observer) = &mut observer {
        statuses.extend(observer.finish()?);
    }
    Ok(statuses)
}

/// Waits, once the senders have stopped, until no packet will reach a receiver any more.
async fn drain(run: &Run, backend: &dyn Backend, clock: Clock) {
    let stopped = clock.now();
    let mut give_up = stopped + run.drain_limit();
    loop {
        tokio::time::sleep(TICK).await;
        let now = clock.now();
        if backend.is_drained(stopped) || now > give_up + GIVE_UP_TIME {
            return;
        }
        // The first request stopped the senders. A second means that the user will not wait for the queues.
        if run.control.stop_requests() > 1 {
            give_up = give_up.min(now);
        }
        if now >= give_up {
            backend.stop_delivering();
        }
    }
}

/// Readies the captures, if the run has any or has `commands`, and the link has devices to capture on.
fn observe(
    run: &Run,
    backend: &dyn Backend,
    clock: Clock,
    mut commands: BTreeMap<usize, CommandFlow>,
) -> Result<Option<(Taps, BTreeMap<usize, Observed>)>> {
    let flows = run.experiment.flows.iter().enumerate();
    let flows =
        Vec::from_iter(flows.filter(|(index, flow)| flow.pcap || commands.contains_key(index)));
    let taps = (!flows.is_empty()).then(|| Taps::open(backend, &run.experiment.topology, clock));
    let Some(taps) = taps
        .transpose()
        .map_err(while_doing("cannot capture"))?
        .flatten()
    else {
        return Ok(None);
    };
    let mut observed = BTreeMap::new();
    for (index, flow) in flows {
        let flow = Observed::new(
            run.recording.flow(index)?,
            flow.pcap,
            commands.remove(&index),
        );
        observed.insert(index, flow);
    }
    Ok(Some((taps, observed)))
}

/// Waits for the programs that are started ahead of the run.
fn wait_until_ready(run: &mut Run, flows: &mut BTreeMap<usize, Observed>) -> Result<()> {
    loop {
        let mut are_ready = true;
        for (index, flow) in &mut *flows {
            let name = &run.experiment.flows[*index].name;
            are_ready &= flow
                .is_ready()
                .map_err(|cause| Error::PartFailed(format!("{name}: {cause}")))?;
        }
        if are_ready {
            run.notes.extend(flows.values().filter_map(Observed::note));
            return Ok(());
        }
        if run.control.stop_requests() > 0 {
            return Err(Error::PartFailed("interrupted before the run began".into()));
        }
        std::thread::sleep(TICK);
    }
}

/// Opens every socket and starts the link and the tasks. Gives the start time, the sources and sinks, and any observer.
fn begin(
    run: &mut Run,
    backend: &mut dyn Backend,
    clock: Clock,
    transfers: &Handle,
) -> Result<(Timestamp, [Tasks; 2], Option<Observer>)> {
    let flows = run.experiment.flows.clone();
    let mut hosts = Hosts {
        backend,
        clock,
        folder: run.recording.folder(),
        transfers,
        warmup: Duration::ZERO,
        commands: BTreeMap::new(),
    };
    let mut launchers = Vec::new();
    for (index, flow) in flows.iter().enumerate() {
        let launcher = flow
            .traffic
            .open(flow.setup(index, run.seed, false), &mut hosts)?;
        launchers.push((launcher, run.recording.flow(index)?));
    }
    let Hosts {
        warmup, commands, ..
    } = hosts;
    let mut observed = observe(run, backend, clock, commands)?;
    if let Some((_, flows)) = &mut observed {
        wait_until_ready(run, flows)?;
    }
    let lead_time = LEAD_TIME.max(warmup) + LEAD_TIME_PER_FLOW * flows.len() as u32;
    // Stored times have six decimals, so a finer start would differ from the one that is read back.
    let start = (clock.now() + lead_time).whole_micros();
    run.write_manifest(start)?;
    backend.start(start, run.recording.link()?)?;
    let observer = observed
        .map(|(taps, flows)| Observer::start(taps, flows, clock, start))
        .transpose()?;
    let mut tasks = Default::default();
    for (launch, records) in launchers {
        launch(start, records, &mut tasks)?;
    }
    Ok((start, tasks, observer))
}
