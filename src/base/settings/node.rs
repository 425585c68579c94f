//! A YAML document as a tree that remembers where each value stood.
//!
//! Settings are deserialised from this tree, and not from the text, so that `${variables}` can be
//! filled in first and an error still points at the user's line. A scalar stays text until a
//! setting asks for a type: `007` is a fine subject id, and `--set folds=3` a fine number.

use std::fmt::{self, Display};

use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde_saphyr::Spanned;

use super::Invalid;
use crate::base::error::suggest;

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

impl de::Error for Mistake {
    fn custom<T: Display>(message: T) -> Self {
        Self { message: message.to_string(), place: None }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown key `{key}`{}", suggest(key, known)))
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format!("unknown name `{name}`{}", suggest(name, known)))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format!("the key `{key}` is missing"))
    }
}

impl Node {
    pub fn from_yaml(text: &str) -> Result<Self, Mistake> {
        let budget = serde_saphyr::budget! { max_depth: 64, max_nodes: 1_000_000 };
        let options = serde_saphyr::options! { budget: budget, strict_booleans: true, leading_zero_numbers_as_strings: true, with_snippet: false };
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
        let keys = self
            .entries()
            .unwrap_or_default()
            .iter()
            .filter_map(|(name, _)| Some((name, name.text()?)));
        match keys
            .into_iter()
            .find(|(_, text)| strsim::damerau_levenshtein(&text.to_lowercase(), key) <= 1)
        {
            Some((name, text)) => {
                name.mistake(format!("unknown key `{text}`; did you mean `{key}`?"))
            }
            None => self.mistake(format!(
                "the key `{key}` is missing; it is one of: {}",
                values.join(", ")
            )),
        }
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        self.locate(T::deserialize(self))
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
        let (mut node, mut place) = (self, self.place);
        for part in invalid.key.split('.') {
            let child = match &node.value {
                Value::Map(entries) => entries
                    .iter()
                    .find(|(key, _)| key.text() == Some(part))
                    .map(|(key, value)| (value, key.place)),
                Value::List(items) => part
                    .parse()
                    .ok()
                    .and_then(|index: usize| items.get(index))
                    .map(|item| (item, item.place)),
                _ => None,
            };
            let Some(child) = child else { break };
            (node, place) = child;
        }
        Mistake {
            message: format!("{}: {}", invalid.key.trim_end_matches('.'), invalid.message),
            place: Some(place),
        }
    }

    /// Gives an error this node's place, unless a deeper node has given it one.
    fn locate<T>(&self, result: Result<T, Mistake>) -> Result<T, Mistake> {
        result.map_err(|mistake| Mistake { place: mistake.place.or(Some(self.place)), ..mistake })
    }

    fn scalar<T: std::str::FromStr>(&self, expected: &str) -> Result<T, Mistake> {
        let found = self.text().map_or(String::new(), |text| format!(", not `{text}`"));
        self.text()
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| self.mistake(format!("expected {expected}{found}")))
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
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Value::List)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Value::Map)
    }
}

impl IntoDeserializer<'_, Mistake> for &Node {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! deserialize_scalars {
    ($($visit:ident $expected:literal: $($method:ident)*;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
            self.locate(visitor.$visit(self.scalar($expected)?))
        }
    )*)*};
}

impl<'de> Deserializer<'de> for &Node {
    type Error = Mistake;

    deserialize_scalars! {
        visit_bool "`true` or `false`": deserialize_bool;
        visit_u64 "a whole number, zero or more": deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64;
        visit_i64 "a whole number": deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64;
        visit_string "a single value": deserialize_str deserialize_string deserialize_identifier deserialize_char;
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        let number: f64 = self.scalar("a number")?;
        if number.is_finite() {
            visitor.visit_f64(number)
        } else {
            Err(self.mistake("expected a finite number"))
        }
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        self.deserialize_f64(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        match &self.value {
            Value::Null => self.locate(visitor.visit_unit()),
            Value::Text(_) => self.deserialize_str(visitor),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        self.locate(if matches!(self.value, Value::Null) {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        })
    }

    /// A single value stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        let items = match &self.value {
            Value::List(items) => &items[..],
            Value::Null => &[],
            Value::Text(_) => std::slice::from_ref(self),
            Value::Map(_) => {
                return Err(self.mistake("expected a list, with `- ` before each item"));
            }
        };
        self.locate(SeqDeserializer::new(items.iter()).deserialize_any(visitor))
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        match &self.value {
            Value::List(items) if items.len() == length => self.deserialize_seq(visitor),
            _ => Err(self.mistake(format!("expected a list of {length} values"))),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        self.locate(
            MapDeserializer::new(self.entries()?.iter().map(|(key, value)| (key, value)))
                .deserialize_any(visitor),
        )
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        self.deserialize_map(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        self.locate(match &self.value {
            // A name alone stands for that name with nothing after it.
            Value::Text(_) => {
                let nothing = Node { value: Value::Null, place: self.place };
                visitor.visit_enum(MapAccessDeserializer::new(MapDeserializer::new(
                    [(self, &nothing)].into_iter(),
                )))
            }
            Value::Map(entries) if entries.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(MapDeserializer::new(
                    entries.iter().map(|(key, value)| (key, value)),
                )))
            }
            _ => Err(self.mistake(format!("expected exactly one of: {}", names.join(", ")))),
        })
    }

    serde::forward_to_deserialize_any!(bytes byte_buf unit unit_struct tuple_struct ignored_any);
}
