//! Grouping captured streams into calls and directions.

use std::collections::HashMap;
use std::net::IpAddr;

use rtpbed_common::record::Direction;
use rtpbed_common::wire::sdp::Media;

use super::Flow;
use super::reports::Reports;
use super::roles::{self, StreamRole};
use super::side::{Receiver, Sender};
use crate::read::capture::{Route, Sighting};
use crate::read::{Log, Stream};
use crate::window::Window;

/// What a capture shows of a flow beyond its packets.
#[derive(Debug)]
pub(crate) struct Captured {
    pub(crate) sighting: Sighting,
    pub(crate) role: Option<StreamRole>,
    pub(crate) clock_rate: Option<u32>,
    /// Absent if no RTCP about it could be read.
    pub(crate) reports: Option<Reports>,
}

impl Captured {
    pub(super) fn of(stream: &Stream, sdp: &[Media]) -> Option<Self> {
        let (role, clock_rate) = roles::of(stream, sdp);
        Some(Self {
            sighting: stream.sighting.clone()?,
            role,
            clock_rate,
            reports: None,
        })
    }
}

/// The direction of each route, which comes with its bytes. The busiest goes forward, and others follow from the hosts that they share.
fn directions(routes: impl Iterator<Item = (Route, u64)>) -> HashMap<Route, Direction> {
    let mut routes = Vec::from_iter(routes);
    routes.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
    let (mut is_near, mut directions) = (HashMap::<IpAddr, bool>::new(), HashMap::new());
    for (route, _) in routes {
        let (from, to) = (route.from.ip(), route.to.ip());
        let reverse = directions
            .get(&Route {
                from: route.to,
                to: route.from,
            })
            .map(|other| *other == Direction::Backward);
        // On one host, as on loopback, only the ports can tell.
        let by_hosts = is_near
            .get(&from)
            .copied()
            .or(is_near.get(&to).map(|near| !near))
            .filter(|_| from != to);
        let is_forward = reverse.or(by_hosts).unwrap_or(true);
        is_near.entry(from).or_insert(is_forward);
        is_near.entry(to).or_insert(!is_forward);
        directions.entry(route).or_insert(if is_forward {
            Direction::Forward
        } else {
            Direction::Backward
        });
    }
    directions
}

/// Turns round the streams that go from the host of the receiver's capture to that of the sender's.
///
/// Gives them as the logs of a further sender and receiver.
pub(super) fn take_backward(sent: &mut Log, received: &mut Log) -> Option<(Sender, Receiver)> {
    let directions = directions(
        sent.streams
            .iter()
            .filter_map(|stream| Some((stream.route()?, stream.payload_bytes()))),
    );
    let direction = |stream: &Stream| directions.get(&stream.route()?).copied();
    let apparent_delay = |wanted| {
        sent.streams
            .iter()
            .filter(|stream| direction(stream) == Some(wanted))
            .find_map(|stream| {
                let far = &received.streams
                    [received.nearest(stream.ssrc, stream.packets.first()?.time)?];
                let middle = far.packets.get(far.packets.len() / 2)?;
                let near = stream.packets.iter().find(|own| {
                    (own.sequence, own.timestamp) == (middle.sequence, middle.timestamp)
                })?;
                Some(middle.time.seconds_since(near.time))
            })
    };
    // An offset between the clocks adds to both alike, and the one that really goes forward seems the later.
    let is_reversed = apparent_delay(Direction::Forward)? < apparent_delay(Direction::Backward)?;
    let backward = if is_reversed {
        Direction::Forward
    } else {
        Direction::Backward
    };
    let arrived = Vec::from_iter(
        sent.streams
            .extract_if(.., |stream| direction(stream) == Some(backward)),
    );
    let left = arrived
        .iter()
        .filter_map(|stream| received.take(stream.ssrc, stream.packets.first()?.time));
    let log = |path: &std::path::Path, streams| Log {
        path: path.to_owned(),
        streams,
        ..Log::default()
    };
    let left = left.collect();
    let sender = Sender {
        log: log(&received.path, left),
        direction: Direction::Backward,
        ..Sender::default()
    };
    Some((
        sender,
        Receiver {
            log: log(&sent.path, arrived),
            ..Receiver::default()
        },
    ))
}

/// Gives each captured flow its call and, unless `directions_are_known`, its direction.
pub(super) fn group(flows: &mut [Flow], directions_are_known: bool) {
    let routes = |flow: &Flow| {
        flow.captured
            .as_ref()
            .map_or(Vec::new(), |captured| captured.sighting.routes.clone())
    };
    let has_role = |flow: &Flow, role| {
        flow.captured
            .as_ref()
            .is_some_and(|captured| captured.role == Some(role))
    };
    let earlier_legs = |flow: &Flow| {
        flow.captured
            .as_ref()
            .map_or(0, |captured| captured.sighting.earlier_legs)
    };
    let bytes = |flow: &Flow| {
        flow.packets
            .sent
            .iter()
            .map(|p| p.payload)
            .chain(flow.packets.arrivals.iter().map(|a| a.payload))
            .map(u64::from)
            .sum()
    };
    let first_legs = flows.iter().filter(|flow| earlier_legs(flow) == 0);
    let directions =
        directions(first_legs.filter_map(|flow| Some((*routes(flow).first()?, bytes(flow)))));

    // Video goes first, so that audio on ports of its own can join the video between the same hosts.
    let mut order = Vec::from_iter(0..flows.len());
    order.sort_by_key(|at| has_role(&flows[*at], StreamRole::Audio));
    let (mut by_sockets, mut silent, mut calls) =
        (HashMap::new(), HashMap::<_, Vec<(usize, Window)>>::new(), 0);
    for at in order {
        let flow = &mut flows[at];
        let (routes, span) = (
            routes(flow),
            Window::around(flow.active.iter().copied()).unwrap_or(Window::ALL),
        );
        let Some(first) = routes.first() else {
            continue;
        };
        let (is_audio, without_audio) = (
            has_role(flow, StreamRole::Audio),
            silent.entry(first.hosts()).or_default(),
        );
        let beside = without_audio
            .iter()
            .find(|(_, video)| is_audio && !video.and(span).is_empty())
            .map(|(call, _)| *call);
        let call = routes
            .iter()
            .find_map(|route| by_sockets.get(&route.sockets()).copied())
            .or(beside)
            .unwrap_or(calls);
        if call == calls && has_role(flow, StreamRole::Video) {
            without_audio.push((call, span));
        }
        without_audio.retain(|(own, _)| !is_audio || *own != call);
        by_sockets.extend(routes.iter().map(|route| (route.sockets(), call)));
        (flow.call, calls) = (Some(call), calls.max(call + 1));
        // A relay's later legs cross other links than its first does, and compete with nothing here.
        flow.info.hops = vec![1 + earlier_legs(flow)];
        if !directions_are_known {
            flow.info.direction = directions.get(first).copied().unwrap_or_default();
        }
    }
}
