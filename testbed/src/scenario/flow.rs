//! One flow of a scenario: its name, when it is active, and what it sends.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::record::{FlowInfo, FlowKind};
use rtpbed_common::settings::Settings;
use rtpbed_common::{InputError, Ratio, Seed, Timeline};
use rtpbed_netem::{Hop, Path};
use rtpbed_sender::control::Controllers;

use super::{MAX_DURATION, MAX_FLOWS, UNDER_TEST};
use crate::traffic::{self, FlowSetup, Traffic};

const MAX_NAME: usize = 64;

#[derive(Debug, Clone)]
pub(crate) struct Flow {
    pub(crate) name: String,
    pub(crate) path: Path,
    pub(crate) timeline: Timeline,
    pub(crate) traffic: Arc<dyn Traffic>,
    /// Whether its captures are kept.
    pub(crate) pcap: bool,
    /// Whether its frames, packets and feedback are offset by a random share of their periods.
    random_phase: bool,
    /// The maximum of the uniform random delay of its start.
    start_spread: Duration,
    under_test: bool,
    pub(super) group: Option<String>,
    /// The other flows of its group, each with its place in the scenario, if it carries them.
    pub(crate) members: Vec<(usize, Flow)>,
    /// Whether another flow of its group carries it.
    pub(crate) is_carried: bool,
}

impl Flow {
    /// Reads one `[[flow]]` table, which stands for `count` flows.
    pub(super) fn read(
        settings: &mut Settings<'_>,
        hops: &[Hop],
        duration: Duration,
        controllers: &Controllers,
    ) -> Result<Vec<Self>, InputError> {
        let name = settings.get("name", String::new())?;
        let unfit = |c: char| c == '/' || c.is_control();
        if name.is_empty() || name.len() > MAX_NAME || name.starts_with('.') || name.contains(unfit)
        {
            let cause = format!(
                "it names a folder, so it has 1 to {MAX_NAME} bytes, no `/` and no leading `.`"
            );
            return Err(settings.error("name", cause));
        }
        let kind = settings.get("kind", FlowKind::Video)?;
        let count = settings.within("count", 1, 1..=MAX_FLOWS as u32)?;
        let stagger = settings.optional("stagger")?.unwrap_or(Duration::ZERO);
        if count == 1 {
            settings.warn_unused(&["stagger"], "`count` is 1");
        }
        let flow = Self {
            name,
            path: Path::read(settings, hops)?,
            timeline: Timeline::read(settings, duration)?,
            traffic: traffic::read(kind, settings, controllers)?,
            pcap: settings.optional("pcap")?.unwrap_or(false),
            random_phase: match kind {
                FlowKind::Video | FlowKind::Audio | FlowKind::Udp => {
                    settings.get("random_phase", true)?
                }
                _ => false,
            },
            start_spread: settings
                .optional_within("start_spread", Duration::ZERO..=MAX_DURATION)?
                .unwrap_or_default(),
            under_test: settings.optional(UNDER_TEST)?.unwrap_or(true),
            group: settings
                .optional("group")?
                .filter(|name: &String| !name.is_empty()),
            members: Vec::new(),
            is_carried: false,
        };
        let copy = |index: u32| Self {
            name: format!("{}-{}", flow.name, index + 1),
            timeline: flow.timeline.delayed(stagger * index),
            ..flow.clone()
        };
        Ok(if count == 1 {
            vec![flow]
        } else {
            (0..count).map(copy).collect()
        })
    }

    /// This flow's share of a run's randomness.
    pub(crate) fn seed(&self, run: Seed) -> Seed {
        run.derive("flow").derive(&self.name)
    }

    /// Delays its start by the share of `start_spread` that the run's seed gives it.
    pub(super) fn draw_start(&mut self, run: Seed) {
        let share = self.seed(run).rng("start_spread").random();
        self.timeline = self.timeline.delayed(self.start_spread.mul_f64(share));
        self.members
            .iter_mut()
            .for_each(|(_, member)| member.draw_start(run));
    }

    /// What its two ends start from, as flow number `index` of a run with `seed`.
    pub(crate) fn setup(&self, index: usize, seed: Seed, virtual_time: bool) -> FlowSetup {
        let members = self
            .members
            .iter()
            .map(|(index, member)| member.setup(*index, seed, virtual_time));
        let (members, seed) = (members.collect(), self.seed(seed));
        // Identical flows in lock step would meet the queue in the same order for ever, and the first would always win.
        let mut rng = seed.rng("phase");
        let mut draw = || match self.random_phase {
            true => Ratio::new(rng.random()),
            false => Ratio::ZERO,
        };
        FlowSetup {
            index,
            name: self.name.clone(),
            timeline: self.timeline.clone().with_phase(draw()),
            feedback_phase: draw(),
            seed,
            pcap: self.pcap,
            virtual_time,
            members,
        }
    }

    pub(super) fn info(&self) -> FlowInfo {
        let mut info = FlowInfo {
            name: self.name.clone(),
            active: self.timeline.spans(),
            direction: self.path.direction,
            hops: self.path.hops.clone().collect(),
            competitor: !self.under_test,
            group: self.group.clone(),
            ..FlowInfo::default()
        };
        self.traffic.describe(&mut info);
        info
    }
}
