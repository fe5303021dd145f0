//! All of rtpbed's commands, with one more controller: `rtpbed-aimd run --controller aimd`.
//!
//! It adds to its rate steadily, and cuts it once a round trip while packets are lost or a queue stands.

use std::process::ExitCode;
use std::time::Duration;

use rtpbed::control::{
    Bitrate, Context, Controller, Controllers, Decision, Factory, Fate, Feedback, InputError,
    Settings, Setup, Timestamp,
};

struct Aimd {
    setup: Setup,
    max_queue: Duration,
    rate: Bitrate,
    /// One-way delays have an unknown offset, so queuing counts from their minimum.
    min_delay: f64,
    queuing: f64,
    last_cut: Timestamp,
}

impl Controller for Aimd {
    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        for packet in &feedback.packets {
            if let Fate::Arrived(arrival) = packet.fate
                && let Some(time) = arrival.time
            {
                let delay = time.seconds_since(packet.sent);
                self.min_delay = self.min_delay.min(delay);
                self.queuing = delay - self.min_delay;
            }
        }
        let lost = feedback
            .packets
            .iter()
            .any(|packet| packet.fate == Fate::Lost);
        if !lost && self.queuing <= self.max_queue.as_secs_f64() {
            self.rate = self.rate + Bitrate::from_kbps(15.0);
        } else if context.now - self.last_cut > context.rtt.unwrap_or_default() {
            (self.rate, self.last_cut) = (self.rate * 0.85, context.now);
        }
        self.rate = self.setup.range.clamp(self.rate);
    }

    fn decision(&self) -> Decision {
        Decision::new(self.rate, self.rate * self.setup.pacing_factor)
    }

    fn state(&self) -> Vec<(&str, f64)> {
        vec![("queuing_ms", self.queuing * 1e3)]
    }
}

/// Reads the flow's table `aimd`, so that `--set flow.video.aimd.max_queue=20ms` works.
fn read(settings: &mut Settings<'_>) -> Result<Factory, InputError> {
    let max_queue = settings.get("max_queue", Duration::from_millis(50))?;
    Ok(Factory::new(move |setup| Aimd {
        setup: *setup,
        max_queue,
        rate: setup.start_rate,
        min_delay: f64::INFINITY,
        queuing: 0.0,
        last_cut: Timestamp::default(),
    }))
}

fn main() -> ExitCode {
    rtpbed::main(&Controllers::default().with("aimd", read))
}
