//! Dates and times of day, as the loggers of drive tests write them.

use std::time::Duration;

use crate::Timestamp;

/// Reads `2026-03-02 09:15:00.5`, `2026.03.02_09.15.00` or `09:15:00`. The zone is not known, so only differences count.
///
/// It gives `None` for a cell that looks like neither.
pub(super) fn read(cell: &str) -> Option<Result<Timestamp, String>> {
    let (local, zone_s) = without_zone(cell);
    let parts = Vec::from_iter(local.split(['-', '.', ',', '/', '_', ':', ' ', 'T']));
    let is_number = |part: &&str| {
        (1..=9).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    if !parts.iter().all(is_number) {
        return None;
    }
    let whole = |part: &str| part.parse::<i64>().unwrap_or(0);
    let (days, clock) = match parts[..] {
        [_, _, _] | [_, _, _, _] if local.matches(':').count() == 2 => (0, &parts[..]),
        [year, month, day, _, _, _, ..] if year.len() == 4 && parts.len() <= 7 => {
            match days_since_1970(whole(year), whole(month), whole(day)) {
                Some(days) => (days, &parts[3..]),
                None => return Some(Err(format!("`{cell}` is not a date from 1970 to 2200"))),
            }
        }
        [_, _, _, _, _, ..] => {
            return Some(Err(format!(
                "`{cell}`: write a date with its year first and with seconds, as in 2026-03-02 09:15:00"
            )));
        }
        _ => return None,
    };
    let [hour, minute, second] = [0, 1, 2].map(|at| whole(clock[at]));
    if hour > 23 || minute > 59 || second > 60 {
        return Some(Err(format!("`{cell}` is not a time of day")));
    }
    let nanos = clock
        .get(3)
        .map_or(0, |digits| whole(&format!("{digits:0<9}")));
    // A day is added so that no zone takes it below zero.
    let seconds = (days + 1) * 86_400 + hour * 3_600 + minute * 60 + second - zone_s;
    Some(Ok(
        Timestamp::default() + Duration::new(seconds.max(0) as u64, nanos as u32)
    ))
}

/// The cell without `Z` or `+01:00`, and the seconds by which it is ahead of UTC.
fn without_zone(cell: &str) -> (&str, i64) {
    let offset = || {
        let (local, zone) = cell.split_at_checked(cell.len().checked_sub(6)?)?;
        let (hours, minutes) = zone
            .split_once(':')
            .filter(|_| zone.starts_with(['+', '-']))?;
        let minutes = hours[1..].parse::<i64>().ok()? * 60 + minutes.parse::<i64>().ok()?;
        let sign = if zone.starts_with('-') { -60 } else { 60 };
        local.contains(':').then_some((local, sign * minutes))
    };
    offset().unwrap_or((cell.trim_end_matches('Z'), 0))
}

fn days_since_1970(year: i64, month: i64, day: i64) -> Option<i64> {
    let is_leap = |year: i64| year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let months = [
        31,
        28 + i64::from(is_leap(year)),
        31,
        30,
        31,
        30,
        31,
        31,
        30,
        31,
        30,
        31,
    ];
    let month = usize::try_from(month - 1).ok()?;
    ((1970..=2200).contains(&year) && (1..=*months.get(month)?).contains(&day)).then(|| {
        let years: i64 = (1970..year)
            .map(|year| 365 + i64::from(is_leap(year)))
            .sum();
        years + months[..month].iter().sum::<i64>() + day - 1
    })
}
