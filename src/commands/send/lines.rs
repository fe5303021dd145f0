//! What `send` tells of its flow from feedback alone: a line a second, and a summary.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rtpbed_common::Millis;
use rtpbed_sender::Totals;

use crate::progress::{self, Progress};

fn read(totals: &Mutex<Totals>) -> Totals {
    *totals.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The mean round trip of the samples that `now` has and `before` had not.
fn mean_rtt_ms(now: &Totals, before: &Totals) -> Option<f64> {
    let count = Some(now.rtts.0 - before.rtts.0).filter(|count| *count > 0)?;
    Some((now.rtts.1 - before.rtts.1).millis() / count as f64)
}

/// Prints a line for each second in which anything was sent, until it is dropped.
pub(super) fn show(
    totals: Arc<Mutex<Totals>>,
    elapsed: impl Fn() -> Duration + Send + 'static,
) -> io::Result<Progress> {
    let mut last = Totals::default();
    Progress::each_second(elapsed, move |span| {
        let now = read(&totals);
        let before = std::mem::replace(&mut last, now);
        let packets = now.sent_packets - before.sent_packets;
        if packets == 0 || span.end - span.start < progress::MIN_INTERVAL {
            return;
        }
        let lost = now.lost_packets as i64 - before.lost_packets as i64;
        let feedback = match now
            .target
            .filter(|_| lost != 0 || now.arrived_packets > before.arrived_packets)
        {
            Some(target) => {
                let rtt = mean_rtt_ms(&now, &before).map_or("-".into(), |rtt| format!("{rtt:.1}"));
                format!(
                    "{lost:4} lost  rtt {rtt:>6} ms  target {:.0} kbit/s",
                    target.bps() / 1e3
                )
            }
            None => "no feedback".into(),
        };
        let sent = progress::interval(&span, now.sent - before.sent);
        tracing::info!("{sent} {packets:6} packets {feedback}");
    })
}

/// What feedback has reported of the whole flow, if any came.
pub(super) fn summary(totals: &Mutex<Totals>) -> Option<String> {
    let totals = read(totals);
    let (arrived, lost) = (totals.arrived_packets, totals.lost_packets);
    let reported = Some(arrived + lost).filter(|count| *count > 0)?;
    let mut line = format!(
        "by feedback: {} packets sent, {arrived} received ({} bytes), {lost} lost ({:.2} %), {} not reported on",
        totals.sent_packets,
        totals.arrived.bytes(),
        lost as f64 * 100.0 / reported as f64,
        totals.sent_packets.saturating_sub(reported),
    );
    if totals.marked_packets > 0 {
        line += &format!(", {} marked CE", totals.marked_packets);
    }
    if let Some(((min, max), mean)) = totals
        .rtt_range
        .zip(mean_rtt_ms(&totals, &Totals::default()))
    {
        let (min, max) = (min.millis(), max.millis());
        line += &format!("; rtt {min:.1} min, {mean:.1} mean, {max:.1} max ms");
    }
    Some(line)
}
