//! Reading a run's folder, the halves that `send` and `recv` write, or loose files.

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rayon::prelude::*;
use rtpbed_common::record::{Direction, FlowInfo, Keep, MANIFEST, Manifest, Role, RunRecords};
use rtpbed_common::settings::Value;
use rtpbed_common::{InputError, Timestamp};

use super::join::Joiner;
use super::network::Network;
use super::planned::Planned;
use super::reconcile::{self, Logged};
use super::side::{Receiver, Sender};
use super::source::Source;
use super::{Flow, Link, Run, calls, reported, reports};
use crate::health::Health;
use crate::read::part::PartReader;
use crate::read::{Log, capacity, table};
use crate::window::{Grid, MAX_SPAN, Window};
use crate::{Input, Options, Watermarks};

/// A run whose senders stopped this long before their time was cut short.
const END_TOLERANCE: Duration = Duration::from_millis(500);
/// As many as a scenario may have. Each hop is two links.
const MAX_FLOWS: usize = 1_000;
const MAX_LINKS: usize = 16;

impl Run {
    pub(crate) fn load(input: &Input, options: &Options) -> Result<Self, InputError> {
        for path in &input.paths {
            std::fs::metadata(path).map_err(|error| InputError::file(path, error))?;
        }
        let whole = input.paths.iter().find(|path| path.join(MANIFEST).exists());
        let alone = input.paths.len() == 1 && input.sent.is_none() && input.received.is_none();
        let mut run = match whole {
            Some(folder) if !input.sdp.is_empty() || input.srtp_tag.is_some() => {
                return Err(InputError::file(
                    folder,
                    "--sdp and --srtp-tag describe captures, and this is a run's folder",
                ));
            }
            Some(folder) if alone => {
                let manifest: Manifest = table::json(&folder.join(MANIFEST))?.unwrap_or_default();
                if manifest.keep != Keep::All {
                    let cause = format!(
                        "it was run with --keep {}, so it has no logs to analyse",
                        manifest.keep.show()
                    );
                    return Err(InputError::file(folder, cause));
                }
                Self::of_run(
                    Source {
                        folder,
                        memory: None,
                    },
                    manifest,
                    options,
                )?
            }
            Some(folder) => {
                let cause =
                    "a whole run is analysed by itself; `rtpbed compare` sets runs side by side";
                return Err(InputError::file(folder, cause));
            }
            None => Self::of_ends(input, options)?,
        };
        run.folders.clone_from(&input.paths);
        if let Some(value) = &input.capacity {
            let link = &mut run.links[0];
            let span = (run.grid.origin, run.span.to);
            (link.capacity, link.scheduled) =
                capacity::read(value, input, span, &mut run.warnings)?;
        }
        Ok(run.with_rates(options))
    }

    /// A run that was kept in memory, whose records this takes. `name` is its title.
    pub(crate) fn of_records(
        records: &RunRecords,
        name: &Path,
        options: &Options,
    ) -> Result<Self, InputError> {
        let source = Source {
            folder: name,
            memory: Some(records),
        };
        let mut run = Self::of_run(source, records.manifest.clone(), options)?;
        run.folders
            .extend((records.manifest.keep == Keep::All).then(|| name.to_owned()));
        Ok(run.with_rates(options))
    }

    fn with_rates(self, options: &Options) -> Self {
        let mut run = self;
        let flows = run.flows.par_iter_mut();
        flows.for_each(|flow| flow.count_rates(run.grid, options.deadline));
        let range = run.grid.within(run.dense(Window::ALL));
        for link in &mut run.links {
            link.share_out(&run.flows, run.grid, range.clone());
        }
        if run.span.length() > MAX_SPAN {
            run.warnings.push(
                "the streams are more than 7 days apart: figures and metrics among flows cover only the longest one's time; --from and --to choose another".into(),
            );
        }
        run
    }

