//! Which two columns of a wider file hold the times and the rates.

use crate::Bitrate;
use crate::settings::Value;

use super::header::{Name, attach_units};
use super::{Fields, Hints, Purpose, number, pair};

/// The choice of columns, which the headings and the first row make.
#[derive(Debug, Clone, Copy)]
pub(super) enum Columns {
    /// Their places, from 0 and in the file's order, among `count` columns.
    Named {
        places: [usize; 2],
        count: usize,
        rate_first: bool,
    },
    /// The first two, of a file whose first row has this many numbers.
    First { numbers: usize },
}

/// A choice, with a warning if it is a guess.
type Choice = (Columns, Option<String>);

impl Columns {
    /// The choice for a file with these `headings` above its first `row`.
    pub(super) fn choose<'a>(
        headings: impl Iterator<Item = &'a str> + Clone,
        row: &str,
        hints: Hints<'_>,
    ) -> Result<Choice, String> {
        let (fields, option) = (Fields::split(row, 2), hints.column_option());
        let cells = fields.all();
        if let Some(wanted) = hints.column.filter(|_| pair(row).is_none()) {
            return Ok((Self::asked(headings, cells, wanted.trim())?, None));
        }
        // One key may serve a folder of files, so it is ignored where it cannot speak of these two columns.
        let is_header = |line: &str| {
            pair(&attach_units(line))
                .is_some_and(|names| names.iter().any(|name| Name::new(name).is_time()))
        };
        if let Some(wanted) = hints.column.map(str::trim)
            && (wanted == "1"
                || wanted.parse::<usize>().is_err() && headings.clone().any(is_header))
        {
            Self::asked(headings.clone(), cells, wanted)?;
        }
        if let Some(choice) = headings
            .into_iter()
            .find_map(|line| Self::by_names(line, row, hints))
        {
            return choice;
        }
        let numbers = count_numbers(cells);
        if numbers > 2 && hints.purpose == Purpose::Link {
            refuse_split_value(row, cells, numbers)?;
            return Err(format!(
                "the row has {numbers} numbers; set {option} to the place or the name of the rates' column"
            ));
        }
        let warning =
            "only the first two columns are read; a header such as `time,loss,rate` chooses others";
        Ok((
            Self::First { numbers },
            (numbers > 2).then(|| warning.to_owned()),
        ))
    }

    fn at(time: usize, rate: usize, count: usize) -> Self {
        Self::Named {
            places: [time.min(rate), time.max(rate)],
            count,
            rate_first: rate < time,
        }
    }

    /// The column that the user named. The times are in the one that a header calls so, or else in the first.
    fn asked<'a>(
        headings: impl Iterator<Item = &'a str>,
        cells: &[&str],
        wanted: &str,
    ) -> Result<Self, String> {
        let place = wanted
            .parse::<usize>()
            .ok()
            .filter(|place| (1..=cells.len()).contains(place));
        let (mut time, mut rate) = (None, place.map(|place| place - 1));
        for line in headings.map(attach_units) {
            let fields = Fields::split(&line, 2);
            if fields.all().len() == cells.len() {
                let is_wanted = |name: &&str| letters(name) == letters(wanted);
                rate = rate.or(fields.all().iter().position(is_wanted));
                time = time.or(time_column(&Vec::from_iter(
                    fields.all().iter().map(|name| Name::new(name)),
                )));
            }
        }
        match (time.unwrap_or(0), rate) {
            (_, None) => Err(format!(
                "no column is called `{wanted}`, and the row has {} columns",
                cells.len()
            )),
            (time, Some(rate)) if time == rate => {
                Err(format!("the column `{wanted}` holds the times"))
            }
            (time, Some(rate)) => Ok(Self::at(time, rate, cells.len())),
        }
    }

    /// The columns that `line` names, unless it is a title.
    fn by_names(line: &str, row: &str, hints: Hints<'_>) -> Option<Result<Choice, String>> {
        let line = attach_units(line);
        let fields = Fields::split(&line, 2);
        let names = Vec::from_iter(fields.all().iter().map(|name| Name::new(name)));
        let (time, count) = (time_column(&names)?, names.len());
        let places = |is: &dyn Fn(&Name<'_>) -> bool| {
            Vec::from_iter((0..count).filter(|at| is(&names[*at])))
        };
        let rates = places(&|name| name.is_bit_rate() && !name.is_bare_speed());
        let likeliest = [
            places(&|name| name.says_capacity()),
            rates.clone(),
            places(&|name| name.is_bit_rate()),
        ];
        let likeliest = likeliest.into_iter().find(|places| !places.is_empty())?;
        let rate = likeliest[0];
        let is_whole = count == Fields::split(row, 2).all().len();
        if count <= 2 || time == rate || !(is_whole || pair(row).is_some() && time.max(rate) == 1) {
            return None;
        }
        let (option, name) = (hints.column_option(), |at: &usize| {
            format!("`{}`", fields.all()[*at])
        });
        if likeliest.len() > 1 && hints.purpose == Purpose::Link {
            let names = Vec::from_iter(likeliest.iter().map(name)).join(", ");
            return Some(Err(format!(
                "several columns hold rates; set {option} to one of {names}"
            )));
        }
        let warning = (rates.len() > 1).then(|| {
            format!("several columns hold rates; {} is read as the capacity, and {option} chooses another", name(&rate))
        });
        Some(Ok((Self::at(time, rate, count), warning)))
    }

    pub(super) fn puts_rate_first(self) -> bool {
        matches!(
            self,
            Self::Named {
                rate_first: true,
                ..
            }
        )
    }

    /// A heading without the names or units of the other columns.
    pub(super) fn narrow(self, heading: &str) -> String {
        let line = attach_units(heading);
        match (self, Fields::split(&line, 2).all()) {
            (
                Self::Named {
                    places: [first, second],
                    count,
                    ..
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
            Self::Named { places, count, .. } => {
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
            _ => Err("expected 2 fields: a time and a rate".into()),
        }
    }
}

/// A name without its case, and without what parts its words.
fn letters(name: &str) -> String {
    name.to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}

fn time_column(names: &[Name<'_>]) -> Option<usize> {
    // `delay_ms` has a unit of time too, so a name that says "time" comes first.
    let said = names
        .iter()
        .position(|name| name.says_time() && name.is_time());
    said.or_else(|| names.iter().position(Name::is_time))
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
