//! How settings find their type: `kind: windows` in a file becomes the stage registered under that
//! word. The list itself is `src/registry.rs`, which lower layers only get to look things up in.

use std::any::Any;
use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::DeserializeOwned;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};

use crate::base::error::{Error, Result, suggest};
use crate::base::settings::node::{Mistake, Node};
use crate::lake::rows::Row;

/// A trait whose implementors are told apart by one key of their settings.
pub trait Family: Settings {
    const KEY: &'static str;
}

/// The settings of a stage or a model, whatever their type.
pub trait Settings: Any + Debug + Send + Sync {
    fn to_json(&self) -> serde_json::Result<Map<String, Value>>;

    fn as_any(&self) -> &dyn Any;
}

impl<T: Any + Debug + Send + Sync + Serialize> Settings for T {
    fn to_json(&self) -> serde_json::Result<Map<String, Value>> {
        // Through text, a 32-bit 0.1 stays 0.1 and does not become 0.10000000149.
        serde_json::from_str(&serde_json::to_string(self)?)
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

/// How settings are read. Deriving `Deserialize` and `JsonSchema` gives it; only settings that hold
/// other registered ones implement it themselves.
pub trait ReadSettings: Sized {
    /// From a pipeline file.
    fn parse(node: Node, registry: &Registry) -> Result<Self, Mistake>;

    /// From what [`Settings::to_json`] wrote, in this release or an earlier one.
    fn restore(json: Value, registry: &Registry) -> Result<Self>;

    fn schema(generator: &mut SchemaGenerator, registry: &Registry) -> Schema;
}

impl<T: DeserializeOwned + JsonSchema> ReadSettings for T {
    fn parse(node: Node, _: &Registry) -> Result<Self, Mistake> {
        node.parse()
    }

    fn restore(json: Value, _: &Registry) -> Result<Self> {
        Ok(serde_json::from_value(json)?)
    }

    fn schema(generator: &mut SchemaGenerator, _: &Registry) -> Schema {
        T::json_schema(generator)
    }
}

/// A member of a family with the word that names it. It serialises as its settings, after the key
/// and the word.
#[derive(Debug)]
pub struct Tagged<F: ?Sized> {
    word: &'static str,
    settings: Arc<F>,
}

impl<F: Family + ?Sized> Tagged<F> {
    pub fn word(&self) -> &'static str {
        self.word
    }

    /// The settings, if they are a `T`.
    pub fn downcast<T: Any>(&self) -> Option<&T> {
        F::as_any(&self.settings).downcast_ref()
    }

    pub fn is<T: Any>(&self) -> bool {
        self.downcast::<T>().is_some()
    }

    /// The same word with other settings, which must be of the same type.
    pub fn with_settings(&self, settings: Arc<F>) -> Self {
        Self { word: self.word, settings }
    }
}

impl<F: ?Sized> Clone for Tagged<F> {
    fn clone(&self) -> Self {
        Self { word: self.word, settings: self.settings.clone() }
    }
}

impl<F: ?Sized> Deref for Tagged<F> {
    type Target = F;

    fn deref(&self) -> &F {
        &self.settings
    }
}

impl<F: Family + ?Sized> Serialize for Tagged<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let settings = F::to_json(&self.settings).map_err(serde::ser::Error::custom)?;
        let tag = (F::KEY.to_owned(), Value::from(self.word));
        serializer.collect_map([tag].into_iter().chain(settings))
    }
}

type Reader<Source, F, E> = Box<dyn Fn(Source, &Registry) -> Result<Arc<F>, E> + Send + Sync>;

/// How one member of a family is read.
struct Member<F: ?Sized> {
    word: &'static str,
    parse: Reader<Node, F, Mistake>,
    restore: Reader<Value, F, Error>,
    schema: fn(&mut SchemaGenerator, &Registry) -> Schema,
}

