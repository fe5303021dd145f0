//! The count of what each link did with each flow's packets, against which a run's logs are reconciled.

use rtpbed_common::record::tables::{InFlight, LinkAccount, PacketKind};
use rtpbed_common::record::{Direction, Journal};
use rtpbed_common::wire::{RtpTime, Sequence, Ssrc};
use rtpbed_common::{DataSize, Timestamp};

use super::Transit;
use crate::{End, Topology};

const KINDS: [PacketKind; 4] = [
    PacketKind::Rtp,
    PacketKind::Rtcp,
    PacketKind::Other,
    PacketKind::Duplicate,
];

/// What a link can tell of a packet's payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    Rtp(Ssrc, Sequence, RtpTime),
    Rtcp,
    Other,
    /// A copy that a link made, which has an account apart from what the flow sent.
    Duplicate,
}

impl Content {
    /// Classifies a UDP payload by its first two bytes (RFC 7983, and RFC 5761, section 4).
    pub(crate) fn of_udp(payload: &[u8]) -> Self {
        match *payload {
            [128..=191, 192..=223, ..] => Self::Rtcp,
            [128..=191, _, n0, n1, t0, t1, t2, t3, s0, s1, s2, s3, ..] => Self::Rtp(
                Ssrc(u32::from_be_bytes([s0, s1, s2, s3])),
                Sequence(u16::from_be_bytes([n0, n1])),
                RtpTime(u32::from_be_bytes([t0, t1, t2, t3])),
            ),
            _ => Self::Other,
        }
    }

    fn kind(self) -> PacketKind {
        match self {
            Self::Rtp(..) => PacketKind::Rtp,
            Self::Rtcp => PacketKind::Rtcp,
            Self::Other => PacketKind::Other,
            Self::Duplicate => PacketKind::Duplicate,
        }
    }
}

/// Every flow's account with every link on its way.
#[derive(Debug)]
pub(super) struct Ledger {
    /// By path, the end that packets go to, the link's place on the route, and kind.
    accounts: Vec<[Vec<[LinkAccount; 4]>; 2]>,
}

impl Ledger {
    pub(super) fn new(topology: &Topology, routes: &[[Vec<usize>; 2]]) -> Self {
        let hops: Vec<usize> = topology.configs().map(|(hop, ..)| hop).collect();
        let paths = topology.paths.iter().zip(routes).zip(1..);
        let accounts = paths.map(|((path, routes), flow)| {
            [End::Source, End::Sink].map(|to| {
                let open = |link: &usize| {
                    let hop = hops.get(*link).copied().unwrap_or(0);
                    KINDS.map(|kind| empty_account(flow, hop, path.way(to), kind))
                };
                routes[to as usize].iter().map(open).collect()
            })
        });
        Self {
            accounts: accounts.collect(),
        }
    }

    /// The account of `transit` with the link that it last entered.
    pub(super) fn account(&mut self, transit: &Transit) -> &mut LinkAccount {
        let route = &mut self.accounts[transit.path as usize][transit.to as usize];
        &mut route[transit.entered as usize - 1][transit.content.kind() as usize]
    }

    /// Counts `transit` as having reached the far side of the link that it last entered.
    pub(super) fn deliver(&mut self, transit: &Transit) {
        let account = self.account(transit);
        account.delivered += 1;
        account.delivered_bytes += transit.size;
    }

    /// Records every account at `time`, with the packets that were `left` in the network.
    pub(super) fn close<'a>(
        &mut self,
        time: Timestamp,
        left: impl Iterator<Item = &'a Transit>,
        journal: &mut Journal,
    ) {
        for transit in left {
            self.account(transit).in_flight += 1;
            if let (Content::Rtp(ssrc, sequence, rtp_timestamp), End::Sink) =
                (transit.content, transit.to)
            {
                journal.row(&InFlight {
                    time,
                    flow: transit.path as usize + 1,
                    ssrc,
                    sequence,
                    rtp_timestamp,
                });
            }
        }
        let routes = self
            .accounts
            .iter_mut()
            .flat_map(|ends| ends.iter_mut().rev());
        for account in routes.flatten().flatten().filter(|row| row.entered > 0) {
            account.time = time;
            journal.row(account);
        }
    }
}

fn empty_account(flow: usize, hop: usize, direction: Direction, kind: PacketKind) -> LinkAccount {
    LinkAccount {
        time: Timestamp::default(),
        flow,
        hop,
        direction,
        kind,
        entered: 0,
        queue_drops: 0,
        random_losses: 0,
        in_flight: 0,
        delivered: 0,
        delivered_bytes: DataSize::ZERO,
    }
}
