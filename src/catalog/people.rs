//! Subjects, the persons behind them, and the `subjects` table.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, Float64Array, MapBuilder, MapFieldNames, RecordBatch, StringArray, StringBuilder,
};

use super::labels::Statements;
use crate::base::error::Result;
use crate::engine::cohort::{Catalogued, Problem};
use crate::formats::text;
use crate::lake::rows::{Row, batch_of};
use crate::lake::schema::SubjectRow;
use crate::recording::Finding;

/// Each subject with a readable recording. Subjects that share a recording are one person, and a
/// person has a label only if all that is stated about them agrees.
pub fn subjects(
    recordings: &[Catalogued],
    statements: &Statements,
    problems: &mut Vec<Problem>,
) -> BTreeMap<String, SubjectRow> {
    let readable = || recordings.iter().filter(|recording| recording.scan.is_some());
    let mut leaders: BTreeMap<&str, &str> = readable()
        .map(|recording| (recording.found.subject.as_str(), recording.found.subject.as_str()))
        .collect();
    fn root<'a>(leaders: &BTreeMap<&'a str, &'a str>, mut subject: &'a str) -> &'a str {
        while leaders[subject] != subject {
            subject = leaders[subject];
        }
        subject
    }
    for copy in readable() {
        if let Some(original) = copy.duplicate_of {
            let [a, b] = [copy, &recordings[original]]
                .map(|recording| root(&leaders, &recording.found.subject));
            leaders.insert(a.max(b), a.min(b));
        }
    }
    let mut stated: BTreeMap<&str, [bool; 2]> = BTreeMap::new();
    for &subject in leaders.keys() {
        let classes = stated.entry(root(&leaders, subject)).or_default();
        statements
            .labels
            .get(subject)
            .into_iter()
            .flatten()
            .for_each(|&label| classes[usize::from(label)] = true);
    }
    for recording in readable() {
        let person = root(&leaders, &recording.found.subject);
        if stated[person] == [true; 2] {
            let message = format!(
                "person `{person}` is labelled both positive and negative, and so counts as unlabelled; are two people sharing an id or a file?"
            );
            problems.push(Problem {
                path: recording.found.path.clone(),
                finding: Finding::warning("conflicting_labels", message),
            });
        }
    }
    let row = |&subject: &&str| {
        let person = root(&leaders, subject);
        let [negative, positive] = stated[person];
        (
            subject.to_owned(),
            SubjectRow {
                subject: subject.to_owned(),
                person: person.to_owned(),
                label: (negative != positive).then_some(i32::from(positive)),
            },
        )
    };
    leaders.keys().map(row).collect()
}

/// A heading as a column name that SQL takes without quotes.
pub fn column_name(heading: &str) -> String {
    heading
        .to_lowercase()
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

pub fn table(subjects: &[SubjectRow], statements: &Statements) -> Result<RecordBatch> {
    let value = |subject: &SubjectRow, covariate: usize| {
        statements.values.get(&subject.subject).and_then(|values| values[covariate].as_deref())
    };
    let mut columns = SubjectRow::columns(subjects);
    let mut names: Vec<String> = Vec::new();
    for heading in &statements.covariates {
        let mut name = Some(column_name(heading))
            .filter(|name| !name.is_empty())
            .unwrap_or_else(|| "column".to_owned());
        while name == "covariates"
            || names.contains(&name)
            || columns.iter().any(|(taken, _)| *taken == name)
        {
            name += "_2";
        }
        names.push(name);
    }
    let fields =
        MapFieldNames { entry: "key_value".into(), key: "key".into(), value: "value".into() };
    let mut maps = MapBuilder::new(Some(fields), StringBuilder::new(), StringBuilder::new());
    for subject in subjects {
        for (covariate, name) in names.iter().enumerate() {
            maps.keys().append_value(name);
            maps.values().append_option(value(subject, covariate));
        }
        maps.append(true)?;
    }
    columns.push(("covariates".to_owned(), Arc::new(maps.finish())));
    for (covariate, name) in names.into_iter().enumerate() {
        let cells = || subjects.iter().map(|subject| value(subject, covariate));
        let array: ArrayRef = if cells()
            .flatten()
            .all(|cell| text::number(&text::fold(cell)).is_some())
        {
            Arc::new(cells().map(|cell| text::number(&text::fold(cell?))).collect::<Float64Array>())
        } else {
            Arc::new(cells().collect::<StringArray>())
        };
        columns.push((name, array));
    }
    batch_of(columns)
}
