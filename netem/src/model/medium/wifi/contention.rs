//! Who gets the channel next: EDCA with the parameters of best effort (IEEE 802.11-2020, section 10.23.2).
//!
//! Every device hears every other, so all count the same slot boundaries. A backoff is therefore kept as the number of
//! the boundary at which it ends, and nothing needs to be counted down.

use std::time::Duration;

use rand::RngExt;
use rtpbed_common::Rng;

use super::phy::{AIFS, SLOT};

pub(super) const CW_MIN: u64 = 15;
const CW_MAX: u64 = 1_023;
/// SIFS, a slot and the time to detect a preamble, in slots. A sender waits so long for an acknowledgment that does not come.
const ACK_TIMEOUT_SLOTS: u64 = 5;

#[derive(Debug, Clone, Copy)]
struct Device {
    window: u64,
    /// The boundary at which it may send.
    due: u64,
    /// The boundary at which its last timeout ends and its backoff begins.
    resumes: u64,
    is_waiting: bool,
}

/// How a transmission ended for its sender.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Acknowledged,
    /// No acknowledgment came, and it will try again.
    Failed,
    /// None came, and it gave the frame up.
    GaveUp,
}

#[derive(Debug)]
pub(super) struct Contention {
    devices: Vec<Device>,
    /// Those that have something to send.
    waiting: Vec<usize>,
    /// When the channel fell idle, or will.
    idle_from: Duration,
    /// The number of the boundary that comes AIFS after that.
    first_boundary: u64,
    /// The lowest `due` among the waiting.
    next: Option<u64>,
    rng: Rng,
}

impl Contention {
    pub(super) fn new(devices: usize, rng: Rng) -> Self {
        let device = Device {
            window: CW_MIN,
            due: 0,
            resumes: 0,
            is_waiting: false,
        };
        Self {
            devices: vec![device; devices],
            waiting: Vec::new(),
            idle_from: Duration::ZERO,
            first_boundary: 0,
            next: None,
            rng,
        }
    }

    /// When the last transmission ends.
    pub(super) fn idle_from(&self) -> Duration {
        self.idle_from
    }

    /// Learns that `index` has something to send from `time` on.
    pub(super) fn request(&mut self, index: usize, time: Duration) {
        let device = &mut self.devices[index];
        if std::mem::replace(&mut device.is_waiting, true) {
            return;
        }
        // A frame that finds the channel idle and the last backoff over goes at the next boundary.
        if time < self.idle_from && device.due <= self.first_boundary {
            device.due = self.first_boundary + self.rng.random_range(0..=device.window);
        }
        let idle = time.saturating_sub(self.idle_from + AIFS);
        device.due = device
            .due
            .max(self.first_boundary + idle.as_nanos().div_ceil(SLOT.as_nanos()) as u64);
        self.next = Some(self.next.map_or(device.due, |next| next.min(device.due)));
        self.waiting.push(index);
    }

    /// When the next transmission begins.
    pub(super) fn next_access(&self) -> Option<Duration> {
        let slots = self.next? - self.first_boundary;
        Some(self.idle_from + AIFS + Duration::from_nanos(SLOT.as_nanos() as u64 * slots))
    }

    /// Moves the devices that send then to `winners`. More than one is a collision.
    pub(super) fn take_winners(&mut self, winners: &mut Vec<usize>) {
        let (devices, next) = (&mut self.devices, self.next);
        winners.extend(
            self.waiting
                .extract_if(.., |index| Some(devices[*index].due) == next),
        );
        winners
            .iter()
            .for_each(|index| devices[*index].is_waiting = false);
    }

    /// Has the winners hold the channel `until` then, unless none had anything to send after all.
    pub(super) fn occupy(&mut self, until: Option<Duration>) {
        if let Some((until, boundary)) = until.zip(self.next) {
            // EDCA also counts the boundary at which another device begins.
            (self.idle_from, self.first_boundary) = (until, boundary + 1);
            for index in &self.waiting {
                // What is left of a timeout passes while the channel is busy.
                let device = &mut self.devices[*index];
                device.due -= device.resumes.saturating_sub(self.first_boundary);
                device.resumes = 0;
            }
        }
        self.next = self
            .waiting
            .iter()
            .map(|index| self.devices[*index].due)
            .min();
    }

    /// Draws the backoff that follows every transmission. The frame of `index` ended at `ended`.
    pub(super) fn back_off(&mut self, index: usize, outcome: Outcome, ended: Duration) {
        let device = &mut self.devices[index];
        device.window = match outcome {
            Outcome::Failed => (2 * device.window + 1).min(CW_MAX),
            Outcome::Acknowledged | Outcome::GaveUp => CW_MIN,
        };
        let passed = (self.idle_from.saturating_sub(ended).as_nanos() / SLOT.as_nanos()) as u64;
        let timeout = if outcome == Outcome::Acknowledged {
            0
        } else {
            ACK_TIMEOUT_SLOTS.saturating_sub(passed)
        };
        device.resumes = self.first_boundary + timeout;
        device.due = device.resumes + self.rng.random_range(0..=device.window);
    }

    /// Has `index`, which has just backed off, contend again.
    pub(super) fn resume(&mut self, index: usize) {
        self.request(index, self.idle_from);
    }
}
