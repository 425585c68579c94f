//! A YAML document as a tree that remembers where each value stood.
//!
//! Settings are deserialised from this tree, and not from the text, so that `${variables}` can be
//! filled in first and an error still points at the user's line. A scalar stays text until a
//! setting asks for a type: `007` is a fine subject id, and `--set folds=3` a fine number.

use std::fmt::{self, Display};

use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde_saphyr::Spanned;

use super::Invalid;

/// Line and column, from 1.
pub type Place = (u64, u64);

#[derive(Debug, Clone)]
pub struct Node {
    pub value: Value,
    pub place: Place,
}

#[derive(Debug, Clone)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

/// What is wrong with a document, and where.
#[derive(Debug)]
pub struct Mistake {
    pub message: String,
    pub place: Option<Place>,
}

impl Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Mistake {}

/// Text copied from a web page may have no-break spaces where YAML needs plain ones, and YAML takes
/// them for letters. Inside a value, a quote or a comment they are left alone.
fn refuse_no_break_spaces(text: &str) -> Result<(), Mistake> {
    for (number, line) in (1..).zip(text.lines()) {
        let code = line.split(['#', '"', '\'']).next().unwrap_or_default();
        for (at, space) in code.match_indices(['\u{a0}', '\u{2007}', '\u{202f}']) {
            let before = code[..at].trim_end();
            let ends_value = code[at + space.len()..].trim().is_empty();
            if before.is_empty() || before.ends_with([':', '-', ',', '[', '{']) || ends_value {
                return Err(Mistake {
                    message: "this is a no-break space; type a plain space in its place".to_owned(),
                    place: Some((number, code[..at].chars().count() as u64 + 1)),
                });
            }
        }
    }
    Ok(())
}

impl Node {
    pub fn from_yaml(text: &str) -> Result<Self, Mistake> {
        refuse_no_break_spaces(text)?;

        let budget = serde_saphyr::budget! { max_depth: 64, max_nodes: 1_000_000 };
        let options = serde_saphyr::options! {
            budget: budget,
            strict_booleans: true,
            leading_zero_numbers_as_strings: true,
            with_snippet: false
        };
        serde_saphyr::from_str_with_options(text, options).map_err(|error| Mistake {
            message: error.render_with_formatter(&serde_saphyr::UserMessageFormatter),
            place: error.location().map(|location| (location.line(), location.column())),
        })
    }

    pub fn mistake(&self, message: impl Display) -> Mistake {
        Mistake { message: message.to_string(), place: Some(self.place) }
    }

    /// The mistake of a mapping without `key`, which may be there misspelt.
    pub fn lacks(&self, key: &str, values: &[&str]) -> Mistake {
        for (name, _) in self.entries().unwrap_or_default() {
            if let Some(text) = name.text()
                && strsim::damerau_levenshtein(&text.to_lowercase(), key) <= 1
            {
                return name.mistake(format!("unknown key `{text}`; did you mean `{key}`?"));
            }
        }
        self.mistake(format!("the key `{key}` is missing; it is one of: {}", values.join(", ")))
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    /// The keys and values of a mapping; none for an empty value.
    pub fn entries(&self) -> Result<&[(Node, Node)], Mistake> {
        match &self.value {
            Value::Map(entries) => Ok(entries),
            Value::Null => Ok(&[]),
            _ => Err(self.mistake("expected keys and values")),
        }
    }

    /// Removes a key, and returns its value.
    pub fn take(&mut self, key: &str) -> Option<Node> {
        let Value::Map(entries) = &mut self.value else { return None };
        let position = entries.iter().position(|(name, _)| name.text() == Some(key))?;
        Some(entries.remove(position).1)
    }

    /// A failed check, at the deepest part of its key that the document has.
    pub fn point_at(&self, invalid: Invalid) -> Mistake {
        let mut node = self;
        let mut place = self.place;
        for part in invalid.key.split('.') {
            let Some((child, child_place)) = node.child(part) else { break };
            node = child;
            place = child_place;
        }

        let key = invalid.key.trim_end_matches('.');
        Mistake { message: format!("{key}: {}", invalid.message), place: Some(place) }
    }

    /// The value under a key or at a list position, and where that key or item stands.
    fn child(&self, part: &str) -> Option<(&Node, Place)> {
        match &self.value {
            Value::Map(entries) => {
                let (key, value) = entries.iter().find(|(key, _)| key.text() == Some(part))?;
                Some((value, key.place))
            }
            Value::List(items) => {
                let item = items.get(part.parse::<usize>().ok()?)?;
                Some((item, item.place))
            }
            Value::Null | Value::Text(_) => None,
        }
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value, referenced, .. } = Spanned::<Value>::deserialize(deserializer)?;
        Ok(Self { value, place: (referenced.line(), referenced.column()) })
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

/// Builds a [`Value`] from whatever the YAML parser finds, with every scalar as text.
struct AnyValue;

macro_rules! visit_as_text {
    ($($method:ident $type:ty),*) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(Value::Text(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    visit_as_text!(visit_bool bool, visit_i64 i64, visit_u64 u64, visit_f64 f64, visit_str &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element()? {
            list.push(item);
        }
        Ok(Value::List(list))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Vec::new();
        while let Some(entry) = entries.next_entry()? {
            map.push(entry);
        }
        Ok(Value::Map(map))
    }
}
