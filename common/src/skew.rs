//! A clock that is wrong on purpose, to try on one machine what two machines' clocks do.

use std::time::Duration;

use crate::endpoint::{Datagram, Endpoint};
use crate::record::{Journal, Status};
use crate::settings::{Settings, Value};
use crate::{InputError, Timestamp};

/// Seconds, with a sign.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
struct Offset(f64);

impl Value for Offset {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let size = Duration::parse(text.strip_prefix(['-', '+']).unwrap_or(text))?.as_secs_f64();
        Ok(Self(if text.starts_with('-') { -size } else { size }))
    }

    fn show(&self) -> String {
        let sign = if self.0 < 0.0 { "-" } else { "" };
        format!("{sign}{}", Duration::from_secs_f64(self.0.abs()).show())
    }
}

/// Parts per million.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Default)]
struct Drift(f64);

impl Value for Drift {
    fn parse(text: &str) -> Result<Self, String> {
        let number = text
            .trim()
            .strip_suffix("ppm")
            .and_then(|number| f64::parse(number).ok());
        number
            .map(Self)
            .ok_or_else(|| format!("`{text}` is not a drift, such as 100ppm"))
    }

    fn show(&self) -> String {
        format!("{}ppm", self.0)
    }
}

/// How far a receiver's clock is off at its start, and how fast it gains.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ClockError(Offset, Drift);

impl ClockError {
    /// Reads `clock_offset` and `clock_drift`.
    pub fn read(settings: &mut Settings<'_>) -> Result<Self, InputError> {
        let offset = settings.optional("clock_offset")?;
        let drift = settings.optional_within("clock_drift", Drift(-1_000.0)..=Drift(1_000.0))?;
        Ok(Self(offset.unwrap_or_default(), drift.unwrap_or_default()))
    }

    /// Whether the clock is wrong at all.
    pub fn is_some(self) -> bool {
        self != Self(Offset(0.0), Drift(0.0))
    }

    /// `endpoint`, living by a clock with this error from `start` on.
    pub fn apply<'a>(
        self,
        endpoint: impl Endpoint + 'a,
        start: Timestamp,
    ) -> Box<dyn Endpoint + 'a> {
        match self {
            Self(Offset(0.0), Drift(0.0)) => Box::new(endpoint),
            error => Box::new(Skewed {
                endpoint,
                error,
                start,
            }),
        }
    }
}

struct Skewed<E> {
    endpoint: E,
    error: ClockError,
    start: Timestamp,
}

impl<E> Skewed<E> {
    fn wrong(&self, time: Timestamp) -> Timestamp {
        let ClockError(Offset(offset), Drift(ppm)) = self.error;
        time.shifted(offset + time.seconds_since(self.start) * ppm / 1e6)
    }

    /// The true time by which the wrong clock has surely reached `time`.
    fn right(&self, time: Timestamp) -> Timestamp {
        let ClockError(Offset(offset), Drift(ppm)) = self.error;
        let gained = (time.seconds_since(self.start) - offset) * ppm / (1e6 + ppm);
        time.shifted(-offset - gained) + Duration::from_micros(1)
    }
}

impl<E: Endpoint> Endpoint for Skewed<E> {
    fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        self.endpoint
            .handle_datagram(self.wrong(now), self.wrong(arrival), datagram);
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        self.endpoint.poll_transmit(self.wrong(now))
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        self.endpoint.next_deadline().map(|time| self.right(time))
    }

    fn close(&mut self, now: Timestamp) {
        self.endpoint.close(self.wrong(now));
    }

    fn is_finished(&self) -> bool {
        self.endpoint.is_finished()
    }

    fn journal(&mut self) -> &mut Journal {
        self.endpoint.journal()
    }

    fn report(&self, status: &mut Status) {
        (status.from, status.until) = (self.wrong(status.from), self.wrong(status.until));
        status.clock = Some(format!("skewed from {}", self.start));
        self.endpoint.report(status);
    }
}
