//! How many people of each label are left after each step on the way to a model's predictions, and
//! whether one label loses more than chance would have it.

use std::collections::{BTreeMap, BTreeSet};

use super::row::AuditRow;
use super::sample::WARNING_P;
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::engine::truths::Loss;
use crate::eval::fisher;
use crate::lake::schema::PredictionRow;
use crate::recording::Severity;
use crate::stages::train::Train;
use crate::training::roles::{PredictionRole, Roles};
use crate::training::stored;

/// The steps, in order. Up to the third they count subject ids, and from then on persons.
const STEPS: [&str; 6] =
    ["labelled", "with a file", "readable", "distinct people", "with windows", "scored"];

/// The people of one label.
#[derive(Default)]
struct Left {
    /// How many are left at each of [`STEPS`].
    steps: [usize; STEPS.len()],
    /// Those with windows whom a model that was trained elsewhere may not score: no fold tests them.
    untested: usize,
}

impl Left {
    /// Of those with a file. Subjects who turn out to be one person are no loss, nor are the
    /// untested.
    fn lost_and_kept(&self) -> [usize; 2] {
        let [_, with_a_file, readable, people, _, scored] = self.steps;
        let kept = scored + self.untested;
        [with_a_file - readable + people - kept, kept]
    }
}

/// `predictions` are the model's, of all labelled subjects.
pub fn rows(
    model: &str,
    predictions: &[PredictionRow],
    context: &Context,
) -> Result<Vec<AuditRow>> {
    let truths = &context.cohort.truths;
    let by_label = count(model, predictions, context)?;

    let mut rows = vec![attrition_row(model, &by_label, context)];
    for (at, step) in STEPS.into_iter().enumerate() {
        for (&label, Left { steps: left, .. }) in &by_label {
            let name = truths.label_name(label);
            let message = format!("{step}: {} {name}", left[at]);
            let row = AuditRow::new("flow", Severity::Info, step, message).of_model(model);
            rows.push(AuditRow { stratum: Some(name), people: Some(left[at] as i32), ..row });
        }
    }
    Ok(rows)
}

fn count(
    model: &str,
    predictions: &[PredictionRow],
    context: &Context,
) -> Result<BTreeMap<i32, Left>> {
    let Context { tables, graph, cohort, .. } = *context;
    let person = |subject: &str| cohort.subjects[subject].person.as_str();
    let scored: BTreeSet<&str> = predictions.iter().map(|row| person(&row.subject)).collect();

    let mut with_windows = scored.clone();
    if let Some(train) = graph.get::<Train>(model) {
        let subject_of = cohort.subject_of();
        let input = tables.get(train.model.input())?;
        for (id, span) in input.borrow().spans() {
            let subject = subject_of.get(id).filter(|_| !span.rows.is_empty());
            with_windows.extend(subject.map(|subject| person(subject)));
        }
    }

    let mut by_label: BTreeMap<i32, Left> = BTreeMap::new();
    let mut reach = |label: i32, steps: usize| {
        for left in &mut by_label.entry(label).or_default().steps[..steps] {
            *left += 1;
        }
    };
    for &(loss, label) in &cohort.truths.lost {
        reach(label, if loss == Loss::NoFile { 1 } else { 2 });
    }
    for row in cohort.subjects.values() {
        let Some(label) = row.label else { continue };
        let own = row.person.as_str();
        let passes = [row.subject == own, with_windows.contains(own), scored.contains(own)];
        reach(label, 3 + passes.into_iter().take_while(|&passed| passed).count());
    }

    if Train::is_elsewhere(graph, model) {
        let roles = Roles::new(&stored::rows(tables, model)?, cohort);
        for &own in with_windows.difference(&scored) {
            let is_tested = roles.for_scoring(own).role == PredictionRole::Test;
            if let Some(label) = cohort.subjects[own].label {
                by_label.entry(label).or_default().untested += usize::from(!is_tested);
            }
        }
    }
    Ok(by_label)
}

/// Fisher's test of each label against the rest.
fn attrition_row(model: &str, by_label: &BTreeMap<i32, Left>, context: &Context) -> AuditRow {
    let total = |at: usize| by_label.values().map(|left| left.lost_and_kept()[at]).sum::<usize>();
    let [all_lost, all_kept] = [0, 1].map(total);

    let mut p_value = 1.0_f64;
    let mut parts = Vec::new();
    // Two labels make one test, and more make one each.
    let tests = if by_label.len() > 2 { by_label.len() as f64 } else { 1.0 };
    for (&label, left) in by_label.iter().rev() {
        let [lost, kept] = left.lost_and_kept();
        let table = [[lost, kept], [all_lost - lost, all_kept - kept]];
        p_value = p_value.min(tests * fisher::p_value(table));
        parts.push(format!(
            "{lost} of {} {}",
            lost + kept,
            context.cohort.truths.label_name(label)
        ));
    }

    let is_uneven = p_value <= WARNING_P;
    let losses =
        format!("{} (p = {p_value:.3}); the `problems` table says why", parts.join(" and "));
    let message = match all_lost {
        0 if by_label.values().any(|left| left.untested > 0) => {
            format!("`{model}` scores every person whom it is to test")
        }
        0 => format!("`{model}` scores every labelled person who has a file"),
        _ if is_uneven => format!("`{model}` loses people unevenly by label: {losses}"),
        _ => format!("`{model}` loses {losses}"),
    };
    let severity = if is_uneven { Severity::Warning } else { Severity::Info };
    let row = AuditRow::new("attrition", severity, "labels", message).of_model(model);
    row.measured(f64::NAN, p_value, all_lost + all_kept)
}
