//! A run on real sockets: one task for each end of each flow.
//!
//! TCP and QUIC transfers have a thread of their own, so that a burst of handshakes delays no paced packet.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context;
use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::net::{Driver, Socket, Stopper};
use rtpbed_common::record::Status;
use rtpbed_common::{Clock, Timestamp};
use rtpbed_netem::{Backend, End, Site, Taps};
use tokio::runtime::{Builder, Handle};
use tokio::task::JoinSet;

use super::{Run, priority};
use crate::observe::{CommandFlow, Observed, Observer};
use crate::progress::Progress;
use crate::scenario::{Starter, Traffic};
use crate::traffic::tcp;

/// The time from when the sockets are open to the first packet, in which the link and the tasks start.
const LEAD_TIME: Duration = Duration::from_millis(200);
const LEAD_TIME_PER_FLOW: Duration = Duration::from_millis(2);
/// How long a link may take to stop delivering.
const GIVE_UP_TIME: Duration = Duration::from_millis(500);
/// How often the runner looks at how things stand.
const TICK: Duration = Duration::from_millis(50);

/// The tasks of one side of all flows.
#[derive(Default)]
struct Side {
    tasks: JoinSet<Status>,
    stopper: Stopper,
}

impl Side {
    fn spawn(&mut self, runtime: &Handle, driver: Driver, mut endpoint: Box<dyn Endpoint>) {
        let stop = self.stopper.signal();
        let task = async move {
            let status = driver.run(&mut *endpoint, stop).await;
            // A plug-in may take a while to exit, and other flows still run on this thread.
            tokio::task::spawn_blocking(move || drop(endpoint));
            status
        };
        self.tasks.spawn_on(task, runtime);
    }
}

/// A flow whose sockets are open.
#[allow(
    clippy::large_enum_variant,
    reason = "it lasts only until the run starts"
)]
enum Wired<'a> {
    /// The sockets of the source and the sink.
    Udp(Starter<'a>, Socket, Socket),
    Tcp(tcp::Wired),
}

