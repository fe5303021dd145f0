//! What the lines above a trace say of the order and units of its two columns.

use std::time::Duration;

use crate::Bitrate;
use crate::settings::Value;

use super::{Fields, pair};

const TIMES: [&str; 5] = ["t", "ts", "elapsed", "offset", "start"];
const ENDS_OF_TIMES: [&str; 4] = ["time", "times", "timestamp", "timestamps"];
/// In a title these are more often words than units.
const UNITS_OR_WORDS: [&str; 3] = ["min", "us", "h"];
/// These have a unit of time, but do not tell when a row begins.
const SPANS: [&str; 5] = ["duration", "rtt", "delay", "latency", "jitter"];
const SECONDS: [&str; 5] = ["s", "sec", "secs", "second", "seconds"];
const RATES: [&str; 6] = ["rate", "capacity", "bandwidth", "throughput", "bw", "speed"];
/// Case tells these from bits.
const BYTES: [&str; 8] = ["kB", "KB", "MB", "GB", "kBps", "KBps", "MBps", "GBps"];
const PACKETS: [&str; 4] = ["pps", "kpps", "mpps", "packets"];

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Header {
    pub(super) rate_first: bool,
    /// What 1 stands for in each column, where that is stated.
    pub(super) time_unit: Option<Duration>,
    pub(super) rate_unit: Option<Bitrate>,
}

impl Header {
    /// Takes in a line of names or of units. A title changes nothing.
    pub(super) fn read(&mut self, line: &str) -> Result<(), String> {
        let joined = attach_units(line);
        let Some([first, second]) = names(&joined).or_else(|| names(line)) else {
            return Ok(());
        };
        let Some(rate_first) = self.puts_rate_first(&first, &second)? else {
            return Ok(());
        };
        let (time, rate) = match rate_first {
            true => (second, first),
            false => (first, second),
        };
        if time.is_time() && !time.says_time() && time.has_word(&SPANS) {
            return Err(format!(
                "`{}` is not the time at which a rate begins; add such a column, called `time`",
                time.text
            ));
        }
        let rate_unit = rate.rate_unit()?;
        let is_stated = time.is_time() || rate_unit.is_some() && time.lowered().count() == 1;
        self.time_unit = time.time_unit().filter(|_| is_stated).or(self.time_unit);
        self.rate_unit = rate_unit.or(self.rate_unit);
        self.rate_first = rate_first;
        Ok(())
    }

    /// The order that two names give the columns, unless they are a title.
    fn puts_rate_first(&self, first: &Name<'_>, second: &Name<'_>) -> Result<Option<bool>, String> {
        use Kind::{Other, Rate, Time};
        Ok(match (first.kind(), second.kind()) {
            (Time | Other, Rate) | (Time, Other) => Some(false),
            (Rate, Time) => Some(true),
            (Other, Time) if second.time_unit().is_some() => Some(true),
            (Rate, Other) if first.rate_unit()?.is_some() => match self.rate_first {
                true => Some(true),
                false => {
                    return Err("the rate comes first, so call the second column `time`".into());
                }
            },
            _ => None,
        })
    }

    /// A warning, if `line` may speak of another order or other units than those taken.
    pub(super) fn doubt(&self, line: &str) -> Option<String> {
        let (second, bit) = (Duration::from_secs(1), Bitrate::from_bps(1.0));
        let time_unit = self.time_unit.unwrap_or(second);
        let rate_unit = self.rate_unit.unwrap_or(bit);
        let whole = Name::new(line);
        let mut times = whole.lowered().filter_map(|word| unit_of_time(&word));
        let mut rates = whole.lowered().filter_map(|word| unit_of_rate(&word));
        let is_factor = |word: &str| {
            matches!(
                word.trim_start_matches('x'),
                "1000" | "10^3" | "10^6" | "1e3" | "1e6"
            )
        };
        let is_scaled = line
            .split(|c: char| !c.is_alphanumeric() && c != '^')
            .any(is_factor);
        let is_reversed =
            names(line).is_some_and(|[first, second]| !first.is_time() && second.is_time());
        let is_doubtful = times.any(|unit| unit != time_unit && unit != second)
            || rates.any(|unit| unit != rate_unit && unit != bit)
            || whole.rate_unit().is_err()
            || is_scaled
            || is_reversed && !self.rate_first;
        let column = if self.rate_first { "second" } else { "first" };
        is_doubtful.then(|| {
            format!(
                "this line is not fully understood; the {column} column is read as times in units of {}, and the other as rates in units of {}",
                time_unit.show(),
                rate_unit.show()
            )
        })
    }
}

