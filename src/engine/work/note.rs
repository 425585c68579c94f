//! What work on a recording found besides rows. A note is stored with its unit in the Delta log, so
//! it comes and goes with the rows.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value};

use crate::base::error::Error;
use crate::lake::file::Unit;
use crate::recording::Finding;

/// The code of a failure that may pass, and the fingerprint that makes the next run try again.
pub const UNREADABLE: &str = "unreadable";

/// Something that one kind of stage keeps in its notes.
pub trait Noted: Serialize + DeserializeOwned {
    /// Its key in the note. Released lakes have it, so it never changes.
    const KEY: &str;

    /// The value in a stored unit's note.
    fn of_unit(unit: &Unit) -> Option<Self> {
        let note = unit.note.as_ref()?.get();
        if !note.contains(Self::KEY) {
            return None;
        }

        let values: BTreeMap<&str, &RawValue> = serde_json::from_str(note).ok()?;
        serde_json::from_str(values.get(Self::KEY)?.get()).ok()
    }
}

/// The findings that become rows of `problems`.
impl Noted for Vec<Finding> {
    const KEY: &str = "findings";
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Note {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub findings: Vec<Finding>,
    #[serde(flatten)]
    values: Map<String, Value>,
    /// The rows lack something that the next run may get.
    #[serde(skip)]
    pub incomplete: bool,
}

impl Note {
    pub fn with_findings(findings: Vec<Finding>) -> Self {
        Self { findings, ..Self::default() }
    }

    pub fn failed(error: Error) -> Self {
        Self::with_findings(vec![error.into()])
    }

    pub fn set<T: Noted>(&mut self, value: &T) {
        let value = serde_json::to_value(value).expect("a noted value is JSON");
        self.values.insert(T::KEY.to_owned(), value);
    }

    pub fn get<T: Noted>(&self) -> Option<T> {
        T::deserialize(self.values.get(T::KEY)?).ok()
    }

    /// As the log stores it: `None` if there is nothing to say.
    pub fn to_json(&self) -> serde_json::Result<Option<Box<RawValue>>> {
        if self.findings.is_empty() && self.values.is_empty() {
            return Ok(None);
        }
        to_raw_value(self).map(Some)
    }
}
