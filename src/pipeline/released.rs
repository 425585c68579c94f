//! What the outline of a lake of release 0.2.0 does not say, worked out from the lake's tables.

use std::collections::{BTreeSet, HashMap};

use super::Pipeline;
use super::outline::Outline;
use crate::base::error::{Error, Result};
use crate::base::settings::is_plain_name;
use crate::engine::stage::Graph;
use crate::engine::tables::Tables;
use crate::engine::target::SettingsHash;
use crate::engine::work::note::UNREADABLE;
use crate::lake::file::Unit;
use crate::lake::schema::{EVENTS, FIXED, RECORDINGS, RUNS, RecordingRow, RunRow};
use crate::lake::table::FOREIGN;
use crate::recording::Modality;

/// The versions of that release's algorithms.
const CATALOG_ALGORITHM: u32 = 3;
const WINDOWS_ALGORITHM: u32 = 1;

/// The tables that a lake's runs have written, apart from those of every lake.
pub fn tables(outline: &Outline, tables: &Tables) -> Result<BTreeSet<String>> {
    let mut names = outline.tables.clone();
    if outline.inputs.is_none() {
        let graph = Graph { sources: Default::default(), stages: outline.restored_stages()? };
        names.extend(graph.side_tables().map(|(table, _)| table));

        let runs: Vec<RunRow> = tables.get(RUNS)?.borrow().rows(|_| true)?;
        names.extend(runs.into_iter().map(|run| run.stage));
    }

    names.retain(|name| is_plain_name(name) && !FIXED.contains(&name.as_str()));
    Ok(names)
}

fn is_computed(unit: &&Unit) -> bool {
    unit.key != FOREIGN && unit.fingerprint != UNREADABLE
}

/// Fails unless the stored fingerprints are those of recordings read with the pipeline's settings.
pub fn require_same_reading(outline: &Outline, pipeline: &Pipeline, tables: &Tables) -> Result<()> {
    let differs = |modality: Modality, keys: &str| {
        Err(Error::failed(format!(
            "the lake's `{}` recordings were read with another {keys} than this pipeline has; \
             `neurolake run` takes the new settings",
            modality.name()
        )))
    };

    let recordings: Vec<RecordingRow> = tables.get(RECORDINGS)?.borrow().rows(|_| true)?;
    let modality_of: HashMap<&str, &str> =
        recordings.iter().map(|row| (&*row.recording_id, &*row.modality)).collect();
    let events = tables.get(EVENTS)?;
    for (modality, source) in pipeline.graph.sources.iter() {
        let settings = SettingsHash::new(CATALOG_ALGORITHM, &source.hints());
        let is_its = |unit: &&Unit| modality_of.get(&*unit.key) == Some(&modality.name());
        let events = events.borrow();
        if !events
            .units()
            .filter(is_computed)
            .filter(is_its)
            .all(|unit| settings.made(&unit.fingerprint))
        {
            return differs(modality, "`unit`, `rate`, `rename` or the like");
        }
    }

    let Some(eye) = pipeline.graph.sources.eye.first() else { return Ok(()) };
    let graph =
        Graph { sources: pipeline.graph.sources.clone(), stages: outline.restored_stages()? };
    for stage in outline.stages_of_kind("windows") {
        if !graph.modalities(&stage.name).contains(&Modality::Eye) {
            continue;
        }

        let mut settings = stage.settings.clone();
        settings.as_object_mut().and_then(|keys| keys.shift_remove("kind"));
        let plain = (settings, eye.screen);
        let hashes = [
            SettingsHash::new(WINDOWS_ALGORITHM, &plain),
            SettingsHash::new(WINDOWS_ALGORITHM, &(&plain, &outline.montage)),
        ];
        let fits = |unit: &Unit| hashes.iter().any(|hash| hash.made(&unit.fingerprint));
        if !tables.get(&stage.name)?.borrow().units().filter(is_computed).all(fits) {
            return differs(Modality::Eye, "`screen`");
        }
    }
    Ok(())
}
