//! The forms that a setting's value can take. Each reads text, prints text that it reads back as
//! the same value, and says what it expects.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::units::{format_bytes, parse_bytes, parse_duration};
use crate::{Cleanup, Kind, Patterns};

/// The largest amount that any setting takes.
pub(crate) const MOST: u64 = i64::MAX as u64;

/// One form of value.
pub(crate) trait Form {
    type Value;
    const KIND: Kind;
    /// Reads text that has no outer white space.
    fn parse(&self, text: &str) -> Option<Self::Value>;
    fn print(&self, value: &Self::Value) -> String;
    fn expected(&self) -> String;
}

/// A duration of at least so many milliseconds.
pub(crate) struct Millis(pub u64);

impl Form for Millis {
    type Value = Duration;
    const KIND: Kind = Kind::Duration;

    fn parse(&self, text: &str) -> Option<Duration> {
        parse_duration(text).ok().filter(|duration| duration.as_millis() >= self.0.into())
    }

    fn print(&self, value: &Duration) -> String {
        value.as_millis().to_string()
    }

    fn expected(&self) -> String {
        let least = if self.0 > 0 { format!(" of at least {}ms", self.0) } else { String::new() };
        format!("a duration{least}, in milliseconds or with a unit (30s, 5m, 12h, 7d)")
    }
}

/// A size within a range.
pub(crate) struct Size(pub RangeInclusive<u64>);

impl Form for Size {
    type Value = u64;
    const KIND: Kind = Kind::Bytes;

    fn parse(&self, text: &str) -> Option<u64> {
        parse_bytes(text).ok().filter(|bytes| self.0.contains(bytes))
    }

    fn print(&self, value: &u64) -> String {
        value.to_string()
    }

    fn expected(&self) -> String {
        let range = match (*self.0.start(), *self.0.end()) {
            (0, MOST) => String::new(),
            (least, most) => format!(" from {} to {most} bytes", format_bytes(least)),
        };
        format!("a size{range}, as a number or with a unit (64KiB, 512MiB, 1GB)")
    }
}

/// A whole number above zero.
pub(crate) struct Count;

impl Form for Count {
    type Value = u64;
    const KIND: Kind = Kind::Count;

    fn parse(&self, text: &str) -> Option<u64> {
        text.parse().ok().filter(|count| (1..=MOST).contains(count))
    }

    fn print(&self, value: &u64) -> String {
        value.to_string()
    }

    fn expected(&self) -> String {
        "a whole number above 0".to_owned()
    }
}

/// A whole number within a range.
pub(crate) struct Integer(pub RangeInclusive<i64>);

impl Form for Integer {
    type Value = i64;
    const KIND: Kind = Kind::Count;

    fn parse(&self, text: &str) -> Option<i64> {
        text.parse().ok().filter(|number| self.0.contains(number))
    }

    fn print(&self, value: &i64) -> String {
        value.to_string()
    }

    fn expected(&self) -> String {
        format!("a whole number from {} to {}", self.0.start(), self.0.end())
    }
}

/// Text that is kept as it is. `IS_LIST` says whether commas part it into items.
pub(crate) struct Text<const IS_LIST: bool>;

/// What one of Kafka's strings holds.
const MAX_TEXT_BYTES: usize = i16::MAX as usize;

impl<const IS_LIST: bool> Form for Text<IS_LIST> {
    type Value = String;
    const KIND: Kind = if IS_LIST { Kind::List } else { Kind::Word };

    fn parse(&self, text: &str) -> Option<String> {
        (text.len() <= MAX_TEXT_BYTES && !text.contains(char::is_control)).then(|| text.to_owned())
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }

    fn expected(&self) -> String {
        format!("at most {MAX_TEXT_BYTES} bytes with no control characters")
    }
}

/// Another form, or -1 for no limit.
pub(crate) struct Limit<F> {
    form: F,
    /// How "no limit" is printed. It is read too.
    unlimited: &'static str,
}

impl<F> Limit<F> {
    pub(crate) const fn new(form: F) -> Self {
        Self { form, unlimited: "-1" }
    }