/// `Time (s)` as `Time(s)`, so that it stays one name among spaces.
pub(super) fn attach_units(line: &str) -> String {
    line.replace(" (", "(").replace(" [", "[")
}

/// The two names on a line. Among units, one may be empty.
fn names(line: &str) -> Option<[Name<'_>; 2]> {
    let cells = pair(line).or_else(|| Fields::split(line, 2).all().try_into().ok())?;
    Some(cells.map(Name::new))
}

fn unit_of_time(word: &str) -> Option<Duration> {
    let word = word
        .strip_prefix("time")
        .filter(|unit| *unit != "s")
        .unwrap_or(word);
    let is = |short: [&str; 3], long| short.contains(&word) || word.starts_with(long);
    match word {
        _ if SECONDS.contains(&word) => Some(Duration::from_secs(1)),
        _ if is(["ms", "msec", "msecs"], "milli") => Some(Duration::from_millis(1)),
        "µs" | "μs" => Some(Duration::from_micros(1)),
        _ if is(["us", "usec", "usecs"], "micro") => Some(Duration::from_micros(1)),
        _ if is(["ns", "nsec", "nsecs"], "nano") => Some(Duration::from_nanos(1)),
        "min" | "mins" | "minutes" => Some(Duration::from_secs(60)),
        "h" | "hours" => Some(Duration::from_secs(3_600)),
        _ => None,
    }
}

fn unit_of_rate(word: &str) -> Option<Bitrate> {
    let after_name = RATES.iter().find_map(|name| word.rsplit_once(name));
    let word = after_name.map_or(word, |(_, unit)| unit);
    let mut endings = ["bitps", "bits", "bit", "bps", "b"].into_iter();
    let bps = match endings.find_map(|ending| word.strip_suffix(ending))? {
        "" if word != "b" => 1.0,
        "k" | "kilo" => 1e3,
        "m" | "mega" => 1e6,
        "g" | "giga" => 1e9,
        "ki" => 1024.0,
        "mi" => 1024.0 * 1024.0,
        _ => return None,
    };
    Some(Bitrate::from_bps(bps))
}

/// What a name says that its column holds.
enum Kind {
    Time,
    Rate,
    Other,
}

/// A column's name, such as `rate_kbps`, `timeMs` or `Rate (Mbit/s)`.
pub(super) struct Name<'a> {
    text: &'a str,
    words: Vec<String>,
}

