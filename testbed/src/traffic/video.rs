//! A flow of our own video, over UDP or QUIC.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::record::FlowInfo;
use rtpbed_common::settings::Settings;
use rtpbed_common::{Bitrate, ClockError, InputError};
use rtpbed_receiver::Receiver;
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, SenderConfig};

use super::conceal::Concealment;
use super::{Ends, FlowSetup, Starter, Traffic, command};
use crate::external::Programs;
use crate::{Error, Result};
use rtpbed_quic::crypto::{Identity, SERVER_NAME, Trust};
use rtpbed_quic::rtp;

/// How long before a flow over QUIC its handshake begins, if the run has begun by then.
const HANDSHAKE_LEAD: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
struct Video {
    sender: SenderConfig,
    quic: Option<rtp::Config>,
    clock_error: ClockError,
    concealment: Concealment,
}

/// Reads a video flow, in whose place a `command:` controller puts other programs.
pub(super) fn read(
    settings: &mut Settings<'_>,
    controllers: &Controllers,
) -> Result<Arc<dyn Traffic>, InputError> {
    let video = Video::read(settings, controllers)?;
    Ok(match Programs::read_named(settings, video.rates())? {
        Some(programs) => command::of(programs, settings),
        None => Arc::new(video),
    })
}

impl Video {
    fn read(settings: &mut Settings<'_>, controllers: &Controllers) -> Result<Self, InputError> {
        let mut sender = SenderConfig::read_with(
            settings,
            controllers,
            rtpbed_video::SOURCES,
            BreakerAction::Report,
        )?;
        Ok(Self {
            quic: rtp::Config::read(settings, &mut sender)?,
            clock_error: ClockError::read(settings)?,
            concealment: Concealment::read(settings)?,
            sender,
        })
    }

    /// The minimum and the maximum rate of its source.
    fn rates(&self) -> Option<(Bitrate, Bitrate)> {
        let mut info = FlowInfo::default();
        self.sender.describe(&mut info);
        info.min_rate_bps.zip(info.max_rate_bps)
    }
}

impl Traffic for Video {
    fn describe(&self, info: &mut FlowInfo) {
        self.sender.describe(info);
    }

    fn descriptors(&self, _real_time: bool) -> u64 {
        // The receiver's log, frames and feedback; then what QUIC and a wrong clock add.
        3 + self.sender.descriptors()
            + u64::from(self.quic.is_some())
            + u64::from(self.clock_error.is_some())
    }

    fn prepare(&self, setup: FlowSetup, peer: SocketAddr) -> Result<Starter<'_>> {
        let FlowSetup {
            name,
            timeline,
            feedback_phase,
            seed,
            virtual_time,
            ..
        } = setup;
        let prepared = self
            .sender
            .prepare(virtual_time)
            .map_err(Error::Controller)?
            .named(&name);
        let quic = self
            .quic
            .map(|quic| Identity::generate().map(|identity| (quic, identity)))
            .transpose()
            .map_err(io::Error::other)?;
        Ok(Box::new(move |start| {
            let (begins, stop) = (timeline.start().unwrap_or_default(), timeline.stop());
            let mut sender = prepared.start(peer, start, timeline, seed);
            if self.clock_error.is_some() {
                sender.compare_clocks(start + begins);
            }
            let mut receiver = Receiver::new(sender.params(), seed);
            receiver.expect(sender.ssrc());
            receiver.set_feedback_phase(feedback_phase);
            let sink = self
                .concealment
                .apply(self.clock_error.apply(receiver, start));
            let Some((quic, identity)) = quic else {
                let source = Box::new(sender);
                return Ok(Ends { source, sink });
            };
            let target = rtp::Target {
                address: peer,
                name: SERVER_NAME.to_owned(),
                trust: Trust::Pinned(identity.fingerprint()),
                handshake: start + begins.saturating_sub(HANDSHAKE_LEAD)..start + stop,
            };
            let client = rtp::Client::new(sender, quic, target, seed).map_err(io::Error::other)?;
            Ok(Ends::new(
                client,
                rtp::Server::new(sink, &identity, start, seed).map_err(io::Error::other)?,
            ))
        }))
    }
}
