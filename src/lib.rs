//! A testbed for congestion control of real-time video. The README tells how to use the command.
//!
//! As a library it loads a [`Scenario`], runs it and gives a [`Summary`]:
//!
//! ```
//! use rtpbed::{RunOptions, Scenario};
//!
//! let mut scenario = Scenario::open("default")?;
//! scenario.set("duration", "5s")?.set("forward.loss", "1%")?.set_controller("scream")?;
//! let summary = scenario.run(&RunOptions::default())?;
//! assert!(summary.is_sound());
//! println!("{:?}", summary.flow("video").and_then(|flow| flow.queuing_delay_ms));
//! # Ok::<(), rtpbed::Error>(())
//! ```

mod cli;
mod commands;
#[doc(hidden)]
pub mod embedding;
mod interrupt;
mod output;
mod progress;

use std::process::ExitCode;

use control::Controllers;

/// # Examples
///
/// ```
/// let summary = rtpbed::Scenario::open("rfc8867-5.1")?.run(&Default::default())?;
/// for check in &summary.checks {
///     println!("{:?}: {}", check.verdict, check.detail);
/// }
/// assert!(summary.whole.links[0].delivered_ratio > Some(0.5));
/// # Ok::<(), rtpbed::Error>(())
/// ```
pub use rtpbed_analysis::Summary;
pub use rtpbed_analysis::{Verdict, results};
pub use rtpbed_common::record::Keep;
pub use rtpbed_testbed::Control;
/// # Examples
///
/// ```
/// let mut scenario = rtpbed::Scenario::open("default")?;
/// scenario.set("forward.delay", "soon")?;
/// assert!(matches!(scenario.simulate(1), Err(rtpbed::Error::Input(_))));
/// # Ok::<(), rtpbed::Error>(())
/// ```
pub use rtpbed_testbed::Error;
/// # Examples
///
/// ```no_run
/// let mut options = rtpbed::RunOptions::default();
/// options.link = rtpbed::Link::Relay;
/// options.out = Some("results".into());
/// options.keep = rtpbed::Keep::Report;
/// rtpbed::Scenario::open("default")?.run(&options)?;
/// # Ok::<(), rtpbed::Error>(())
/// ```
pub use rtpbed_testbed::RunOptions;
/// # Examples
///
/// ```
/// let text = "duration = '2s'\nforward.rate = '500kbit'\n[[flow]]\ncontroller = 'gcc'";
/// let summary = rtpbed::Scenario::from_toml(text)?.run(&Default::default())?;
/// assert_eq!(summary.flow("video").unwrap().packets_lost, Some(0));
/// # Ok::<(), rtpbed::Error>(())
/// ```
pub use rtpbed_testbed::Scenario;
pub use rtpbed_testbed::run::Link;
/// # Examples
///
/// ```
/// use std::time::Duration;
///
/// let mut simulation = rtpbed::Scenario::open("default")?.simulate(1)?;
/// while simulation.step(Duration::from_secs(10)) {
///     println!("{:?}", simulation.elapsed());
/// }
/// assert!(simulation.finish()?.is_sound());
/// # Ok::<(), rtpbed::Error>(())
/// ```
pub use rtpbed_testbed::run::Simulation;

/// All that a congestion controller of your own needs. `docs/plugins.md` shows how to write one.
pub mod control {
    pub use rtpbed_common::endpoint::Ecn;
    pub use rtpbed_common::settings::{Settings, Value};
    pub use rtpbed_common::{Bitrate, DataSize, InputError, Ratio, Timestamp};
    /// # Examples
    ///
    /// A controller that halves its rate on loss, tested by itself and then on a network:
    ///
    /// ```
    /// use rtpbed::control::*;
    ///
    /// struct Halving(Bitrate);
    ///
    /// impl Controller for Halving {
    ///     fn on_feedback(&mut self, feedback: &Feedback, _context: &Context) {
    ///         if feedback.packets.iter().any(|packet| packet.fate == Fate::Lost) {
    ///             self.0 = self.0 * 0.5;
    ///         }
    ///     }
    ///
    ///     fn decision(&self) -> Decision {
    ///         Decision::new(self.0, self.0 * 1.5)
    ///     }
    /// }
    ///
    /// let (mut controller, now) = (Halving(Setup::default().range.max), Timestamp::from_secs(1));
    /// let lost = PacketResult::new(0, now, DataSize::from_bytes(1_000), Fate::Lost);
    /// controller.on_feedback(&Feedback::new(vec![lost], now), &Context::at(now));
    /// assert_eq!(controller.decision().target, Bitrate::from_kbps(750.0));
    ///
    /// let mut scenario = rtpbed::Scenario::open("default")?;
    /// scenario.use_controller("halving", Factory::new(|setup| Halving(setup.range.max)))?;
    /// assert!(scenario.run(&Default::default())?.flow("video").unwrap().packets_lost > Some(0));
    /// # Ok::<(), rtpbed::Error>(())
    /// ```
    pub use rtpbed_sender::control::Controller;
    pub use rtpbed_sender::control::{
        Arrival, Cadence, Context, Controllers, Decision, EncodedFrame, Factory, Fate, Feedback,
        PacketKind, PacketResult, ProbeCluster, Reader, Setup,
    };
    pub use rtpbed_sender::source::RateRange;
}

/// Runs the whole `rtpbed` command line with this process's arguments, and with these controllers to choose from.
pub fn main(controllers: &Controllers) -> ExitCode {
    cli::main(std::env::args_os(), controllers).into()
}

/// Makes the example in the manual a doctest.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
