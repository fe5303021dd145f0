//! What the tests of the model and of the kernel share.

use std::path::Path as FilePath;
use std::time::Duration;

use rtpbed_common::settings::{Settings, Tree, Value};
use rtpbed_common::{Bitrate, DataSize, InputError};
use rtpbed_netem::probe::Stream;
use rtpbed_netem::{Hop, Path, Topology};

pub(crate) const ALWAYS: Duration = Duration::MAX;

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn bytes(count: u64) -> DataSize {
    DataSize::from_bytes(count)
}

/// Reads the network's keys of a scenario, in which `;` ends a line and `|` stands for `;`. With no `[[flow]]` it has one.
pub(crate) fn try_topology(scenario: &str) -> Result<Topology, InputError> {
    let flow = if scenario.contains("[[flow]]") {
        ""
    } else {
        "[[flow]]"
    };
    let text = format!("{scenario};{flow}")
        .replace(';', "\n")
        .replace('|', ";");
    let tree = Tree::parse(&text, FilePath::new("test.toml"))?;
    let read = Settings::read(&tree, |settings| {
        let hops = Hop::read_all(settings)?;
        let paths = settings.tables("flow", |flow| Path::read(flow, &hops))?;
        Ok(Topology { hops, paths })
    });
    Ok(read?.0)
}

pub(crate) fn topology(scenario: &str) -> Topology {
    try_topology(scenario).unwrap()
}

/// Packets of 1,250 bytes, each of which takes 10 ms at 1 Mbit/s.
pub(crate) fn load(rate: &str, millis: u64) -> Stream {
    Stream::new(bytes(1_250), Bitrate::parse(rate).unwrap(), ms(millis))
}

pub(crate) fn median(sorted: &[f64]) -> f64 {
    sorted[sorted.len() / 2]
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

#[track_caller]
pub(crate) fn assert_near(value: f64, expected: f64, tolerance: f64) {
    let near = (value - expected).abs() <= tolerance;
    assert!(near, "{value} is not within {tolerance} of {expected}");
}