    fn of_run(
        source: Source<'_>,
        manifest: Manifest,
        options: &Options,
    ) -> Result<Self, InputError> {
        let path = source.folder.join(MANIFEST);
        check(&manifest).map_err(|cause| InputError::file(&path, cause))?;
        let at = |seconds: f64| manifest.start.shifted(seconds);
        let mut run = Self::new(title(&[source.folder.to_owned()]), manifest.start);
        if let Some(text) = manifest.scenario["watermarks"].as_str() {
            let fault = |cause| InputError::file(&path, format!("watermarks: {cause}"));
            run.watermarks = Watermarks::parse(text).map_err(fault)?;
        }
        let mut network = Network::read(source, &manifest, &mut run.health, &mut run.warnings)?;
        let (mut stopped, mut silent, mut places) = (None, Vec::new(), Vec::new());
        let indices = (0..manifest.flows.len()).into_par_iter();
        let loaded =
            indices.map(|index| Planned::load(source, &manifest, index, &network, options));
        for (info, planned) in manifest.flows.iter().zip(loaded.collect::<Vec<_>>()) {
            let mut planned = planned?;
            stopped = stopped.max(planned.stopped);
            if !planned.has_both_ends {
                silent.push(info);
            }
            run.health.append(planned.health);
            run.warnings.append(&mut planned.warnings);
            places.push(run.flows.len()..run.flows.len() + planned.flows.len());
            run.flows.append(&mut planned.flows);
        }
        let spans = manifest.flows.iter().flat_map(|info| &info.active);
        let mut due = spans.map(|span| span.to_s).reduce(f64::max);
        if due.is_none() && !run.flows.is_empty() && !run.flows.iter().any(Flow::has_sent) {
            run.warnings.push("no flow starts within the run".into());
            due = Some(0.0);
        }
        let due = at(due.unwrap_or(f64::MAX).min(manifest.duration_s));
        let stopped = stopped.unwrap_or(manifest.start);
        run.cut_short = stopped + END_TOLERANCE < due;
        run.span.to = match run.cut_short {
            true => stopped.max(manifest.start),
            false => at(manifest.duration_s),
        };
        for info in silent {
            if info.active.iter().any(|s| at(s.from_s) <= run.span.to) {
                let problem = format!("{}: the files of an end are missing", info.name);
                run.health.add(problem);
            }
        }
        for flow in &mut run.flows {
            let drops = network
                .status
                .iter()
                .flat_map(|s| [s.socket_drops, s.send_failures]);
            flow.host_drops = drops.fold(flow.host_drops, u64::saturating_add);
            let planned = flow.info.active.iter();
            let planned = planned.map(|span| Window::new(at(span.from_s), at(span.to_s)));
            flow.active = planned.map(|span| span.and(run.span)).collect();
            // With no span and nothing sent, it was to start after the end of the run.
            if flow.active.is_empty() && flow.has_sent() {
                flow.active.push(run.span);
            }
        }
        for info in &manifest.links {
            let place = (info.hop, info.direction);
            let own = Vec::from_iter(
                network
                    .samples
                    .extract_if(.., |row| (row.hop, row.direction) == place),
            );
            network.samples.shrink_to_fit();
            let steps = info.capacity.iter().map(|step| (at(step.from_s), step.bps));
            let link = Link::new(place, steps.collect(), own, run.grid);
            run.links.push(link);
        }
        let has_one_clock = |flow: &&mut Flow| flow.clock.is_none() && flow.clock_gap_ms == 0.0;
        for flow in run
            .flows
            .iter_mut()
            .filter(has_one_clock)
            .filter(|_| manifest.is_ours())
        {
            let mut base = std::mem::take(&mut flow.base_delay);
            base.bound(&manifest, flow, &run.links);
            flow.base_delay = base;
        }
        // Where a part or a file is at fault, that is already named, and is the cause of what would be found.
        if network.has_finished() && run.health.ok {
            run.reconcile(&manifest, &network, places);
        }
        run.manifest = Some(manifest);
        run.ensure_link();
        Ok(run)
    }

