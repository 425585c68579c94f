//! From what is stated about subjects to each one's labels. A person has labels only if all that is
//! stated about them agrees, visit by visit.

use std::collections::{BTreeMap, BTreeSet};

use super::ids;
use super::people::column_name;
use super::statements::{Stated, Statements};
use crate::engine::cohort::{Found, Problem};
use crate::engine::truths::{Truth, Truths};
use crate::eval::endpoint::Endpoint;
use crate::lake::schema::SubjectRow;
use crate::recording::Finding;

/// Also gives each of the `subjects` its `label`: with several visits, that of the sheet's last.
pub fn resolve(
    subjects: &mut BTreeMap<String, SubjectRow>,
    files: &[&Found],
    statements: &Statements,
    problems: &mut Vec<Problem>,
) -> Truths {
    let mut stated: BTreeMap<String, Vec<&Stated>> = BTreeMap::new();
    for row in subjects.values() {
        let own = statements.labels.get(&row.subject).into_iter().flatten();
        stated.entry(row.person.clone()).or_default().extend(own);
    }

    let mut truths = Truths {
        endpoint: statements.endpoint.clone(),
        per_visit: stated.values().flatten().any(|own| own.visit.is_some()),
        ..Truths::default()
    };
    let mut recorded_visits = BTreeSet::new();
    for found in files {
        let person = &subjects[&found.subject].person;
        if disagree(&stated[person]) {
            problems.push(found.problem(conflict(person, &truths)));
            continue;
        }

        let visit = found.session.as_deref().map(ids::visit_key);
        let rows = stated[person].iter().filter(|own| own.visit.is_none() || own.visit == visit);
        let Some(row) = rows.min_by_key(|own| own.value.is_none()) else {
            problems.extend((!stated[person].is_empty()).then(|| found.problem(no_row(found))));
            continue;
        };

        recorded_visits.insert((person.clone(), &row.visit));
        if truths.visit(&found.subject, found.session.as_deref()).is_none() {
            let own = truths.of_subjects.entry(found.subject.clone()).or_default();
            own.push(truth(row, found, statements));
        }
    }

    let last_value = |(person, rows): (&String, &Vec<&Stated>)| {
        let was_recorded = |row: &&&Stated| recorded_visits.contains(&(person.clone(), &row.visit));
        Some((person.clone(), rows.iter().rev().filter(was_recorded).find_map(|row| row.value)?))
    };
    let values: BTreeMap<String, f64> = stated.iter().filter_map(last_value).collect();

    truths.cut = statements.threshold.unwrap_or_else(|| halving_cut(values.values()));
    for row in subjects.values_mut() {
        row.label = values.get(&row.person).map(|&value| truths.label(value));
    }
    truths.lost =
        statements.lost.iter().map(|&(loss, value)| (loss, truths.label(value))).collect();
    truths
}

/// The scores behind the labels that the `subjects` have. Rows that agree on a label may differ in them.
pub fn resolve_scores(
    subjects: &BTreeMap<String, SubjectRow>,
    files: &[&Found],
    statements: &Statements,
    problems: &mut Vec<Problem>,
) -> Truths {
    let truths = resolve(&mut subjects.clone(), files, statements, &mut Vec::new());
    let lacks_score = |found: &&&Found| {
        subjects[&found.subject].label.is_some() && !truths.of_subjects.contains_key(&found.subject)
    };
    for found in files.iter().filter(lacks_score) {
        let message = "its person has scores that differ, so no model of the score learns from \
                       them or is measured on them";
        problems.push(found.problem(Finding::warning("conflicting_labels", message)));
    }
    truths
}

fn truth(row: &Stated, found: &Found, statements: &Statements) -> Truth {
    let cell =
        |(&at, cell): (&usize, &String)| (column_name(&statements.covariates[at]), cell.clone());
    Truth {
        session: row.visit.as_ref().and(found.session.clone()),
        value: row.value,
        covariates: row.covariates.iter().map(cell).collect(),
    }
}

fn disagree(stated: &[&Stated]) -> bool {
    let labelled = || stated.iter().filter(|own| own.value.is_some());
    let overlap = |a: &Stated, b: &Stated| a.visit == b.visit || a.visit.is_none();
    labelled().any(|a| labelled().any(|b| overlap(a, b) && a.value != b.value))
}

fn conflict(person: &str, truths: &Truths) -> Finding {
    let how = match truths.endpoint {
        Endpoint::Binary => "is labelled both positive and negative",
        _ => "has labels that differ",
    };
    let visits = if truths.per_visit { "" } else { " `labels.session` gives each visit a label" };
    let message = format!(
        "person `{person}` {how}, and so counts as unlabelled; are two people sharing an id or a \
         file?{visits}"
    );
    Finding::warning("conflicting_labels", message)
}

fn no_row(found: &Found) -> Finding {
    let message = match &found.session {
        Some(session) => {
            format!("the sheet has no row for its visit `{session}`, so it is unlabelled")
        }
        None => "labels are per visit, and it has no session, so it is unlabelled; give `match` a \
                 group `(?<session>...)`"
            .to_owned(),
    };
    Finding::warning("not_in_sheet", message)
}

/// The value from which up lie as nearly half of them as ties allow.
fn halving_cut<'a>(values: impl Iterator<Item = &'a f64>) -> f64 {
    let mut sorted: Vec<f64> = values.copied().collect();
    sorted.sort_by(f64::total_cmp);

    let rises = (1..sorted.len()).filter(|&at| sorted[at - 1] < sorted[at]);
    rises.min_by_key(|at| (2 * at).abs_diff(sorted.len())).map_or(0.0, |at| sorted[at])
}
