//! Where a folder's labels are: in a sheet, or in its paths. Labels are proposed only if they give
//! two subjects of each class.

use std::collections::BTreeSet;

use super::groups::{Meaning, meaning};
use super::naming::Naming;
use super::yaml::{one_line, quoted, quoted_data_path, quoted_list};
use crate::catalog::{codes, ids};
use crate::formats::sheet::{self, Sheet};
use crate::formats::{parts, text};
use crate::lake::store::Store;

const SHEET_EXTENSIONS: [&str; 6] = ["tsv", "csv", "txt", "xlsx", "xls", "ods"];
/// A file with one of these in its name is no recording.
const SHEET_WORDS: [&str; 9] = [
    "participants",
    "subjects",
    "label",
    "demograph",
    "split",
    "speakers",
    "readme",
    "events",
    "channels",
];
const MAX_SHEETS_READ: usize = 20;

/// The usual headings of subject ids and of classes, in the order in which they are tried.
const IDS: [&str; 8] = [
    "participant_id",
    "participants_id",
    "tdbrain_id",
    "subject_id",
    "subject",
    "participant",
    "id",
    "sub",
];
const CLASSES: [&str; 9] = [
    "group",
    "diagnosis",
    "indication",
    "label",
    "type",
    "class",
    "phq8_binary",
    "depressed",
    "depression",
];
/// Questionnaires, each with its usual threshold.
const SCORES: [(&str, f64); 8] = [
    ("phq-9", 10.0),
    ("phq9", 10.0),
    ("phq_9", 10.0),
    ("phq8_score", 10.0),
    ("phq_score", 10.0),
    ("bdi", 14.0),
    ("bdi-ii", 14.0),
    ("hamd", 8.0),
];

pub struct Inferred {
    /// The pipeline's `labels`, as YAML.
    pub text: String,
    pub summary: String,
    /// Its number of subjects.
    pub smaller_class: usize,
}

/// Whether a usual word for a group, or an answer, means the positive class.
fn class(word: &str) -> Option<bool> {
    let word = text::fold(word);
    match (word.as_str(), meaning(&word)) {
        ("yes", _) | (_, Some(Meaning::Depressed)) => Some(true),
        ("no", _) | (_, Some(Meaning::Control)) => Some(false),
        _ => None,
    }
}

pub fn is_named_like_sheet(path: &str) -> bool {
    let (_, stem, _) = parts(path);
    let stem = stem.to_lowercase();
    SHEET_WORDS.iter().any(|word| stem.contains(word))
}

/// `paths` are the files that are no recordings.
pub fn infer(root: &str, paths: &[&str], namings: &[Naming]) -> Option<Inferred> {
    let subjects = namings.iter().flat_map(Naming::people).collect();

    // The likeliest sheets first: those near the top, and then those named like one.
    let mut sheets = paths.to_vec();
    sheets.retain(|path| SHEET_EXTENSIONS.contains(&parts(path).2.as_str()));
    sheets.sort_by_key(|path| (path.matches('/').count(), !is_named_like_sheet(path)));
    sheets.truncate(MAX_SHEETS_READ);

    let in_sheet = sheets.into_iter().find_map(|path| from_sheet(root, path, &subjects));
    in_sheet.or_else(|| from_paths(namings))
}

/// Where controls have one other group beside them, that one is positive, whatever it is called.
fn from_paths(namings: &[Naming]) -> Option<Inferred> {
    let labels = namings.iter().flat_map(|naming| &naming.labels);
    let others: BTreeSet<String> =
        labels.filter(|label| class(label) != Some(false)).map(|label| text::fold(label)).collect();
    let only_other = (others.len() == 1).then_some(true);

    let mut classes = Classes::default();
    for naming in namings {
        for (subject, label) in naming.subjects.iter().zip(&naming.labels) {
            classes.add(subject, label, class(label).or(only_other));
        }
    }

    let positive = Vec::from_iter(classes.positive.values.iter().map(|value| value.as_str()));
    let source = format!("their paths, in which `{}` is positive", positive.join("` or `"));
    classes.inferred(&classes.value_lists(), &one_line(&source))
}