    /// Makes health bad for whatever does not add up. `places` are those of each planned flow's streams.
    fn reconcile(&mut self, manifest: &Manifest, network: &Network, places: Vec<Range<usize>>) {
        let mut carried = vec![Vec::new(); places.len()];
        for (index, place) in places.into_iter().enumerate() {
            carried[manifest.carrier(index)].extend(&self.flows[place]);
        }
        let flows = Vec::from_iter(carried.iter().map(|flows| Logged(flows)));
        let problems: Vec<_> = match network.accounts(0) {
            Some(_) => {
                let check = |(index, flow): (usize, &Logged<'_>)| {
                    reconcile::with_accounts(*flow, network.accounts(index)?)
                };
                flows.iter().enumerate().filter_map(check).collect()
            }
            None => Vec::from_iter(reconcile::with_totals(manifest, &flows, &self.links)),
        };
        problems
            .into_iter()
            .for_each(|problem| self.health.add(problem));
    }

    fn of_ends(input: &Input, options: &Options) -> Result<Self, InputError> {
        let (mut senders, mut receivers) = read_ends(input)?;
        refuse_strangers(&senders, &receivers)?;
        let named = input.paths.iter().chain(&input.sent).chain(&input.received);
        let named: Vec<PathBuf> = named.cloned().collect();
        let mut run = Self::new(title(&named), Timestamp::default());
        for status in senders.iter().map(|end| end.status.as_ref()) {
            run.health.examine("the sender", Role::Sender, status);
        }
        for status in receivers.iter().map(|end| end.status.as_ref()) {
            run.health.examine("the receiver", Role::Receiver, status);
        }
        let directions_are_known = !senders.is_empty() && !receivers.is_empty();
        let backward = match (&mut senders[..], &mut receivers[..]) {
            ([near], [far]) => calls::take_backward(&mut near.log, &mut far.log)
                .map(|(near, far)| (Some(near), far)),
            ([near], []) => {
                let [far, own] = reported::receivers(&mut near.log);
                receivers.extend(far);
                own.map(|own| (None, own))
            }
            _ => None,
        };
        // Both ends' captures have the same RTCP, and the sender's shows the whole round trip.
        let logs = senders
            .iter_mut()
            .map(|end| &mut end.log)
            .chain(receivers.iter_mut().map(|end| &mut end.log));
        let control = logs
            .map(|log| std::mem::take(&mut log.control))
            .find(|control| !control.is_empty());
        let mut joiner = Joiner {
            sdp: &input.sdp,
            health: &mut run.health,
            warnings: &mut run.warnings,
            name: None,
            trust_clocks: options.trust_clocks,
            in_flight: &[],
            opaque_in_flight: 0,
        };
        run.flows = joiner.streams(senders, receivers);
        if let Some((sender, receiver)) = backward {
            for mut flow in joiner.streams(Vec::from_iter(sender), vec![receiver]) {
                if run.flows.iter().any(|other| other.name() == flow.name()) {
                    flow.info.name += "-backward";
                }
                run.flows.push(flow);
            }
        }
        calls::group(&mut run.flows, directions_are_known);
        reports::attach(&mut run.flows, &control.unwrap_or_default());
        // The senders' clock is the run's, if there is a sender.
        let spans = |sent: bool| {
            let flows = run.flows.iter().filter(|flow| flow.has_sender == sent);
            Window::around(flows.flat_map(|flow| flow.active.iter().copied()))
        };
        match spans(true).or(spans(false)) {
            Some(span) => (run.grid.origin, run.span) = (span.from, span),
            None => run.warnings.push("the input holds no RTP packet".into()),
        }
        run.ensure_link();
        if run
            .flows
            .iter()
            .any(|flow| flow.info.direction == Direction::Backward)
        {
            run.links.push(Link::new(
                (1, Direction::Backward),
                Vec::new(),
                Vec::new(),
                run.grid,
            ));
        }
        Ok(run)
    }

