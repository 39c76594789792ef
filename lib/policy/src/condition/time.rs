//! Timestamps and durations with the range, the precision and the syntax that Go gives them.

use std::ops::RangeInclusive;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use crate::Millis;

pub(super) const MILLISECOND: i64 = 1_000_000;
pub(super) const SECOND: i64 = 1000 * MILLISECOND;
pub(super) const MINUTE: i64 = 60 * SECOND;
pub(super) const HOUR: i64 = 60 * MINUTE;

/// The years 1 to 9999, in Unix seconds.
const RANGE: RangeInclusive<i64> = -62_135_596_800..=253_402_300_799;
/// The calendar repeats after 400 years, which are this many seconds.
const CYCLE: i64 = 146_097 * 86_400;

#[derive(Clone, Copy, Debug)]
pub(super) struct Time {
    seconds: i64,
    nanos: i32,
    /// The seconds east of UTC with which it was written. Only `string()` shows them.
    offset: i32,
}

impl Time {
    fn new(seconds: i64, nanos: i64, offset: i32) -> Option<Self> {
        let seconds = seconds.checked_add(nanos.div_euclid(SECOND))?;
        RANGE.contains(&seconds).then_some(Self { seconds, nanos: nanos.rem_euclid(SECOND) as i32, offset })
    }

    pub(super) fn from_seconds(seconds: i64) -> Option<Self> {
        Self::new(seconds, 0, 0)
    }

    pub(super) fn from_millis(millis: Millis) -> Option<Self> {
        Self::new(millis / 1000, millis % 1000 * MILLISECOND, 0)
    }

    /// The Unix second, and the nanoseconds after it.
    pub(super) fn instant(self) -> (i64, i64) {
        (self.seconds, self.nanos.into())
    }

    pub(super) fn plus(self, nanos: i64) -> Option<Self> {
        Self::new(self.seconds + nanos / SECOND, i64::from(self.nanos) + nanos % SECOND, self.offset)
    }

    pub(super) fn since(self, earlier: Self) -> Option<i64> {
        (self.seconds - earlier.seconds).checked_mul(SECOND)?.checked_add((self.nanos - earlier.nanos).into())
    }

    /// Reads RFC 3339. Like Go, this also takes an hour of one digit, a comma before the fraction, and an
    /// offset of up to 24 hours and 60 minutes.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut rest = text;
        let mut field = |widths: RangeInclusive<usize>, then: &str| {
            let (digits, after) = split_digits(rest);
            rest = after.strip_prefix(then).filter(|_| widths.contains(&digits.len()))?;
            digits.parse::<i16>().ok()
        };
        let year = field(4..=4, "-")?;
        let month = field(2..=2, "-")?;
        let day = field(2..=2, "T")?;
        let hour = field(1..=2, ":")?;
        let minute = field(2..=2, ":")?;
        let second = field(2..=2, "")?;
        let (fraction, zone) = match rest.strip_prefix(['.', ',']).map(split_digits) {
            Some(("", _)) => return None,
            Some(parts) => parts,
            None => ("", rest),
        };
        let digits = fraction.bytes().chain([b'0'; 9]).take(9);
        let nanos = digits.fold(0, |nanos, digit| nanos * 10 + i64::from(digit - b'0'));
        let offset = parse_offset(zone)?;
        let [month, day, hour, minute, second] = [month, day, hour, minute, second].map(|field| field as i8);
        let local = DateTime::new(2000 + year % 400, month, day, hour, minute, second, 0).ok()?;
        let seconds = Offset::UTC.to_timestamp(local).ok()?.as_second() + i64::from(year / 400 - 5) * CYCLE;
        Self::new(seconds - i64::from(offset), nanos, offset)
    }

    pub(super) fn format(self) -> Option<String> {
        let (year, local) = civil(self.seconds + i64::from(self.offset))?;
        let fraction = format!(".{:09}", self.nanos);
        let zone = match (self.offset.signum(), self.offset.abs() / 60) {
            (0, _) => "Z".to_owned(),
            (sign, minutes) => {
                format!("{}{:02}:{:02}", if sign < 0 { '-' } else { '+' }, minutes / 60, minutes % 60)
            }
        };
        Some(format!(
            "{year:04}-{:02}-{:02}T{:02}:{:02}:{:02}{}{zone}",
            local.month(),
            local.day(),
            local.hour(),
            local.minute(),
            local.second(),
            fraction.trim_end_matches('0').trim_end_matches('.'),
        ))
    }
}

