//! One flow of a scenario: its name, when it is active, and what it sends.

use std::net::SocketAddr;
use std::time::Duration;

use rtpbed_common::endpoint::Endpoint;
use rtpbed_common::record::{FlowInfo, FlowKind};
use rtpbed_common::settings::Settings;
use rtpbed_common::{InputError, Seed, Timeline, Timestamp};
use rtpbed_netem::{Hop, Path};
use rtpbed_receiver::Receiver;
use rtpbed_sender::control::Controllers;
use rtpbed_sender::{Sender, SenderConfig};

const MAX_NAME: usize = 64;

#[derive(Debug, Clone)]
pub(crate) struct Flow {
    pub(crate) name: String,
    pub(crate) path: Path,
    pub(crate) timeline: Timeline,
    config: SenderConfig,
}

/// The cores at the two ends of a flow.
pub(crate) struct Ends {
    pub(crate) source: Box<dyn Endpoint>,
    pub(crate) sink: Box<dyn Endpoint>,
}

impl Flow {
    pub(super) fn read(
        settings: &mut Settings<'_>,
        hops: &[Hop],
        duration: Duration,
        controllers: &Controllers,
    ) -> Result<Self, InputError> {
        let name = settings.get("name", String::new())?;
        if name.is_empty()
            || name.len() > MAX_NAME
            || name.starts_with('.')
            || name.contains(|c: char| c == '/' || c.is_control())
        {
            let cause = format!(
                "it names a folder, so it has 1 to {MAX_NAME} bytes, no `/` and no leading `.`"
            );
            return Err(settings.error("name", cause));
        }
        if settings.get("kind", FlowKind::Video)? != FlowKind::Video {
            return Err(settings.error("kind", "only `video` flows can be run"));
        }
        Ok(Self {
            name,
            path: Path::read(settings, hops)?,
            timeline: Timeline::read(settings, duration)?,
            config: SenderConfig::read(settings, controllers)?,
        })
    }

    /// The two cores, for a run that begins at `start`. The source writes to `peer`.
    pub(crate) fn ends(&self, peer: SocketAddr, start: Timestamp, seed: Seed) -> Ends {
        let seed = seed.derive("flow").derive(&self.name);
        let sender = Sender::new(&self.config, peer, start, self.timeline.clone(), seed);
        let receiver = Receiver::new(sender.wishes(), seed);
        Ends {
            source: Box::new(sender),
            sink: Box::new(receiver),
        }
    }

    pub(super) fn info(&self) -> FlowInfo {
        let mut info = FlowInfo {
            name: self.name.clone(),
            active: self.timeline.spans(),
            direction: self.path.direction,
            hops: self.path.hops.clone().collect(),
            ..FlowInfo::default()
        };
        self.config.describe(&mut info);
        info
    }
}