    fn new(title: String, origin: Timestamp) -> Self {
        Self {
            title,
            folders: Vec::new(),
            manifest: None,
            watermarks: Watermarks::default(),
            grid: Grid { origin },
            span: Window::new(origin, origin),
            cut_short: false,
            flows: Vec::new(),
            links: Vec::new(),
            health: Health::default(),
            warnings: Vec::new(),
        }
    }

    /// Flows whose path is not known are taken to share one link.
    fn ensure_link(&mut self) {
        if self.links.is_empty() {
            let place = (1, Direction::Forward);
            let link = Link::new(place, Vec::new(), Vec::new(), self.grid);
            self.links.push(link);
        }
    }
}

/// Refuses what no run of ours has.
fn check(manifest: &Manifest) -> Result<(), String> {
    if manifest.start == Timestamp::default() {
        return Err("it has no start_s; is it from rtpbed?".into());
    }
    if !(0.0..=MAX_SPAN.as_secs_f64()).contains(&manifest.duration_s) {
        return Err("duration_s is not from 0 to 7 days".into());
    }
    if manifest.flows.len() > MAX_FLOWS || manifest.links.len() > MAX_LINKS {
        return Err(format!(
            "a run has at most {MAX_FLOWS} flows and {MAX_LINKS} links"
        ));
    }
    let mut names = HashSet::new();
    for FlowInfo { name, .. } in &manifest.flows {
        if Path::new(name).file_name() != Some(name.as_ref()) {
            return Err(format!("`{name}` is not the name of a flow's folder"));
        }
        if !names.insert(name) {
            return Err(format!("two flows are called `{name}`"));
        }
    }
    Ok(())
}

fn read_ends(input: &Input) -> Result<(Vec<Sender>, Vec<Receiver>), InputError> {
    let (mut senders, mut receivers) = (Vec::new(), Vec::new());
    let [sent, received] = input.loose_files()?;
    for folder in input.paths.iter().filter(|path| path.is_dir()) {
        let (near, far) = (
            Sender::read(PartReader::open(folder, Role::Sender)?)?,
            Receiver::read(PartReader::open(folder, Role::Receiver)?)?,
        );
        if near.is_none() && far.is_none() {
            let cause = "the folder has no run.json, sent.log or received.log";
            return Err(InputError::file(folder, cause));
        }
        senders.extend(near);
        receivers.extend(far);
    }
    if let Some((path, hints)) = sent {
        senders.push(Sender {
            log: Log::read(path, hints)?,
            ..Sender::default()
        });
    }
    if let Some((path, hints)) = received {
        receivers.push(Receiver {
            log: Log::read(path, hints)?,
            ..Receiver::default()
        });
    }
    match senders.is_empty() && receivers.is_empty() {
        true => Err(InputError::new(
            "name a run's folder, or logs with --sent and --received",
        )),
        false => Ok((senders, receivers)),
    }
}

/// Refuses logs that both have packets, but no stream in common.
fn refuse_strangers(senders: &[Sender], receivers: &[Receiver]) -> Result<(), InputError> {
    let sent: Vec<_> = senders.iter().flat_map(|end| &end.log.streams).collect();
    let arrived: Vec<_> = receivers.iter().flat_map(|end| &end.log.streams).collect();
    let common = sent
        .iter()
        .any(|a| arrived.iter().any(|b| a.ssrc == b.ssrc));
    if common || sent.is_empty() || arrived.is_empty() {
        return Ok(());
    }
    Err(InputError::new(format!(
        "no SSRC in common: {} has {}, and {} has {}; are they from the same run?",
        senders[0].log.path.display(),
        sent[0].ssrc,
        receivers[0].log.path.display(),
        arrived[0].ssrc
    )))
}

/// The last part of each path.
fn title(paths: &[PathBuf]) -> String {
    let name = |path: &PathBuf| {
        let full = path.canonicalize().unwrap_or(path.clone());
        let name = full.file_name().unwrap_or(full.as_os_str());
        name.to_string_lossy().into_owned()
    };
    paths.iter().map(name).collect::<Vec<_>>().join(" + ")
}
