//! The fields and times on a line of a log or a table, however they were saved.

use crate::{Timestamp, text};

/// The most lines of titles and column names that may come before the first record.
pub const MAX_HEADINGS: usize = 5;
/// Times before this one, in 1973, are not Unix times but count from some start.
pub const UNIX_TIMES: Timestamp = Timestamp::from_secs(100_000_000);
/// The digits of a Unix time down to its milliseconds.
const UNIX_DIGITS: usize = 13;

/// The fields of a line of a log, of which there are millions.
pub type Fields<'a> = Cells<'a, 16>;

/// The first `N` fields of one line.
#[derive(Debug)]
pub struct Cells<'a, const N: usize> {
    fields: [&'a str; N],
    count: usize,
}

impl<const N: usize> Default for Cells<'_, N> {
    fn default() -> Self {
        Self {
            fields: [""; N],
            count: 0,
        }
    }
}

impl<'a, const N: usize> Cells<'a, N> {
    /// Splits at tabs, semicolons, commas or spaces: the first of them to give `wanted` fields.
    ///
    /// So `"1,111"` among commas and `1,111` among spaces stay whole, and are not read as 1.
    pub fn split(line: &'a str, wanted: usize) -> Self {
        for separator in [b'\t', b';', b','] {
            let mut fields = Self::default();
            let (mut start, mut quoted) = (0, false);
            for (at, byte) in line.bytes().enumerate() {
                quoted ^= byte == b'"';
                if byte == separator && !quoted {
                    fields.push(&line[start..at]);
                    start = at + 1;
                }
            }
            fields.push(&line[start..]);
            if fields.count >= wanted {
                return fields;
            }
        }
        let spaced = Self::of(line.split_ascii_whitespace());
        match spaced.count >= wanted {
            true => spaced,
            false => Self::of(line.split(|c: char| c.is_whitespace() || c == ',' || c == ';')),
        }
    }

    /// Those of `parts` that hold something.
    pub fn of(parts: impl Iterator<Item = &'a str>) -> Self {
        let mut fields = Self::default();
        parts
            .filter(|part| !matches!(*part, "" | "," | ";"))
            .for_each(|part| fields.push(part));
        fields
    }

    fn push(&mut self, field: &'a str) {
        let plain = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_alphanumeric);
        let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'' | ',' | ';');
        if let Some(slot) = self.fields.get_mut(self.count) {
            *slot = match plain(field.as_bytes().first()) && plain(field.as_bytes().last()) {
                true => field,
                false => field.trim_matches(padding),
            };
            self.count += 1;
        }
    }

    /// The fields, in order.
    pub fn all(&self) -> &[&'a str] {
        &self.fields[..self.count]
    }
}

/// The line without padding, unless it is blank, an empty row of a spreadsheet, or a comment.
pub fn content(line: &str) -> Option<&str> {
    let line = line.trim();
    let is_empty = || {
        let rest = text::content(line, &['#', '%']);
        rest.is_empty() || rest.starts_with("//")
    };
    (line.starts_with(|c: char| c.is_ascii_digit()) || !is_empty()).then_some(line)
}

/// A row of numbers without the comment that may follow them.
pub fn before_comment(row: &str) -> &str {
    match row.find('#') {
        Some(at) if text::content(&row[at..], &['#']).is_empty() => row[..at].trim_end(),
        _ => row,
    }
}

/// Whether a line is a title or column names, and not a row of `wanted` fields whose first is damaged.
pub fn is_heading(line: &str, wanted: usize) -> bool {
    let first = line.chars().find(|c| c.is_alphanumeric());
    let fields = Fields::split(line, wanted);
    let numeric = |field: &&&str| field.starts_with(|c: char| c.is_ascii_digit());
    let numbers = fields.all().iter().filter(numeric).count();
    first.is_some_and(char::is_alphabetic) && numbers * 2 < wanted
}

/// Refuses a number in which `mark` may set thousands apart, as in `150,000`.
pub fn refuse_thousands(cell: &str, mark: char) -> Result<(), String> {
    let (first, second) = cell
        .trim_start_matches('-')
        .split_once(mark)
        .unwrap_or_default();
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && second.len() == 3
        && first
            .bytes()
            .chain(second.bytes())
            .all(|byte| byte.is_ascii_digit());
    match is_grouped {
        true => Err(format!(
            "`{cell}` may have its thousands set apart; save numbers plainly, with a decimal point"
        )),
        false => Ok(()),
    }
}

/// Reads seconds, or Unix milliseconds, microseconds or nanoseconds, which their size tells apart.
pub fn time(field: &str) -> Result<Timestamp, String> {
    if let Some(time) = plain_time(field) {
        return Ok(time);
    }
    match without_exponent(field).and_then(|(plain, digits)| Some((plain_time(&plain)?, digits))) {
        // As a spreadsheet shows a long number, and then saves it.
        Some((time, ..UNIX_DIGITS)) if time >= UNIX_TIMES => Err(format!(
            "the time `{field}` has lost digits; save it in full"
        )),
        Some((time, _)) => Ok(time),
        None => Err(format!(
            "`{field}` is not a time, such as 1700000000.250000"
        )),
    }
}

fn plain_time(field: &str) -> Option<Timestamp> {
    let point = field.bytes().position(|b| b == b'.' || b == b',');
    let (whole, decimals) = point.map_or((field, ""), |at| (&field[..at], &field[at + 1..]));
    let whole = i64::try_from(whole.parse::<u64>().ok()?).ok()?;
    let mut unit: i64 = match whole {
        ..100_000_000_000 => 1_000_000_000,
        100_000_000_000..100_000_000_000_000 => 1_000_000,
        100_000_000_000_000..100_000_000_000_000_000 => 1_000,
        _ => 1,
    };
    let mut nanos = whole.checked_mul(unit).filter(|n| *n < 9 * 10i64.pow(18))?;
    for digit in decimals.bytes() {
        unit /= 10;
        nanos += unit * i64::from(char::from(digit).to_digit(10)?);
    }
    Some(Timestamp::from_nanos(nanos))
}

/// `1.25E+01` as `12.5`, and the number of digits that it gives.
fn without_exponent(field: &str) -> Option<(String, usize)> {
    let (number, exponent) = field.split_once(['e', 'E'])?;
    let (whole, decimals) = number.split_once(['.', ',']).unwrap_or((number, ""));
    let point = whole.len() as isize + isize::from(exponent.parse::<i8>().ok()?);
    let digits = [whole, decimals].concat();
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let (lead, point) = (
        "0".repeat((1 - point).max(0) as usize),
        point.max(1) as usize,
    );
    let mut plain = format!("{:0<point$}", lead + &digits);
    plain.insert(point, '.');
    Some((plain, digits.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_may_have_an_exponent_unless_that_cost_it_digits() {
        for (field, micros) in [
            ("1.797870271548290E+09", 1_797_870_271_548_290),
            ("1.640091596051e12", 1_640_091_596_051_000),
            ("1.79787027154829E+15", 1_797_870_271_548_290),
            ("2,5E-03", 2_500),
            ("5e-1", 500_000),
            ("1.2E+02", 120_000_000),
        ] {
            assert_eq!(time(field), Ok(Timestamp::from_micros(micros)), "{field}");
        }
        for field in ["1.79787E+09", "1.797870271E+09"] {
            assert!(time(field).unwrap_err().contains("lost digits"), "{field}");
        }
        assert!(time("E5").is_err());
    }
}
