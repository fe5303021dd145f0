//! The keys of a Wi-Fi hop, and of a flow's station on it.

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::{Ratio, Schedule};

use super::Result;

/// An MCS index of 802.11n with equal modulation on every spatial stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mcs(pub(crate) u8);

impl Value for Mcs {
    fn parse(text: &str) -> Result<Self, String> {
        let index = u8::parse(text).ok().filter(|index| *index <= 31);
        index.map(Self).ok_or(format!(
            "`{}` is not an MCS index of 802.11n, from 0 to 31",
            text.trim()
        ))
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// One channel, with the values of the stations that have none of their own.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct WifiConfig {
    pub(crate) mcs: Schedule<Mcs>,
    pub(crate) frame_error_rate: Schedule<Ratio>,
    pub(crate) aggregation: bool,
    /// How many times a frame is sent before it is given up.
    pub(crate) retry_limit: u32,
}

impl WifiConfig {
    /// Reads a hop's table `wifi`, if it has one.
    pub(crate) fn read(settings: &mut Settings<'_>) -> Result<Option<Self>> {
        if !settings.has("wifi") {
            settings.allow("wifi");
            return Ok(None);
        }
        settings.table("wifi", |settings| {
            let aggregation = settings.get("aggregation", true)?;
            // The standard's dot11ShortRetryLimit. It leaves the frames of an A-MPDU to the driver, which tries longer.
            let retry_limit = if aggregation { 30 } else { 7 };
            Ok(Some(Self {
                mcs: settings.get("mcs", Schedule::constant(Mcs(11)))?,
                frame_error_rate: settings
                    .get("frame_error_rate", Schedule::constant(Ratio::ZERO))?,
                aggregation,
                retry_limit: settings.within("retry_limit", retry_limit, 1..=255)?,
            }))
        })
    }
}

/// What a flow's table `wifi` says of its station.
#[derive(Debug, Clone, PartialEq, Default)]
pub(crate) struct StationConfig {
    pub(crate) mcs: Option<Schedule<Mcs>>,
    pub(crate) frame_error_rate: Option<Schedule<Ratio>>,
}

impl StationConfig {
    pub(crate) fn read(settings: &mut Settings<'_>) -> Result<Self> {
        settings.table("wifi", |settings| {
            Ok(Self {
                mcs: settings.optional("mcs")?,
                frame_error_rate: settings.optional("frame_error_rate")?,
            })
        })
    }
}
