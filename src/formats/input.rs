//! What a reader is given: a file, the files beside it, and what the user has said about them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{ColumnMap, Voltage, limits};
use crate::base::error::{Error, Result};
use crate::recording::Finding;

/// A file that can be read in pieces, wherever it is.
pub trait File: Send + Sync {
    fn size(&self) -> u64;

    fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>>;

    fn read_one(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.read(&[range])?.remove(0))
    }

    /// All of a file, which is refused as `what` if it is too large.
    fn whole(&self, what: &str, limit: u64) -> Result<Bytes> {
        limits::require_bytes(what, self.size(), limit)?;
        self.read_one(0..self.size())
    }
}

impl File for Bytes {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        Ok(ranges
            .iter()
            .map(|range| self.slice(range.start as usize..range.end as usize))
            .collect())
    }
}

/// The files below a source's root.
pub trait Folder {
    fn file(&self, path: &str) -> Result<Option<Arc<dyn File>>>;
}

impl Folder for BTreeMap<String, Bytes> {
    fn file(&self, path: &str) -> Result<Option<Arc<dyn File>>> {
        Ok(self.get(path).map(|bytes| Arc::new(bytes.clone()) as _))
    }
}

/// What the user has said about files that do not say it themselves.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Hints {
    pub unit: Option<Voltage>,
    pub columns: Option<ColumnMap>,
    pub speaker: Option<String>,
    pub rate_hz: Option<f64>,
    pub variable: Option<String>,
    pub stream: Option<String>,
    pub rename: BTreeMap<String, String>,
    pub bids: bool,
}

impl Hints {
    /// The file's own rate, or else the user's.
    pub fn rate(&self, own_hz: Option<f64>, findings: &mut Vec<Finding>) -> Result<f64> {
        if let Some(own_hz) = own_hz
            && let Some(asked_hz) = self.rate_hz
            && own_hz != asked_hz
        {
            findings.push(Finding::warning(
                "rate_differs",
                format!("it is read at its own {own_hz} Hz, and not at the source's {asked_hz} Hz"),
            ));
        }

        own_hz.or(self.rate_hz).ok_or_else(|| {
            Error::input("unknown_rate", "it states no sampling rate; set the source's `rate`")
        })
    }
}

pub struct Input<'a> {
    /// Of `file`, in `folder`.
    pub path: &'a str,
    pub file: Arc<dyn File>,
    pub folder: &'a dyn Folder,
    /// The paths of the files that belong to it.
    pub companions: &'a [String],
    pub hints: &'a Hints,
}

/// A path's folder with its slash, its name up to the last dot, and its extension in lower case.
pub fn parts(path: &str) -> (&str, &str, String) {
    let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    (folder, stem, extension.to_lowercase())
}

/// What follows the last slash, of either kind.
fn file_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or_default()
}

impl Input<'_> {
    /// The recording's file with the first of these extensions that one has.
    pub fn own(&self, extensions: &[&str]) -> Result<Option<Arc<dyn File>>> {
        for &extension in extensions {
            if parts(self.path).2 == extension {
                return Ok(Some(self.file.clone()));
            }
            if let Some(path) = self.companions.iter().find(|path| parts(path).2 == extension) {
                return self.folder.file(path);
            }
        }
        Ok(None)
    }

    /// A file in the same folder. Whatever folder a header gives it is left aside, so no header
    /// reaches another file.
    pub fn beside(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        let name = file_name(name);
        if ["", ".", ".."].contains(&name) || name.len() >= 256 || name.contains(char::is_control) {
            return Ok(None);
        }

        let (folder, ..) = parts(self.path);
        self.folder.file(&format!("{folder}{name}"))
    }

    /// The file that a header names. If that is gone, the one with the header's own name and one of
    /// `extensions` stands in.
    pub fn named(
        &self,
        name: &str,
        extensions: &[&str],
        findings: &mut Vec<Finding>,
    ) -> Result<Option<Arc<dyn File>>> {
        let (folder, stem, _) = parts(self.path);
        // BrainVision writes `$b` for the header's own name.
        let name = name.replace("$b", stem);
        let name = file_name(&name);
        let has_own_stem = parts(name).1 == stem;
        let named = self.beside(name)?;
        if has_own_stem && self.companions.contains(&format!("{folder}{name}")) {
            return Ok(named);
        }

        let namesake = extensions.iter().find_map(|&extension| {
            let wanted = (folder, stem, extension.to_owned());
            self.companions.iter().find(|other| parts(other) == wanted)
        });
        let Some(namesake) = namesake else { return Ok(named) };
        let namesake = &namesake[folder.len()..];

        if named.is_none() {
            let message = format!(
                "the file that its header names is not there, so `{namesake}` is read in its place"
            );
            findings.push(Finding::warning("guessed_file", message));
            return self.beside(namesake);
        }
        if !has_own_stem {
            let message = format!(
                "its header names another file than `{namesake}`, and that other one is read"
            );
            findings.push(Finding::warning("guessed_file", message));
        }
        Ok(named)
    }
}
