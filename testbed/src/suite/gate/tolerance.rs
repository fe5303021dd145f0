//! How much worse a metric may become.

use rtpbed_common::settings::Value;
use rtpbed_common::{InputError, Origin};

use crate::suite::columns::Column;

/// Of the old value.
const DEFAULT_SHARE: f64 = 0.05;
/// Scores lie on narrow scales, on which 5 % is a plain loss: 2 dB, or most of SSIM's useful range.
const DEFAULT_AMOUNTS: [(&str, f64); 3] = [("psnr_y_db", 0.5), ("ssim_y", 0.005), ("mos", 0.1)];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Size {
    /// Of the old value.
    Share(f64),
    /// In the column's unit.
    Amount(f64),
}

/// One `--tolerance`: `10%` for every metric, or `KEY=10%` or `KEY=AMOUNT` for one.
#[derive(Debug, Clone, PartialEq)]
pub struct Tolerance {
    key: Option<String>,
    size: Size,
}

impl Tolerance {
    pub(super) fn is_for(&self, column: &Column) -> bool {
        self.key.as_ref() == Some(&column.key)
    }
}

impl Value for Tolerance {
    fn parse(text: &str) -> Result<Self, String> {
        let (key, size) = text.split_once('=').map_or((None, text), |(key, size)| {
            (Some(key.trim().to_owned()), size)
        });
        let number = |text: &str| {
            let number = text
                .trim()
                .parse::<f64>()
                .ok()
                .filter(|number| number.is_finite() && *number >= 0.0);
            number.ok_or(format!(
                "`{size}` is not a share such as 10%, or a number in the metric's unit"
            ))
        };
        let size = match size.trim().strip_suffix('%') {
            Some(percent) => Size::Share(number(percent)? / 100.0),
            None => Size::Amount(number(size)?),
        };
        match (&key, size) {
            (None, Size::Amount(amount)) if amount > 0.0 => Err(format!(
                "metrics have different units, so write {amount}% or KEY={amount}"
            )),
            _ => Ok(Self { key, size }),
        }
    }

    fn show(&self) -> String {
        let key = self
            .key
            .as_ref()
            .map_or(String::new(), |key| format!("{key}="));
        match self.size {
            Size::Share(share) => format!("{key}{}%", share * 100.0),
            Size::Amount(amount) => format!("{key}{amount}"),
        }
    }
}

/// Refuses a tolerance for a metric that is not one of `columns`.
pub(super) fn check(tolerances: &[Tolerance], columns: &[Column]) -> Result<(), InputError> {
    let keys = Vec::from_iter(columns.iter().map(|column| column.key.as_str()));
    match tolerances
        .iter()
        .find(|own| own.key.as_deref().is_some_and(|key| !keys.contains(&key)))
    {
        Some(unknown) => Err(InputError::at(
            Origin::Flag(format!("--tolerance {}", unknown.show())),
            format!("the key is not one of {}, or a --metric", keys.join(", ")),
        )),
        None => Ok(()),
    }
}

/// How much worse than `old` the column may become.
pub(super) fn allowed(tolerances: &[Tolerance], column: &Column, old: f64) -> f64 {
    let last = |key: Option<&str>| {
        tolerances
            .iter()
            .rev()
            .find(|own| own.key.as_deref() == key)
    };
    match last(Some(&column.key)).or(last(None)).map(|own| own.size) {
        Some(Size::Share(share)) => share * old.abs(),
        Some(Size::Amount(amount)) => amount,
        None => match DEFAULT_AMOUNTS.iter().find(|(key, _)| *key == column.key) {
            Some((_, amount)) => *amount,
            None => (DEFAULT_SHARE * old.abs()).max(column.negligible),
        },
    }
}
