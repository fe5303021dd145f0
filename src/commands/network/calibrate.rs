//! `rtpbed calibrate`.

use std::io::{self, Write};
use std::time::Duration;

use rtpbed_common::record::FORMAT;
use rtpbed_common::{Bitrate, Clock, Ratio, Seed};
use rtpbed_netem::QueueSize;

use crate::commands::{LinkFlag, Outcome, value};
use rtpbed_testbed::calibration::{Asked, Finding, Impairments, send_probes};
use rtpbed_testbed::run::{Link, link};

/// Measure a link and compare it with its configuration
///
/// The exit code is 3 if a value is out of tolerance. It takes about fifteen seconds.
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  rtpbed calibrate --link userspace --rate 20mbit\n  rtpbed calibrate --link sim --actual rate=1.9mbit"
)]
pub(crate) struct Args {
    /// What carries the packets
    #[arg(long, value_enum, default_value_t)]
    link: LinkFlag,
    /// The capacity to check
    #[arg(long, default_value = "2mbit", value_parser = value::<Bitrate>)]
    rate: Bitrate,
    /// The one-way delay to check
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = value::<Duration>)]
    delay: Duration,
    /// The queue to check
    #[arg(long, value_name = "SIZE", default_value = "300ms", value_parser = value::<QueueSize>)]
    queue: QueueSize,
    /// The loss to check
    #[arg(long, value_name = "SHARE", default_value = "5%", value_parser = value::<Ratio>)]
    loss: Ratio,
    /// Set the link wrong on purpose, to see the check fail: a key such as rate, loss, policer.burst or wifi.mcs
    #[arg(long, value_name = "KEY=VALUE", alias = "set")]
    actual: Vec<String>,
    /// The seed of the model's random choices
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

pub(super) fn execute(args: &Args) -> anyhow::Result<Outcome> {
    let asked = Asked::new(args.rate, args.delay, args.queue, args.loss)?;
    let (further, basic): (Vec<_>, Vec<_>) = args
        .actual
        .iter()
        .cloned()
        .partition(|assignment| Impairments::takes(assignment));
    let (topology, mut impairments) = (asked.topology(&basic)?, Impairments::new(&further)?);
    let (seed, clock) = (Seed(args.seed), Clock::start());
    let link = link::open(args.link.into(), &topology, seed, clock)?;
    let name = link.name;
    tracing::info!("sending probes through {name}");
    let mut findings = asked.judge(&send_probes(
        link,
        &topology,
        &asked.streams(),
        seed,
        clock,
    )?);

    // `auto` must not choose anew for the second round.
    let same = [Link::Netem, Link::Userspace, Link::Relay]
        .into_iter()
        .find(|link| link.name() == name)
        .unwrap_or(Link::Sim);
    impairments.fit_to(same);
    for cause in &impairments.left_out {
        tracing::info!("left out, since {cause}");
    }
    let topology = impairments.topology();
    let link = link::open(same, &topology, seed, clock)?;
    findings.extend(impairments.judge(&send_probes(
        link,
        &topology,
        &impairments.streams(),
        seed,
        clock,
    )?));
    let ok = findings.iter().all(|finding| finding.ok);
    let text = match args.json {
        true => {
            let json =
                serde_json::json!({"format": FORMAT, "link": name, "ok": ok, "checks": findings});
            serde_json::to_string_pretty(&json)?
        }
        false => table(name, &findings),
    };
    writeln!(io::stdout(), "{text}")?;
    Ok(if ok {
        Outcome::Done
    } else {
        Outcome::CheckFailed
    })
}

fn table(link: &str, findings: &[Finding]) -> String {
    let line = |[name, unit, asked, measured, allowed, verdict]: [&str; 6]| {
        let line = format!("{name:<17}{unit:<8}{asked:>10}{measured:>11}  {allowed:<22} {verdict}");
        line.trim_end().to_owned()
    };
    let row = |finding: &Finding| {
        let decimals = if finding.unit == "packets" { 0 } else { 2 };
        let show = |value: f64| format!("{value:.decimals$}");
        line([
            finding.name,
            finding.unit,
            &show(finding.asked),
            &finding.measured.map_or("none".into(), show),
            &format!("{} to {}", show(finding.low), show(finding.high)),
            if finding.ok { "ok" } else { "OFF" },
        ])
    };
    let head = line([link, "", "asked", "measured", "allowed", ""]);
    let lines: Vec<String> = [head].into_iter().chain(findings.iter().map(row)).collect();
    lines.join("\n")
}
