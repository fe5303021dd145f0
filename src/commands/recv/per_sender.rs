//! `recv --per-sender`: a folder for each sender, which is whole and closed once that sender has gone.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;

use rtpbed_common::Timestamp;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{Folder, Journal, Role, Status};
use rtpbed_receiver::{Receiver, Tally};

use super::Half;

/// A sender's folder, with the socket's drops from before it came.
type Open = (Folder, u64);

pub(super) struct PerSender<'a> {
    receiver: Receiver,
    half: &'a Half,
    open: HashMap<u64, Open>,
    /// The socket's status as it was last reported, and its drops as of the hand-over before.
    socket: RefCell<Status>,
    earlier_drops: u64,
    failure: Option<String>,
}

impl<'a> PerSender<'a> {
    pub(super) fn new(mut receiver: Receiver, half: &'a Half) -> Self {
        receiver.keep_apart();
        Self {
            receiver,
            half,
            open: HashMap::new(),
            socket: RefCell::default(),
            earlier_drops: 0,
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
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        self.receiver.handle_datagram(now, arrival, datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.receiver.poll_transmit(now)
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.receiver.next_deadline()
    }

    fn close(&mut self, now: Timestamp) {
        self.receiver.close(now);
    }

    fn is_finished(&self) -> bool {
        self.receiver.is_finished() || self.failure.is_some()
    }

    /// Whenever the driver stores records, the senders' go to their own folders.
    fn journal(&mut self) -> &mut Journal {
        let socket = self.socket.get_mut();
        self.receiver.each_sender(|tally, journal| {
            let (folder, earlier_drops) = match self.open.entry(tally.number) {
                Entry::Occupied(open) => open.into_mut(),
                Entry::Vacant(slot) => {
                    let path = self.half.folder.join(folder_name(tally));
                    match self.half.writer().folder(&path, Role::Receiver) {
                        Ok(folder) => slot.insert((folder, self.earlier_drops)),
                        Err(error) => return self.failure = Some(error.to_string()),
                    }
                }
            };
            folder.append(journal);
            // Whose datagrams a full socket dropped is not known, so each sender of the time is told of them all.
            folder.set_status(&Status {
                until: tally.until.unwrap_or(socket.until),
                finished: tally.until.is_some(),
                socket_drops: socket.socket_drops.saturating_sub(*earlier_drops),
                failure: socket.failure.clone(),
                ..Status::new(tally.since, socket.clock.clone())
            });
            if tally.until.is_some() {
                self.open.remove(&tally.number);
            }
        });
        self.earlier_drops = socket.socket_drops;
        self.receiver.journal()
    }

    fn report(&self, status: &mut Status) {
        self.receiver.report(status);
        status.failure = status.failure.take().or(self.failure.clone());
        self.socket.replace(status.clone());
    }
}
