//! The files of one end of a flow.

use std::path::Path;

use rtpbed_common::record::tables::{
    Delivered, EcnCounts, Event, Feedback, ReceivedFrame, Repair, SentFrame, Transport,
};
use rtpbed_common::record::{RECEIVED_LOG, Role, SENT_LOG, Status, Table};
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::rtcp::ClockSample;
use rtpbed_common::{InputError, Timestamp};

use super::Listening;
use crate::read::table::{self, Column};
use crate::read::{Hints, Log};
use crate::window::Window;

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
    pub(super) clock: Vec<ClockSample>,
}

/// What a receiver left.
#[derive(Debug, Default)]
pub(super) struct Receiver {
    pub(super) log: Log,
    pub(super) status: Option<Status>,
    pub(super) frames: Vec<ReceivedFrame>,
    pub(super) feedback: Vec<Feedback>,
    pub(super) ecn: Vec<EcnCounts>,
    pub(super) delivered: Vec<Delivered>,
}

/// Reads the status and the log, plain or gzipped, of one end, if `folder` has any file of that end.
fn basics(
    folder: &Path,
    role: Role,
    name: &str,
    totals: &str,
) -> Result<Option<(Option<Status>, Log)>, InputError> {
    let status: Option<Status> = table::json(&folder.join(role.status_file()))?;
    let hints = Hints {
        ours: status.is_some(),
        ..Hints::default()
    };
    let paths = [folder.join(name), folder.join(format!("{name}.gz"))];
    let log = match paths.iter().find(|path| path.exists()) {
        Some(path) => Log::read(path, hints)?,
        None if folder.join(totals).exists() => Log::default(),
        None => match &status {
            // A log is made before its first packet, so one that a status vouches for was removed.
            Some(status) if status.ssrc.is_some() => {
                return Err(InputError::file(&paths[0], "the log is missing"));
            }
            Some(_) => Log::default(),
            None => return Ok(None),
        },
    };
    Ok(Some((status, log)))
}

impl Sender {
    pub(super) fn read(folder: &Path) -> Result<Option<Self>, InputError> {
        let Some((status, mut log)) = basics(folder, Role::Sender, SENT_LOG, Transport::FILE)?
        else {
            return Ok(None);
        };
        let warnings = &mut log.warnings;
        Ok(Some(Self {
            frames: table::rows(folder, warnings)?,
            controller: table::controller(folder, warnings)?,
            events: table::rows(folder, warnings)?,
            repairs: table::rows(folder, warnings)?,
            transport: table::rows(folder, warnings)?,
            clock: table::rows(folder, warnings)?,
            status,
            log,
        }))
    }
}

impl Receiver {
    pub(super) fn read(folder: &Path) -> Result<Option<Self>, InputError> {
        let Some((status, mut log)) =
            basics(folder, Role::Receiver, RECEIVED_LOG, Delivered::FILE)?
        else {
            return Ok(None);
        };
        let warnings = &mut log.warnings;
        Ok(Some(Self {
            frames: table::rows(folder, warnings)?,
            feedback: table::rows(folder, warnings)?,
            ecn: table::rows(folder, warnings)?,
            delivered: table::rows(folder, warnings)?,
            status,
            log,
        }))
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
                Listening::Recorded(Window::new(status.from, until))
            }
            (None, Some(span)) => Listening::Inferred(span),
            (None, None) => Listening::Unknown,
        }
    }
}
