//! Flows with the same `group`, which share one socket, pacer and controller. The first video flow carries the others.

use std::collections::BTreeMap;
use std::sync::Arc;

use rtpbed_common::InputError;
use rtpbed_common::settings::{Settings, Tree};
use rtpbed_sender::StreamConfig;
use serde_json::{Map, Value as Json};

use super::Flow;
use super::draft::kind_of;
use crate::traffic::Carried;

/// As many as one RTCP packet can report on.
const MAX_MEMBERS: usize = 8;
/// The keys that all of a group's flows have in common.
const PATH_KEYS: [&str; 8] = [
    "direction",
    "hops",
    "extra_delay",
    "access_rate",
    "access_queue",
    "wifi",
    "pcap",
    "under_test",
];
/// Those that its video flows have in common, beside every table: those are of controllers and of QUIC.
const TRANSPORT_KEYS: &[&str] = &[
    "controller",
    "transport",
    "mtu",
    "ecn",
    "feedback",
    "twcc_id",
    "num_reports",
    "feedback_interval",
    "feedback_packets",
    "feedback_per_frame",
    "pacing_factor",
    "spacing",
    "circuit_breaker",
    "unusable_loss",
    "unusable_rtt",
    "unusable_time",
    "clock_offset",
    "clock_drift",
    "receiver_hides",
];

fn is_shared(key: &str, is_table: bool, among_videos: bool) -> bool {
    PATH_KEYS.contains(&key) || among_videos && (is_table || TRANSPORT_KEYS.contains(&key))
}

/// Gives each flow of a group the shared keys that another has written, so that they need to be written only once.
pub(super) fn share_keys(mut flows: Vec<&mut Tree>) {
    flows.retain(|flow| flow.text("group").is_some_and(|name| !name.is_empty()));
    let group = |flow: &Tree| flow.text("group").map(str::to_owned);
    let mut written: BTreeMap<_, Tree> = BTreeMap::new();
    for flow in &flows {
        let own = flow.subset(|key, is_table| is_shared(key, is_table, kind_of(flow) == "video"));
        written.entry(group(flow)).or_default().underlay(own);
    }
    for flow in flows {
        let is_video = kind_of(flow) == "video";
        let shared =
            written[&group(flow)].subset(|key, is_table| is_shared(key, is_table, is_video));
        flow.underlay(shared);
    }
}

/// The first key, with the path to it, at which two values differ, and its value in each.
fn difference<'a>(
    key: &str,
    ours: &'a Json,
    theirs: &'a Json,
) -> Option<(String, &'a Json, &'a Json)> {
    match ours.as_object() {
        Some(table) if theirs.is_object() => table.iter().find_map(|(inner, value)| {
            difference(&format!("{key}.{inner}"), value, &theirs[inner])
        }),
        _ => (ours != theirs).then(|| (key.to_owned(), ours, theirs)),
    }
}

#[derive(Debug)]
struct Group {
    /// Each `[[flow]]` table so far: its name, whether it is video, and its keys as resolved.
    tables: Vec<(String, bool, Map<String, Json>)>,
    size: usize,
    /// What to say if it turns out to have no video flow.
    without_video: InputError,
}

/// A scenario's groups, as its flows are read.
#[derive(Debug, Default)]
pub(super) struct Groups(BTreeMap<String, Group>);

impl Groups {
    /// Takes the `flows` of one table, unless they cannot be in their group.
    pub(super) fn admit(
        &mut self,
        flows: &[Flow],
        settings: &Settings<'_>,
    ) -> Result<(), InputError> {
        let Some((flow, name)) = flows
            .first()
            .and_then(|flow| Some((flow, flow.group.as_ref()?)))
        else {
            return Ok(());
        };
        let Some(stream) = flow.traffic.stream() else {
            return Err(settings.error(
                "group",
                "a group holds only audio, and video that rtpbed sends itself",
            ));
        };
        let is_video = matches!(stream, StreamConfig::Video(_));
        let group = self.0.entry(name.clone()).or_insert_with(|| Group {
            tables: Vec::new(),
            size: 0,
            without_video: settings.error(
                "group",
                format!("`{name}` needs a video flow, whose controller it uses"),
            ),
        });
        group.size += flows.len();
        if group.size > MAX_MEMBERS {
            return Err(settings.error("group", format!("a group has at most {MAX_MEMBERS} flows")));
        }
        let ours = settings.resolved();
        for (other, is_other_video, theirs) in &group.tables {
            let shared = ours.iter().filter(|(key, value)| {
                is_shared(key, value.is_object(), is_video && *is_other_video)
            });
            let mut differences = shared
                .filter_map(|(key, value)| Some((key, difference(key, value, theirs.get(key)?)?)));
            if let Some((key, (path, ours, theirs))) = differences.next() {
                let cause = format!(
                    "the flows of the group `{name}` share one {path}, but `{}` has {ours} and `{other}` has {theirs}",
                    flow.name
                );
                return Err(settings.error(key, cause));
            }
            if let Some(ssrc) = ours
                .get("ssrc")
                .filter(|ssrc| theirs.get("ssrc") == Some(ssrc))
            {
                return Err(settings.error(
                    "ssrc",
                    format!("`{other}` of the same group has {ssrc} too"),
                ));
            }
        }
        if flows.len() > 1 && settings.has("ssrc") {
            return Err(settings.error(
                "ssrc",
                "each flow of a group needs its own, so it cannot go with `count`",
            ));
        }
        group
            .tables
            .push((flow.name.clone(), is_video, ours.clone()));
        Ok(())
    }

    /// Has the first video flow of each group carry the others.
    pub(super) fn form(self, mut flows: Vec<Flow>) -> Result<Vec<Flow>, InputError> {
        for (name, group) in self.0 {
            let mut places = Vec::from_iter(
                (0..flows.len()).filter(|place| flows[*place].group.as_ref() == Some(&name)),
            );
            let is_video = |place: &usize| {
                matches!(flows[*place].traffic.stream(), Some(StreamConfig::Video(_)))
            };
            let lead = places.remove(
                places
                    .iter()
                    .position(is_video)
                    .ok_or(group.without_video)?,
            );
            let streams = places
                .iter()
                .filter_map(|place| flows[*place].traffic.stream());
            if let Some(traffic) = flows[lead].traffic.carrying(&name, streams.collect()) {
                flows[lead].traffic = traffic;
            }
            for place in places {
                let flow = &mut flows[place];
                (flow.traffic, flow.pcap, flow.is_carried) =
                    (Arc::new(Carried(Arc::clone(&flow.traffic))), false, true);
                let member = (place, flow.clone());
                flows[lead].members.push(member);
            }
        }
        Ok(flows)
    }
}
