//! Reads dates and times from text, as instants that compare whatever their zone or precision.

use chrono::{DateTime, Datelike, NaiveDate};

/// Longer text is not a date.
const MAX_DATE_BYTES: usize = 64;
/// Added to the days since the year 1, so that no instant is negative.
const EPOCH_DAYS: i64 = 400;

/// A point in time: seconds since a day before the year 0, which fit in 40 bits, and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Instant {
    pub(super) seconds: u64,
    pub(super) nanoseconds: u32,
}

impl Instant {
    /// Parses RFC 3339. The time, its seconds or its zone may be left out, and are then zero or UTC. A space may stand
    /// for `T` and before the zone, which may also be `UTC`, `+02` or `+0200`. Decimals past the ninth are dropped.
    #[inline]
    pub(super) fn parse(text: &str) -> Option<Self> {
        let bytes = text.as_bytes().trim_ascii_start();
        if bytes.get(4) == Some(&b'-') && text.len() <= MAX_DATE_BYTES { Cursor(bytes).instant() } else { None }
    }
}

/// The microseconds since 1970 in UTC of a text that is a [date](Instant::parse).
pub(crate) fn parse_date(text: &str) -> Option<i64> {
    let Instant { seconds, nanoseconds } = Instant::parse(text)?;
    let unix_epoch = (i64::from(DateTime::UNIX_EPOCH.num_days_from_ce()) + EPOCH_DAYS) * 86_400;
    Some((seconds as i64 - unix_epoch) * 1_000_000 + i64::from(nanoseconds / 1000))
}

/// The text that is left to parse.
struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    /// Skips the next byte if it is one of `choices`.
    fn skip(&mut self, choices: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| choices.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    /// Reads a number of exactly so many `digits` that is at most `max`.
    fn number(&mut self, digits: usize, max: u32) -> Option<u32> {
        let (number, rest) = self.0.split_at_checked(digits)?;
        self.0 = rest;
        number.iter().try_fold(0, |sum, &digit| Some(10 * sum + char::from(digit).to_digit(10)?)).filter(|&n| n <= max)
    }

    /// Reads one of `separators`, and then two digits.
    fn part(&mut self, separators: &[u8], max: u32) -> Option<u32> {
        self.skip(separators).and_then(|_| self.number(2, max))
    }

    fn instant(mut self) -> Option<Instant> {
        let date = NaiveDate::from_ymd_opt(self.number(4, 9999)? as i32, self.part(b"-", 12)?, self.part(b"-", 31)?)?;
        let (mut seconds, mut nanoseconds) = ((i64::from(date.num_days_from_ce()) + EPOCH_DAYS) * 86_400, 0);
        if !self.0.is_empty() {
            seconds += i64::from(3600 * self.part(b"Tt ", 23)? + 60 * self.part(b":", 59)?);
            if self.skip(b":").is_some() {
                // A leap second counts as the first of the next minute.
                seconds += i64::from(self.number(2, 60)?);
                nanoseconds = if self.skip(b".").is_some() { self.fraction()? } else { 0 };
            }
            seconds -= self.zone()?;
        }
        Some(Instant { seconds: seconds as u64, nanoseconds })
    }

    /// Reads decimals as nanoseconds.
    fn fraction(&mut self) -> Option<u32> {
        let digits = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let kept = digits.min(9);
        let nanoseconds = self.number(kept, u32::MAX)? * 10u32.pow(9 - kept as u32);
        self.0 = &self.0[digits - kept..];
        (digits > 0).then_some(nanoseconds)
    }

    /// Reads the rest of the text as a zone, and returns its offset in seconds.
    fn zone(mut self) -> Option<i64> {
        if matches!(self.0, b"" | b"Z" | b"z" | b" Z" | b" UTC") {
            return Some(0);
        }
        self.skip(b" ");
        let sign = if self.skip(b"+-")? == b'+' { 1 } else { -1 };
        let hours = self.number(2, 23)?;
        let minutes = if self.0.is_empty() {
            0
        } else {
            self.skip(b":");
            self.number(2, 59)?
        };
        self.0.is_empty().then_some(sign * i64::from(3600 * hours + 60 * minutes))
    }
}
