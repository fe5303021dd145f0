//! `recv --per-sender`: a folder for each sender, which is whole and closed once that sender has gone.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{Journal, RecordSink, Role, Status};
use rtpbed_io::Folder;
use rtpbed_receiver::{Receiver, Tally};

use super::StandaloneEndpoint;
use crate::scenario::descriptors;
use rtpbed_common::forward;

/// The files that a sender's folder may hold open: its log, frames, feedback, ECN counts and status.
const FILES_PER_SENDER: u64 = 5;

/// The datagrams that the socket has dropped, and those that it has failed to send.
type Faults = (u64, u64);
/// A sender's folder, with the faults from before it came.
type Open = (Folder, Faults);

/// A receiver whose senders each have a folder.
pub struct PerSender<'a> {
    receiver: Receiver,
    end: &'a StandaloneEndpoint,
    open: HashMap<u64, Open>,
    /// The socket's status as it was last reported, and its faults as of the hand-over before.
    socket: RefCell<Status>,
    earlier: Faults,
    failure: Option<String>,
}

impl<'a> PerSender<'a> {
    /// Has `receiver` record in folders inside that of `end`.
    pub fn new(mut receiver: Receiver, end: &'a StandaloneEndpoint) -> Self {
        receiver.keep_apart();
        // One file too many would end the recording of every sender.
        let room = descriptors::available() / FILES_PER_SENDER;
        receiver.set_max_senders(usize::try_from(room.max(1)).unwrap_or(usize::MAX));
        Self {
            receiver,
            end,
            open: HashMap::new(),
            socket: RefCell::default(),
            earlier: (0, 0),
            failure: None,
        }
    }
}

fn folder_name(
    Tally {
        number, address, ..
    }: &Tally,
) -> String {
    let ip = address.ip().to_canonical().to_string().replace(':', "_");
    format!("{number:06}-{ip}-{}", address.port())
}

impl Endpoint for PerSender<'_> {
    forward!(receiver: handle_datagram, poll_transmit, next_deadline, close);

    fn is_finished(&self) -> bool {
        self.receiver.is_finished() || self.failure.is_some()
    }

    /// Whenever the driver stores records, the senders' go to their own folders.
    fn journal(&mut self) -> &mut Journal {
        let socket = self.socket.get_mut();
        self.receiver.each_sender(|tally, journal| {
            let (folder, (drops, failures)) = match self.open.entry(tally.number) {
                Entry::Occupied(open) => open.into_mut(),
                Entry::Vacant(slot) => {
                    let path = self.end.folder.join(folder_name(tally));
                    match self.end.writer().folder(&path, Role::Receiver) {
                        Ok(folder) => slot.insert((folder, self.earlier)),
                        Err(error) => return self.failure = Some(error.to_string()),
                    }
                }
            };
            folder.append(journal);
            // Whose datagrams the host dropped is not known, so each sender of the time counts them all.
            folder.set_status(&Status {
                until: tally.until.unwrap_or(socket.until),
                finished: tally.until.is_some(),
                socket_drops: socket.socket_drops.saturating_sub(*drops),
                send_failures: socket.send_failures.saturating_sub(*failures),
                problems: Vec::from_iter(tally.problem()),
                failure: socket.failure.clone(),
                ..Status::new(tally.since, socket.clock.clone())
            });
            if tally.until.is_some() {
                self.open.remove(&tally.number);
            }
        });
        self.earlier = (socket.socket_drops, socket.send_failures);
        self.receiver.journal()
    }

    fn report(&self, status: &mut Status) {
        self.receiver.report(status);
        status.failure = status.failure.take().or(self.failure.clone());
        self.socket.replace(status.clone());
    }
}
