//! Which newly arrived files `score` leaves for a later pass.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::opener::Opener;
use crate::base::error::{Kind, Result};
use crate::base::settings::{Check, Seconds, require};
use crate::engine::cohort::Found;
use crate::engine::sources::Sources;
use crate::recording::{Finding, Modality, Severity};

/// How `score` treats files that are still arriving. `run` takes files as they are.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Arrivals {
    /// A new file must stay unchanged for this long. A pass waits that long itself.
    pub settle: Seconds,
    /// How long a file that is cut short, or that lacks another modality, is left for later passes.
    pub wait: Seconds,
}

impl Default for Arrivals {
    fn default() -> Self {
        Self { settle: Seconds(1.0), wait: Seconds(600.0) }
    }
}

fn age(found: &Found) -> Duration {
    found.changed.elapsed().unwrap_or_default()
}

impl Arrivals {
    pub fn check(&self) -> Check {
        require(self.settle.0 >= 0.0, "settle", "must not be negative")?;
        require(self.wait.0 >= 0.0, "wait", "must not be negative")
    }

    /// Why each file that must wait does, by id. `fresh` are the new and changed ones among `files`.
    pub fn waiting<'a>(
        &self,
        sources: &Sources,
        files: &'a [Found],
        fresh: &[&'a Found],
        opener: &Opener,
    ) -> Result<HashMap<String, Finding>> {
        let (settle, wait) =
            (Duration::from_secs_f64(self.settle.0), Duration::from_secs_f64(self.wait.0));
        let why = |code, message| Finding::new(Severity::Info, code, message);
        let copying = || {
            why("still_copying", "the file is still being written, and is left for the next pass")
        };
        let mut waiting = HashMap::new();
        if let Some(rest) = fresh.iter().filter_map(|found| settle.checked_sub(age(found))).max() {
            crate::base::interrupt::sleep(rest)?;
            let stamps: HashMap<String, String> = sources
                .list(&mut Vec::new())?
                .into_iter()
                .map(|found| (found.id, found.stamp))
                .collect();
            waiting.extend(
                fresh
                    .iter()
                    .filter(|found| stamps.get(&found.id) != Some(&found.stamp))
                    .map(|found| (found.id.clone(), copying())),
            );
        }
        let young = || fresh.iter().filter(|found| age(found) < wait);
        let cut_short = |found: &Found| match opener.open(found) {
            Ok(recording) => recording.findings.iter().any(|finding| finding.code == "truncated"),
            Err(error) => matches!(error.kind, Kind::Input("truncated" | "empty")),
        };
        waiting.extend(
            young().filter(|found| cut_short(found)).map(|found| (found.id.clone(), copying())),
        );
        // EEG and eye data pair by sitting, and speech may pair by person.
        let meeting = |found: &'a Found, other: Modality| {
            if [found.modality, other].iter().all(|modality| Modality::PAIR.contains(modality)) {
                found.sitting()
            } else {
                (found.subject.as_str(), None, None)
            }
        };
        let ready = files.iter().filter(|found| !waiting.contains_key(&found.id));
        let present: HashSet<_> = ready
            .flat_map(|found| {
                Modality::ALL.map(|other| (found.modality, other, meeting(found, other)))
            })
            .collect();
        let lacks = |found: &'a Found, other: Modality| {
            other != found.modality
                && !present.contains(&(other, found.modality, meeting(found, other)))
        };
        for found in young().filter(|found| sources.iter().any(|(other, _)| lacks(found, other))) {
            waiting.entry(found.id.clone()).or_insert_with(|| {
                why(
                    "awaiting_pair",
                    "its other modality has not arrived, so it is left for the next pass",
                )
            });
        }
        Ok(waiting)
    }
}
