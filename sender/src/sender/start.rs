//! Putting a sender together from its settings.

use std::net::SocketAddr;
use std::time::Duration;

use rtpbed_common::record::{Departures, Journal, SENT_LOG};
use rtpbed_common::{Seed, Timeline, Timestamp};

use super::{DRAIN_TIME, SILENCE, Sender};
use crate::SenderConfig;
use crate::breakers::Breakers;
use crate::control::Instance;
use crate::controller_handle::ControllerHandle;
use crate::feedback::FeedbackAdapter;
use crate::media::Media;
use crate::pacer::Pacer;
use crate::pauses;
use crate::repair::Repairs;
use crate::session::Session;

/// How long after its last picture the sender goes on emptying a queue that is to lose nothing.
const UNLIMITED_DRAIN_TIME: Duration = Duration::from_secs(10);

/// A sender whose controller is running, and which waits for its start time.
pub struct Prepared {
    config: SenderConfig,
    controller: Instance,
    virtual_time: bool,
    name: Option<String>,
}

impl SenderConfig {
    /// Does all that may take time or fail, so that a run's start can be set afterwards.
    pub fn prepare(&self, virtual_time: bool) -> Result<Prepared, String> {
        let controller = self.controller.factory.build(&self.setup(virtual_time))?;
        Ok(Prepared {
            config: self.clone(),
            controller,
            virtual_time,
            name: None,
        })
    }
}

impl Prepared {
    /// The same, with the name by which messages call its flow.
    pub fn named(self, name: &str) -> Self {
        Self {
            name: Some(name.to_owned()),
            ..self
        }
    }

    /// A sender to `peer`, active during `timeline` in a run that begins at `start`.
    pub fn start(
        self,
        peer: SocketAddr,
        start: Timestamp,
        timeline: Timeline,
        seed: Seed,
    ) -> Sender {
        let (config, mut control) = (self.config, ControllerHandle::new(self.controller));
        let begins = start + timeline.start().unwrap_or_default();
        let session = Session::new(start, begins, config.identifiers.ssrc, seed.rng("session"));
        if let Some(channel) = &mut control.side_channel {
            channel.start(session.ssrc, begins);
        }
        let (repair_ssrc, first_numbers) = config.identifiers.draw(seed);
        let decision = control.decision();
        let source = config.source.build(decision.target, seed.derive("source"));
        let mut journal = Journal::with_file(SENT_LOG);
        let mut sender = Sender {
            label: self.name.map_or_else(
                || format!("the flow to {peer}"),
                |name| format!("the flow `{name}`"),
            ),
            peer,
            rtcp_peer: None,
            next_key_frame: None,
            stop: start + timeline.stop(),
            drain_time: config
                .send_queue
                .0
                .map_or(UNLIMITED_DRAIN_TIME, |_| DRAIN_TIME),
            transitions: pauses::transitions(&timeline, start).collect(),
            finished: timeline.start().is_none(),
            failure: None,
            media: Media::new(
                &config,
                source,
                session.ssrc,
                session.clock,
                timeline,
                self.virtual_time,
                &mut journal,
            ),
            pacer: Pacer::new(decision.pacing),
            departures: Departures::default(),
            feedback: FeedbackAdapter::new(session.ssrc, repair_ssrc, first_numbers),
            session,
            control,
            repairs: config
                .repair_window
                .map(|window| Repairs::new(repair_ssrc, window)),
            breakers: Breakers::new(config.breakers, config.source.slowest().interval()),
            silence_at: Some(begins + SILENCE),
            heard: false,
            told_of_mismatch: false,
            unusable_from: Some(begins + SILENCE),
            ignored: 0,
            journal,
            config,
        };
        sender.consult(begins, true, |controller, context| {
            controller.on_start(context)
        });
        sender
    }
}