fn parse_offset(text: &str) -> Option<i32> {
    let pair =
        |tens: u8, ones: u8| Some(char::from(tens).to_digit(10)? * 10 + char::from(ones).to_digit(10)?);
    match *text.as_bytes() {
        [b'Z'] => Some(0),
        [sign @ (b'+' | b'-'), a, b, b':', c, d] => {
            let hours = pair(a, b)? as i32;
            let minutes = pair(c, d)? as i32;
            let seconds = (hours * 60 + minutes) * 60;
            (hours <= 24 && minutes <= 60).then_some(if sign == b'-' { -seconds } else { seconds })
        }
        _ => None,
    }
}

/// The year of a Unix second, and its date and time in another year with the same calendar. jiff's own range
/// ends a day before CEL's does.
pub(super) fn civil(seconds: i64) -> Option<(i64, DateTime)> {
    let local = Offset::UTC.to_datetime(Timestamp::from_second(seconds.rem_euclid(CYCLE)).ok()?);
    Some((i64::from(local.year()) + seconds.div_euclid(CYCLE) * 400, local))
}

/// A duration in a larger unit, rounded as Go rounds it.
pub(super) fn in_units(nanos: i64, unit: i64) -> f64 {
    (nanos / unit) as f64 + (nanos % unit) as f64 / unit as f64
}

/// Reads the text that CEL's `duration()` takes: a sign, then numbers that each have a unit.
pub(super) fn parse_nanos(text: &str) -> Option<i64> {
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    if rest == "0" {
        return Some(0);
    }
    let mut total = 0_u64;
    loop {
        let (whole, after) = split_digits(rest);
        let (fraction, after) = after.strip_prefix('.').map_or(("", after), split_digits);
        let unit_ends = after.find(|c: char| c == '.' || c.is_ascii_digit()).unwrap_or(after.len());
        let (unit, after) = after.split_at_checked(unit_ends)?;
        let unit = match unit {
            _ if whole.is_empty() && fraction.is_empty() => return None,
            "ns" => 1,
            "us" | "\u{b5}s" | "\u{3bc}s" => 1000,
            "ms" => MILLISECOND,
            "s" => SECOND,
            "m" => MINUTE,
            "h" => HOUR,
            _ => return None,
        };
        let whole: u64 = if whole.is_empty() { 0 } else { whole.parse().ok()? };
        total = total.checked_add(whole.checked_mul(unit as u64)?)?.checked_add(part_of(unit, fraction))?;
        rest = after;
        if rest.is_empty() {
            let sign = if text.starts_with('-') { -1 } else { 1 };
            return (sign * i128::from(total)).try_into().ok();
        }
    }
}

/// The nanoseconds in a decimal fraction of a unit. Digits that do not fit in 63 bits are dropped.
fn part_of(unit: i64, fraction: &str) -> u64 {
    let mut numerator = 0_i64;
    let mut denominator = 1.0;
    for digit in fraction.bytes() {
        let next = numerator.checked_mul(10).and_then(|tens| tens.checked_add((digit - b'0').into()));
        let Some(next) = next else { break };
        numerator = next;
        denominator *= 10.0;
    }
    (numerator as f64 * (unit as f64 / denominator)) as u64
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at_checked(text.bytes().take_while(u8::is_ascii_digit).count()).unwrap_or_default()
}

/// Reads a duration in a setting, such as `90s` or `1h30m`. It takes more spellings than a condition does.
pub fn parse_duration(text: &str) -> Option<Millis> {
    if text == "0" {
        return Some(0);
    }
    text.parse::<SignedDuration>().ok()?.as_millis().try_into().ok()
}
