//! Subjects, the persons behind them, and the `subjects` table.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, Float64Array, MapBuilder, MapFieldNames, RecordBatch, StringArray, StringBuilder,
};

use super::ids;
use super::statements::{COHORT, Statements};
use crate::base::error::Result;
use crate::engine::cohort::{Catalogued, Found, Problem};
use crate::engine::truths::Truths;
use crate::eval::endpoint::Endpoint;
use crate::formats::text;
use crate::lake::rows::{Row, batch_of};
use crate::lake::schema::SubjectRow;
use crate::recording::Finding;

/// The column with all covariates as a map.
const COVARIATES: &str = "covariates";

/// Each subject with a readable recording. Subjects that share a recording, or whose ids differ
/// only in spelling, are one person. None has a label yet.
pub fn subjects(
    recordings: &[Catalogued],
    statements: &Statements,
    problems: &mut Vec<Problem>,
) -> BTreeMap<String, SubjectRow> {
    let readable = recordings.iter().filter(|recording| recording.scan.is_some());
    let files: BTreeMap<&str, &Found> =
        readable.rev().map(|one| (one.found.subject.as_str(), &one.found)).collect();

    let mut same = respellings(&files, statements, problems);
    for copy in recordings {
        let original = copy.duplicate_of.map(|original| &recordings[original].found);
        same.extend(original.map(|original| [copy.found.subject.as_str(), &original.subject]));
    }
    let person_of = persons(files.keys().copied(), &same);
    report_occasions(&files, &person_of, problems);

    let row = |(&subject, &person): (&&str, &&str)| {
        let row = SubjectRow { subject: subject.into(), person: person.into(), label: None };
        (subject.to_owned(), row)
    };
    person_of.iter().map(row).collect()
}

/// The pairs of subjects of one cohort that are one id in two spellings, like `sub-1` and `sub-01`.
/// `files` has one of each subject.
fn respellings<'a>(
    files: &BTreeMap<&'a str, &'a Found>,
    statements: &Statements,
    problems: &mut Vec<Problem>,
) -> Vec<[&'a str; 2]> {
    let mut first_with_key = BTreeMap::new();
    let mut pairs = Vec::new();
    for (&subject, found) in files {
        let key = (&found.cohort, ids::key(found.id_in_cohort()));
        let first = *first_with_key.entry(key).or_insert(subject);
        if first == subject {
            continue;
        }

        let outcome = if statements.told_apart.contains(subject) {
            "two people, since the sheet has a row for each"
        } else {
            pairs.push([first, subject]);
            "one person; if they are two, rename one, or give each a row in the sheet"
        };
        let message =
            format!("`{first}` and `{subject}` differ only in spelling, and count as {outcome}");
        problems.push(found.problem(Finding::warning("similar_ids", message)));
    }
    pairs
}

/// Warns, once for each cohort, of ids that seem to hold a visit or a condition.
fn report_occasions(
    files: &BTreeMap<&str, &Found>,
    person_of: &BTreeMap<&str, &str>,
    problems: &mut Vec<Problem>,
) {
    let mut cohorts: BTreeMap<_, BTreeMap<&str, &Found>> = BTreeMap::new();
    for &found in files.values().filter(|found| person_of[&*found.subject] == found.subject) {
        cohorts.entry(&found.cohort).or_default().insert(found.id_in_cohort(), found);
    }

    for by_id in cohorts.values() {
        let pairs = ids::alike_but_for_occasion(by_id.keys().copied());
        let Some([first, second]) = pairs.first() else { continue };
        let message = format!(
            "`{first}` and `{second}` count as two people, though they differ only by a session \
             or a condition ({} such cases); if they are one person, who could then be on both \
             sides of a split, leave that part out of the `subject` in `match`",
            pairs.len()
        );
        problems.push(by_id[second].problem(Finding::warning("similar_ids", message)));
    }
}

