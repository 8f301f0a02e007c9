//! A place in a log, as `consume --from` and `group reset --to` take it.

use std::str::FromStr;

use jiff::Timestamp;
use lowwater_broker::settings_table::units::parse_duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    Earliest,
    Latest,
    Offset(u64),
    /// This many records before the end.
    Back(u64),
    /// Milliseconds since 1970.
    Time(i64),
}

impl Position {
    /// The query parameter that starts a read here.
    pub fn parameter(self) -> String {
        match self {
            Self::Earliest => "offset=earliest".to_owned(),
            Self::Latest | Self::Back(0) => "offset=latest".to_owned(),
            Self::Offset(offset) => format!("offset={offset}"),
            Self::Back(count) => format!("offset=-{count}"),
            Self::Time(millis) => format!("time={millis}"),
        }
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = |time: Timestamp| Self::Time(time.as_millisecond().max(0));
        let ago = || {
            let millis = i64::try_from(parse_duration(text).ok()?.as_millis()).ok()?;
            Some(Self::Time(Timestamp::now().as_millisecond().saturating_sub(millis).max(0)))
        };
        match text {
            "earliest" => Some(Self::Earliest),
            "latest" => Some(Self::Latest),
            _ => (text.parse().ok().map(Self::Offset))
                .or_else(|| text.strip_prefix('-')?.parse().ok().map(Self::Back))
                .or_else(|| text.parse().ok().map(time))
                .or_else(|| format!("{text}T00:00:00Z").parse().ok().map(time))
                .or_else(ago),
        }
        .ok_or(
            "give earliest, latest, an offset (42), a count from the end (-10), \
             a time with its zone (2026-01-31T09:00:00Z), a date in UTC (2026-01-31) or an age (15m)",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::Position;

    #[test]
    fn numbers_are_offsets_and_dates_are_times() {
        assert_eq!("20260131".parse(), Ok(Position::Offset(20_260_131)));
        assert_eq!("-10".parse(), Ok(Position::Back(10)));
        assert_eq!("1970-01-02".parse(), Ok(Position::Time(86_400_000)));
        assert_eq!("1970-01-01T02:00:01+02:00".parse(), Ok(Position::Time(1000)));
        assert_eq!("99999w".parse(), Ok(Position::Time(0)));
        for bad in ["", "soon", "2026-01-31T09:00:00", "2026-13-01"] {
            assert!(bad.parse::<Position>().is_err(), "{bad}");
        }
    }
}
