//! A flow of our own video, over UDP or QUIC.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::record::FlowInfo;
use rtpbed_common::settings::Settings;
use rtpbed_common::wire::receiver_params::ReceiverParams;
use rtpbed_common::{Bitrate, ClockError, InputError, Timeline};
use rtpbed_receiver::Receiver;
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{BreakerAction, Member, SenderConfig, StreamConfig};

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
    /// The name of its group and the other streams in it, if it carries one.
    group: Option<(String, Vec<StreamConfig>)>,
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
            group: None,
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
            + u64::from(self.group.is_some())
    }

    fn stream(&self) -> Option<StreamConfig> {
        Some(StreamConfig::Video(Box::new(self.sender.clone())))
    }

    fn carrying(&self, name: &str, others: Vec<StreamConfig>) -> Option<Arc<dyn Traffic>> {
        Some(Arc::new(Self {
            group: Some((name.to_owned(), others)),
            ..self.clone()
        }))
    }

    fn prepare(&self, setup: FlowSetup, peer: SocketAddr) -> Result<Starter<'_>> {
        let FlowSetup {
            name,
            timeline,
            feedback_phase,
            seed,
            virtual_time,
            members,
            ..
        } = setup;
        let timelines = Vec::from_iter(
            [&timeline]
                .into_iter()
                .chain(members.iter().map(|member| &member.timeline)),
        );
        let whole = Timeline::union(timelines.iter().copied());
        let (prepared, label) = match &self.group {
            Some((group, others)) => (
                self.sender
                    .prepare_group(others.clone(), &timelines, virtual_time),
                format!("the group `{group}`"),
            ),
            None => (
                self.sender.prepare(virtual_time),
                format!("the flow `{name}`"),
            ),
        };
        let prepared = prepared.map_err(Error::Controller)?.labelled(label);
        let quic = self
            .quic
            .map(|quic| Identity::generate().map(|identity| (quic, identity)))
            .transpose()
            .map_err(io::Error::other)?;
        Ok(Box::new(move |start| {
            let (begins, stop) = (whole.start().unwrap_or_default(), whole.stop());
            let others = members
                .into_iter()
                .map(|FlowSetup { timeline, seed, .. }| Member { timeline, seed });
            let mut sender =
                prepared.start_group(peer, start, Member { timeline, seed }, others.collect());
            if self.clock_error.is_some() {
                sender.compare_clocks(start + begins);
            }
            let mut receiver = Receiver::new(ReceiverParams::default(), seed);
            receiver.expect(sender.announce());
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
