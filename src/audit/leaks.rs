//! Checks, on the stored records, that no tested person reached anything that was fitted for their
//! fold. People are recognised by subject id and by content.

use std::collections::{BTreeSet, HashMap};

use super::row::AuditRow;
use crate::base::error::Result;
use crate::engine::cohort::Cohort;
use crate::engine::stage::Context;
use crate::eval::split::Role;
use crate::lake::schema::{LogRow, MODELS, PredictionRow, TRAINING_LOG};
use crate::recording::Severity;
use crate::stages::train::Train;
use crate::training::roles::Roles;
use crate::training::seen::NAMESAKES;
use crate::training::stored;

/// Each tested subject's fold.
type Tested<'a> = HashMap<&'a str, Option<i32>>;

/// A row for the model and for each fitted stage that it rests on.
pub fn rows(
    model: &String,
    predictions: &[PredictionRow],
    context: &Context,
) -> Result<Vec<AuditRow>> {
    let Context { graph, tables, .. } = context;
    let tested: Tested = predictions
        .iter()
        .filter(|row| row.role == Role::Test.name())
        .map(|row| (row.subject.as_str(), row.fold))
        .collect();

    let stored_models: BTreeSet<String> =
        tables.get(MODELS)?.borrow().units().map(|unit| unit.key.clone()).collect();
    let mut rows = Vec::new();
    for stage in graph.lineage([model]).unwrap_or_default() {
        if graph.stages[&stage].is_fitted() && stored_models.contains(&stage) {
            rows.push(check_stage(model, &stage, &tested, context)?);
            rows.extend(namesakes_row(model, &stage, context)?);
        }
    }
    Ok(rows)
}

fn check_stage(model: &str, stage: &str, tested: &Tested, context: &Context) -> Result<AuditRow> {
    let folds = stored::rows(context.tables, stage)?;
    let roles = Roles::new(&folds, context.cohort);
    let once = context.graph.stages[stage].is_fitted_once(context.graph);
    let is_held_out = |subject: &str| {
        let Some(fold) = tested[subject] else { return false };
        let fold = if once { 0 } else { fold as usize };
        fold < folds.len() && roles.in_fold(subject, fold).is_none_or(|role| role == Role::Test)
    };

    let subjects = || tested.keys().copied();
    let people = count_people(subjects(), context.cohort);
    let leaked = count_people(subjects().filter(|subject| !is_held_out(subject)), context.cohort);

    let finding = format!(
        "of the {people} people tested by `{model}` trained or validated `{stage}` in their fold"
    );
    let (severity, message) = match leaked {
        0 if Train::is_elsewhere(context.graph, stage) => {
            let doubt = "was trained elsewhere, so whom it has seen cannot be checked";
            (Severity::Warning, format!("`{stage}` {doubt}"))
        }
        0 => (Severity::Info, format!("none {finding}")),
        _ => (Severity::Error, format!("{leaked} {finding}; `neurolake run` fits it anew")),
    };
    let row = AuditRow::new("leakage", severity, stage, message).of_model(model);
    Ok(AuditRow { people: Some(people as i32), ..row })
}

/// Two studies may well use the same ids, so this is no proof of a leak.
fn namesakes_row(model: &str, stage: &str, context: &Context) -> Result<Option<AuditRow>> {
    let log: Vec<LogRow> = context.tables.get(TRAINING_LOG)?.borrow().rows(|key| key == stage)?;
    let count: f64 = log.iter().filter(|row| row.measure == NAMESAKES).map(|row| row.value).sum();

    let message = format!(
        "the checkpoint of `{stage}` was trained on {count} subject ids that `{model}` tests; if \
         they are the same people, use a checkpoint that has not seen them"
    );
    let row = AuditRow::new("checkpoint", Severity::Warning, stage, message).of_model(model);
    Ok((count > 0.0).then_some(AuditRow { people: Some(count as i32), ..row }))
}

fn count_people<'a>(subjects: impl Iterator<Item = &'a str>, cohort: &Cohort) -> usize {
    let known = subjects.filter_map(|subject| cohort.subjects.get(subject));
    known.map(|row| &row.person).collect::<BTreeSet<_>>().len()
}
