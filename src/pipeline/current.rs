//! The pipeline that `score` follows: that of the lake's last run, however old the scorer's file is.
//!
//! The file still gives `arrivals`, and says where things are. Whoever can write to a lake must not
//! get to choose the files that scoring opens, or the programs that it starts.

use super::outline::{Inputs, Outline};
use super::{Pipeline, released};
use crate::base::error::{Error, Result};
use crate::base::progress::log;
use crate::base::settings::Several;
use crate::catalog::Absence;
use crate::catalog::labels::Labels;
use crate::engine::sources::Sources;
use crate::engine::stage::Graph;
use crate::engine::tables::Tables;
use crate::lake::Lake;
use crate::recording::Modality;
use crate::stages::score::Score;

pub struct Current {
    pub pipeline: Pipeline,
    pub outline: Outline,
    /// Whether the lake has the outline only as an earlier release wrote it.
    pub is_migrated: bool,
    pub absence: Absence,
}

fn mismatch(what: String) -> Error {
    Error::failed(format!(
        "the lake's last run {what}; score with the pipeline of that run, or run this one"
    ))
}

impl Pipeline {
    /// Whether the lake's last run was of this pipeline, as it is.
    pub fn is_the_lakes(&self) -> Result<bool> {
        let stored = Outline::load(&Lake::open_existing(&self.lake)?)?;
        Ok(differences(&stored, &Outline::of(self)?)?.is_empty())
    }
}

fn differences(stored: &Outline, written: &Outline) -> Result<Vec<String>> {
    let mut all = stored.changed_in(written)?;
    all.extend(written.changed_in(stored)?);
    all.sort();
    all.dedup();
    Ok(all)
}

impl Current {
    pub fn of(written: &Pipeline, tables: &Tables, prune: bool) -> Result<Self> {
        let own = Outline::of(written)?;
        let own_inputs = Inputs::of(written)?;
        let stored = Outline::load(&tables.lake)?;
        let is_migrated = !stored.is_empty() && stored.inputs.is_none();
        let outline = completed(stored, &own, written, tables)?;
        let inputs = outline.inputs.as_ref().unwrap_or(&own_inputs);
        let moved = own_inputs.moved_from(inputs);

        require_same_places(&outline, written)?;
        let sources = located_sources(&inputs.sources, &written.graph.sources)?;
        let labels = located_labels(&outline, inputs, written, &own_inputs, !moved.is_empty())?;

        // A pipeline that was run only to train may get its `score` stage later.
        let mut stages = outline.restored_stages()?;
        let adds_scoring = !stages.values().any(|stage| stage.is::<Score>());
        for (name, stage) in written.graph.stages.iter().filter(|_| adds_scoring) {
            stages.entry(name.clone()).or_insert_with(|| stage.clone());
        }

        let pipeline = Pipeline {
            name: outline.name.clone(),
            lake: written.lake.clone(),
            seed: outline.seed,
            labels,
            split: outline.split.clone(),
            arrivals: written.arrivals.clone(),
            audit: outline.audit_settings.clone().unwrap_or_else(|| written.audit.clone()),
            graph: Graph { sources, stages },
        };

        let ignored = differences(&Outline::of(&pipeline)?, &own)?.join(", ");
        if !ignored.is_empty() {
            let message = format!(
                "this pipeline differs from that of the lake's last run in {ignored}; scoring \
                 follows that run, and uses the settings that each model was trained with"
            );
            log("warning", message);
        }
        Ok(Self { pipeline, outline, is_migrated, absence: Absence { prune, moved } })
    }
}

/// An earlier release did not keep the sources. They are the file's if the lake agrees with those.
fn completed(
    stored: Outline,
    own: &Outline,
    written: &Pipeline,
    tables: &Tables,
) -> Result<Outline> {
    if stored.is_empty() {
        return Ok(own.clone());
    }
    if stored.inputs.is_some() {
        return Ok(stored);
    }

    released::require_same_reading(&stored, written, tables)?;
    if stored.labels.len() != own.labels.len() {
        return Err(mismatch("had other `labels`".to_owned()));
    }
    let so_far = released::tables(&stored, tables)?;
    Ok(Outline { inputs: own.inputs.clone(), tables: so_far, ..stored })
}

/// A `positions` file may gain electrodes, but not move those that the models know.
fn require_same_places(outline: &Outline, written: &Pipeline) -> Result<()> {
    let then = serde_json::to_value(&outline.montage)?;
    let now = serde_json::to_value(written.graph.sources.montage()?)?;
    match then.as_object().into_iter().flatten().find(|(name, place)| now[name] != **place) {
        Some((name, _)) => Err(mismatch(format!("had `positions` that place `{name}` otherwise"))),
        None => Ok(()),
    }
}

fn located_sources(stored: &Sources, written: &Sources) -> Result<Sources> {
    let mut sources = stored.clone();
    for modality in Modality::ALL {
        for source in sources.of_mut(modality).iter_mut() {
            let Some(own) = written.get(modality, source.cohort.as_deref()) else {
                let of_cohort = source.cohort.as_ref().map(|name| format!(" of `{name}`"));
                let name = format!("`{}`{}", modality.name(), of_cohort.unwrap_or_default());
                return Err(mismatch(format!("had the source {name}, which this pipeline lacks")));
            };
            source.root.clone_from(&own.root);
            source.positions.clone_from(&own.positions);
        }
    }
    Ok(sources)
}

/// Where the recordings are elsewhere, as on another machine, a sheet is known by its name.
fn located_labels(
    outline: &Outline,
    inputs: &Inputs,
    written: &Pipeline,
    own_inputs: &Inputs,
    is_elsewhere: bool,
) -> Result<Several<Labels>> {
    let mut own_sheets = Vec::new();
    for (labels, sheets) in written.labels.iter().zip(&own_inputs.sheets) {
        own_sheets.extend(sheets.iter().zip(&labels.file).map(|sheet| (&labels.cohorts, sheet)));
    }

    let name = |sheet: &str| sheet.rsplit('/').next().map(str::to_owned);
    let mut located = outline.labels.clone();
    for (labels, sheets) in located.iter_mut().zip(&inputs.sheets) {
        labels.file.clear();
        for sheet in sheets {
            let same_place = own_sheets.iter().find(|(_, (own, _))| *own == sheet);
            let namesake = own_sheets.iter().find(|(cohorts, (own, file))| {
                let fits = **cohorts == labels.cohorts && name(own) == name(sheet);
                is_elsewhere && fits && !labels.file.contains(file)
            });
            let Some((_, (_, file))) = same_place.or(namesake) else {
                return Err(mismatch(format!("took its labels from {sheet}")));
            };
            labels.file.push((*file).clone());
        }
    }
    Ok(located)
}
