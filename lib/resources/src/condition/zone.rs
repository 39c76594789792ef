//! Turns a time zone's name into the table of offsets that the filter reads.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use toolgate_policy::condition::Zone;

/// The years 2000 to 2059. A fixed span keeps the rendered bytes the same from day to day.
const SPAN: std::ops::Range<i64> = 946_684_800..2_840_140_800;

type Offsets = Arc<[(i64, i32)]>;

/// Each table is kept once. The time zone database bounds how many there are.
static KNOWN: Mutex<BTreeMap<String, Offsets>> = Mutex::new(BTreeMap::new());

/// Like [`named`], but only for the spellings that Kubernetes takes.
pub(super) fn checked(name: &str) -> Result<Zone, String> {
    if let Some(exact) =
        TimeZone::get(name).ok().as_ref().and_then(TimeZone::iana_name).filter(|exact| *exact != name)
    {
        return Err(format!("`{name}` is not a time zone; write `{exact}`"));
    }
    let zone = named(name).filter(|_| !name.starts_with("-+") && !name.starts_with("++"));
    zone.ok_or_else(|| format!("`{name}` is not a time zone such as Europe/Paris or +05:30"))
}

/// An IANA name, or an offset such as `+05:30`.
pub(super) fn named(name: &str) -> Option<Zone> {
    if let Some(seconds) = offset(name) {
        return Some(fixed(seconds));
    }
    let zone = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown())?;
    let start = Timestamp::from_second(SPAN.start).ok()?;
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let table = known.entry(name.to_ascii_lowercase()).or_insert_with(|| {
        let changes =
            zone.following(start).map(|change| (change.timestamp().as_second(), change.offset().seconds()));
        [(SPAN.start, zone.to_offset(start).seconds())]
            .into_iter()
            .chain(changes.take_while(|(at, _)| *at < SPAN.end))
            .collect()
    });
    Some(Zone { offsets: table.clone(), until: SPAN.end })
}

pub(super) fn fixed(seconds: i32) -> Zone {
    Zone { offsets: [(i64::MIN, seconds)].into(), until: i64::MAX }
}

fn offset(text: &str) -> Option<i32> {
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let (hours, minutes) = text.strip_prefix(['+', '-']).unwrap_or(text).split_once(':')?;
    let hours: u8 = hours.parse().ok()?;
    let minutes: u8 = minutes.parse().ok()?;
    (hours < 24 && minutes < 60).then(|| sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60))
}
