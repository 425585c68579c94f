//! Which newly arrived files `score` leaves for a later pass.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::listing;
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

    /// Why each file that must wait does, by id. `fresh` are the new and changed ones of `files`.
    pub fn waiting(
        &self,
        sources: &Sources,
        files: &[Found],
        fresh: &[&Found],
        opener: &Opener,
    ) -> Result<HashMap<String, Finding>> {
        let mut copying = self.unsettled(sources, fresh)?;
        let wait = Duration::from_secs_f64(self.wait.0);
        let young: Vec<&Found> = fresh.iter().copied().filter(|found| age(found) < wait).collect();
        copying.extend(young.iter().filter(|found| is_cut_short(found, opener)));

        let mut waiting = HashMap::new();
        for found in copying {
            let why = "the file is still being written, and is left for the next pass";
            waiting.insert(found.id.clone(), Finding::new(Severity::Info, "still_copying", why));
        }

        let subjects: HashSet<&String> = young.iter().map(|found| &found.subject).collect();
        let theirs = files.iter().filter(|found| subjects.contains(&found.subject));
        let mut present = HashSet::new();
        for found in theirs.filter(|found| !waiting.contains_key(&found.id)) {
            present.extend(Modality::ALL.map(|to| (found.modality, to, pairing_key(found, to))));
        }
        for found in young {
            let lacks = |other: Modality| {
                other != found.modality
                    && sources.get(other, found.cohort.as_deref()).is_some()
                    && !present.contains(&(other, found.modality, pairing_key(found, other)))
            };
            if Modality::ALL.into_iter().any(lacks) {
                let why = "its other modality has not arrived, so it is left for the next pass";
                let finding = Finding::new(Severity::Info, "awaiting_pair", why);
                waiting.entry(found.id.clone()).or_insert(finding);
            }
        }
        Ok(waiting)
    }

    /// Waits until the youngest file is `settle` old, and returns those that changed meanwhile.
    fn unsettled<'a>(&self, sources: &Sources, fresh: &[&'a Found]) -> Result<Vec<&'a Found>> {
        let settle = Duration::from_secs_f64(self.settle.0);
        let Some(rest) = fresh.iter().filter_map(|found| settle.checked_sub(age(found))).max()
        else {
            return Ok(Vec::new());
        };
        crate::base::interrupt::sleep(rest)?;

        let listed = listing::list(sources)?.files;
        let stamps: HashMap<_, _> = listed.iter().map(|found| (&found.id, &found.stamp)).collect();
        let changed = |found: &&Found| stamps.get(&found.id) != Some(&&found.stamp);
        Ok(fresh.iter().copied().filter(changed).collect())
    }
}

fn is_cut_short(found: &Found, opener: &Opener) -> bool {
    match opener.open(found) {
        Ok(recording) => recording.findings.iter().any(|finding| finding.code == "truncated"),
        Err(error) => matches!(error.kind, Kind::Input("truncated" | "empty")),
    }
}

/// What a file shares with its partner of another modality: EEG and eye data pair by sitting, and
/// speech may pair by person.
fn pairing_key(found: &Found, other: Modality) -> (&str, Option<&str>, Option<&str>) {
    if Modality::PAIR.contains(&found.modality) && Modality::PAIR.contains(&other) {
        found.sitting()
    } else {
        (&found.subject, None, None)
    }
}
