//! The scenarios that are embedded in the binary.

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

/// The scenario that `run` plays when none is named.
pub const DEFAULT: &str = "default";

/// Each name with its TOML.
pub const ALL: &[(&str, &str)] = embed![
    "default",
    "call-screen",
    "call-two-way",
    "evalvid-ra",
    "evalvid-ra-s1",
    "evalvid-ra-s2",
    "evalvid-ra-s3",
    "evalvid-ra-s4",
    "evalvid-ra-s5",
    "evalvid-ra-mixed-paqm",
    "evalvid-ra-mixed-tfrc1",
    "evalvid-ra-mixed-tfrc2",
    "evalvid-ra-mixed-tfrc3",
    "evalvid-ra-mixed-udp",
    "rfc8867-5.1",
    "rfc8867-5.1-100ms",
    "rfc8867-5.1-udp",
    "rfc8867-5.2",
    "rfc8867-5.2-udp",
    "rfc8867-5.3",
    "rfc8867-5.3-reference",
    "rfc8867-5.3-udp",
    "rfc8867-5.4",
    "rfc8867-5.5",
    "rfc8867-5.6",
    "rfc8867-5.6-1000ms",
    "rfc8867-5.7",
    "rfc8867-5.7-literal",
    "rfc8867-5.8",
    "rfc8867-6.1",
    "rfc8867-6.2",
    "rfc8867-6.3",
    "rfc8868",
    "rfc8869-3.1-up",
    "rfc8869-3.1-both",
    "rfc8869-3.1-cbr-on-off",
    "rfc8869-3.1-cbr-off-on",
    "rfc8869-3.1-tcp",
    "rfc8869-3.2-down",
    "rfc8869-3.2-down-benchmark",
    "rfc8869-3.2-up",
    "rfc8869-3.2-up-benchmark",
    "rfc8869-3.2-both",
    "rfc8869-3.2-cbr-on-off",
    "rfc8869-3.2-cbr-off-on",
    "rfc8869-3.2-tcp",
    "rfc8869-3.2-tcp-benchmark",
    "rfc8869-3.2-n4",
    "rfc8869-3.2-n8",
    "rfc8869-3.2-n12",
    "rfc8869-3.2-n16",
    "rfc8869-3.2-n20",
    "rfc9743-5.1.1-capacity",
    "rfc9743-5.1.1-loss",
    "rfc9743-5.1.2",
    "rfc9743-5.1.3",
    "rfc9743-5.1.4",
    "rfc9743-5.1.4-rtt",
    "rfc9743-5.1.5",
    "rfc9743-5.2-feedback",
    "rfc9743-5.2.1-reno-alone",
    "rfc9743-5.2.1-reno-own-kind",
    "rfc9743-5.2.1-reno",
    "rfc9743-5.2.1-cubic-alone",
    "rfc9743-5.2.1-cubic-own-kind",
    "rfc9743-5.2.1-cubic",
    "rfc9743-5.2.1-bbr-alone",
    "rfc9743-5.2.1-bbr-own-kind",
    "rfc9743-5.2.1-bbr",
    "rfc9743-5.2.1-quic-alone",
    "rfc9743-5.2.1-quic-own-kind",
    "rfc9743-5.2.1-quic",
    "rfc9743-5.2.2-googcc",
    "rfc9743-5.2.2-nada",
    "rfc9743-5.2.2-scream",
    "rfc9743-5.2.3-short-alone",
    "rfc9743-5.2.3-short-own-kind",
    "rfc9743-5.2.3-short",
    "rfc9743-6.1-slow",
    "rfc9743-6.1-shallow",
    "rfc9743-6.1-fast",
    "rfc9743-6.2-entry",
    "rfc9743-6.2-exit",
    "rfc9743-6.3",
    "rfc9743-6.4-wifi",
    "rfc9743-6.4-bursts",
    "rfc9743-7.1-fq-codel",
    "rfc9743-7.1-pie",
    "rfc9743-7.1-ecn",
    "rfc9743-7.1-l4s",
    "rfc9743-7.3-step",
    "rfc9743-7.3-jitter",
    "rfc9743-7.4",
    "rfc9743-7.5",
    "rfc9743-7.6-loss",
    "rfc9743-7.6-marks",
    "rfc9743-7.7",
    "rfc9743-7.8-outage",
    "rfc9743-7.8-onset",
    "rfc9743-7.9",
    "everyday-home-wifi",
    "everyday-crowded-wifi",
    "everyday-policer",
    "everyday-bloated-uplink",
    "everyday-handover",
    "everyday-geo-satellite",
    "everyday-leo-satellite",
    "link-trace",
    "video-tfrc",
    "video-tfrc-plain"
];

/// The TOML of the scenario `name`.
pub fn text(name: &str) -> Option<&'static str> {
    ALL.iter()
        .find(|(known, _)| *known == name)
        .map(|(_, text)| *text)
}

/// Whether `name` is a built-in scenario of TCP or QUIC alone, with which the controllers' cases are compared.
pub fn is_baseline(name: &str) -> bool {
    text(name).is_some()
        && ["-benchmark", "-alone", "-own-kind"]
            .iter()
            .any(|end| name.ends_with(end))
}

/// What to tell a user who asked for `name`, which is no built-in scenario.
pub fn hint(name: &str) -> String {
    match rtpbed_common::settings::nearest(name, ALL.iter().map(|(name, _)| *name)) {
        Some(near) => format!("the nearest is `{near}`"),
        None => "`rtpbed scenarios` lists the built-in ones".into(),
    }
}
