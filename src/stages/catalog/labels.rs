//! Who is depressed: from paths, or from a participants sheet.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Problem;
use super::sources::{Found, Sources};
use crate::error::{Result, Within};
use crate::formats::{sheet, text};
use crate::lake::store::Store;
use crate::recording::{Finding, Severity};
use crate::settings::{Check, require};

/// Labels come from the `label` group of a source's `match`, or from a sheet. Case and spacing do
/// not matter, and any other value means unlabelled.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Labels {
    /// A participants sheet: delimited text or a workbook. Its other columns are covariates.
    pub file: Option<String>,
    /// The sheet's column of subject ids. Default: `subject`.
    pub subject: Option<String>,
    /// The sheet's column of labels or scores. Default: `label`.
    pub column: Option<String>,
    /// The values that mean depressed.
    pub positive: Vec<String>,
    /// The values that mean not depressed.
    pub negative: Vec<String>,
    /// In place of the lists: a number from this up is positive, and one below it negative.
    pub threshold: Option<f64>,
}

/// What is stated about the subjects.
#[derive(Default)]
pub struct Statements {
    /// Every label that each subject is given.
    pub labels: BTreeMap<String, Vec<bool>>,
    /// The names of the covariates, and each subject's values.
    pub covariates: Vec<String>,
    pub values: BTreeMap<String, Vec<Option<String>>>,
}

/// Values are the same if they read the same, or are the same number: a spreadsheet drops leading zeros.
fn comparable(value: &str) -> String {
    let value = text::fold(value);
    let (whole, fraction) = value.split_once(['.', ',']).unwrap_or((&value, ""));
    // Compared as text, since a long id has more digits than a float.
    if !whole.is_empty() && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return format!("{}.{}", whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    }
    value
}

impl Labels {
    pub fn check(&self, sources: &Sources) -> Check {
        let lists = [&self.positive, &self.negative].map(|list| !list.is_empty());
        require(lists == [self.threshold.is_none(); 2], "", "give both `positive` and `negative`, or a `threshold`")?;
        let in_both = self.positive.iter().find(|value| self.negative.iter().any(|other| comparable(other) == comparable(value)));
        require(in_both.is_none(), "negative", format!("`{}` is positive too", in_both.map_or("", |value| value)))?;
        require(
            self.file.is_some() || self.subject.is_none() && self.column.is_none(),
            "",
            "`subject` and `column` need a `file`",
        )?;
        require(
            self.file.is_some() || sources.iter().any(|(_, source)| source.has_group("label")),
            "",
            "name a `file`, or give a source's `match` a group `(?<label>...)`",
        )
    }

    fn classify(&self, value: &str) -> Option<bool> {
        let listed = |list: &[String]| list.iter().any(|listed| comparable(listed) == comparable(value));
        match self.threshold {
            Some(threshold) => text::number(value).map(|number| number >= threshold),
            None => listed(&self.positive).then_some(true).or(listed(&self.negative).then_some(false)),
        }
    }

    pub fn read(&self, files: &[&Found], problems: &mut Vec<Problem>) -> Result<Statements> {
        let mut statements = Statements::default();
        let Some(file) = &self.file else {
            for found in files {
                statements
                    .labels
                    .entry(found.subject.clone())
                    .or_default()
                    .extend(found.label.as_deref().and_then(|label| self.classify(label)));
            }
            return Ok(statements);
        };
        let wanted = [self.subject.as_deref().unwrap_or("subject"), self.column.as_deref().unwrap_or("label")];
        let sheet = sheet::read(&Store::read_file(file)?, &wanted).within(file)?;
        let others: Vec<usize> = (0..sheet.header.len())
            .filter(|column| !sheet.columns.contains(column) && !sheet.header[*column].is_empty())
            .collect();
        statements.covariates = others.iter().map(|&column| sheet.header[column].clone()).collect();
        let mut rows: BTreeMap<String, Vec<&Vec<String>>> = BTreeMap::new();
        for (_, cells) in &sheet.rows {
            rows.entry(comparable(&cells[sheet.columns[0]])).or_default().push(cells);
        }
        let mut spellings: BTreeMap<String, std::collections::BTreeSet<&str>> = BTreeMap::new();
        for found in files {
            spellings.entry(comparable(&found.subject)).or_default().insert(&found.subject);
        }
        let (mut absent, mut unknown) = (Vec::new(), std::collections::BTreeSet::new());
        for (id, subjects) in &spellings {
            for &subject in subjects {
                // Where two subjects differ only in spelling, each takes only the rows that spell it so.
                let own = |cells: &&&Vec<String>| subjects.len() == 1 || cells[sheet.columns[0]] == subject;
                let own: Vec<&Vec<String>> = rows.get(id).into_iter().flatten().filter(own).copied().collect();
                let Some(first) = own.first() else {
                    absent.push(subject);
                    continue;
                };
                let values = own.iter().map(|cells| cells[sheet.columns[1]].as_str());
                unknown.extend(values.clone().filter(|value| self.classify(value).is_none() && !text::is_blank(value)));
                statements.labels.insert(subject.to_owned(), values.filter_map(|value| self.classify(value)).collect());
                statements.values.insert(
                    subject.to_owned(),
                    others.iter().map(|&column| Some(first[column].clone()).filter(|cell| !text::is_blank(cell))).collect(),
                );
            }
        }
        let name = file.rsplit('/').next().unwrap_or(file);
        let mut report = |severity, code, message: String| {
            problems.push(Problem { path: name.to_owned(), finding: Finding::new(severity, code, message) })
        };
        if !absent.is_empty() {
            report(
                Severity::Warning,
                "not_in_sheet",
                format!("{} subjects have no row, and are unlabelled: {}", absent.len(), absent.join(", ")),
            );
        }
        if !unknown.is_empty() {
            report(
                Severity::Info,
                "other_label",
                format!("these values of `{}` mean unlabelled: {}", wanted[1], Vec::from_iter(unknown).join(", ")),
            );
        }
        let unused = rows.keys().filter(|id| !spellings.contains_key(*id)).count();
        if unused > 0 {
            report(Severity::Info, "no_recording", format!("{unused} ids in the sheet have no usable recording"));
        }
        Ok(statements)
    }
}
