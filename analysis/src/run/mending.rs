//! Which missing packets were made good, by a retransmission or by FEC.

use std::collections::{BTreeMap, HashMap};

use rtpbed_common::Timestamp;
use rtpbed_common::record::tables::{Recovered, Repair};
use rtpbed_common::wire::Sequence;

use super::{Fate, Packets};
use crate::window::Window;

/// A missing packet that was made good.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mended {
    pub(crate) sent: Timestamp,
    /// When the receiver first had it.
    pub(crate) repaired: Timestamp,
    pub(crate) by_fec: bool,
}

/// The places among the sent `packets` of those with one `fate`, by sequence number.
fn places(packets: &Packets, fate: Fate) -> HashMap<Sequence, Vec<usize>> {
    let mut places: HashMap<Sequence, Vec<usize>> = HashMap::new();
    for (at, _) in packets.sent.iter().enumerate().filter(|p| p.1.fate == fate) {
        places.entry(packets.numbers[at]).or_default().push(at);
    }
    places
}

/// The missing packets of `media` that the `retransmissions` in `rows`, or the receiver's FEC decoder, made good.
pub(super) fn mended(
    media: &Packets,
    retransmissions: &Packets,
    rows: &[Repair],
    recovered: &[Recovered],
) -> Vec<Mended> {
    let (missing, arrived) = (
        places(media, Fate::Missing),
        places(retransmissions, Fate::Arrived),
    );
    let resent = rows.iter().filter_map(|row| {
        // A number is in use for one round, so only a packet sent in the round before the row fits.
        let recent = |packets: &Packets, places: Option<&Vec<usize>>| {
            let until = Window::new(Window::ALL.from, row.time.shifted(0.1));
            let end = until.slice(&packets.sent, |packet| packet.time).len();
            let round = end.saturating_sub(1 << 16)..end;
            places?.iter().copied().find(|at| round.contains(at))
        };
        let repair = recent(retransmissions, arrived.get(&row.sequence))?;
        Some((
            recent(media, missing.get(&row.original_sequence))?,
            retransmissions.sent[repair].arrival()?,
            false,
        ))
    });
    let rebuilt = recovered.iter().filter_map(|row| {
        let is_it = |at: &&usize| {
            (
                media.sent[**at].timestamp,
                u64::from(media.sent[**at].payload),
            ) == (row.rtp_timestamp, row.bytes.bytes())
        };
        Some((
            *missing.get(&row.sequence)?.iter().find(is_it)?,
            row.time,
            true,
        ))
    });
    let mut mended = BTreeMap::new();
    for (at, repaired, by_fec) in resent.chain(rebuilt) {
        let this = Mended {
            sent: media.sent[at].time,
            repaired,
            by_fec,
        };
        let first = mended.entry(at).or_insert(this);
        if repaired < first.repaired {
            *first = this;
        }
    }
    mended.into_values().collect()
}
