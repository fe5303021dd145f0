//! FQ-CoDel (RFC 8290, section 4), with 1,024 queues and a quantum of one MTU.
//!
//! Flows are spread by a salted multiplicative hash, where the RFC's default is Jenkins's.

use std::collections::VecDeque;

use rand::RngExt;
use rtpbed_common::Rng;

use super::codel::Codel;
use super::{Backlog, Context, Discipline, Transit};
use crate::profile::{MTU, Timing};

const QUEUE_BITS: u32 = 10;
const QUANTUM: i64 = MTU.bytes() as i64;
/// The maximum number of packets that one overflow drops.
const DROP_BATCH: u64 = 64;

#[derive(Debug)]
struct Flow {
    codel: Codel,
    credits: i64,
    /// Whether it is in the list of new queues or in that of old ones.
    active: bool,
}

#[derive(Debug)]
pub(super) struct FqCodel {
    flows: Vec<Flow>,
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    backlog: Backlog,
    salt: u64,
}

impl FqCodel {
    pub(super) fn new(timing: Timing, mut rng: Rng) -> Self {
        let flow = |_| Flow {
            codel: Codel::new(timing),
            credits: 0,
            active: false,
        };
        Self {
            flows: (0..1 << QUEUE_BITS).map(flow).collect(),
            new: VecDeque::new(),
            old: VecDeque::new(),
            backlog: Backlog::default(),
            salt: rng.random(),
        }
    }

    fn classify(&self, flow: u64) -> usize {
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mixed = flow.wrapping_add(self.salt).wrapping_mul(ODD);
        ((mixed ^ (mixed >> 32)).wrapping_mul(ODD) >> (64 - QUEUE_BITS)) as usize
    }

    /// Drops the older half of the queue that holds the most bytes.
    fn shed(&mut self, link: &mut Context<'_>) {
        let active = self.new.iter().chain(&self.old);
        let fattest = active.max_by_key(|&&index| self.flows[index].codel.backlog().bytes);
        let fattest = *fattest.expect("a queue with packets is active");
        let fifo = &mut self.flows[fattest].codel.fifo;
        for _ in 0..(fifo.backlog.packets / 2).clamp(1, DROP_BATCH) {
            if let Some((_, packet)) = fifo.pop(link.now) {
                self.backlog = self.backlog.without(packet.size);
                link.discard(packet);
            }
        }
    }
}

impl Discipline for FqCodel {
    fn enqueue(&mut self, packet: Transit, link: &mut Context<'_>) {
        let index = self.classify(packet.tuple);
        let flow = &mut self.flows[index];
        self.backlog = self.backlog.with(packet.size);
        flow.codel.fifo.push(link.now, packet);
        if !flow.active {
            (flow.active, flow.credits) = (true, QUANTUM);
            self.new.push_back(index);
        }
        if self.backlog.packets > 1 && link.overflows(self.backlog) {
            self.shed(link);
        }
    }

    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let index = *list.front()?;
            let flow = &mut self.flows[index];
            if flow.credits <= 0 {
                flow.credits += QUANTUM;
                list.pop_front();
                self.old.push_back(index);
                continue;
            }
            let before = flow.codel.backlog();
            let packet = flow.codel.next(self.backlog.bytes - before.bytes, link);
            let after = flow.codel.backlog();
            self.backlog.bytes -= before.bytes - after.bytes;
            self.backlog.packets -= before.packets - after.packets;
            if let Some(packet) = packet {
                flow.credits -= packet.size.bytes() as i64;
                return Some(packet);
            }
            list.pop_front();
            // An emptied new queue must wait its turn among the old, or it could starve them.
            flow.active = is_new;
            if is_new {
                self.old.push_back(index);
            }
        }
    }

    fn packets(&self) -> Vec<&Transit> {
        let flows = self.flows.iter();
        flows.flat_map(|flow| flow.codel.packets()).collect()
    }

    fn backlog(&self) -> Backlog {
        self.backlog
    }
}
