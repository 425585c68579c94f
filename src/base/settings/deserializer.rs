//! Reads settings from a [`Node`]. Every mistake gets the place of the deepest node that it is in.

use std::fmt::Display;
use std::str::FromStr;

use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};

use super::node::{Mistake, Node, Value};
use crate::base::error::suggest;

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
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        self.locate(T::deserialize(self))
    }

    /// Gives an error this node's place, unless a deeper node has given it one.
    fn locate<T>(&self, result: Result<T, Mistake>) -> Result<T, Mistake> {
        result.map_err(|mistake| Mistake { place: mistake.place.or(Some(self.place)), ..mistake })
    }

    /// This node's text as a `T`. `expected` describes a `T` to the user.
    fn scalar<T: FromStr>(&self, expected: &str) -> Result<T, Mistake> {
        let Some(text) = self.text() else {
            return Err(self.mistake(format!("expected {expected}")));
        };
        text.parse().map_err(|_| self.mistake(format!("expected {expected}, not `{text}`")))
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
        visit_u64 "a whole number, zero or more":
            deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64;
        visit_i64 "a whole number":
            deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64;
        visit_string "a single value":
            deserialize_str deserialize_string deserialize_identifier deserialize_char;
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
        let result = match self.value {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        };
        self.locate(result)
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
        let entries = self.entries()?.iter().map(|(key, value)| (key, value));
        self.locate(MapDeserializer::new(entries).deserialize_any(visitor))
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
        // A name alone stands for that name with nothing after it.
        let nothing = Node { value: Value::Null, place: self.place };
        let name_and_content = match &self.value {
            Value::Text(_) => (self, &nothing),
            Value::Map(entries) if entries.len() == 1 => (&entries[0].0, &entries[0].1),
            _ => return Err(self.mistake(format!("expected exactly one of: {}", names.join(", ")))),
        };

        let entry = MapDeserializer::new(std::iter::once(name_and_content));
        self.locate(visitor.visit_enum(MapAccessDeserializer::new(entry)))
    }

    serde::forward_to_deserialize_any!(bytes byte_buf unit unit_struct tuple_struct ignored_any);
}
