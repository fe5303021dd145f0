//! How each kind of value is written in a scenario or on the command line.

use std::time::Duration;

use crate::{Bitrate, DataSize, Ratio, text::whole_number};

/// A type that a setting can have.
pub trait Value: Sized {
    /// Reads the value, or says what is wrong with `text` and how to write it.
    fn parse(text: &str) -> Result<Self, String>;

    /// Writes the value so that [`Value::parse`] reads it back.
    fn show(&self) -> String;

    /// The value as `run.json` stores it.
    #[doc(hidden)]
    fn json(&self) -> serde_json::Value {
        self.show().into()
    }
}

/// Splits `2.5 mbit` into the number and the unit.
fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let digits = |c: char| c.is_ascii_digit() || c == '.';
    let (number, unit) = text.split_at(text.find(|c| !digits(c)).unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim_start()))
}

/// Reads a number and a unit, in units of which `scale` gives the size. Zero needs no unit.
fn quantity(text: &str, scale: fn(&str) -> Option<f64>, kind: &str) -> Result<f64, String> {
    let value = split(text).and_then(|(number, unit)| match (number, unit) {
        (0.0, "") => Some(0.0),
        _ => Some(number * scale(unit)?),
    });
    value.ok_or_else(|| format!("`{}` is not {kind}", text.trim()))
}

/// Writes `value` in the largest of `units` that it fills. The last one is the fallback.
fn scaled(value: f64, units: &[(f64, &str)]) -> String {
    let fits = units.iter().find(|(scale, _)| value >= *scale);
    let (scale, unit) = fits.unwrap_or(&units[units.len() - 1]);
    let digits = format!("{:.9}", value / scale);
    let digits = digits.trim_end_matches('0').trim_end_matches('.');
    format!("{digits}{unit}")
}

fn decimal_prefix(prefix: &str) -> Option<f64> {
    match prefix {
        "" => Some(1.0),
        "k" => Some(1e3),
        "m" => Some(1e6),
        "g" => Some(1e9),
        _ => None,
    }
}

impl Value for Bitrate {
    fn parse(text: &str) -> Result<Self, String> {
        let scale = |unit: &str| {
            // A capital B before "ps" or "/s" means bytes, which a rate never counts.
            if unit.ends_with("Bps") || unit.ends_with("B/s") {
                return None;
            }
            let unit = unit.to_ascii_lowercase();
            let suffixes = ["bit/s", "bits/s", "bit", "bps", "b/s"];
            decimal_prefix(suffixes.iter().find_map(|s| unit.strip_suffix(s))?)
        };
        match quantity(text, scale, "a rate in bits, such as 600kbit or 2.5mbit")? {
            bps if bps <= 1e12 => Ok(Self::from_bps((bps * 1e3).round() / 1e3)),
            _ => Err(format!("`{}` is above 1000gbit", text.trim())),
        }
    }

    fn show(&self) -> String {
        let units = [(1e9, "gbit"), (1e6, "mbit"), (1e3, "kbit"), (1.0, "bit")];
        scaled(self.bps().round(), &units)
    }
}

impl Value for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        const YEAR_NANOS: f64 = 365.0 * 86_400e9;
        let scale = |unit: &str| match unit.to_lowercase().as_str() {
            "ns" => Some(1.0),
            "us" | "µs" | "μs" => Some(1e3),
            "ms" => Some(1e6),
            "s" | "sec" => Some(1e9),
            "m" | "min" => Some(60e9),
            "h" => Some(3_600e9),
            "d" => Some(86_400e9),
            _ => None,
        };
        match quantity(text, scale, "a time, such as 50ms or 30s")? {
            nanos if nanos <= YEAR_NANOS => Ok(Self::from_nanos(nanos.round() as u64)),
            _ => Err(format!("`{}` is longer than a year", text.trim())),
        }
    }

    fn show(&self) -> String {
        match self.is_zero() {
            true => "0s".into(),
            false => scaled(
                self.as_nanos() as f64,
                &[(1e9, "s"), (1e6, "ms"), (1e3, "us")],
            ),
        }
    }
}

impl Value for DataSize {
    fn parse(text: &str) -> Result<Self, String> {
        let scale = |unit: &str| match unit.to_ascii_lowercase().as_str() {
            "" | "bytes" => Some(1.0),
            "kib" => Some(1024.0),
            "mib" => Some(1024.0 * 1024.0),
            unit => decimal_prefix(unit.strip_suffix('b')?),
        };
        match quantity(text, scale, "a size in bytes, such as 1200B or 64KB")? {
            bytes if bytes <= 1e12 => Ok(Self::from_bytes(bytes.round() as u64)),
            _ => Err(format!("`{}` is above 1000GB", text.trim())),
        }
    }

