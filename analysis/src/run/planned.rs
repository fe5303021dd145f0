//! One flow of a run's manifest, read from its folder. It needs nothing of the others, so they are read side by side.

use rtpbed_common::record::{FLOWS, FlowInfo, FlowKind, Manifest, Role, Status};
use rtpbed_common::{InputError, Timestamp};

use super::Flow;
use super::join::Joiner;
use super::network::Network;
use super::path::BaseDelay;
use super::side::{Receiver, Sender};
use super::source::Source;
use crate::Options;
use crate::health::Health;

pub(super) struct Planned {
    /// The flow itself, and then any other streams that its ends logged.
    pub(super) flows: Vec<Flow>,
    pub(super) health: Health,
    pub(super) warnings: Vec<String>,
    /// The last time at which its sender is known to have run.
    pub(super) stopped: Option<Timestamp>,
    pub(super) has_both_ends: bool,
}

impl Planned {
    /// Reads the flow at `index` of a run.
    pub(super) fn load(
        source: Source<'_>,
        manifest: &Manifest,
        index: usize,
        network: &Network,
        options: &Options,
    ) -> Result<Self, InputError> {
        let info = &manifest.flows[index];
        let name = &info.name;
        let files = source.folder.join(FLOWS).join(name);
        let (near, mut far) = (
            Sender::read(source.end(index, name, Role::Sender)?)?,
            Receiver::read(source.end(index, name, Role::Receiver)?)?,
        );
        if let Some(far) = &mut far {
            let sender = near.as_ref().and_then(|near| near.status.as_ref());
            let outlasts = |status: &Status| outlasts(status, sender);
            far.throughout = network.has_finished() && far.status.as_ref().is_some_and(outlasts);
        }
        let (mut health, mut warnings) = (Health::default(), Vec::new());
        let status = near.as_ref().and_then(|near| near.status.as_ref());
        health.examine(&format!("{name}'s sender"), Role::Sender, status);
        let theirs = far.as_ref().and_then(|far| far.status.as_ref());
        health.examine(&format!("{name}'s receiver"), Role::Receiver, theirs);
        let unvouched = [
            (Role::Sender, near.is_some() && status.is_none()),
            (Role::Receiver, far.is_some() && theirs.is_none()),
        ];
        let logged = near.as_ref().and_then(|near| near.log.span());
        let stopped = status
            .map(|status| status.until)
            .max(logged.map(|span| span.to));
        let has_both_ends = near.is_some() && far.is_some();
        let carrier = manifest.carrier(index);
        let joiner = Joiner {
            health: &mut health,
            warnings: &mut warnings,
            name: Some(name),
            sdp: &[],
            trust_clocks: options.trust_clocks,
            in_flight: network.in_flight(carrier),
            opaque_in_flight: network.opaque_in_flight(carrier, info.direction),
        };
        let mut flows = join(joiner, info, near, far);
        for (role, _) in unvouched
            .iter()
            .filter(|(_, lacks_status)| *lacks_status && manifest.is_ours())
        {
            health.add_missing(&files.join(role.status_file()));
        }
        for flow in &mut flows {
            flow.call = Some(carrier);
            let sent = &flow.packets.sent;
            if let Some(base) = BaseDelay::scheduled(manifest, info, sent) {
                flow.base_delay = base;
            }
        }
        Ok(Self {
            flows,
            health,
            warnings,
            stopped,
            has_both_ends,
        })
    }
}

/// Whether a `receiver` ended in order, and listened for as long as its `sender` ran.
///
/// Only their lengths are compared, with room for drift and start-up, since their clocks may differ.
fn outlasts(receiver: &Status, sender: Option<&Status>) -> bool {
    let length = |status: &Status| status.until.seconds_since(status.from);
    receiver.ended_well() && length(receiver) >= 0.98 * sender.map_or(0.0, length) - 0.1
}

fn join(
    mut joiner: Joiner<'_>,
    info: &FlowInfo,
    near: Option<Sender>,
    far: Option<Receiver>,
) -> Vec<Flow> {
    let blank = Flow {
        kind: Some(info.kind),
        has_sender: near.is_some(),
        has_receiver: far.is_some(),
        ..Flow::default()
    };
    let audio = near
        .as_ref()
        .and_then(|near| near.status.as_ref()?.audio_ssrc);
    let mut flows = match blank.is_transport() {
        true => vec![joiner.transport(info.kind, near, far)],
        false => joiner.streams(Vec::from_iter(near), Vec::from_iter(far)),
    };
    if flows.is_empty() {
        flows.push(blank);
    }
    flows[0].info.name.clone_from(&info.name);
    for flow in &mut flows {
        flow.kind = Some(info.kind);
        flow.info = FlowInfo {
            name: std::mem::take(&mut flow.info.name),
            ..info.clone()
        };
        if audio.is_some() && flow.ssrc == audio {
            (flow.kind, flow.info.kind) = (Some(FlowKind::Audio), FlowKind::Audio);
            (flow.info.name, flow.info.controller) = (format!("audio-of-{}", info.name), None);
        }
        if let (FlowKind::Command, Some(repairs)) = (info.kind, &mut flow.repairs) {
            // Its SDP names the stream, but not what each retransmission stands for.
            repairs.mended = None;
        }
        if !flow.is_media() {
            flow.frames.list.clear();
        }
    }
    flows
}
