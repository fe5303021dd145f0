//! The colours and dashes of lines.

use serde::Serialize;

use crate::run::Flow;

/// Okabe and Ito's colours, which people with any colour vision tell apart, dark and light in turn.
const COLOURS: [&str; 8] = [
    "#0060a0", "#e69f00", "#007a5a", "#cc79a7", "#000000", "#56b4e9", "#b04a00", "#8a8a8a",
];
/// For what is not one flow, such as a link's load. No flow has any of these.
const OTHER_COLOURS: [&str; 4] = ["#5e3c99", "#8f9a00", "#7a0c2e", "#00b3a4"];
/// Each line of a figure has its own dashes too, so that it reads in greyscale.
const DASHES: [&[u8]; 8] = [
    &[],
    &[7, 3],
    &[2, 2],
    &[9, 3, 2, 3],
    &[4, 4],
    &[13, 4],
    &[7, 2, 2, 2, 2, 2],
    &[1, 4],
];
/// The maximum number of flows that have a line each.
pub(super) const MAX_LINES: usize = COLOURS.len();

/// How one series is drawn.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(super) struct Pen {
    pub(super) colour: &'static str,
    pub(super) dash: &'static [u8],
    pub(super) width: f64,
}

impl Pen {
    /// The pen of flow or run number `number`.
    pub(super) fn numbered(number: usize) -> Self {
        Self {
            colour: COLOURS[number % COLOURS.len()],
            // When the colours begin again, each meets other dashes.
            dash: DASHES[(number + number / COLOURS.len()) % DASHES.len()],
            width: 1.4,
        }
    }

    /// The pen of each of `flows`, for all charts. Media flows choose first, since they are what is tested.
    pub(super) fn of_flows(flows: &[Flow]) -> Vec<Self> {
        let (mut media, mut other) = (0, flows.iter().filter(|flow| flow.is_media()).count());
        let pen = |flow: &Flow| {
            let next = if flow.is_media() {
                &mut media
            } else {
                &mut other
            };
            *next += 1;
            Self::numbered(*next - 1)
        };
        flows.iter().map(pen).collect()
    }

    /// The pen of a chart's series number `number` among those that are not one flow's.
    pub(super) fn other(number: usize) -> Self {
        Self {
            colour: OTHER_COLOURS[number % OTHER_COLOURS.len()],
            ..Self::numbered(number)
        }
    }

    /// A broad pale line, for a chart's reference number `number`.
    pub(super) fn reference(number: usize) -> Self {
        Self {
            colour: "#b9b9b9",
            width: 3.5,
            ..Self::numbered(number)
        }
    }

    /// The same colour for a second line of a flow, such as its target: thin, and dotted.
    pub(super) fn secondary(self) -> Self {
        Self {
            dash: if self.dash.is_empty() {
                &[2, 2]
            } else {
                &[1, 3]
            },
            width: 1.0,
            ..self
        }
    }
}
