//! The tables that gather what all stages noted: `problems` and `alignments`. Both are made anew
//! from the notes of the stored units, so they also cover stages that did not run in this pass.

use std::collections::HashMap;

use crate::base::error::Result;
use crate::engine::cohort::{Found, Problem};
use crate::engine::stage::{Context, Graph};
use crate::engine::work::note::Noted;
use crate::lake::rows::Row;
use crate::lake::schema::{ALIGNMENTS, AlignmentRow, PREDICTIONS, PROBLEMS, ProblemRow, split_key};
use crate::recording::Finding;
use crate::stages::sql::Sql;
use crate::stages::windows::coverage;
use crate::stages::windows::eye::Alignment;

/// Writes both tables, and returns the problems.
pub fn record(context: &Context) -> Result<Vec<ProblemRow>> {
    let Context { tables, cohort, graph, .. } = context;
    let mut problems: Vec<ProblemRow> =
        cohort.problems.iter().map(|problem| problem_row(problem.clone(), None)).collect();
    let mut alignments = Vec::new();

    let recordings: HashMap<&str, &Found> =
        cohort.usable().map(|(found, _)| (found.id.as_str(), found)).collect();
    for table in tables_with_notes(graph) {
        for unit in tables.get(&table)?.borrow().units().filter(|unit| unit.note.is_some()) {
            // All models share `predictions`, so its keys begin with the model.
            let (stage, recording_id) = match table.as_str() {
                PREDICTIONS => split_key(&unit.key),
                stage => (stage, unit.key.as_str()),
            };
            let Some(found) = recordings.get(recording_id) else { continue };

            for finding in Vec::<Finding>::of_unit(unit).unwrap_or_default() {
                problems.push(problem_row(found.problem(finding), Some(stage)));
            }
            if let Some(alignment) = Alignment::of_unit(unit) {
                alignments.push(alignment_row(stage, recording_id, alignment));
            }
        }
    }

    problems.sort_by(|a, b| (&a.path, &a.stage, &a.code).cmp(&(&b.path, &b.stage, &b.code)));
    tables.overwrite_rows(PROBLEMS, &ProblemRow::batch(&problems), "path", true)?;

    if !alignments.is_empty() || tables.get(ALIGNMENTS)?.borrow().version().is_some() {
        alignments.sort_by(|a, b| (&a.stage, &a.recording_id).cmp(&(&b.stage, &b.recording_id)));
        tables.overwrite_rows(
            ALIGNMENTS,
            &AlignmentRow::batch(&alignments),
            "recording_id",
            true,
        )?;
    }

    coverage::record(context)?;
    Ok(problems)
}

/// The tables whose units may be recordings.
fn tables_with_notes(graph: &Graph) -> Vec<String> {
    let per_recording =
        graph.stages.iter().filter(|(_, stage)| stage.has_table() && !stage.is::<Sql>());

    let mut names: Vec<String> = per_recording.map(|(name, _)| name.clone()).collect();
    names.extend(graph.side_tables().map(|(table, _)| table));
    names.push(PREDICTIONS.to_owned());
    names
}

fn problem_row(Problem { cohort, path, finding }: Problem, stage: Option<&str>) -> ProblemRow {
    ProblemRow {
        path,
        severity: finding.severity.name().to_owned(),
        code: finding.code,
        message: finding.message,
        stage: stage.map(str::to_owned),
        cohort,
    }
}

fn alignment_row(stage: &str, recording_id: &str, alignment: Alignment) -> AlignmentRow {
    AlignmentRow {
        stage: stage.to_owned(),
        recording_id: recording_id.to_owned(),
        eye_recording_id: alignment.eye_recording_id,
        method: alignment.method,
        markers: alignment.markers as i32,
        offset_s: alignment.offset_s,
        drift_ppm: alignment.drift * 1e6,
        residual_s: (alignment.markers > 0).then_some(alignment.residual_s),
        artefact_lag_s: alignment.artefact_lag_s,
    }
}
