//! The files that a run's link wrote.

use std::collections::HashMap;

use rtpbed_common::InputError;
use rtpbed_common::record::tables::{InFlight, LinkAccount, LinkSample, PacketKind};
use rtpbed_common::record::{Direction, Manifest, Role, Status, Table};

use super::source::Source;
use crate::health::Health;

#[derive(Debug)]
pub(super) struct Network {
    pub(super) status: Option<Status>,
    pub(super) samples: Vec<LinkSample>,
    /// By flow, from 1. `None` if the link counts only totals.
    accounts: Option<HashMap<usize, Vec<LinkAccount>>>,
    in_flight: HashMap<usize, Vec<InFlight>>,
}

fn by_flow<T>(rows: Vec<T>, flow: impl Fn(&T) -> usize) -> HashMap<usize, Vec<T>> {
    let mut groups: HashMap<_, Vec<_>> = HashMap::new();
    for row in rows {
        groups.entry(flow(&row)).or_default().push(row);
    }
    groups
}

impl Network {
    pub(super) fn read(
        source: Source<'_>,
        manifest: &Manifest,
        health: &mut Health,
        warnings: &mut Vec<String>,
    ) -> Result<Self, InputError> {
        let mut files = source.link()?;
        let (samples, accounts, in_flight) = (
            files.rows()?,
            files.rows::<LinkAccount>()?,
            files.rows::<InFlight>()?,
        );
        health.examine("the link", Role::Link, files.status.as_ref());
        if files.status.is_none() && manifest.is_ours() {
            health.add_missing(&files.path(Role::Link.status_file()));
        }
        for damage in files.damage()? {
            health.add(damage.to_string());
        }
        warnings.append(&mut files.warnings);
        let counted = |status: &Status| status.files.rows.contains_key(LinkAccount::FILE);
        // Records in memory have no counts of rows.
        let has_accounts = files.status.as_ref().is_some_and(counted) || !accounts.is_empty();
        Ok(Self {
            status: files.status,
            samples,
            accounts: has_accounts.then(|| by_flow(accounts, |row| row.flow)),
            in_flight: by_flow(in_flight, |row| row.flow),
        })
    }

    /// Whether it ran to its end, which comes after that of every receiver that was well.
    pub(super) fn has_finished(&self) -> bool {
        self.status.as_ref().is_some_and(Status::ended_well)
    }

    /// The accounts of the flow at `index` in the manifest, if the link keeps any.
    pub(super) fn accounts(&self, index: usize) -> Option<&[LinkAccount]> {
        let accounts = self.accounts.as_ref()?;
        Some(accounts.get(&(index + 1)).map_or(&[], Vec::as_slice))
    }

    /// How many of that flow's packets in `direction` were left in the network, and were neither RTP nor RTCP.
    pub(super) fn opaque_in_flight(&self, index: usize, direction: Direction) -> u64 {
        let accounts = self.accounts(index).unwrap_or_default().iter();
        let own =
            accounts.filter(|row| (row.direction, row.kind) == (direction, PacketKind::Other));
        own.fold(0, |sum, row| sum.saturating_add(row.in_flight))
    }

    /// That flow's packets that were left in the network.
    pub(super) fn in_flight(&self, index: usize) -> &[InFlight] {
        self.in_flight.get(&(index + 1)).map_or(&[], Vec::as_slice)
    }
}
