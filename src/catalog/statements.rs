//! What paths and sheets state about each subject: labels and covariates. A subject whose label is
//! missing or unclear is unlabelled, and `problems` says why.

use std::collections::{BTreeMap, BTreeSet};

use super::ids;
use super::labels::{Labels, Scale, comparable};
use crate::base::error::{Result, Within};
use crate::engine::cohort::{Found, Problem};
use crate::engine::truths::Loss;
use crate::eval::endpoint::Endpoint;
use crate::formats::{self, sheet, text};
use crate::lake::store::Store;
use crate::recording::{Finding, Severity};

/// The covariate that holds a source's `cohort`.
pub const COHORT: &str = "cohort";
/// With several sheets, the covariate that holds each one's name.
const SHEET: &str = "sheet";

/// One label, as a path or a row of a sheet gives it.
pub struct Stated {
    /// Its [key](ids::visit_key), where labels are per visit.
    pub visit: Option<String>,
    pub value: Option<f64>,
    /// A visit's cells that are not blank, by their position in [`Statements::covariates`].
    pub covariates: BTreeMap<usize, String>,
}

/// What is stated about the subjects.
#[derive(Default)]
pub struct Statements {
    /// Every label that each subject is given.
    pub labels: BTreeMap<String, Vec<Stated>>,
    pub endpoint: Endpoint,
    /// The first entry's.
    pub threshold: Option<f64>,
    /// The label of each one who has no readable recording.
    pub lost: Vec<(Loss, f64)>,
    /// The headings of the covariates.
    pub covariates: Vec<String>,
    /// Each subject's values, in the order of the headings. A list may stop short.
    pub values: BTreeMap<String, Vec<Option<String>>>,
    /// The subjects whose ids differ only in spelling, and to each of whom a sheet gives a row.
    pub told_apart: BTreeSet<String>,
}

impl Statements {
    /// Once anyone is forgotten, a sheet's ids without a recording are only counted: theirs would be
    /// among them.
    pub fn read(
        entries: &[Labels],
        files: &[&Found],
        unreadable: &[&Found],
        anyone_forgotten: bool,
        problems: &mut Vec<Problem>,
    ) -> Result<Self> {
        let threshold = entries.first().and_then(|labels| labels.threshold);
        let mut statements = Self { threshold, ..Self::default() };
        let mut first_of_sheets = 0;
        if files.iter().any(|found| found.cohort.is_some()) {
            statements.covariates.push(COHORT.to_owned());
            first_of_sheets = 1;
            for found in files {
                statements.values.insert(found.subject.clone(), vec![found.cohort.clone()]);
            }
        }

        for labels in entries {
            let mut own = files.to_vec();
            own.retain(|found| labels.is_for(found.cohort.as_deref()));
            let mut failed = unreadable.to_vec();
            failed.retain(|found| labels.is_for(found.cohort.as_deref()));
            if labels.file.is_empty() {
                statements.add_paths(labels, &own, &failed, problems)?;
                continue;
            }

            let rows = statements.read_sheets(labels, first_of_sheets, problems)?;
            let findings = statements.add_rows(labels, &rows, &own, &failed, anyone_forgotten)?;
            problems.extend(findings.into_iter().map(|found| problem(&labels.file[0], found)));
        }
        Ok(statements)
    }

    pub fn value(&self, subject: &str, covariate: usize) -> Option<&str> {
        self.values.get(subject)?.get(covariate)?.as_deref()
    }

    fn add_paths(
        &mut self,
        labels: &Labels,
        files: &[&Found],
        unreadable: &[&Found],
        problems: &mut Vec<Problem>,
    ) -> Result<()> {
        let values = || files.iter().filter_map(|found| found.label.as_deref());
        let mut findings = Vec::new();
        let scale = labels.scale(values(), &mut findings)?;
        findings.extend(scale.others(values()));

        let value = |found: &Found| scale.read(found.label.as_deref()?);
        for found in files {
            let stated = Stated { visit: None, value: value(found), covariates: BTreeMap::new() };
            self.labels.entry(found.subject.clone()).or_default().push(stated);
        }

        let lost = unreadable.iter().filter(|found| !self.labels.contains_key(&found.subject));
        let lost: BTreeMap<&String, f64> =
            lost.filter_map(|found| Some((&found.subject, value(found)?))).collect();
        self.lost.extend(lost.into_values().map(|value| (Loss::Unreadable, value)));

        let is_unread = |label: &str| scale.read(label).is_none();
        let example = files.iter().find(|found| found.label.as_deref().is_some_and(is_unread));
        if let Some(found) = example.or(files.first()) {
            problems.extend(findings.into_iter().map(|finding| found.problem(finding)));
        }
        self.endpoint = scale.endpoint;
        Ok(())
    }