impl<'a> Name<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let mut words = vec![String::new()];
        for c in text.chars() {
            let word = words.last().map_or("", String::as_str);
            let hump = c.is_uppercase() && word.len() > 1 && word.ends_with(char::is_lowercase);
            if hump || !c.is_alphabetic() {
                words.push(String::new());
            }
            if let Some(word) = words.last_mut().filter(|_| c.is_alphabetic()) {
                word.push(c);
            }
        }
        Self { text, words }
    }

    fn lowered(&self) -> impl Iterator<Item = String> {
        let words = self.words.iter().filter(|word| !word.is_empty());
        words.map(|word| word.to_lowercase())
    }

    pub(super) fn has_word(&self, words: &[&str]) -> bool {
        self.lowered().any(|word| words.contains(&&*word))
    }

    /// Whether it is a speed with no unit of bits, which in a drive test is the vehicle's.
    pub(super) fn is_bare_speed(&self) -> bool {
        self.has_word(&["speed"]) && self.rate_unit() == Ok(None)
    }

    fn kind(&self) -> Kind {
        match self {
            _ if self.is_rate() => Kind::Rate,
            _ if self.is_time() => Kind::Time,
            _ => Kind::Other,
        }
    }

    /// Whether it has a word for time, and not only a unit.
    pub(super) fn says_time(&self) -> bool {
        self.lowered().any(|word| {
            TIMES.contains(&&*word) || ENDS_OF_TIMES.iter().any(|end| word.ends_with(end))
        })
    }

    /// Whether it tells the link's rate from others, such as a flow's.
    pub(super) fn says_capacity(&self) -> bool {
        self.lowered()
            .any(|word| ["capacity", "bandwidth", "bw"].contains(&&*word))
    }

    pub(super) fn is_time(&self) -> bool {
        let is_unit =
            |word: String| unit_of_time(&word).is_some() && !UNITS_OR_WORDS.contains(&&*word);
        (self.says_time() || self.lowered().any(is_unit)) && !self.is_rate()
    }

    /// Whether it is a rate, and not a ratio that goes by that name.
    pub(super) fn is_bit_rate(&self) -> bool {
        let is_ratio = |word: String| {
            ["loss", "drop", "error"]
                .iter()
                .any(|own| word.starts_with(own))
        };
        self.is_rate() && !self.lowered().any(is_ratio)
    }

    fn is_rate(&self) -> bool {
        let names_rate = |word: String| RATES.iter().any(|rate| word.ends_with(rate));
        self.lowered().any(names_rate) || self.rate_unit() != Ok(None)
    }

    pub(super) fn time_unit(&self) -> Option<Duration> {
        self.lowered().filter_map(|word| unit_of_time(&word)).last()
    }

    fn rate_unit(&self) -> Result<Option<Bitrate>, String> {
        let counts_others = |word: String| word.contains("byte") || PACKETS.contains(&&*word);
        // The capital of `rateBps` only begins a word.
        let mut parts = self.text.split(|c: char| !c.is_alphabetic());
        if parts.any(|part| part == "Bps")
            || self.text.contains("B/s")
            || self.words.iter().any(|word| BYTES.contains(&&**word))
            || self.lowered().any(counts_others)
        {
            let name = self.text;
            return Err(format!(
                "`{name}` does not count bits; give rates in bit/s or bps"
            ));
        }
        Ok(self.lowered().filter_map(|word| unit_of_rate(&word)).last())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(lines: &str) -> Result<Header, String> {
        let mut header = Header::default();
        lines.lines().try_for_each(|line| header.read(line))?;
        Ok(header)
    }

    #[test]
    fn units_are_found_however_they_are_spelled() {
        for (lines, rate_first) in [
            ("timeMs,rateKbps", false),
            ("Time (ms) Rate (kbps)", false),
            ("TIME [MSEC];BIT RATE [KBIT/S]", false),
            ("time_millis,rate_kbit_s", false),
            ("elapsed_ms\tKbits/sec", false),
            ("time_ms,rate_kbps\nLink D, uplink", false),
            ("time,rate\nms,kb/s", false),
            ("rate,time\nkbps,ms", true),
            ("rate_kbps,t_ms", true),
            ("timems,ratekbps", false),
            ("time rate\n(ms) (kbps)", false),
            ("time_ms,rate\n,kbps", false),
            ("rate,time_ms\nkbps,", true),
            ("Bandwidth time\ntime_ms,rate_kbps", false),
        ] {
            let expected = Header {
                rate_first,
                time_unit: Some(Duration::from_millis(1)),
                rate_unit: Some(Bitrate::from_kbps(1.0)),
            };
            assert_eq!(header(lines), Ok(expected), "{lines}");
            assert_eq!(
                expected.doubt(lines.lines().last().unwrap()),
                None,
                "{lines}"
            );
        }
    }

    #[test]
    fn a_title_says_nothing() {
        for line in [
            "Link D, uplink",
            "Scenario B;uplink",
            "Capacity timeline",
            "Capacity over time",
            "time_since_start,linkBitrate",
        ] {
            assert_eq!(header(line), Ok(Header::default()), "{line}");
            assert_eq!(Header::default().doubt(line), None, "{line}");
        }
    }

    #[test]
    fn a_title_that_may_be_a_header_changes_nothing_and_is_doubted() {
        for line in [
            "Link US, uplink",
            "Uplink time",
            "US bandwidth",
            "Min capacity",
            "Capacity Mbps",
            "x,C(t)",
            "Time (s) Link rate (kbps)",
            "Time (s),Rate (kbit/s),Note",
            "time,rate x1000",
        ] {
            assert_eq!(header(line), Ok(Header::default()), "{line}");
            assert!(Header::default().doubt(line).is_some(), "{line}");
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        for rate in ["kB/s", "bytes_per_s", "Rate (Bps)", "rateMBps", "pps"] {
            let error = header(&format!("time,{rate}")).unwrap_err();
            assert!(error.contains("does not count bits"), "{error}");
        }
        assert!(header("time,rateBps").is_ok());
        assert!(header("kbps,x").unwrap_err().contains("rate comes first"));
    }
}
