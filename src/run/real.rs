//! A run on real sockets: one task for each end of each flow, on one thread.

use std::net::UdpSocket;
use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::net::{Driver, Socket, Stopper};
use rtpbed_common::record::{Role, Status};
use rtpbed_common::{Clock, Timestamp};
use rtpbed_netem::{Backend, End};
use tokio::task::JoinSet;

use super::{MAX_DRAIN, Run};
use crate::progress::Progress;

/// The time from when the sockets are open to the first packet, in which the link and the tasks start.
const LEAD_TIME: Duration = Duration::from_millis(200);
/// How often the runner looks at how things stand.
const TICK: Duration = Duration::from_millis(50);

/// The tasks of one side of all flows.
#[derive(Default)]
struct Side {
    tasks: JoinSet<Status>,
    stopper: Stopper,
}

impl Side {
    fn spawn(&mut self, driver: Driver, mut endpoint: Box<dyn Endpoint>) {
        let stop = self.stopper.signal();
        self.tasks
            .spawn(async move { driver.run(&mut *endpoint, stop).await });
    }
}

pub(super) fn play(
    run: &Run<'_>,
    mut backend: Box<dyn Backend>,
    clock: Clock,
) -> anyhow::Result<Vec<Status>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let statuses = runtime.block_on(supervise(run, &mut *backend, clock));
    backend.finish()?;
    statuses
}

async fn supervise(
    run: &Run<'_>,
    backend: &mut dyn Backend,
    clock: Clock,
) -> anyhow::Result<Vec<Status>> {
    let (start, mut sources, sinks) = begin(run, backend, clock)?;
    let _progress = Progress::show(run.scenario.duration, move || clock.now() - start)?;
    let mut statuses: Vec<Status> = Vec::new();
    let mut cut_short = false;
    while !sources.tasks.is_empty() || !cut_short && clock.now() < start + run.scenario.duration {
        tokio::time::sleep(TICK).await;
        while let Some(status) = sources.tasks.try_join_next() {
            statuses.push(status?);
        }
        if !cut_short
            && (run.is_cut_short() || statuses.iter().any(|status| status.failure.is_some()))
        {
            cut_short = true;
            sources.stopper.stop();
        }
    }
    let stopped = clock.now();
    loop {
        tokio::time::sleep(TICK).await;
        if backend.is_drained(stopped)
            || clock.now() > stopped + MAX_DRAIN
            || run.interrupt.count() > 1
        {
            break;
        }
    }
    sinks.stopper.stop();
    statuses.extend(sinks.tasks.join_all().await);
    Ok(statuses)
}

/// Opens every socket and starts the link and the tasks. Gives the start time, the sources and the sinks.
fn begin(
    run: &Run<'_>,
    backend: &mut dyn Backend,
    clock: Clock,
) -> anyhow::Result<(Timestamp, Side, Side)> {
    let mut wired = Vec::new();
    for (index, flow) in run.scenario.flows.iter().enumerate() {
        let bind = |end| {
            Socket::new(
                UdpSocket::from(backend.site(index, end).bind(socket2::Type::DGRAM)?),
                clock,
            )
        };
        let (source, sink) = (bind(End::Source)?, bind(End::Sink)?);
        let peer = backend.route(index, source.local_addr()?, sink.local_addr()?)?;
        let source = Driver::new(source, clock, run.flow_folder(flow, Role::Sender)?);
        let sink = Driver::new(sink, clock, run.flow_folder(flow, Role::Receiver)?);
        wired.push((flow, peer, source, sink));
    }
    // Stored times have microseconds, so this one loses nothing when it is stored.
    let start = Timestamp::from_micros((clock.now() + LEAD_TIME).micros());
    run.write_manifest(start)?;
    backend.start(start, run.link_folder()?)?;
    let (mut sources, mut sinks) = (Side::default(), Side::default());
    for (flow, peer, source, sink) in wired {
        let ends = flow.ends(peer, start, run.seed);
        sources.spawn(source, ends.source);
        sinks.spawn(sink, ends.sink);
    }
    Ok((start, sources, sinks))
}
