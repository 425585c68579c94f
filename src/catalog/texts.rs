//! Texts in the cells of a sheet. Each cell is a transcript of its own, with a path like
//! `answers.csv#subject=17&task=mood`, and with a stamp that follows its text alone. So a new row costs
//! one row's work, and the order of the rows does not count. No message quotes a text.

use std::collections::HashMap;

use url::form_urlencoded;

use super::statements::Statements;
use crate::base::error::{Error, Result, Within};
use crate::base::hash::fingerprint;
use crate::engine::cohort::{Found, Problem, subject_id};
use crate::engine::sources::{Sources, TextColumns};
use crate::formats::{sheet, text};
use crate::lake::store::Store;
use crate::recording::{Finding, Severity};

/// Whose text a cell holds.
#[derive(Default, Clone, PartialEq, Eq, Hash)]
struct Cell {
    subject: String,
    session: Option<String>,
    task: Option<String>,
    /// From 2 on, where earlier cells have the same three.
    repeat: Option<String>,
}

impl Cell {
    /// What follows the `#`. It has no `/`, and no `#`.
    fn address(&self) -> String {
        let mut address = form_urlencoded::Serializer::new(String::new());
        address.append_pair("subject", &self.subject);
        for (key, value) in [("session", &self.session), ("task", &self.task), ("n", &self.repeat)]
        {
            if let Some(value) = value {
                address.append_pair(key, value);
            }
        }
        address.finish()
    }

    fn at(address: &str) -> Option<Self> {
        let mut parts: HashMap<String, String> =
            form_urlencoded::parse(address.as_bytes()).into_owned().collect();
        Some(Self {
            subject: parts.remove("subject")?,
            session: parts.remove("session"),
            task: parts.remove("task"),
            repeat: parts.remove("n"),
        })
    }

    /// As a recording. What the cell does not say, the path of its `sheet` may.
    fn found(&self, sheet: &Found, text: Option<&str>) -> Found {
        let path = format!("{}#{}", sheet.path, self.address());
        Found {
            id: fingerprint(&(sheet.modality, &sheet.cohort, &path)),
            path,
            size: text.map_or(0, str::len) as u64,
            stamp: fingerprint(&text),
            subject: subject_id(sheet.cohort.as_deref(), &self.subject),
            session: self.session.clone().or_else(|| sheet.session.clone()),
            task: self.task.clone().or_else(|| sheet.task.clone()),
            text: text.map(str::to_owned),
            ..sheet.clone()
        }
    }
}

/// The recordings in a sheet. A sheet that cannot be read is an error, and does not pass for an empty
/// one.
pub fn list(
    store: &Store,
    file: &Found,
    columns: &TextColumns,
    problems: &mut Vec<Problem>,
) -> Result<Vec<Found>> {
    let TextColumns { subject, text, session, task } = columns;
    let headings = [subject].into_iter().chain(text.iter()).chain(session).chain(task);
    let headings: Vec<&str> = headings.map(String::as_str).collect();
    let content = store.get(&file.path).within(&file.path)?.unwrap_or_default();
    let sheet = sheet::read(&content, &headings, &[]).within(&file.path)?;
    problems.extend(sheet.findings.into_iter().map(|finding| file.problem(finding)));

    if sheet.rows.is_empty() {
        return Err(Error::failed("the sheet has no rows")).within(&file.path);
    }

    let place: HashMap<&str, usize> = headings.into_iter().zip(sheet.columns).collect();
    let mut counts: HashMap<Cell, usize> = HashMap::new();
    let mut found = Vec::new();
    for (number, row) in &sheet.rows {
        let under = |heading: &String| &row[place[heading.as_str()]];
        let filled = |heading: &Option<String>| {
            heading.as_ref().map(under).filter(|value| !value.is_empty()).cloned()
        };
        if under(subject).is_empty() {
            let message = format!("row {number} has no `{subject}`, and is not read");
            problems.push(file.problem(Finding::new(Severity::Error, "no_subject", message)));
            continue;
        }

        for heading in text.iter() {
            let mut cell = Cell {
                subject: under(subject).clone(),
                session: filled(session),
                task: if text.len() > 1 { Some(heading.clone()) } else { filled(task) },
                repeat: None,
            };
            let count = counts.entry(cell.clone()).or_default();
            *count += 1;
            cell.repeat = (*count > 1).then(|| count.to_string());
            found.push(cell.found(file, Some(under(heading))));
        }
    }
    Ok(found)
}

/// What a cell's path says of it. `sheet` gives the file at a path, if the source takes it.
pub fn unlisted(path: &str, sheet: impl FnOnce(&str) -> Option<Found>) -> Option<Found> {
    let (file, address) = path.rsplit_once('#')?;
    Some(Cell::at(address)?.found(&sheet(file)?, None))
}

/// A sheet may give both texts and labels. Its texts are then no covariates, which reports would show.
pub fn drop_from_covariates(sources: &Sources, statements: &mut Statements) {
    let sheets = sources.transcript.iter().filter_map(|source| source.sheet.as_ref());
    let plain = |heading: &String| text::fold(&heading.replace('_', " "));
    let of_texts: Vec<String> = sheets.flat_map(|columns| columns.text.iter()).map(plain).collect();

    while let Some(at) = statements.covariates.iter().position(|own| of_texts.contains(&plain(own)))
    {
        statements.covariates.remove(at);
        for values in statements.values.values_mut().filter(|values| at < values.len()) {
            values.remove(at);
        }
        for stated in statements.labels.values_mut().flatten() {
            let others =
                std::mem::take(&mut stated.covariates).into_iter().filter(|(own, _)| *own != at);
            stated.covariates =
                others.map(|(own, cell)| (own - usize::from(own > at), cell)).collect();
        }
    }
}
