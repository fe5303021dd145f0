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
    "video-tfrc",
    "video-tfrc-plain"
];

/// The TOML of the scenario `name`.
pub fn text(name: &str) -> Option<&'static str> {
    ALL.iter()
        .find(|(known, _)| *known == name)
        .map(|(_, text)| *text)
}

/// What to tell a user who asked for `name`, which is no built-in scenario.
pub fn hint(name: &str) -> String {
    match rtpbed_common::settings::nearest(name, ALL.iter().map(|(name, _)| *name)) {
        Some(near) => format!("the nearest is `{near}`"),
        None => "`rtpbed scenarios` lists the built-in ones".into(),
    }
}
