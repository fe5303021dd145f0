//! Holding the two ends' logs to the network's own counts: every packet that is missing must be one that a link
//! dropped or still held.

use rtpbed_common::record::tables::{LinkAccount, PacketKind};
use rtpbed_common::record::{Direction, FlowKind, Manifest};

use super::path::has_access_queue;
use super::{Fate, Flow, Link, Order};

/// All that crossed the network from one socket: a planned flow or group, and any other streams that its ends logged.
#[derive(Debug, Clone, Copy)]
pub(super) struct Logged<'a>(pub(super) &'a [&'a Flow]);

impl Logged<'_> {
    /// Its RTP packets, side streams included, that have a fate which `counts`.
    fn count(self, counts: impl Fn(Fate) -> bool) -> u64 {
        let sides = self
            .0
            .iter()
            .flat_map(|flow| flow.side_streams().map(|(packets, _)| packets));
        let streams = self.0.iter().map(|flow| &flow.packets).chain(sides);
        streams
            .flat_map(|packets| &packets.sent)
            .filter(|packet| counts(packet.fate))
            .count() as u64
    }

    fn missing(self) -> u64 {
        self.count(|fate| matches!(fate, Fate::Missing | Fate::InFlight))
    }

    /// Whether each of its RTP packets was one packet in the network. QUIC packs several in one, and cancels some.
    fn is_plain_rtp(self) -> bool {
        self.0
            .iter()
            .all(|flow| !flow.is_transport() && flow.transport.is_empty())
    }

    /// The bytes that its receiving application got.
    fn bytes_received(self) -> f64 {
        let of = |flow: &&Flow| {
            let payloads = flow
                .packets
                .arrivals
                .iter()
                .filter(|arrival| arrival.order != Order::Duplicate)
                .map(|arrival| f64::from(arrival.payload));
            payloads.sum::<f64>() + flow.delivered.last().map_or(0.0, |total| total.1)
        };
        self.0.iter().map(of).sum()
    }
}

/// What does not add up between a flow and the link model's `accounts` of it.
pub(super) fn with_accounts(logged: Logged<'_>, accounts: &[LinkAccount]) -> Option<String> {
    let flow = logged.0.first()?;
    let name = flow.name();
    let sum = |rows: &[&LinkAccount], count: fn(&LinkAccount) -> u64| {
        rows.iter()
            .fold(0, |sum: u64, row| sum.saturating_add(count(row)))
    };
    let undelivered = |row: &LinkAccount| {
        row.queue_drops
            .saturating_add(row.random_losses)
            .saturating_add(row.in_flight)
    };
    if let Some(row) = accounts
        .iter()
        .find(|row| row.entered != row.delivered.saturating_add(undelivered(row)))
    {
        return Some(format!(
            "{name}: of its {} packets that entered hop {}, the link accounts for {}",
            row.entered,
            row.hop,
            row.delivered.saturating_add(undelivered(row))
        ));
    }
    let data = Vec::from_iter(
        accounts
            .iter()
            .filter(|row| row.direction == flow.info.direction),
    );
    let last_hop = match flow.info.direction {
        Direction::Forward => flow.info.hops.last(),
        Direction::Backward => flow.info.hops.first(),
    };
    let arriving = Vec::from_iter(
        data.iter()
            .copied()
            .filter(|row| Some(&row.hop) == last_hop),
    );
    let (received, delivered) = (
        logged.bytes_received(),
        sum(&arriving, |row| row.delivered_bytes.bytes()),
    );
    if received > delivered as f64 {
        return Some(format!(
            "{name}: {received} bytes were received, but the link delivered only {delivered}"
        ));
    }
    if !logged.is_plain_rtp() {
        return None;
    }
    let missing = logged.missing();
    let is_multiplied = data
        .iter()
        .any(|row| matches!(row.kind, PacketKind::Other | PacketKind::Duplicate));
    if is_multiplied || flow.kind == Some(FlowKind::Command) {
        // A link counts each fragment, and a duplicate may arrive where its original does not.
        // Another program may send what we do not take for one of its streams.
        let explained = sum(&data, undelivered);
        return (missing > explained).then(|| unexplained(name, missing, explained));
    }
    let [data, arriving] = [data, arriving].map(|mut rows| {
        rows.retain(|row| row.kind == PacketKind::Rtp);
        rows
    });
    let by_link = [
        sum(&arriving, |row| row.delivered),
        sum(&data, |row| {
            row.queue_drops.saturating_add(row.random_losses)
        }),
        sum(&data, |row| row.in_flight),
    ];
    let by_logs =
        [Fate::Arrived, Fate::Missing, Fate::InFlight].map(|own| logged.count(|fate| fate == own));
    let show = |[received, lost, in_flight]: [u64; 3]| {
        format!("{received} delivered, {lost} dropped and {in_flight} still in the network")
    };
    (by_link != by_logs).then(|| {
        format!(
            "{name}: its packets do not add up: the logs show {}, but the link counted {}",
            show(by_logs),
            show(by_link)
        )
    })
}

/// What does not add up between the `flows` of a run and the totals of its `links`, where no more is known.
pub(super) fn with_totals(
    manifest: &Manifest,
    flows: &[Logged<'_>],
    links: &[Link],
) -> Option<String> {
    let totals = || links.iter().filter_map(|link| link.samples.last());
    totals().next()?;
    let is_shown = |logged: &&Logged<'_>| {
        logged.is_plain_rtp()
            && logged
                .0
                .iter()
                .all(|flow| !has_access_queue(&manifest.scenario, &flow.info))
    };
    let missing: u64 = flows
        .iter()
        .filter(is_shown)
        .map(|logged| logged.missing())
        .sum();
    let counts = totals().flat_map(|row| [row.queue_drops, row.random_losses, row.queue_packets]);
    let explained = counts.fold(0, u64::saturating_add);
    if missing > explained {
        return Some(unexplained("the flows", missing, explained));
    }
    links.iter().find_map(|link| {
        let sent = link.samples.last()?.sent_bytes.as_f64();
        let crossing = flows
            .iter()
            .filter(|logged| logged.0.first().is_some_and(|flow| link.carries(flow)));
        let received: f64 = crossing.map(|logged| logged.bytes_received()).sum();
        (received > sent).then(|| {
            format!(
                "{received} bytes were received, but {} sent only {sent}",
                link.label()
            )
        })
    })
}

fn unexplained(whose: &str, missing: u64, explained: u64) -> String {
    format!(
        "{whose}: {missing} packets are missing, but the links dropped or still held only {explained}"
    )
}
