//! The tables that gather what all stages noted: `problems` and `alignments`.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::engine::work::note::Noted;
use crate::lake::rows::Row;
use crate::lake::schema::{ALIGNMENTS, AlignmentRow, PREDICTIONS, PROBLEMS, ProblemRow, split_key};
use crate::recording::Finding;
use crate::stages::sql::Sql;
use crate::stages::windows::eye::Alignment;

/// Writes both tables, and returns the problems.
pub fn record(context: &Context) -> Result<Vec<ProblemRow>> {
    let Context { tables, cohort, graph, .. } = context;
    let row = |path: &str, finding: Finding, stage: Option<&str>| ProblemRow {
        path: path.to_owned(),
        severity: finding.severity.name().to_owned(),
        code: finding.code,
        message: finding.message,
        stage: stage.map(str::to_owned),
    };
    let mut problems: Vec<ProblemRow> = cohort
        .problems
        .iter()
        .map(|problem| row(&problem.path, problem.finding.clone(), None))
        .collect();
    let mut alignments = Vec::new();
    let paths: HashMap<&str, &str> =
        cohort.usable().map(|(found, _)| (found.id.as_str(), found.path.as_str())).collect();
    let per_recording =
        graph.stages.iter().filter(|(_, stage)| stage.has_table() && !stage.is::<Sql>());
    let sides: Vec<String> = graph.side_tables().map(|(table, _)| table).collect();
    for name in
        per_recording.map(|(name, _)| name).chain(&sides).map(String::as_str).chain([PREDICTIONS])
    {
        for unit in tables.get(name)?.borrow().units().filter(|unit| !unit.note.is_null()) {
            let (stage, id) =
                if name == PREDICTIONS { split_key(&unit.key) } else { (name, unit.key.as_str()) };
            let Some(path) = paths.get(id) else { continue };
            let findings = Vec::<Finding>::of_unit(unit).unwrap_or_default();
            problems.extend(findings.into_iter().map(|finding| row(path, finding, Some(stage))));
            alignments.extend(Alignment::of_unit(unit).map(|found| AlignmentRow {
                stage: stage.to_owned(),
                recording_id: id.to_owned(),
                eye_recording_id: found.eye_recording_id,
                method: found.method,
                markers: found.markers as i32,
                offset_s: found.offset_s,
                drift_ppm: found.drift * 1e6,
                residual_s: (found.markers > 0).then_some(found.residual_s),
                artefact_lag_s: found.artefact_lag_s,
            }));
        }
    }
    problems.sort_by(|a, b| (&a.path, &a.stage, &a.code).cmp(&(&b.path, &b.stage, &b.code)));
    tables.overwrite(PROBLEMS, &problems, true, || Ok(ProblemRow::batch(&problems)))?;
    if !alignments.is_empty() || tables.get(ALIGNMENTS)?.borrow().version().is_some() {
        alignments.sort_by(|a, b| (&a.stage, &a.recording_id).cmp(&(&b.stage, &b.recording_id)));
        tables.overwrite(ALIGNMENTS, &alignments, true, || Ok(AlignmentRow::batch(&alignments)))?;
    }
    Ok(problems)
}