pub(super) fn play(
    run: &Run<'_>,
    mut backend: Box<dyn Backend>,
    clock: Clock,
) -> anyhow::Result<Vec<Status>> {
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
    run: &Run<'_>,
    backend: &mut dyn Backend,
    clock: Clock,
    transfers: &Handle,
) -> anyhow::Result<Vec<Status>> {
    let (start, mut sources, sinks, mut observer) = begin(run, backend, clock, transfers)?;
    if run.realtime {
        priority::raise()?;
    }
    let _progress = Progress::show(run.scenario.duration, move || clock.now() - start)?;
    let mut statuses: Vec<Status> = Vec::new();
    let mut cut_short = false;
    while !sources.tasks.is_empty()
        || observer.as_ref().is_some_and(Observer::is_sending)
        || !cut_short && clock.now() < start + run.scenario.duration
    {
        tokio::time::sleep(TICK).await;
        while let Some(status) = sources.tasks.try_join_next() {
            statuses.push(status?);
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
    statuses.extend(sinks.tasks.join_all().await);
    if let Some(observer) = &mut observer {
        statuses.extend(observer.finish()?);
    }
    Ok(statuses)
}

/// Waits, once the senders have stopped, until no packet will reach a receiver any more.
async fn drain(run: &Run<'_>, backend: &dyn Backend, clock: Clock) {
    let stopped = clock.now();
    let mut give_up = stopped + run.drain_limit();
    loop {
        tokio::time::sleep(TICK).await;
        let now = clock.now();
        if backend.is_drained(stopped) || now > give_up + GIVE_UP_TIME {
            return;
        }
        if run.interrupt.count() > 1 {
            give_up = give_up.min(now);
        }
        if now >= give_up {
            backend.stop_delivering();
        }
    }
}

/// Readies the captures and the programs, if the run has any and the link has devices to capture on.
fn observe(
    run: &Run<'_>,
    backend: &dyn Backend,
    clock: Clock,
) -> anyhow::Result<Option<(Taps, BTreeMap<usize, Observed>)>> {
    let flows = run.scenario.flows.iter().enumerate();
    let flows = Vec::from_iter(flows.filter(|(_, flow)| flow.pcap || flow.programs().is_some()));
    let taps = (!flows.is_empty()).then(|| Taps::open(backend, &run.scenario.topology, clock));
    let Some(taps) = taps.transpose().context("cannot capture")?.flatten() else {
        return Ok(None);
    };
    let mut observed = BTreeMap::new();
    for (index, flow) in flows {
        let sites = [End::Source, End::Sink].map(|end| backend.site(index, end));
        let own = (index, &flow.timeline, flow.seed(run.seed));
        let command = flow
            .programs()
            .map(|programs| CommandFlow::new(programs, own, sites, &run.flow_path(flow)));
        observed.insert(
            index,
            Observed::new(run.flow_folders(flow)?, flow.pcap, command.transpose()?),
        );
    }
    Ok(Some((taps, observed)))
}

/// Opens every socket and starts the link and the tasks. Gives the start time, the sources, the sinks and any observer.
fn begin(
    run: &Run<'_>,
    backend: &mut dyn Backend,
    clock: Clock,
    transfers: &Handle,
) -> anyhow::Result<(Timestamp, Side, Side, Option<Observer>)> {
    let (mut flows, mut warmup) = (Vec::new(), Duration::ZERO);
    for (index, flow) in run.scenario.flows.iter().enumerate() {
        if let Some(programs) = flow.programs() {
            warmup = warmup.max(programs.warmup);
            continue;
        }
        let runtime = match flow.traffic {
            Traffic::Transfers(_) => transfers.clone(),
            _ => Handle::current(),
        };
        let _inside = runtime.enter();
        let (source, sink) = (
            backend.site(index, End::Source),
            backend.site(index, End::Sink),
        );
        let wired = match flow.tcp().filter(|_| run.has_tcp()) {
            Some(config) => Wired::Tcp(tcp::Wired::new(config, source, &sink)?),
            None => {
                let bind = |site: Site| Socket::new(site.bind(socket2::Type::DGRAM)?.into(), clock);
                let (source, sink) = (bind(source)?, bind(sink)?);
                let peer = backend.route(index, source.local_addr()?, sink.local_addr()?)?;
                Wired::Udp(flow.prepare(peer, run.seed, false)?, source, sink)
            }
        };
        flows.push((flow, wired, run.flow_folders(flow)?, runtime.clone()));
    }
    let observed = observe(run, backend, clock)?;
    let lead_time = LEAD_TIME.max(warmup) + LEAD_TIME_PER_FLOW * flows.len() as u32;
    // Stored times have microseconds, so this one loses nothing when it is stored.
    let start = Timestamp::from_micros((clock.now() + lead_time).micros());
    run.write_manifest(start)?;
    backend.start(start, run.link_folder()?)?;
    let observer = observed
        .map(|(taps, flows)| Observer::start(taps, flows, clock, start))
        .transpose()?;
    let (mut sources, mut sinks) = (Side::default(), Side::default());
    for (flow, wired, [sent, received], runtime) in flows {
        match wired {
            Wired::Udp(starter, source, sink) => {
                let ends = starter(start)?;
                sources.spawn(&runtime, Driver::new(source, clock, sent), ends.source);
                sinks.spawn(&runtime, Driver::new(sink, clock, received), ends.sink);
            }
            Wired::Tcp(wired) => {
                let (source, sink) = wired.ends(
                    clock,
                    start,
                    flow.timeline.clone(),
                    flow.seed(run.seed),
                    [sent, received],
                )?;
                sources
                    .tasks
                    .spawn_on(source.run(sources.stopper.signal()), &runtime);
                sinks
                    .tasks
                    .spawn_on(sink.run(sinks.stopper.signal()), &runtime);
            }
        }
    }
    Ok((start, sources, sinks, observer))
}
