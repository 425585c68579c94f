//! The table `<stage>_coverage`, which accounts for every second of a stage's recordings.
//!
//! It is made from the notes of the stored windows, so it says what became of the recordings when
//! they were cut, and no file is read for it.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::ledger::{Stretch, spans};
use super::settings::Windows;
use crate::base::error::Result;
use crate::engine::cohort::{Catalogued, Found, Usable};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::engine::work::note::Noted;
use crate::lake::buckets::Buckets;
use crate::lake::file::Unit;
use crate::lake::rows::{Row, row};
use crate::recording::{Finding, Modality, Severity};

const ALGORITHM: u32 = 1;
/// The ending of the table's name.
pub const COVERAGE: &str = "coverage";

row! {
    /// `<stage>_coverage`, of a `windows` stage: one row per stretch of a recording. A recording's
    /// rows cover it from its first sample to its last, without overlap.
    pub struct CoverageRow {
        recording_id: String,
        subject: String,
        /// `eeg`, `eye` or `audio`.
        modality: String,
        /// On the recording's own clock.
        start_s: f64,
        /// The stretch's length.
        duration_s: f64,
        /// `window`, or [why it is in none](inputs.md#where-every-second-went).
        status: String,
    }
}

/// The account of each recording of a unit.
#[derive(Default, Serialize, Deserialize)]
pub struct Accounts(pub BTreeMap<Modality, Vec<Stretch>>);

impl Noted for Accounts {
    const KEY: &str = "coverage";
}

/// A stage of this name keeps it, and the table then ends in `_2`.
pub fn table_name(stage: &str, graph: &Graph) -> String {
    let mut name = format!("{stage}_{COVERAGE}");
    while graph.stages.contains_key(&name) {
        name += "_2";
    }
    name
}

fn row(found: &Found, span_s: Range<f64>, status: String) -> CoverageRow {
    CoverageRow {
        recording_id: found.id.clone(),
        subject: found.subject.clone(),
        modality: found.modality.name().to_owned(),
        start_s: span_s.start,
        duration_s: ((span_s.end - span_s.start) * 1e6).round() / 1e6,
        status,
    }
}

/// A recording to account for.
struct Entry<'a> {
    recording: Usable<'a>,
    /// The windows that were cut from it. A duplicate has none.
    unit: Option<&'a Unit>,
}

impl Entry<'_> {
    /// What its rows follow from.
    fn identity(&self) -> impl Serialize {
        let (found, scan) = self.recording;
        (&found.id, &found.subject, scan.duration_s, self.unit.map(|unit| &unit.fingerprint))
    }

    fn rows(&self) -> Vec<CoverageRow> {
        let (found, scan) = self.recording;
        let whole = |status: &str| vec![row(found, 0.0..scan.duration_s, status.to_owned())];
        let Some(unit) = self.unit else { return whole("duplicate") };
        let Some(Accounts(accounts)) = Accounts::of_unit(unit) else {
            let findings = Vec::<Finding>::of_unit(unit).unwrap_or_default();
            let error = findings.iter().find(|finding| finding.severity == Severity::Error);
            // Released lakes have no accounts.
            return whole(error.map_or("unknown", |error| &error.code));
        };

        match accounts.get(&found.modality) {
            Some(account) => {
                spans(account).map(|(status, span_s)| row(found, span_s, status.name())).collect()
            }
            None => whole("unaligned"),
        }
    }
}

/// The table of each `windows` stage.
pub fn tables(graph: &Graph) -> impl Iterator<Item = String> {
    let stages = graph.stages.iter().filter(|(_, stage)| stage.is::<Windows>());
    stages.map(|(name, _)| table_name(name, graph))
}

/// Brings the table of each `windows` stage that has run in line with that stage's.
pub fn record(context: &Context) -> Result<()> {
    for (name, stage) in &context.graph.stages {
        if let Some(windows) = stage.downcast::<Windows>() {
            record_stage(name, windows, context)?;
        }
    }
    Ok(())
}

fn record_stage(name: &str, windows: &Windows, context: &Context) -> Result<()> {
    let table = context.tables.get(name)?;
    let table = table.borrow();
    if table.version().is_none() {
        return Ok(());
    }

    let units: BTreeMap<&str, &Unit> = table.units().map(|unit| (&*unit.key, unit)).collect();
    let mut entries = Vec::new();
    for (id, pair) in windows.pairs(context) {
        let Some(&unit) = units.get(id) else { continue };
        let signals = pair.recordings().filter(|(found, _)| found.modality != Modality::Transcript);
        entries.extend(signals.map(|recording| Entry { recording, unit: Some(unit) }));
    }

    let read = windows.sources(context.graph);
    for Catalogued { found, scan, duplicate_of } in &context.cohort.recordings {
        if let Some(scan) = scan
            && duplicate_of.is_some()
            && read.contains(&found.modality)
        {
            entries.push(Entry { recording: (found, scan), unit: None });
        }
    }
    store(&table_name(name, context.graph), entries, context)
}

/// Writes only the buckets whose recordings have changed.
fn store(table: &str, entries: Vec<Entry>, context: &Context) -> Result<()> {
    let buckets = Buckets::new(table, entries.len()).group(entries, |entry| &entry.recording.0.id);

    let settings = SettingsHash::new(ALGORITHM, &());
    let mut units = Units::new();
    for (key, entries) in &buckets {
        let inputs: Vec<_> = entries.iter().map(Entry::identity).collect();
        units.insert(key.clone(), settings.on(&inputs));
    }

    let batch = |key: &String| {
        let rows: Vec<CoverageRow> = buckets[key].iter().flat_map(Entry::rows).collect();
        CoverageRow::batch(&rows)
    };
    let target = Target::whole(table, units);
    context.tables.put_all(&target, |keys| Ok(keys.iter().map(batch).collect()))
}
