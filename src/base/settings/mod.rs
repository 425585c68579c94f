//! The values that settings are made of, and their checks.
//!
//! A failed check carries its key, so that [`node::Node::point_at`] can find the user's line.

mod deserializer;
pub mod node;
mod several;

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub use self::several::Several;

/// A setting that has the right type and a wrong value.
#[derive(Debug)]
pub struct Invalid {
    /// The keys and list positions that lead to it, joined by dots.
    pub key: String,
    pub message: String,
}

pub type Check = Result<(), Invalid>;

/// Fails at `key` with `message`, unless the condition holds.
pub fn require(holds: bool, key: impl Display, message: impl Display) -> Check {
    if holds {
        return Ok(());
    }
    Err(Invalid { key: key.to_string(), message: message.to_string() })
}

/// Puts the key of the enclosing setting in front of a failed check's.
pub fn under(key: impl Display, check: Check) -> Check {
    check.map_err(|invalid| Invalid { key: format!("{key}.{}", invalid.key), ..invalid })
}

/// Whether a name can be a table or a column without quotes, and a folder on any system.
pub fn is_plain_name(name: &str) -> bool {
    name.len() <= 64
        && name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'))
}

/// Parses text while the deserialiser is still at it, so that a mistake gets the value's own place.
struct Parsed<T>(PhantomData<T>);

impl<T: FromStr<Err: Display>> de::Visitor<'_> for Parsed<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// Writes, reads and describes a type as text, through its `Display` and `FromStr`.
macro_rules! as_text {
    ($type:ident, $description:literal) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Parsed(PhantomData))
            }
        }

        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": "string", "description": $description })
            }
        }
    };
}

/// A span of time, written with its unit.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Seconds(pub f64);
as_text!(Seconds, "A number and its unit: `ms`, `s`, `min`, `h` or `d`.");

/// `None` unless the text is a number and a known unit, and less than 10¹⁰ seconds in size.
fn parse_seconds(text: &str) -> Option<f64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit_ms = match &text[number.len()..] {
        "ms" => 1.0,
        "s" | "sec" => 1e3,
        "m" | "min" => 6e4,
        "h" => 3.6e6,
        "d" => 8.64e7,
        _ => return None,
    };

    let seconds = number.trim().parse::<f64>().ok()? * unit_ms / 1e3;
    (seconds.abs() < 1e10).then_some(seconds)
}

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_seconds(text.trim()).map(Self).ok_or_else(|| {
            format!("`{text}` is not a duration with a unit, like `4s`, `500ms` or `5min`")
        })
    }
}

impl Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}s", self.0)
    }
}

#[derive(Debug, Clone)]
pub struct Pattern(pub regex::Regex);
as_text!(Pattern, "A regular expression.");

impl FromStr for Pattern {
    type Err = regex::Error;

    fn from_str(text: &str) -> Result<Self, regex::Error> {
        regex::Regex::new(text).map(Self)
    }
}

impl Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_their_unit() {
        for (text, seconds) in
            [("4s", 4.0), ("600 ms", 0.6), ("-0.5s", -0.5), ("5m", 300.0), ("1.5h", 5400.0)]
        {
            assert_eq!(text.parse(), Ok(Seconds(seconds)));
        }
        for text in ["4", "s", "4 weeks", "NaNs", "1e99s"] {
            assert!(text.parse::<Seconds>().is_err(), "{text}");
        }
    }
}
