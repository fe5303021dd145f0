//! What the lines above a file of capacities say of the order and units of its two columns.

use std::time::Duration;

use rtpbed_common::Bitrate;

use super::pair;

const TIMES: [&str; 5] = ["t", "ts", "elapsed", "offset", "start"];
const SECONDS: [&str; 5] = ["s", "sec", "secs", "second", "seconds"];
const RATES: [&str; 4] = ["rate", "capacity", "bandwidth", "throughput"];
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
        let joined = line.replace(" (", "(").replace(" [", "[");
        let Some([first, second]) = pair(&joined).map(|names| names.map(Name::new)) else {
            return Ok(());
        };
        if !(first.names_time() || second.names_time() || first.is_rate() || second.is_rate()) {
            return Ok(());
        }
        if second.is_time() && !first.is_time() {
            self.rate_first = true;
        } else if first.rate_unit()?.is_some() && !self.rate_first {
            return Err("the rate comes first, so call the second column `time`".into());
        }
        let (time, rate) = match self.rate_first {
            true => (second, first),
            false => (first, second),
        };
        self.time_unit = time.time_unit().or(self.time_unit);
        self.rate_unit = rate.rate_unit()?.or(self.rate_unit);
        Ok(())
    }
}

/// A column's name, such as `rate_kbps`, `timeMs` or `Rate (Mbit/s)`.
struct Name<'a> {
    text: &'a str,
    words: Vec<String>,
}

impl<'a> Name<'a> {
    fn new(text: &'a str) -> Self {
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
        self.words.iter().map(|word| word.to_lowercase())
    }

    fn names_time(&self) -> bool {
        let names_time = |word: String| word.contains("time") || TIMES.contains(&&*word);
        self.lowered().any(names_time)
    }

    fn is_time(&self) -> bool {
        (self.names_time() || self.time_unit().is_some()) && !self.is_rate()
    }

    fn is_rate(&self) -> bool {
        let names_rate = |word: String| RATES.iter().any(|rate| word.ends_with(rate));
        self.lowered().any(names_rate) || self.rate_unit() != Ok(None)
    }

    fn time_unit(&self) -> Option<Duration> {
        let unit = |word: String| {
            let is = |short: [&str; 3], long| short.contains(&&*word) || word.starts_with(long);
            match &*word {
                _ if SECONDS.contains(&&*word) => Some(Duration::from_secs(1)),
                _ if is(["ms", "msec", "msecs"], "milli") => Some(Duration::from_millis(1)),
                "µs" | "μs" => Some(Duration::from_micros(1)),
                _ if is(["us", "usec", "usecs"], "micro") => Some(Duration::from_micros(1)),
                _ if is(["ns", "nsec", "nsecs"], "nano") => Some(Duration::from_nanos(1)),
                "min" | "mins" | "minutes" => Some(Duration::from_secs(60)),
                _ => None,
            }
        };
        self.lowered().filter_map(unit).last()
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
            return Err(format!("`{name}` does not count bits; give rates in bit/s"));
        }
        let unit = |word: String| {
            let mut endings = ["bitps", "bits", "bit", "bps", "b"].into_iter();
            match endings.find_map(|ending| word.strip_suffix(ending))? {
                "" if word != "b" => Some(1.0),
                "k" | "kilo" => Some(1e3),
                "m" | "mega" => Some(1e6),
                "g" | "giga" => Some(1e9),
                _ => None,
            }
        };
        let last = self.lowered().filter_map(unit).last();
        Ok(last.map(Bitrate::from_bps))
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
        ] {
            let expected = Header {
                rate_first,
                time_unit: Some(Duration::from_millis(1)),
                rate_unit: Some(Bitrate::from_kbps(1.0)),
            };
            assert_eq!(header(lines), Ok(expected), "{lines}");
        }
    }

    #[test]
    fn a_title_says_nothing() {
        for line in [
            "Link D, uplink",
            "Scenario B;uplink",
            "Link US, uplink",
            "Capacity over time",
            "time_since_start,linkBitrate",
        ] {
            assert_eq!(header(line), Ok(Header::default()), "{line}");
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