    /// The position of a covariate, which is added unless it is among those `known`.
    fn covariate(&mut self, heading: &str, mut known: std::ops::Range<usize>) -> usize {
        let same = |&at: &usize| text::fold(&self.covariates[at]) == text::fold(heading);
        known.find(same).unwrap_or_else(|| {
            self.covariates.push(heading.to_owned());
            self.covariates.len() - 1
        })
    }

    /// The rows of all of an entry's files. A heading that an earlier sheet has, from the position
    /// `first_of_sheets` on, is the same covariate.
    fn read_sheets(
        &mut self,
        labels: &Labels,
        first_of_sheets: usize,
        problems: &mut Vec<Problem>,
    ) -> Result<Vec<SheetRow>> {
        let name_at = (labels.file.len() > 1)
            .then(|| self.covariate(SHEET, first_of_sheets..self.covariates.len()));

        let mut rows = Vec::new();
        for file in &labels.file {
            let sheet = read_sheet(&Store::read_file(file)?, labels).within(file)?;
            problems.extend(sheet.findings.into_iter().map(|finding| problem(file, finding)));

            let known = first_of_sheets..self.covariates.len();
            let mut covariate_of_column = Vec::new();
            for (column, heading) in sheet.header.iter().enumerate() {
                if !sheet.columns.contains(&column) && !heading.is_empty() {
                    covariate_of_column.push((column, self.covariate(heading, known.clone())));
                }
            }

            for (_, cells) in sheet.rows {
                let mut covariates = BTreeMap::new();
                covariates.extend(name_at.map(|at| (at, formats::parts(file).1.to_owned())));
                for &(column, at) in &covariate_of_column {
                    covariates.insert(at, cells[column].clone());
                }
                let id = cells[sheet.columns[0]].clone();
                let label = cells[sheet.columns[1]].clone();
                let visit = sheet.columns.get(2).map(|&at| ids::visit_key(&cells[at]));
                rows.push(SheetRow { id, label, visit, covariates });
            }
        }
        Ok(rows)
    }

    /// Gives each subject of `files` what its rows state, and returns what did not match.
    fn add_rows(
        &mut self,
        labels: &Labels,
        rows: &[SheetRow],
        files: &[&Found],
        unreadable: &[&Found],
        anyone_forgotten: bool,
    ) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        let scale = labels.scale(rows.iter().map(|row| row.label.as_str()), &mut findings)?;

        let mut rows_by_id: BTreeMap<String, Vec<&SheetRow>> = BTreeMap::new();
        for row in rows.iter().filter(|row| !row.id.is_empty()) {
            rows_by_id.entry(ids::key(&row.id)).or_default().push(row);
        }
        // A file of each subject.
        let mut subjects_by_id: BTreeMap<String, BTreeMap<&str, &Found>> = BTreeMap::new();
        for &found in files {
            let alike = subjects_by_id.entry(ids::key(found.id_in_cohort())).or_default();
            alike.insert(&found.subject, found);
        }

        let mut mismatches = Mismatches::default();
        let mut used = BTreeSet::new();
        let mut values = Vec::new();
        for (key, alike) in &subjects_by_id {
            used.insert(key.clone());
            let candidates = rows_by_id.get(key).map_or(&[][..], Vec::as_slice);
            let in_one_cohort = self.tell_apart(alike, candidates);

            for (&subject, found) in alike {
                let id = found.id_in_cohort();
                let mut own = nearest(candidates, id);
                if !in_one_cohort || self.told_apart.contains(subject) {
                    own.retain(|row| row.id == id);
                }

                if subject != id {
                    let same_id = alike.values().filter(|other| other.id_in_cohort() == id);
                    let qualified = rows_by_id.get(&ids::key(subject));
                    used.insert(ids::key(subject));
                    if same_id.count() > 1 && !own.is_empty() && qualified.is_none() {
                        mismatches.ambiguous.push(subject);
                        continue;
                    }
                    own = qualified.map_or(own, |rows| nearest(rows, subject));
                }

                if own.is_empty() {
                    mismatches.absent.push(subject);
                    continue;
                }
                values.extend(own.iter().map(|row| row.label.as_str()));
                self.state(subject, &scale, &own);
            }
        }

        let unused = rows_by_id.iter().filter(|(key, _)| !used.contains(*key));
        let failed: BTreeSet<String> = unreadable
            .iter()
            .flat_map(|found| [ids::key(found.id_in_cohort()), ids::key(&found.subject)])
            .collect();
        for (key, rows) in unused {
            mismatches.unused.push(&rows[0].id);
            let loss = if failed.contains(key) { Loss::Unreadable } else { Loss::NoFile };
            let value = rows.iter().rev().find_map(|row| scale.read(&row.label));
            self.lost.extend(value.map(|value| (loss, value)));
        }

