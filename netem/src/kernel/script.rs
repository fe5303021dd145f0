//! Runs `netem.sh` and `netns.sh`, which are built into the program, and words a link for the first.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rtpbed_common::settings::Value;

use super::namespace::{NAMES, Sandbox};
use crate::Unavailable;
use crate::profile::{Aqm, Capacity, Loss, Profile, QueueSize, Timing};

/// The remedy for whatever only the kernel's qdiscs cannot do.
pub(super) const USE_THE_MODEL: &str = "use --link userspace";

#[derive(Debug, Clone, Copy)]
pub(super) enum Script {
    Netem,
    Netns,
}

/// A command for a system tool. Ctrl-C does not reach it, so the run decides when it ends.
pub(super) fn tool(program: &str) -> Command {
    let mut path = std::env::var_os("PATH").unwrap_or_else(|| OsString::from("/usr/bin:/bin"));
    path.push(":/usr/sbin:/sbin");
    let mut command = Command::new(program);
    command.env("PATH", path).process_group(0);
    command
}

impl Script {
    /// Runs the script in `sandbox`, and gives what it printed.
    pub(super) fn run(
        self,
        sandbox: &Sandbox,
        arguments: &[String],
    ) -> Result<String, Unavailable> {
        let (name, text) = match self {
            Self::Netem => ("netem.sh", include_str!("../../netem.sh")),
            Self::Netns => ("netns.sh", include_str!("../../netns.sh")),
        };
        let mut command = tool("bash");
        command.args(["-c", text, name]).args(arguments);
        command.env_remove("BASH_ENV").env("TMPDIR", NAMES);
        sandbox.confine(command.stdin(Stdio::null()));
        let output = command.output().map_err(|error| {
            Unavailable::new(format!("cannot run bash: {error}"), "install bash")
        })?;
        if output.status.success() {
            return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
        }
        let errors = String::from_utf8_lossy(&output.stderr).replace(&format!("{name}: "), "");
        let cause = errors.lines().next().unwrap_or("a script was killed");
        if let Some((missing, remedy)) = cause.split_once(": install ") {
            return Err(Unavailable::new(missing, format!("install {remedy}")));
        }
        let remedy = match self {
            Self::Netem if cause.starts_with("the kernel lacks") => {
                "load it with modprobe (Fedora and RHEL keep it in kernel-modules-extra), \
                 or use --link userspace"
            }
            Self::Netem => USE_THE_MODEL,
            Self::Netns => {
                "the kernel needs veth devices and policy routing; --link relay needs neither"
            }
        };
        Err(Unavailable::new(cause.trim_end_matches('.'), remedy))
    }
}

/// The options of `netem.sh` for `profile`, unless the kernel has nothing like it.
pub(super) fn netem_options(profile: &Profile) -> Result<Vec<String>, Unavailable> {
    let lacks = |what| Unavailable::new(format!("netem cannot do {what}"), USE_THE_MODEL);
    let counts_packets = |step: &(_, QueueSize)| matches!(step.1, QueueSize::Packets(_));
    let queues = profile.queue.steps();
    let (jitter, policer) = (profile.jitter.as_ref(), profile.policer.as_ref());
    let has_line_rate = profile.capacity != Capacity::Unlimited;
    let beyond = [
        (
            profile.delay.period.is_some(),
            "a delay that follows a trace",
        ),
        (profile.ecn_bleach, "ECN bleaching"),
        // Its own reordering sends packets early, which would falsify the path's minimum delay.
        (
            profile.reorder.is_some(),
            "reordering that holds packets back",
        ),
        // The delay line would send the copies at the link's rate, and become a second queue.
        (
            profile.duplicate.is_some() && (has_line_rate || jitter.is_some()),
            "duplication on a hop with a rate or jitter",
        ),
        (
            jitter.is_some_and(|jitter| jitter.model.steps().len() > 1),
            "a schedule of jitter models",
        ),
        (
            policer.is_some_and(|policer| policer.rate.steps().len() > 1),
            "a schedule of a policer's rate",
        ),
        (
            queues.iter().any(counts_packets) && !queues.iter().all(counts_packets),
            "a queue that changes between packets and bytes",
        ),
    ];
    if let Some((_, what)) = beyond.into_iter().find(|(is_asked, _)| *is_asked) {
        return Err(lacks(what));
    }
    let mut options = vec![("delay", profile.delay.schedule.show())];
    options.extend(
        profile
            .duplicate
            .iter()
            .map(|share| ("duplicate", share.show())),
    );
    if let Some(policer) = policer {
        options.extend([
            ("policer-rate", policer.rate.show()),
            ("policer-burst", policer.burst.show()),
        ]);
    }
    match &profile.capacity {
        Capacity::Unlimited => {}
        Capacity::Rate(rate) if rate.steps().iter().any(|step| step.1.bps() == 0.0) => {
            let remedy = format!("schedule a loss of 100%, or {USE_THE_MODEL}");
            return Err(Unavailable::new("netem cannot do a rate of zero", remedy));
        }
        Capacity::Rate(rate) => {
            options.extend([("rate", rate.show()), ("queue", profile.queue.show())])
        }
        Capacity::Trace(_) | Capacity::Opportunities(_) => return Err(lacks("a capacity trace")),
        Capacity::Wifi(_) => return Err(lacks("Wi-Fi")),
    }
    match &profile.loss {
        Loss::Independent(loss) => options.push(("loss", loss.schedule.show())),
        Loss::GilbertElliott(schedule) => {
            let steps = schedule.steps().iter().map(|(time, model)| {
                let shares = [
                    model.to_bad,
                    model.to_good,
                    model.loss_when_bad,
                    model.loss_when_good,
                ];
                let shares = shares.map(|share| share.show()).join(",");
                if time.is_zero() {
                    shares
                } else {
                    format!("{shares}@{}", time.show())
                }
            });
            options.push(("gilbert-elliott", Vec::from_iter(steps).join(";")));
        }
        Loss::Trace(_) => return Err(lacks("a loss trace")),
    }
    if let Some(jitter) = jitter {
        options.extend([
            ("jitter", jitter.model.show()),
            ("jitter-std", jitter.std.show()),
            ("jitter-cut", jitter.cut.show()),
        ]);
    }
    let timed = |name: &str, timing: Timing| {
        let (target, interval) = (timing.target.show(), timing.interval.show());
        [
            ("aqm", name.into()),
            ("target", target),
            ("interval", interval),
        ]
    };
    match profile.aqm {
        Aqm::DropTail => {}
        Aqm::Codel(timing) => options.extend(timed("codel", timing)),
        Aqm::FqCodel(timing) => options.extend(timed("fq_codel", timing)),
        Aqm::Pie(timing) => options.extend(timed("pie", timing)),
        Aqm::Red(red) if red.gentle || red.adaptive => {
            let remedy = format!("set red_gentle and red_adaptive to false, or {USE_THE_MODEL}");
            return Err(Unavailable::new(
                "the kernel's RED is not gentle or adaptive",
                remedy,
            ));
        }
        Aqm::Red(red) => options.extend([
            ("aqm", "red".into()),
            ("red-min", red.min.show()),
            ("red-max", red.max.show()),
            ("red-probability", red.probability.show()),
        ]),
        Aqm::Paqm(..) => return Err(lacks("paqm")),
        Aqm::DualPi2 { .. } => return Err(lacks("dualpi2")),
    }
    if profile.aqm != Aqm::DropTail {
        options.push(("ecn", profile.ecn.show()));
    }
    let word = |(name, value)| format!("--{name}={value}");
    Ok(options.into_iter().map(word).collect())
}