/// A table as the reference pages show it.
pub struct TableDocs {
    pub name: &'static str,
    pub schema: SchemaRef,
    /// Of the table, and then of each column.
    pub descriptions: &'static [&'static str],
}

impl TableDocs {
    pub fn of<R: Row>(name: &'static str) -> Self {
        Self { name, schema: R::schema(), descriptions: R::DOCS }
    }
}

/// Stage kinds, models, workers and table descriptions. Entries are found by their type, so each
/// layer can add its own sort without this one knowing it.
#[derive(Default)]
pub struct Registry {
    entries: Vec<Box<dyn Any + Send + Sync>>,
}

impl Registry {
    pub fn add(&mut self, entry: impl Any + Send + Sync) {
        self.entries.push(Box::new(entry));
    }

    /// The entries of one type, in the order in which they were added.
    pub fn all<T: Any>(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().filter_map(|entry| entry.downcast_ref())
    }

    /// Has the reference pages describe a table of `R`.
    pub fn table<R: Row>(&mut self, name: &'static str) {
        self.add(TableDocs::of::<R>(name));
    }

    /// Makes `word` stand for the settings `T` in the family `F`.
    pub fn member<F: Family + ?Sized, T: ReadSettings + 'static>(
        &mut self,
        word: &'static str,
        erase: fn(T) -> Arc<F>,
    ) {
        self.add(Member::<F> {
            word,
            parse: Box::new(move |node, registry| T::parse(node, registry).map(erase)),
            restore: Box::new(move |json, registry| T::restore(json, registry).map(erase)),
            schema: T::schema,
        });
    }

    fn words<F: Family + ?Sized>(&self) -> Vec<&'static str> {
        self.all::<Member<F>>().map(|member| member.word).collect()
    }

    /// The member that `word` names, or the message that there is none.
    fn find<F: Family + ?Sized>(&self, word: &str) -> Result<&Member<F>, String> {
        self.all::<Member<F>>().find(|member| member.word == word).ok_or_else(|| {
            format!("unknown {} `{word}`{}", F::KEY, suggest(word, self.words::<F>()))
        })
    }

    /// Reads settings from a pipeline file. A mistake keeps its place in the file.
    pub fn parse<F: Family + ?Sized>(&self, mut node: Node) -> Result<Tagged<F>, Mistake> {
        let tag = node.take(F::KEY).ok_or_else(|| node.lacks(F::KEY, &self.words::<F>()))?;
        let member = self.find::<F>(&tag.parse::<String>()?).map_err(|why| tag.mistake(why))?;
        Ok(Tagged { word: member.word, settings: (member.parse)(node, self)? })
    }

    /// Reads a serialised [`Tagged`].
    pub fn restore<F: Family + ?Sized>(&self, mut json: Value) -> Result<Tagged<F>> {
        let tag = json.as_object_mut().and_then(|settings| settings.shift_remove(F::KEY));
        let Some(Value::String(word)) = tag else {
            return Err(Error::failed(format!("the key `{}` is missing", F::KEY)));
        };

        let member = self.find::<F>(&word).map_err(Error::failed)?;
        Ok(Tagged { word: member.word, settings: (member.restore)(json, self)? })
    }

    /// The JSON Schema that accepts any one member of a family.
    pub fn schema<F: Family + ?Sized>(&self, generator: &mut SchemaGenerator) -> Schema {
        let mut choices = Vec::new();
        for member in self.all::<Member<F>>() {
            let mut schema = (member.schema)(generator, self).to_value();

            let mut properties = Map::new();
            properties.insert(F::KEY.into(), json!({ "type": "string", "const": member.word }));
            properties.extend(schema["properties"].as_object().cloned().unwrap_or_default());
            schema["properties"] = properties.into();

            let mut required = vec![Value::from(F::KEY)];
            required.extend(schema["required"].as_array().cloned().unwrap_or_default());
            schema["required"] = required.into();
            choices.push(schema);
        }
        json_schema!({ "oneOf": choices })
    }
}