        mismatches.other_labels = scale.others(values);
        findings.extend(mismatches.findings(anyone_forgotten));
        self.endpoint = scale.endpoint;
        Ok(findings)
    }

    /// Notes subjects with one key as different people, if the rows spell several of their ids.
    /// Returns whether they are all of one cohort.
    fn tell_apart(&mut self, alike: &BTreeMap<&str, &Found>, rows: &[&SheetRow]) -> bool {
        let has_row = |id: &&str| rows.iter().any(|row| row.id == *id);
        let spelled = alike.values().map(|found| found.id_in_cohort()).filter(has_row);
        if spelled.collect::<BTreeSet<_>>().len() > 1 {
            self.told_apart.extend(alike.keys().map(|&subject| subject.to_owned()));
        }
        alike.values().map(|found| &found.cohort).collect::<BTreeSet<_>>().len() == 1
    }

    /// Every row's label counts, and the first row's covariates.
    fn state(&mut self, subject: &str, scale: &Scale, rows: &[&SheetRow]) {
        let stated = |row: &&SheetRow| {
            let mut covariates = row.covariates.clone();
            covariates.retain(|_, cell| row.visit.is_some() && !text::is_blank(cell));
            Stated { visit: row.visit.clone(), value: scale.read(&row.label), covariates }
        };
        self.labels.entry(subject.to_owned()).or_default().extend(rows.iter().map(stated));

        let values = self.values.entry(subject.to_owned()).or_default();
        values.resize(self.covariates.len(), None);
        for (&at, cell) in rows[0].covariates.iter().filter(|(_, cell)| !text::is_blank(cell)) {
            values[at] = Some(cell.clone());
        }
    }
}

/// By the first heading of ids that it has. If it has none, the first one's error counts.
fn read_sheet(bytes: &[u8], labels: &Labels) -> Result<sheet::Sheet> {
    let listed: Vec<&str> = labels.listed().map(String::as_str).collect();
    let read = |ids: &String| {
        let mut wanted = vec![ids.as_str(), labels.column()];
        wanted.extend(labels.session.as_deref());
        sheet::read(bytes, &wanted, &listed)
    };

    let headings = labels.id_headings();
    read(&headings[0]).or_else(|error| headings[1..].iter().flat_map(read).next().ok_or(error))
}

/// Those of the rows with an id's key that are its own: the ones that spell it most like it.
fn nearest<'a>(rows: &[&'a SheetRow], id: &str) -> Vec<&'a SheetRow> {
    let mut near = rows.to_vec();
    near.retain(|row| comparable(&row.id) == comparable(id));
    if near.is_empty() { rows.to_vec() } else { near }
}

struct SheetRow {
    id: String,
    label: String,
    visit: Option<String>,
    /// By their position in [`Statements::covariates`].
    covariates: BTreeMap<usize, String>,
}

/// Where a sheet and the recordings do not meet.
#[derive(Default)]
struct Mismatches<'a> {
    /// Subjects without a row.
    absent: Vec<&'a str>,
    /// Subjects whose row could be that of another cohort's subject.
    ambiguous: Vec<&'a str>,
    /// Of the values that mean unlabelled.
    other_labels: Option<Finding>,
    /// Ids without a recording.
    unused: Vec<&'a str>,
}

impl Mismatches<'_> {
    fn findings(self, anyone_forgotten: bool) -> Vec<Finding> {
        let mut findings = Vec::new();
        if !self.absent.is_empty() {
            let count = self.absent.len();
            let names = self.absent.join(", ");
            let message = format!("{count} subjects have no row, and are unlabelled: {names}");
            findings.push(Finding::warning("not_in_sheet", message));
        }

        if let Some(example) = self.ambiguous.first() {
            let message = format!(
                "these subjects are unlabelled, since several cohorts have their id: {}; set \
                 `labels.cohorts`, or write the sheet's ids like `{example}`",
                self.ambiguous.join(", ")
            );
            findings.push(Finding::warning("ambiguous_id", message));
        }

        findings.extend(self.other_labels);

        if !self.unused.is_empty() {
            let count = self.unused.len();
            let mut message = format!("{count} ids in the sheet have no usable recording");
            if !anyone_forgotten {
                message += &format!(": {}", self.unused.join(", "));
            }
            findings.push(Finding::new(Severity::Info, "no_recording", message));
        }
        findings
    }
}

fn problem(file: &str, finding: Finding) -> Problem {
    let path = file.rsplit('/').next().unwrap_or(file).to_owned();
    Problem { cohort: None, path, finding }
}
