//! Numbers, times, durations and choices, read the same way from a path, a query, a header or a body.

use std::borrow::Cow;
use std::time::Duration;

use lowwater_broker::{Offset, Start, Timestamp};
use lowwater_retention::Quoted;
use lowwater_retention::units;

use crate::problem::{Problem, Result};

const TIME: &str = "milliseconds since 1970, not negative, or an RFC 3339 time \
                    such as 2026-01-31T09:00:00Z";

/// A client's text, and the name that it was given under.
pub struct Input<'a> {
    name: &'static str,
    text: Cow<'a, str>,
}

impl<'a> Input<'a> {
    pub fn new(name: &'static str, text: impl Into<Cow<'a, str>>) -> Self {
        Self { name, text: text.into() }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The refusal of this input. `expected` is a noun phrase.
    pub fn refuse(&self, expected: &str) -> Problem {
        let (name, text) = (self.name, Quoted(&self.text));
        Problem::invalid(format!("\"{name}\" cannot be {text}; it takes {expected}"))
    }

    pub fn partition(&self) -> Result<u32> {
        whole(&self.text).ok_or_else(|| self.refuse("a partition's number, counted from 0"))
    }

    pub fn offset(&self) -> Result<Offset> {
        whole(&self.text).map(Offset).ok_or_else(|| self.refuse("an offset: a whole number from 0"))
    }

    /// A number of things, at least one.
    pub fn count(&self) -> Result<u32> {
        let count = whole::<u64>(&self.text).filter(|count| *count > 0);
        let count = count.ok_or_else(|| self.refuse("a whole number from 1 up"))?;
        count.try_into().map_err(|_| self.refuse("a smaller number"))
    }

    pub fn duration(&self) -> Result<Duration> {
        units::parse_duration(&self.text).map_err(|error| self.refuse_unit(error))
    }

    pub fn size(&self) -> Result<usize> {
        let bytes = units::parse_bytes(&self.text).map_err(|error| self.refuse_unit(error))?;
        Ok(bytes.try_into().unwrap_or(usize::MAX))
    }

    pub fn time(&self) -> Result<Timestamp> {
        time(&self.text).ok_or_else(|| self.refuse(TIME))
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let chosen = choices.iter().find(|(name, _)| *name == self.text);
        chosen.map(|(_, choice)| *choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            self.refuse(&names.join(" or "))
        })
    }

    /// `earliest` or `latest`.
    pub fn end(&self) -> Option<Start> {
        match self.text() {
            "earliest" => Some(Start::Earliest),
            "latest" => Some(Start::Latest),
            _ => None,
        }
    }

    /// A place in one partition: an end, `N` or `-N`.
    pub fn end_or_offset(&self) -> Result<Start> {
        let number = || match self.text.strip_prefix('-') {
            Some(count) => whole(count).map(Start::Back),
            None => whole(&self.text).map(|offset| Start::Offset(Offset(offset))),
        };
        let expected = "earliest, latest, an offset, or -N for N offsets before the end";
        self.end().or_else(number).ok_or_else(|| self.refuse(expected))
    }

    /// A place in every partition: an end or a time.
    pub fn end_or_time(&self) -> Result<Start> {
        let start = self.end().or_else(|| time(&self.text).map(Start::Time));
        start.ok_or_else(|| self.refuse(&format!("earliest, latest, {TIME}")))
    }

    fn refuse_unit(&self, error: units::UnitError) -> Problem {
        Problem::invalid(error.to_string()).within(format_args!("\"{}\"", self.name))
    }
}

/// Digits alone, within the signed 64 bits that Kafka's numbers have.
fn whole<T: TryFrom<i64>>(text: &str) -> Option<T> {
    let digits = text.bytes().all(|byte| byte.is_ascii_digit()).then_some(text)?;
    digits.parse::<i64>().ok()?.try_into().ok()
}

fn time(text: &str) -> Option<Timestamp> {
    let parse = |text: &str| text.parse::<jiff::Timestamp>().ok();
    // The `+` of a zone, typed straight into a URL, arrives as a space.
    let with_plus =
        || text.rsplit_once(' ').and_then(|(time, zone)| parse(&format!("{time}+{zone}")));
    let rfc_3339 = || parse(text).or_else(with_plus).filter(|time| time.signum() >= 0);
    whole(text).or_else(|| rfc_3339().map(|time| time.as_millisecond())).map(Timestamp)
}
