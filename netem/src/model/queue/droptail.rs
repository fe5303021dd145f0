//! First in, first out; a packet that finds no room is dropped (RFC 8868, section 4.3).

use super::{Backlog, Context, Discipline, Fifo, Transit};

#[derive(Debug, Default)]
pub(super) struct DropTail(Fifo);

impl Discipline for DropTail {
    fn enqueue(&mut self, packet: Transit, link: &mut Context<'_>) {
        self.0.offer(packet, link);
    }

    fn dequeue(&mut self, link: &mut Context<'_>) -> Option<Transit> {
        Some(self.0.pop(link.now)?.1)
    }

    fn packets(&self) -> Vec<&Transit> {
        self.0.iter().collect()
    }

    fn backlog(&self) -> Backlog {
        self.0.backlog
    }
}
