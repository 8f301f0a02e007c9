//! Times as people type them in flags. One with no zone is read on this machine's clock.

use jiff::ZonedDateTime;
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use lowwater_record::Timestamp;
use lowwater_retention::units::parse_duration;

const FORMS: &str = "give a time such as 2026-12-21, '2026-12-21 14:05', 14:05, \
                     2026-12-21T14:05:00Z or '15m ago'";

/// A time before 1970 becomes 1970, since no record is older.
pub fn parse(text: &str) -> Result<Timestamp, String> {
    let local_zone = || match TimeZone::try_system() {
        Ok(zone) => Ok(zone),
        Err(_) => match std::env::var_os("TZ") {
            Some(name) => Err(format!(
                "TZ={name:?} is not a zone that this machine knows; \
                 correct it, or end the time with Z or an offset such as +01:00"
            )),
            None => Ok(TimeZone::UTC),
        },
    };
    millis(text, jiff::Timestamp::now(), local_zone).map(|millis| Timestamp(millis.max(0)))
}

fn millis(
    text: &str,
    now: jiff::Timestamp,
    local_zone: impl FnOnce() -> Result<TimeZone, String>,
) -> Result<i64, String> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let age = without_suffix(&text, "ago").unwrap_or(&text);
    // Elsewhere a bare number is an offset or an LSN, so an age needs its unit.
    if age.contains(char::is_alphabetic)
        && let Ok(age) = parse_duration(age)
    {
        let age = age.as_millis().try_into().unwrap_or(i64::MAX);
        return Ok(now.as_millisecond().saturating_sub(age));
    }
    if text.eq_ignore_ascii_case("now") {
        return Ok(now.as_millisecond());
    }
    let exact = (text.replace(" +", "+").replace(" -", "-").parse::<jiff::Timestamp>())
        .or_else(|_| text.parse::<ZonedDateTime>().map(|time| time.timestamp()));
    if let Ok(time) = exact {
        return Ok(time.as_millisecond());
    }
    let in_utc = ["utc", "gmt", "z"].iter().find_map(|name| without_suffix(&text, name));
    let (text, zone) = match in_utc {
        Some(text) => (text.trim_end(), TimeZone::UTC),
        None => (&*text, local_zone()?),
    };
    let time = on_the_clock(text, zone.to_datetime(now)).ok_or(FORMS)?;
    let moment = zone.to_ambiguous_timestamp(time);
    // Where the clocks change at midnight, a day still has a start.
    if moment.is_ambiguous() && time.time() != Time::midnight() {
        return Err(format!(
            "the clocks changed then, so {time} came twice or not at all; \
             end the time with Z or an offset such as +01:00"
        ));
    }
    moment.compatible().map(|time| time.as_millisecond()).map_err(|_| FORMS.to_owned())
}

/// A day, a time of day, or both. A day is `today`, `yesterday`, or a date with its year first.
fn on_the_clock(text: &str, now: DateTime) -> Option<DateTime> {
    let text = text.to_ascii_lowercase();
    let (day, time) = match text.split_once(' ') {
        Some(both) => both,
        None if text.contains(':') => text.split_once('t').unwrap_or(("today", &text)),
        None => (&*text, "00:00"),
    };
    let day = match day {
        "today" => now.date(),
        "yesterday" => now.date().yesterday().ok()?,
        _ => jiff::civil::Date::strptime("%Y-%m-%d", day.replace('/', "-")).ok()?,
    };
    let time = ["%H:%M", "%H:%M:%S%.f"].iter().find_map(|form| Time::strptime(form, time).ok())?;
    // A short year may as well be a day or a month.
    (day.year() >= 1000).then(|| day.to_datetime(time))
}

fn without_suffix<'a>(text: &'a str, suffix: &str) -> Option<&'a str> {
    let (rest, end) = text.split_at_checked(text.len().checked_sub(suffix.len())?)?;
    end.eq_ignore_ascii_case(suffix).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_berlin(text: &str) -> Result<String, String> {
        let zone = || Ok(TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap());
        let millis = millis(text, "2026-12-23T23:30:00Z".parse().unwrap(), zone)?;
        Ok(jiff::Timestamp::from_millisecond(millis).unwrap().to_string())
    }

    #[test]
    fn times_are_read_as_people_type_them() {
        for (typed, meant) in [
            ("2026-12-21", "2026-12-20T23:00:00Z"),
            ("2026/7/1", "2026-06-30T22:00:00Z"),
            (" 2026-12-21  14:05 ", "2026-12-21T13:05:00Z"),
            ("2026-12-21T9:05:07.25", "2026-12-21T08:05:07.25Z"),
            ("2026-12-21 14:05 UTC", "2026-12-21T14:05:00Z"),
            ("2026-12-21t14:05:00z", "2026-12-21T14:05:00Z"),
            ("2026-12-21 14:05:00 -0500", "2026-12-21T19:05:00Z"),
            ("2026-10-25T02:30:00+02:00", "2026-10-25T00:30:00Z"),
            ("0:10", "2026-12-23T23:10:00Z"),
            ("today", "2026-12-23T23:00:00Z"),
            ("Yesterday 14:05", "2026-12-23T13:05:00Z"),
            ("now", "2026-12-23T23:30:00Z"),
            ("15m", "2026-12-23T23:15:00Z"),
            ("15m ago", "2026-12-23T23:15:00Z"),
            ("2 hours ago", "2026-12-23T21:30:00Z"),
        ] {
            assert_eq!(in_berlin(typed).as_deref(), Ok(meant), "{typed}");
        }
    }

    #[test]
    fn a_time_that_could_mean_two_things_is_refused() {
        for typed in ["", "15", "15 ago", "01/02/2026", "01/02/03", "2026-02-30", "14:05 EST", "é"]
        {
            assert_eq!(in_berlin(typed), Err(FORMS.to_owned()), "{typed}");
        }
        for typed in ["2026-10-25 02:30", "2026-03-29 02:30"] {
            assert!(in_berlin(typed).unwrap_err().contains("clocks changed"), "{typed}");
        }
    }
}