/// From the first usual column that gives both classes.
fn from_sheet(root: &str, path: &str, subjects: &BTreeSet<String>) -> Option<Inferred> {
    let bytes = Store::read_file(&format!("{root}/{path}")).ok()?;
    let sheet = IDS.iter().find_map(|id| sheet::read(&bytes, &[id], &[]).ok())?;

    let of_classes = CLASSES.map(|name| Column { name, threshold: None });
    let of_scores = SCORES.map(|(name, threshold)| Column { name, threshold: Some(threshold) });
    of_classes.iter().chain(&of_scores).find_map(|column| column.labels(&sheet, path, subjects))
}

/// A column that a sheet may have.
struct Column {
    name: &'static str,
    /// Of a questionnaire's score.
    threshold: Option<f64>,
}

impl Column {
    fn class_of(&self, value: &str) -> Option<bool> {
        if let Some(threshold) = self.threshold {
            return text::number(value).map(|score| score >= threshold);
        }

        // Groups that are numbered may be so in either order, unless the heading says what 1 means.
        let one_is_positive = self.name.contains("binary") || self.name.starts_with("depress");
        match value {
            "0" | "1" if one_is_positive => Some(value == "1"),
            _ => class(value),
        }
    }

    fn labels(&self, sheet: &Sheet, path: &str, subjects: &BTreeSet<String>) -> Option<Inferred> {
        let is_own = |heading: &String| text::fold(heading).replace(' ', "_") == self.name;
        let value_at = sheet.header.iter().position(is_own)?;
        let id_at = sheet.columns[0];

        let scores = sheet.rows.iter().filter_map(|(_, cells)| text::number(&cells[value_at]));
        let suspects = self.threshold.map(|threshold| codes::suspects(scores, threshold));
        let codes = suspects.unwrap_or_default().codes;

        let mut classes = Classes::default();
        for (_, cells) in &sheet.rows {
            let is_code =
                text::number(&cells[value_at]).is_some_and(|score| codes.contains(&score));
            if subjects.contains(&ids::key(&cells[id_at])) && !is_code {
                classes.add(&cells[id_at], &cells[value_at], self.class_of(&cells[value_at]));
            }
        }

        let heading = &sheet.header[value_at];
        let mut keys = format!(
            "  file: {}\n  subject: {}\n  column: {}\n",
            quoted_data_path(path),
            quoted(&sheet.header[id_at]),
            quoted(heading)
        );
        if let Some(threshold) = self.threshold {
            keys += "  # This scale's usual threshold; your study may have another.\n";
            keys += &format!("  threshold: {threshold}\n");
        } else {
            keys += &classes.value_lists();
        }
        classes.inferred(&keys, &format!("`{heading}` in {path}"))
    }
}

#[derive(Default)]
struct Class<'a> {
    subjects: BTreeSet<String>,
    /// As the sheet or the paths spell them.
    values: BTreeSet<&'a String>,
}

#[derive(Default)]
struct Classes<'a> {
    positive: Class<'a>,
    negative: Class<'a>,
}

impl<'a> Classes<'a> {
    fn add(&mut self, subject: &str, value: &'a String, is_positive: Option<bool>) {
        let class = match is_positive {
            Some(true) => &mut self.positive,
            Some(false) => &mut self.negative,
            None => return,
        };
        class.subjects.insert(ids::key(subject));
        class.values.insert(value);
    }

    /// The keys `positive` and `negative`.
    fn value_lists(&self) -> String {
        let positive = quoted_list(self.positive.values.iter().copied());
        let negative = quoted_list(self.negative.values.iter().copied());
        format!("  positive: {positive}\n  negative: {negative}\n")
    }

    /// `keys` are the lines below `labels:`.
    fn inferred(&self, keys: &str, source: &str) -> Option<Inferred> {
        let positive = self.positive.subjects.len();
        let negative = self.negative.subjects.len();
        let smaller_class = positive.min(negative);
        if smaller_class < 2 {
            return None;
        }

        Some(Inferred {
            text: format!("labels:\n{keys}"),
            summary: format!("{positive} positive and {negative} negative subjects, by {source}"),
            smaller_class,
        })
    }
}
