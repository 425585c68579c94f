//! Checks, on the stored records, that no tested person reached anything that was fitted for their fold.

use std::collections::{BTreeSet, HashMap};

use super::AuditRow;
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::eval::split::Role;
use crate::lake::schema::{PREDICTIONS, PredictionRow, split_key};
use crate::training::roles::Roles;
use crate::training::stored;

/// A row for the model and for each fitted stage that it rests on. People are recognised by subject id and by content.
pub fn rows(model: &String, context: &Context) -> Result<Vec<AuditRow>> {
    let Context { graph, tables, cohort, .. } = context;
    let predictions: Vec<PredictionRow> =
        tables.get(PREDICTIONS)?.borrow().rows(|key| split_key(key).0 == model)?;
    let tested: HashMap<&str, Option<i32>> = predictions
        .iter()
        .filter(|row| row.role == "test")
        .map(|row| (row.subject.as_str(), row.fold))
        .collect();
    let persons = |subjects: &mut dyn Iterator<Item = &str>| {
        BTreeSet::from_iter(
            subjects.filter_map(|subject| Some(&cohort.subjects.get(subject)?.person)),
        )
        .len()
    };
    let row = |stage: String| {
        let stored = stored::rows(tables, &stage)?;
        let (roles, people) = (Roles::new(&stored, cohort), persons(&mut tested.keys().copied()));
        let held_out = |subject: &str, fold: Option<i32>| {
            fold.is_some_and(|fold| {
                (fold as usize) < stored.len()
                    && roles.in_fold(subject, fold as usize).is_none_or(|role| role == Role::Test)
            })
        };
        let (severity, message) = match persons(
            &mut tested
                .iter()
                .filter(|(subject, fold)| !held_out(subject, **fold))
                .map(|(subject, _)| *subject),
        ) {
            0 => (
                "info",
                format!(
                    "none of the {people} people tested by `{model}` trained or validated `{stage}` in their fold"
                ),
            ),
            leaked => (
                "error",
                format!(
                    "{leaked} of the {people} people tested by `{model}` trained or validated `{stage}` in their fold; `neurolake run` fits it anew"
                ),
            ),
        };
        Ok(AuditRow {
            model: Some(model.clone()),
            people: Some(people as i32),
            ..AuditRow::new("leakage", severity, &stage, message)
        })
    };
    let known = tables
        .get(crate::lake::schema::MODELS)?
        .borrow()
        .units()
        .map(|unit| unit.key.clone())
        .collect::<BTreeSet<_>>();
    graph
        .lineage([model])
        .unwrap_or_default()
        .into_iter()
        .filter(|stage| graph.stages[stage].is_fitted() && known.contains(stage))
        .map(row)
        .collect()
}
