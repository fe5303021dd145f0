//! Which two columns of a wider file hold the times and the rates.

use rtpbed_common::Bitrate;
use rtpbed_common::settings::Value;

use super::header::{Name, attach_units};
use super::{Fields, number, pair};

/// The choice of columns, which the headings and the first row make.
#[derive(Debug, Clone, Copy)]
pub(super) enum Columns {
    /// Names gave their places, from 0 and in the file's order, among `count` columns.
    Named { places: [usize; 2], count: usize },
    /// The first two, of a file whose first row has this many numbers.
    First { numbers: usize },
}

impl Columns {
    /// The choice for a file with these `headings` above its first `row`, and a warning if it is a guess.
    pub(super) fn choose<'a>(
        mut headings: impl Iterator<Item = &'a str>,
        row: &str,
    ) -> (Self, Option<String>) {
        let fields = Fields::split(row, 2);
        let (cells, is_wide) = (fields.all(), pair(row).is_none());
        let named = |line: &str| {
            let line = attach_units(line);
            let fields = Fields::split(&line, 2);
            let names = Vec::from_iter(fields.all().iter().map(|name| Name::new(name)));
            // `delay_ms` has a unit of time too, so a name that says "time" comes first.
            let time = names
                .iter()
                .position(|name| name.says_time() && name.is_time());
            let time = time.or_else(|| names.iter().position(Name::is_time))?;
            let rate = names.iter().position(Name::says_capacity);
            let rate = rate.or_else(|| names.iter().position(Name::is_bit_rate))?;
            let (places, count) = ([time.min(rate), time.max(rate)], names.len());
            let has_rivals = names.iter().filter(|name| name.is_bit_rate()).count() > 1;
            let warning = has_rivals.then(|| {
                format!(
                    "several columns hold rates; `{}` is read as the capacity",
                    fields.all()[rate]
                )
            });
            let fits =
                count > 2 && time != rate && (count == cells.len() || !is_wide && places == [0, 1]);
            fits.then_some((Self::Named { places, count }, warning))
        };
        headings.find_map(named).unwrap_or_else(|| {
            let numbers = count_numbers(cells);
            let warning = "only the first two columns are read; a header such as `time,loss,rate` chooses others";
            (Self::First { numbers }, (numbers > 2).then(|| warning.to_owned()))
        })
    }

    /// A heading without the names or units of the other columns.
    pub(super) fn narrow(self, heading: &str) -> String {
        let line = attach_units(heading);
        match (self, Fields::split(&line, 2).all()) {
            (
                Self::Named {
                    places: [first, second],
                    count,
                },
                cells,
            ) if cells.len() == count => {
                format!("{}\t{}", cells[first], cells[second])
            }
            _ => heading.to_owned(),
        }
    }

    /// The two cells of a row, in the file's order.
    pub(super) fn cells(self, row: &str) -> Result<[&str; 2], String> {
        let fields = Fields::split(row, 2);
        let cells = fields.all();
        let places = match self {
            Self::Named { places, count } => {
                if cells.iter().skip(count).any(|cell| number(cell).is_some()) {
                    return Err(format!(
                        "the row has more than the header's {count} columns"
                    ));
                }
                places
            }
            Self::First { numbers } => {
                if let Some(pair) = pair(row).filter(|_| numbers <= 2) {
                    return Ok(pair);
                }
                refuse_split_value(row, cells, numbers)?;
                [0, 1]
            }
        };
        match places.map(|place| cells.get(place).filter(|cell| !cell.is_empty())) {
            [Some(first), Some(second)] => Ok([first, second]),
            _ => Err("expected 2 fields: a time, and a rate in bit/s".into()),
        }
    }
}

fn count_numbers(cells: &[&str]) -> usize {
    let is_number = |cell: &&&str| cell.starts_with(|c: char| c.is_ascii_digit());
    cells.iter().filter(is_number).count()
}

/// Refuses a row whose third cell may be the rest of a value: its unit, its decimals or a group of thousands.
fn refuse_split_value(row: &str, cells: &[&str], numbers: usize) -> Result<(), String> {
    let [_, second, third, ..] = cells else {
        return Ok(());
    };
    if cells[0].is_empty() || second.is_empty() {
        return Ok(());
    }
    let is_digits = |cell: &str| cell.bytes().all(|byte| byte.is_ascii_digit());
    let is_group = third.len() == 3 && second.len() <= 3 && is_digits(second) && is_digits(third);
    if Bitrate::parse(&format!("1{third}")).is_ok()
        && number(second).is_some()
        && !third.starts_with(|c: char| c.is_ascii_digit())
    {
        Err(format!(
            "write the rate and its unit as one field: `{second}{third}`"
        ))
    } else if is_group && !row.contains(['\t', ';']) || count_numbers(cells) > numbers.max(2) {
        Err("a number may be split at its thousands or its decimal comma; save numbers plainly, or name the columns in a header".into())
    } else {
        Ok(())
    }
}