/// Each subject's person, who is named after the first of their subjects.
fn persons<'a>(
    subjects: impl Iterator<Item = &'a str>,
    same: &[[&'a str; 2]],
) -> BTreeMap<&'a str, &'a str> {
    fn root<'a>(links: &BTreeMap<&'a str, &'a str>, mut subject: &'a str) -> &'a str {
        while links[subject] != subject {
            subject = links[subject];
        }
        subject
    }

    // Union-find: each subject links to an earlier one of its person, or to itself.
    let mut links: BTreeMap<&str, &str> = subjects.map(|subject| (subject, subject)).collect();
    for pair in same {
        let [own, other] = pair.map(|subject| root(&links, subject));
        links.insert(own.max(other), own.min(other));
    }
    links.keys().map(|&subject| (subject, root(&links, subject))).collect()
}

/// A heading as a column name that SQL takes without quotes.
pub fn column_name(heading: &str) -> String {
    let lower = heading.to_lowercase();
    let words = lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_")
}

/// Each covariate by its column name, with the value of each subject that has one. Of two headings
/// with one column name, the first counts.
pub fn covariates(statements: &Statements) -> BTreeMap<String, BTreeMap<String, String>> {
    let mut covariates = BTreeMap::new();
    for (at, heading) in statements.covariates.iter().enumerate() {
        let of_subject =
            |subject: &String| Some((subject.clone(), statements.value(subject, at)?.to_owned()));
        covariates
            .entry(column_name(heading))
            .or_insert_with(|| statements.values.keys().filter_map(of_subject).collect());
    }
    covariates
}

pub fn table(
    subjects: &[SubjectRow],
    statements: &Statements,
    truths: &Truths,
) -> Result<RecordBatch> {
    let mut columns = SubjectRow::columns(subjects);
    columns.extend(target_column(subjects, truths));

    let mut names: Vec<String> = Vec::new();
    for heading in &statements.covariates {
        let mut name = column_name(heading);
        if name.is_empty() {
            name = "column".to_owned();
        }
        let is_fixed = |name: &str| name == COVARIATES || columns.iter().any(|own| own.0 == name);
        while is_fixed(&name) || names.contains(&name) {
            name += "_2";
        }
        names.push(name);
    }

    columns.push((COVARIATES.to_owned(), covariate_maps(subjects, &names, statements)?));
    for (at, name) in names.iter().enumerate() {
        let cells = subjects.iter().map(|row| statements.value(&row.subject, at));
        columns.push((name.clone(), typed_column(&cells.collect::<Vec<_>>())));
    }
    if !names.iter().any(|name| name == COHORT) {
        columns.push((COHORT.to_owned(), Arc::new(StringArray::new_null(subjects.len()))));
    }
    batch_of(columns)
}

/// The name of each subject's class, or their score; null where labels are per visit.
fn target_column(subjects: &[SubjectRow], truths: &Truths) -> Option<(String, ArrayRef)> {
    let values = subjects.iter().map(|row| truths.of(&row.subject, None));
    let column: ArrayRef = match &truths.endpoint {
        Endpoint::Binary => return None,
        Endpoint::Classes(names) => {
            Arc::new(values.map(|at| Some(&names[at? as usize])).collect::<StringArray>())
        }
        Endpoint::Score => Arc::new(values.collect::<Float64Array>()),
    };
    Some(("target".to_owned(), column))
}

fn covariate_maps(
    subjects: &[SubjectRow],
    names: &[String],
    statements: &Statements,
) -> Result<ArrayRef> {
    let fields =
        MapFieldNames { entry: "key_value".into(), key: "key".into(), value: "value".into() };
    let mut maps = MapBuilder::new(Some(fields), StringBuilder::new(), StringBuilder::new());
    for row in subjects {
        for (at, name) in names.iter().enumerate() {
            maps.keys().append_value(name);
            maps.values().append_option(statements.value(&row.subject, at));
        }
        maps.append(true)?;
    }
    Ok(Arc::new(maps.finish()))
}

/// Numbers if every value is one, and otherwise text.
fn typed_column(cells: &[Option<&str>]) -> ArrayRef {
    let number = |cell: &str| text::number(&text::fold(cell));
    if cells.iter().flatten().all(|cell| number(cell).is_some()) {
        Arc::new(cells.iter().map(|cell| number((*cell)?)).collect::<Float64Array>())
    } else {
        Arc::new(cells.iter().collect::<StringArray>())
    }
}
