//! A place in a log, as `consume --from` and `group reset --to` take it.

use std::str::FromStr;

use lowwater_api::requests::Start;

use crate::time;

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
    /// The same as a body gives it, unless it is a place in one partition only.
    pub fn in_every_partition(self) -> Option<Start> {
        match self {
            Self::Earliest => Some(Start::Text("earliest".into())),
            Self::Latest => Some(Start::Text("latest".into())),
            Self::Time(millis) => Some(Start::Text(millis.to_string())),
            Self::Offset(_) | Self::Back(_) => None,
        }
    }

    /// The query parameter that starts a read here.
    pub fn parameter(self) -> String {
        match self {
            Self::Earliest => "offset=earliest".to_owned(),
            Self::Latest | Self::Back(0) => "offset=latest".to_owned(),
            Self::Offset(offset) => format!("offset={offset}"),
            Self::Back(count) => format!("last={}", count.min(u32::MAX.into())),
            Self::Time(millis) => format!("time={millis}"),
        }
    }
}

impl FromStr for Position {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let offset = text.parse().ok().map(Self::Offset);
        match (text, offset.or_else(|| text.strip_prefix('-')?.parse().ok().map(Self::Back))) {
            ("earliest", _) => Ok(Self::Earliest),
            ("latest", _) => Ok(Self::Latest),
            (_, Some(number)) => Ok(number),
            (_, None) => time::parse(text).map(|time| Self::Time(time.0)).map_err(|remedy| {
                format!(
                    "{remedy}; or give earliest, latest, an offset (42) or a count from the end (-10)"
                )
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Position;

    #[test]
    fn numbers_are_offsets_and_dates_are_times() {
        assert_eq!("20260131".parse(), Ok(Position::Offset(20_260_131)));
        assert_eq!("-10".parse(), Ok(Position::Back(10)));
        assert_eq!("1970-01-02 UTC".parse(), Ok(Position::Time(86_400_000)));
        assert_eq!("1970-01-01T02:00:01+02:00".parse(), Ok(Position::Time(1000)));
        assert_eq!("99999w".parse(), Ok(Position::Time(0)));
        for bad in ["", "soon", "2026-01-31T25:00", "2026-13-01"] {
            assert!(bad.parse::<Position>().is_err(), "{bad}");
        }
    }
}
