//! The scenarios that are embedded in the binary.

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

/// The scenario that `run` plays when none is named.
pub(crate) const DEFAULT: &str = "default";

/// Each name with its TOML.
pub(crate) const ALL: &[(&str, &str)] = embed!["default"];

pub(crate) fn text(name: &str) -> Option<&'static str> {
    ALL.iter()
        .find(|(known, _)| *known == name)
        .map(|(_, text)| *text)
}
