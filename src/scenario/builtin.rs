//! The scenarios that are embedded in the binary.

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

/// The scenario that `run` plays when none is named.
pub(crate) const DEFAULT: &str = "default";

/// Each name with its TOML.
pub(crate) const ALL: &[(&str, &str)] = embed![
    "default",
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
    "rfc8867-5.8",
    "rfc8867-6.1",
    "rfc8867-6.2",
    "rfc8867-6.3",
    "rfc8868"
];

pub(crate) fn text(name: &str) -> Option<&'static str> {
    ALL.iter()
        .find(|(known, _)| *known == name)
        .map(|(_, text)| *text)
}