    fn show(&self) -> String {
        scaled(self.as_f64(), &[(1e6, "MB"), (1e3, "KB"), (1.0, "B")])
    }
}

impl Value for Ratio {
    fn parse(text: &str) -> Result<Self, String> {
        let scale = |unit: &str| (unit == "%").then_some(1.0);
        match quantity(text, scale, "a percentage, such as 1%")? {
            percent if percent <= 100.0 => Ok(Self::new(percent / 100.0)),
            _ => Err(format!("`{}` is above 100%", text.trim())),
        }
    }

    fn show(&self) -> String {
        scaled(self.fraction() * 100.0, &[(1.0, "%")])
    }
}

impl Value for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }

    fn show(&self) -> String {
        self.clone()
    }
}

macro_rules! plain_values {
    ($($type:ty: $kind:literal, $parse:expr;)*) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, String> {
                let parse: fn(&str) -> Option<Self> = $parse;
                parse(&text.trim().to_ascii_lowercase()).ok_or_else(|| format!("`{}` is not {}", text.trim(), $kind))
            }

            fn show(&self) -> String {
                self.to_string()
            }

            fn json(&self) -> serde_json::Value {
                (*self).into()
            }
        }
    )*};
}

plain_values! {
    bool: "true or false", |text| text.parse().ok();
    u8: "a whole number up to 255", whole_number;
    u16: "a whole number up to 65535", whole_number;
    u32: "a whole number", whole_number;
    u64: "a whole number", whole_number;
    usize: "a whole number", whole_number;
    f64: "a number", |text| text.parse().ok().filter(|number: &f64| number.is_finite());
}

/// Defines an enum whose variants are written as keywords, and makes it a [`Value`].
#[macro_export]
macro_rules! keywords {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        $vis enum $name {
            $($(#[$variant_meta])* $variant,)*
        }

        impl $crate::settings::Value for $name {
            fn parse(text: &str) -> Result<Self, String> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("`{}` is not one of {}", text.trim(), [$($word),*].join(", "))),
                }
            }

            fn show(&self) -> String {
                match self {
                    $(Self::$variant => $word.into(),)*
                }
            }
        }
    };
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn rates_are_decimal_bits_however_spelled() {
        for text in ["2.5mbit", "2.5Mbps", "2.5 Mbit/s", " 2500kbit ", "2.5MBIT"] {
            assert_eq!(Bitrate::parse(text).unwrap().bps(), 2_500_000.0, "{text}");
        }
        for text in ["2.5", "2MB/s", "2MBps", "-1mbit", "1,5mbit", "mbit", "nan"] {
            assert!(Bitrate::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn other_quantities_need_their_units() {
        assert_eq!(Duration::parse("0.5ms"), Ok(Duration::from_micros(500)));
        assert_eq!(Duration::parse("0"), Ok(Duration::ZERO));
        assert!(Duration::parse("50").is_err());
        assert_eq!(DataSize::parse("13.5KB").unwrap().bytes(), 13_500);
        assert_eq!(Ratio::parse("5 %").unwrap().fraction(), 0.05);
        assert!(Ratio::parse("0.05").is_err() && Ratio::parse("101%").is_err());
        assert!(f64::parse("inf").is_err());
    }

    #[test]
    fn a_count_may_have_a_zero_fraction() {
        assert_eq!(u32::parse("2.0"), Ok(2));
        assert_eq!(u64::parse("18446744073709551615.00"), Ok(u64::MAX));
        for text in ["2.5", "2.000", ".0", "-1.0", "2.0.0"] {
            assert!(u32::parse(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn what_is_shown_reads_back(n in 0..100_000_000_000u64, shift in 0..36u32) {
            let n = n >> shift;
            let (time, size) = (Duration::from_micros(n), DataSize::from_bytes(n));
            let rate = Bitrate::from_bps(n as f64);
            prop_assert_eq!(Duration::parse(&time.show()), Ok(time));
            prop_assert_eq!(DataSize::parse(&size.show()), Ok(size));
            prop_assert_eq!(Bitrate::parse(&rate.show()), Ok(rate));
        }
    }
}
