//! Lengths of time as people give them, and points in time as they are shown.

use jiff::{Span, SpanRelativeTo};
use toolgate_policy::Millis;
use toolgate_policy::condition::parse_duration;

use crate::types::Time;

/// A duration as manifests write it, or one with days and weeks. A day is 24 hours.
pub fn parse(text: &str) -> Result<Millis, &'static str> {
    let with_days = || {
        let duration = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
        duration.as_millis().try_into().ok()
    };
    parse_duration(text)
        .or_else(with_days)
        .filter(|millis| *millis >= 1000)
        .ok_or("expected a duration of 1s or more, such as 30m, 8h, 7d or 2w")
}

/// A point in time in RFC 3339, to the second.
pub fn time(millis: Millis) -> String {
    Time::at(millis).0.to_string()
}