    /// For a setting whose "no limit" Kafka's tools know as the largest `i64`.
    pub(crate) const fn printed_as_max(form: F) -> Self {
        Self { form, unlimited: "9223372036854775807" }
    }
}

impl<F: Form> Form for Limit<F> {
    type Value = Option<F::Value>;
    const KIND: Kind = F::KIND;

    fn parse(&self, text: &str) -> Option<Self::Value> {
        if text == "-1" {
            return Some(None);
        }
        let value = self.form.parse(text)?;
        Some((self.form.print(&value) != self.unlimited).then_some(value))
    }

    fn print(&self, value: &Self::Value) -> String {
        value.as_ref().map_or_else(|| self.unlimited.to_owned(), |value| self.form.print(value))
    }

    fn expected(&self) -> String {
        format!("{}, or -1 for no limit", self.form.expected())
    }
}

/// One of a few words, in any case. The first word for a value is the one printed.
pub(crate) struct Words<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Form for Words<T> {
    type Value = T;
    const KIND: Kind = Kind::Word;

    fn parse(&self, text: &str) -> Option<T> {
        self.0.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
    }

    fn print(&self, value: &T) -> String {
        self.0.iter().find(|(_, known)| known == value).map_or("", |(word, _)| word).to_owned()
    }

    fn expected(&self) -> String {
        let words: Vec<_> = self.0.iter().map(|(word, _)| *word).collect();
        format!("one of {}", words.join(", "))
    }
}

/// `true` or `false`.
pub(crate) struct Switch;

impl Form for Switch {
    type Value = bool;
    const KIND: Kind = Kind::Boolean;

    fn parse(&self, text: &str) -> Option<bool> {
        text.to_ascii_lowercase().parse().ok()
    }

    fn print(&self, value: &bool) -> String {
        value.to_string()
    }

    fn expected(&self) -> String {
        "true or false".to_owned()
    }
}

/// A number from 0 to 1.
pub(crate) struct Ratio;

impl Form for Ratio {
    type Value = f64;
    const KIND: Kind = Kind::Ratio;

    fn parse(&self, text: &str) -> Option<f64> {
        // `abs` turns -0 into 0, so that equal values print alike.
        text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).map(f64::abs)
    }

    fn print(&self, value: &f64) -> String {
        value.to_string()
    }

    fn expected(&self) -> String {
        "a number from 0 to 1".to_owned()
    }
}

/// `delete`, `compact`, or both in either order.
pub(crate) struct Policy;

impl Form for Policy {
    type Value = Cleanup;
    const KIND: Kind = Kind::List;

    fn parse(&self, text: &str) -> Option<Cleanup> {
        let mut cleanup = Cleanup { delete: false, compact: false };
        for word in text.to_ascii_lowercase().split(',') {
            match word.trim() {
                "delete" => cleanup.delete = true,
                "compact" => cleanup.compact = true,
                _ => return None,
            }
        }
        Some(cleanup)
    }

    fn print(&self, value: &Cleanup) -> String {
        let words = [value.compact.then_some("compact"), value.delete.then_some("delete")];
        words.into_iter().flatten().collect::<Vec<_>>().join(",")
    }

    fn expected(&self) -> String {
        "\"delete\", \"compact\" or \"compact,delete\"".to_owned()
    }
}

/// Patterns of names. The list is bounded, since every retention check matches it.
pub(crate) struct Globs;

impl Globs {
    const MAX_BYTES: usize = 4096;
}

impl Form for Globs {
    type Value = Patterns;
    const KIND: Kind = Kind::List;

    fn parse(&self, text: &str) -> Option<Patterns> {
        let is_plain = text.len() <= Self::MAX_BYTES && !text.contains(char::is_control);
        is_plain.then(|| Patterns::new(text))
    }

    fn print(&self, value: &Patterns) -> String {
        value.to_string()
    }

    fn expected(&self) -> String {
        format!(
            "comma-separated names in which * matches anything, \
             with no control characters and at most {} bytes in all",
            Self::MAX_BYTES
        )
    }
}
