//! Putting a sender together from its settings.

use std::net::SocketAddr;
use std::time::Duration;

use rtpbed_common::record::{Journal, SENT_LOG};
use rtpbed_common::{Seed, Timeline, Timestamp};

use super::{DRAIN_TIME, Padding, SILENCE, Sender};
use crate::control::{Instance, PacketKind, Setup};
use crate::controller_handle::ControllerHandle;
use crate::feedback::FeedbackAdapter;
use crate::group_setup::GroupSetup;
use crate::pacer::Pacer;
use crate::stream::{Origin, Stream};
use crate::{SenderConfig, StreamConfig, pauses};

/// How long after its last picture the sender goes on emptying a queue that is to lose nothing.
const UNLIMITED_DRAIN_TIME: Duration = Duration::from_secs(10);

/// What is one flow's own in a run.
#[derive(Debug, Clone)]
pub struct Member {
    /// When it is active.
    pub timeline: Timeline,
    /// Its share of the randomness.
    pub seed: Seed,
}

/// A sender whose controller is running, and which waits for its start time.
pub struct Prepared {
    config: SenderConfig,
    /// The streams after the first.
    others: Vec<StreamConfig>,
    setup: Setup,
    controller: Instance,
    label: Option<String>,
}

impl SenderConfig {
    /// Does all that may take time or fail, so that a run's start can be set afterwards.
    pub fn prepare(&self, virtual_time: bool) -> Result<Prepared, String> {
        self.prepare_with(Vec::new(), self.setup(virtual_time))
    }

    /// The same for a group of this flow and `others`, which are active during `timelines`, this flow's first.
    pub fn prepare_group(
        &self,
        others: Vec<StreamConfig>,
        timelines: &[&Timeline],
        virtual_time: bool,
    ) -> Result<Prepared, String> {
        let setup = GroupSetup::new(self.setup(virtual_time), &others).initial(timelines);
        self.prepare_with(others, setup)
    }

    fn prepare_with(&self, others: Vec<StreamConfig>, setup: Setup) -> Result<Prepared, String> {
        let controller = self.controller.factory.build(&setup)?;
        Ok(Prepared {
            config: self.clone(),
            others,
            setup,
            controller,
            label: None,
        })
    }
}

impl Prepared {
    /// The same, which messages call `label`.
    pub fn labelled(self, label: String) -> Self {
        Self {
            label: Some(label),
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
        self.start_group(peer, start, Member { timeline, seed }, Vec::new())
    }

    /// The same with a [`Member`] for each stream: the `first`, and the `others` in the order in which they were prepared.
    pub fn start_group(
        self,
        peer: SocketAddr,
        start: Timestamp,
        first: Member,
        others: Vec<Member>,
    ) -> Sender {
        let (config, mut control) = (self.config, ControllerHandle::new(self.controller));
        let (numbers, decision) = (config.identifiers.draw(first.seed), control.decision());
        let members = Vec::from_iter([first].into_iter().chain(others));
        let timeline = Timeline::union(members.iter().map(|member| &member.timeline));
        let begins = start + timeline.start().unwrap_or_default();
        let (mut feedback, mut journal) = (
            FeedbackAdapter::new(numbers.transport),
            Journal::with_file(SENT_LOG),
        );
        let mut origin = Origin {
            transport: &config,
            start,
            virtual_time: self.setup.virtual_time,
            feedback: &mut feedback,
            journal: &mut journal,
        };
        let is_alone = self.others.is_empty();
        let group = (!is_alone)
            .then(|| GroupSetup::new(config.setup(self.setup.virtual_time), &self.others));
        let configs = [StreamConfig::Video(Box::new(config.clone()))]
            .into_iter()
            .chain(self.others);
        let stream = |(place, (config, member)): (usize, (StreamConfig, Member))| {
            let rate = match &config {
                StreamConfig::Video(video) if !is_alone => {
                    video.setup(self.setup.virtual_time).start_rate
                }
                _ => decision.target,
            };
            Stream::new(place, config, member, rate, &mut origin)
        };
        let mut streams = Vec::from_iter(configs.zip(members).enumerate().map(stream));
        // One name tells a receiver which streams belong together (RFC 3550, section 6.5.1).
        let cname = streams[0].session.cname.clone();
        streams
            .iter_mut()
            .for_each(|stream| stream.session.cname.clone_from(&cname));
        if let Some(channel) = &mut control.side_channel {
            channel.start(streams[0].session.ssrc, begins);
        }
        let (ssrc, first) = numbers.padding;
        let is_lossless = streams
            .iter()
            .filter_map(Stream::video_config)
            .any(|video| video.send_queue.0.is_none());
        let mut sender = Sender {
            label: self.label.unwrap_or_else(|| format!("the flow to {peer}")),
            peer,
            rtcp_peer: None,
            next_key_frame: None,
            streams,
            group,
            divided_for: Default::default(),
            told_active: 0,
            padding: Padding {
                ssrc,
                space: feedback.add_stream(ssrc, PacketKind::Padding, first),
                is_used: false,
            },
            pacer: Pacer::new(decision.pacing, &self.setup),
            last_stream: 0,
            feedback,
            control,
            rtt: None,
            late_packet_wait: None,
            is_paused: false,
            stop: start + timeline.stop(),
            drain_time: if is_lossless {
                UNLIMITED_DRAIN_TIME
            } else {
                DRAIN_TIME
            },
            transitions: pauses::transitions(&timeline, start).collect(),
            finished: timeline.start().is_none(),
            failure: None,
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
