//! The keys `fec`, `fec_layout` and `fec_columns`.

use rtpbed_common::settings::{Settings, Value};
use rtpbed_common::wire::flexfec::MAX_SPAN;
use rtpbed_common::{InputError, Ratio};

rtpbed_common::keywords! {
    /// Which packets a repair packet covers (RFC 8627, section 1.1).
    pub(crate) enum Layout {
        /// Packets in a row.
        Rows = "rows",
        /// Every `fec_columns`th packet, which withstands a burst of that length.
        Columns = "columns",
        /// The rows and the columns of a square.
        Both = "both",
    }
}

/// How many repair packets there are for each media packet.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Share {
    Fixed(Ratio),
    /// As the reported loss calls for.
    Adaptive,
}

impl Value for Share {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "adaptive" => Ok(Self::Adaptive),
            "off" => Ok(Self::Fixed(Ratio::ZERO)),
            _ => Ratio::parse(text)
                .map(Self::Fixed)
                .map_err(|cause| cause + "; or write `adaptive`"),
        }
    }

    fn show(&self) -> String {
        match self {
            Self::Fixed(share) => share.show(),
            Self::Adaptive => "adaptive".into(),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct FecConfig {
    pub(super) share: Share,
    pub(super) layout: Layout,
    pub(super) columns: u8,
}

impl FecConfig {
    /// Reads the keys, and gives `None` for a flow without FEC.
    pub(crate) fn read(settings: &mut Settings<'_>) -> Result<Option<Self>, InputError> {
        let Some(share) = settings
            .optional("fec")?
            .filter(|share| *share != Share::Fixed(Ratio::ZERO))
        else {
            ["fec_layout", "fec_columns"]
                .iter()
                .for_each(|key| settings.ignore(key, "`fec` is off"));
            return Ok(None);
        };
        let layout = settings.get("fec_layout", Layout::Rows)?;
        let columns = match layout {
            Layout::Columns => settings.within("fec_columns", 4, 2..=32)?,
            _ => 1,
        };
        settings.ignore("fec_columns", "`fec_layout` is not `columns`");
        let config = Self {
            share,
            layout,
            columns,
        };
        let [min, max] =
            [config.max_length(), config.min_length()].map(|length| config.coverings() / length);
        match share {
            Share::Fixed(share) if !(min..=max).contains(&share.fraction()) => {
                let (min, max, layout) = ((min * 1e4).ceil() / 100.0, max * 100.0, layout.show());
                Err(settings.error(
                    "fec",
                    format!("with fec_layout `{layout}` it is from {min}% to {max}%"),
                ))
            }
            _ => Ok(Some(config)),
        }
    }

    /// How many repair packets cover each media packet.
    pub(super) fn coverings(&self) -> f64 {
        if self.layout == Layout::Both {
            2.0
        } else {
            1.0
        }
    }

    /// The minimum number of packets in a row or column. A column of one would read as a row.
    pub(super) fn min_length(&self) -> f64 {
        if self.layout == Layout::Rows {
            1.0
        } else {
            2.0
        }
    }

    /// The maximum, which L and D can hold and at which a block still fits a receiver's memory.
    pub(super) fn max_length(&self) -> f64 {
        let fitting = match self.layout {
            Layout::Both => MAX_SPAN.isqrt(),
            _ => MAX_SPAN / usize::from(self.columns),
        };
        fitting.min(u8::MAX.into()) as f64
    }
}
