//! The files of one end of a flow.

use std::collections::HashSet;

use rtpbed_common::record::tables::{
    Allocation, Completion, Delivered, EcnCounts, Event, Feedback, ReceivedFrame, Recovered,
    Repair, SentFrame, Transport,
};
use rtpbed_common::record::{Direction, RECEIVED_LOG, Role, SENT_LOG, Status};
use rtpbed_common::wire::rtcp::ClockSample;
use rtpbed_common::wire::{Sequence, Ssrc};
use rtpbed_common::{InputError, Timestamp};

use super::Listening;
use crate::health::missing;
use crate::read::Log;
use crate::read::part::PartReader;
use crate::read::table::Column;
use crate::window::Window;

const TARGET: &str = "target_bps";
/// The column in which the flow that has a group's controller keeps its target.
pub(crate) const GROUP_TARGET: &str = "group_target_bps";

/// What a sender left. Of another program there is only the log.
#[derive(Debug, Default)]
pub(super) struct Sender {
    pub(super) log: Log,
    pub(super) status: Option<Status>,
    pub(super) frames: Vec<SentFrame>,
    pub(super) controller: Vec<Column>,
    pub(super) events: Vec<Event>,
    pub(super) repairs: Vec<Repair>,
    pub(super) transport: Vec<Transport>,
    pub(super) completions: Vec<Completion>,
    pub(super) clock: Vec<ClockSample>,
    /// That of its streams, where the ends are not a run's.
    pub(super) direction: Direction,
}

/// What a receiver left.
#[derive(Debug, Default)]
pub(super) struct Receiver {
    pub(super) log: Log,
    pub(super) status: Option<Status>,
    pub(super) frames: Vec<ReceivedFrame>,
    pub(super) feedback: Vec<Feedback>,
    pub(super) ecn: Vec<EcnCounts>,
    pub(super) recovered: Vec<Recovered>,
    pub(super) delivered: Vec<Delivered>,
    /// Whether a runner kept it listening for as long as the network delivered anything.
    pub(super) throughout: bool,
    /// If its log is rebuilt from feedback: each packet that this called lost, with the time of its sending.
    pub(super) reported_lost: Option<HashSet<(Ssrc, Timestamp, Sequence)>>,
}

/// Puts what is doubtful about any of an end's `files` beside its `log`.
fn conclude(role: Role, files: &mut PartReader, log: &mut Log) -> Result<(), InputError> {
    log.damage = files.damage()?;
    if files.status.is_none() && files.has_tables() {
        // Only our own ends write tables, and each of them has a status.
        log.damage.push(missing(&files.path(role.status_file())));
    }
    log.warnings = std::mem::take(&mut files.warnings);
    Ok(())
}

/// In a group, a flow's target is its share. The controller's own is kept beside it.
fn with_allocation(mut columns: Vec<Column>, shares: &[Allocation]) -> Vec<Column> {
    if !shares.is_empty() {
        for column in columns.iter_mut().filter(|column| column.name == TARGET) {
            column.name = GROUP_TARGET.into();
        }
        let samples = shares.iter().map(|row| (row.time, row.target_bps.bps()));
        columns.insert(
            0,
            Column {
                name: TARGET.into(),
                samples: samples.collect(),
            },
        );
    }
    columns
}

impl Sender {
    /// Reads the sender's records, if it has any.
    pub(super) fn read(mut files: PartReader) -> Result<Option<Self>, InputError> {
        let (log, transport) = (files.log(SENT_LOG)?, files.rows()?);
        match &files.status {
            // A log is made before its first packet, so one that a status vouches for was removed.
            Some(status) if status.ssrc.is_some() && log.is_none() => {
                return Err(InputError::file(
                    &files.path(SENT_LOG),
                    "the log is missing",
                ));
            }
            None if log.is_none() && !files.has_tables() => return Ok(None),
            _ => {}
        }
        let mut sender = Self {
            log: log.unwrap_or_default(),
            status: files.status.clone(),
            frames: files.rows()?,
            controller: with_allocation(files.controller()?, &files.rows::<Allocation>()?),
            events: files.rows()?,
            repairs: files.rows()?,
            clock: files.rows()?,
            transport,
            completions: files.rows()?,
            direction: Direction::Forward,
        };
        conclude(Role::Sender, &mut files, &mut sender.log)?;
        Ok(Some(sender))
    }
}

impl Receiver {
    /// Reads the receiver's records, if it has any.
    pub(super) fn read(mut files: PartReader) -> Result<Option<Self>, InputError> {
        let (log, delivered) = (files.log(RECEIVED_LOG)?, files.rows()?);
        if files.status.is_none() && log.is_none() && !files.has_tables() {
            return Ok(None);
        }
        let mut receiver = Self {
            log: log.unwrap_or_default(),
            status: files.status.clone(),
            frames: files.rows()?,
            feedback: files.rows()?,
            ecn: files.rows()?,
            recovered: files.rows()?,
            delivered,
            throughout: false,
            reported_lost: None,
        };
        conclude(Role::Receiver, &mut files, &mut receiver.log)?;
        Ok(Some(receiver))
    }

    /// Puts what it recorded of the streams `ssrcs` on their sender's clock.
    pub(super) fn correct(&mut self, ssrcs: &[Ssrc], correct: impl Fn(Timestamp) -> Timestamp) {
        let streams = self.log.streams.iter_mut();
        let packets = streams.flat_map(|s| s.packets.iter_mut().map(|p| (s.ssrc, &mut p.time)));
        let times = packets
            .chain(self.frames.iter_mut().map(|row| (row.ssrc, &mut row.time)))
            .chain(
                self.feedback
                    .iter_mut()
                    .map(|row| (row.ssrc, &mut row.time)),
            )
            .chain(
                self.recovered
                    .iter_mut()
                    .map(|row| (row.ssrc, &mut row.time)),
            )
            .chain(self.ecn.iter_mut().map(|row| (row.ssrc, &mut row.time)));
        for (_, time) in times.filter(|(ssrc, _)| ssrcs.contains(ssrc)) {
            *time = correct(*time);
        }
    }

    /// When it was there. Ask before any stream is taken from its log.
    pub(super) fn listening(&self) -> Listening {
        let logged = self.log.span();
        match (&self.status, logged) {
            (Some(status), _) => {
                // After a crash the log may go on for up to a second beyond the last status.
                let until = logged.map_or(status.until, |span| span.to.max(status.until));
                match self.throughout {
                    true => Listening::Throughout(Window::new(status.from, until)),
                    false => Listening::Recorded(Window::new(status.from, until)),
                }
            }
            (None, Some(span)) => Listening::Inferred(span),
            (None, None) => Listening::Unknown,
        }
    }
}
