//! Who is depressed: from paths, or from a participants sheet.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Result, Within};
use crate::base::settings::{Check, require};
use crate::engine::cohort::{Found, Problem};
use crate::engine::sources::Sources;
use crate::formats::{sheet, text};
use crate::lake::store::Store;
use crate::recording::{Finding, Severity};

/// Labels come from the `label` group of a source's `match`, or from a sheet. Case and spacing do
/// not matter, and any other value means unlabelled.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Labels {
    /// A participants sheet: delimited text or a workbook. Its other columns are covariates. Of several, each one's name is the
    /// covariate `sheet`. Default with a `column`: a BIDS source's `participants.tsv`.
    pub file: Vec<String>,
    /// The sheet's column of subject ids. Default: `subject`, or `participant_id` for BIDS.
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
pub fn comparable(value: &str) -> String {
    let value = text::fold(value);
    let (whole, fraction) = value.split_once(['.', ',']).unwrap_or((&value, ""));
    // Compared as text, since a long id has more digits than a float.
    if !whole.is_empty() && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
    {
        return format!("{}.{}", whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    }
    value
}

fn problem(file: &str, finding: Finding) -> Problem {
    Problem { path: file.rsplit('/').next().unwrap_or(file).to_owned(), finding }
}

impl Labels {
    /// With a BIDS source's sheet, where a column is named and no file.
    pub fn among(mut self, sources: &Sources) -> Self {
        if let Some((_, source)) = sources
            .iter()
            .find(|(_, source)| source.bids && self.file.is_empty() && self.column.is_some())
        {
            self.file.push(format!("{}/participants.tsv", source.root.trim_end_matches('/')));
            self.subject.get_or_insert("participant_id".to_owned());
        }
        self
    }

    /// The rows of all files, with the id and the label first and then the covariates of the header.
    fn sheet(
        &self,
        wanted: [&str; 2],
        problems: &mut Vec<Problem>,
    ) -> Result<(Vec<String>, Vec<Vec<String>>)> {
        let (mut header, mut rows) =
            (Vec::from_iter((self.file.len() > 1).then(|| "sheet".to_owned())), Vec::new());
        let values = Vec::from_iter(self.positive.iter().chain(&self.negative).map(String::as_str));
        for file in &self.file {
            let (sheet, earlier) = (
                sheet::read(&Store::read_file(file)?, &wanted, &values).within(file)?,
                header.len(),
            );
            problems.extend(sheet.findings.into_iter().map(|finding| problem(file, finding)));
            let mut places = vec![(0, sheet.columns[0]), (1, sheet.columns[1])];
            for (column, heading) in
                sheet.header.iter().enumerate().filter(|(column, heading)| {
                    !sheet.columns.contains(column) && !heading.is_empty()
                })
            {
                let known = header[..earlier]
                    .iter()
                    .position(|other| text::fold(other) == text::fold(heading));
                places.push((2 + known.unwrap_or(header.len()), column));
                header.extend(known.is_none().then(|| heading.clone()));
            }
            for (_, cells) in sheet.rows {
                let mut row =
                    vec![String::new(), String::new(), crate::formats::parts(file).1.to_owned()];
                row.truncate(2 + usize::from(self.file.len() > 1));
                row.resize(2 + header.len(), String::new());
                places.iter().for_each(|&(place, column)| row[place].clone_from(&cells[column]));
                rows.push(row);
            }
        }
        rows.iter_mut().for_each(|row| row.resize(2 + header.len(), String::new()));
        Ok((header, rows))
    }

    pub fn check(&self, sources: &Sources) -> Check {
        let lists = [&self.positive, &self.negative].map(|list| !list.is_empty());
        require(
            lists == [self.threshold.is_none(); 2],
            "",
            "give both `positive` and `negative`, or a `threshold`",
        )?;
        let in_both = self
            .positive
            .iter()
            .find(|value| self.negative.iter().any(|other| comparable(other) == comparable(value)));
        require(
            in_both.is_none(),
            "negative",
            format!("`{}` is positive too", in_both.map_or("", |value| value)),
        )?;
        require(
            !self.file.is_empty() || self.subject.is_none() && self.column.is_none(),
            "",
            "`subject` and `column` need a `file`",
        )?;
        require(
            !self.file.is_empty() || sources.iter().any(|(_, source)| source.has_group("label")),
            "",
            "name a `file`, or give a source's `match` a group `(?<label>...)`",
        )
    }

    fn classify(&self, value: &str) -> Option<bool> {
        let listed =
            |list: &[String]| list.iter().any(|listed| comparable(listed) == comparable(value));
        match self.threshold {
            Some(threshold) => text::number(value).map(|number| number >= threshold),
            None => {
                listed(&self.positive).then_some(true).or(listed(&self.negative).then_some(false))
            }
        }
    }

    /// Once anyone is forgotten, the ids without a recording are only counted: theirs would be among them.
    pub fn read(
        &self,
        files: &[&Found],
        anyone_forgotten: bool,
        problems: &mut Vec<Problem>,
    ) -> Result<Statements> {
        let mut statements = Statements::default();
        let Some(file) = self.file.first() else {
            for found in files {
                statements
                    .labels
                    .entry(found.subject.clone())
                    .or_default()
                    .extend(found.label.as_deref().and_then(|label| self.classify(label)));
            }
            return Ok(statements);
        };
        let wanted = [
            self.subject.as_deref().unwrap_or("subject"),
            self.column.as_deref().unwrap_or("label"),
        ];
        let all;
        (statements.covariates, all) = self.sheet(wanted, problems)?;
        let mut rows: BTreeMap<String, Vec<&Vec<String>>> = BTreeMap::new();
        for cells in all.iter().filter(|cells| !cells[0].is_empty()) {
            rows.entry(comparable(&cells[0])).or_default().push(cells);
        }
        let mut spellings: BTreeMap<String, std::collections::BTreeSet<&str>> = BTreeMap::new();
        for found in files {
            spellings.entry(comparable(&found.subject)).or_default().insert(&found.subject);
        }
        let (mut absent, mut unknown) = (Vec::new(), std::collections::BTreeSet::new());
        for (id, subjects) in &spellings {
            for &subject in subjects {
                // Where two subjects differ only in spelling, each takes only the rows that spell it so.
                let own = |cells: &&&Vec<String>| subjects.len() == 1 || cells[0] == subject;
                let own: Vec<&Vec<String>> =
                    rows.get(id).into_iter().flatten().filter(own).copied().collect();
                let Some(first) = own.first() else {
                    absent.push(subject);
                    continue;
                };
                let values = own.iter().map(|cells| cells[1].as_str());
                unknown.extend(
                    values
                        .clone()
                        .filter(|value| self.classify(value).is_none() && !text::is_blank(value)),
                );
                statements.labels.insert(
                    subject.to_owned(),
                    values.filter_map(|value| self.classify(value)).collect(),
                );
                statements.values.insert(
                    subject.to_owned(),
                    first[2..]
                        .iter()
                        .map(|cell| Some(cell.clone()).filter(|cell| !text::is_blank(cell)))
                        .collect(),
                );
            }
        }
        let mut report = |severity, code, message: String| {
            problems.push(problem(file, Finding::new(severity, code, message)))
        };
        if !absent.is_empty() {
            report(
                Severity::Warning,
                "not_in_sheet",
                format!(
                    "{} subjects have no row, and are unlabelled: {}",
                    absent.len(),
                    absent.join(", ")
                ),
            );
        }
        if !unknown.is_empty() {
            report(
                Severity::Info,
                "other_label",
                format!(
                    "these values of `{}` mean unlabelled: {}",
                    wanted[1],
                    Vec::from_iter(unknown).join(", ")
                ),
            );
        }
        let unused = Vec::from_iter(
            rows.iter()
                .filter(|(id, _)| !spellings.contains_key(*id))
                .map(|(_, own)| own[0][0].as_str()),
        );
        if !unused.is_empty() {
            let listed =
                if anyone_forgotten { String::new() } else { format!(": {}", unused.join(", ")) };
            report(
                Severity::Info,
                "no_recording",
                format!("{} ids in the sheet have no usable recording{listed}", unused.len()),
            );
        }
        Ok(statements)
    }
}
