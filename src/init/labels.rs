//! Where a folder's labels are: in a sheet, or in its paths.

use std::collections::BTreeSet;

use super::naming::Naming;
use super::quoted;
use crate::catalog::labels::comparable;
use crate::formats::{parts, sheet, text};
use crate::lake::store::Store;

const IDS: [&str; 7] =
    ["participant_id", "participants_id", "subject_id", "subject", "participant", "id", "sub"];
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
    pub text: String,
    pub summary: String,
    /// Its number of subjects.
    pub smaller_class: usize,
}

/// What a usual word for a group means.
pub fn class(word: &str) -> Option<bool> {
    match text::fold(word).trim_end_matches('s') {
        "mdd" | "dep" | "depressed" | "depression" | "patient" | "ye" => Some(true),
        "h" | "hc" | "nc" | "healthy" | "control" | "ctl" | "ctrl" | "normal" | "no" => Some(false),
        _ => None,
    }
}

pub fn is_named_like_sheet(path: &str) -> bool {
    let name = parts(path).1.to_lowercase();
    [
        "participants",
        "subjects",
        "label",
        "demograph",
        "split",
        "speakers",
        "readme",
        "events",
        "channels",
    ]
    .iter()
    .any(|word| name.contains(word))
}

/// `statements` are subjects with their values.
fn inferred(
    statements: Vec<(&String, &String)>,
    classify: impl Fn(&str) -> Option<bool>,
    keys: String,
    source: String,
    listed: bool,
) -> Option<Inferred> {
    let of_class = |class| {
        statements
            .iter()
            .filter(|(_, value)| classify(value) == Some(class))
            .copied()
            .unzip::<_, _, BTreeSet<_>, BTreeSet<_>>()
    };
    let (classes, mut text) = ([true, false].map(of_class), format!("labels:\n{keys}"));
    for (key, (_, values)) in ["positive", "negative"].into_iter().zip(&classes).filter(|_| listed)
    {
        text += &format!(
            "  {key}: [{}]\n",
            Vec::from_iter(values.iter().map(|value| quoted(value))).join(", ")
        );
    }
    let [positive, negative] = classes.map(|(subjects, _)| subjects.len());
    let summary = format!("{positive} positive and {negative} negative subjects, by {source}");
    Some(Inferred { text, summary, smaller_class: positive.min(negative) })
        .filter(|inferred| inferred.smaller_class >= 2)
}

fn from_sheet(root: &str, path: &str, subjects: &BTreeSet<String>) -> Option<Inferred> {
    let bytes = Store::read_file(&format!("{root}/{path}")).ok()?;
    let sheet = IDS.iter().find_map(|id| sheet::read(&bytes, &[id], &[]).ok())?;
    let (id, columns) = (
        sheet.columns[0],
        CLASSES
            .map(|name| (name, None))
            .into_iter()
            .chain(SCORES.map(|(name, threshold)| (name, Some(threshold)))),
    );
    columns.into_iter().find_map(|(name, threshold)| {
        let column = sheet.header.iter().position(|heading| text::fold(heading).replace(' ', "_") == name)?;
        let statements = sheet
            .rows
            .iter()
            .map(|(_, cells)| (&cells[id], &cells[column]))
            .filter(|(id, _)| subjects.contains(&comparable(id)))
            .collect();
        let file = quoted(&format!("\u{1}/{path}")).replace("\\u0001", "${data}");
        let mut keys =
            format!("  file: {file}\n  subject: {}\n  column: {}\n", quoted(&sheet.header[id]), quoted(&sheet.header[column]));
        keys.extend(threshold.map(|threshold| {
            format!("  # This scale's usual threshold; your study may have another.\n  threshold: {threshold}\n")
        }));
        // Groups that are numbered may be so in either order.
        let numbered = |value: &str| {
            ["0", "1"]
                .iter()
                .position(|code| *code == value && (name.contains("binary") || name.starts_with("depress")))
                .map(|code| code == 1)
        };
        let classify = |value: &str| {
            threshold.map_or(class(value).or(numbered(value)), |threshold| text::number(value).map(|score| score >= threshold))
        };
        inferred(statements, classify, keys, format!("`{}` in {path}", sheet.header[column]), threshold.is_none())
    })
}

/// `paths` are the files that are no recordings.
pub fn infer(root: &str, paths: &[&str], namings: &[Naming]) -> Option<Inferred> {
    let subjects = namings
        .iter()
        .flat_map(|naming| &naming.subjects)
        .map(|subject| comparable(subject))
        .collect();
    let mut sheets = Vec::from_iter(paths.iter().filter(|path| {
        ["tsv", "csv", "txt", "xlsx", "xls", "ods"].contains(&parts(path).2.as_str())
    }));
    sheets.sort_by_key(|path| (path.matches('/').count(), !is_named_like_sheet(path)));
    let in_paths = || {
        inferred(
            namings.iter().flat_map(|naming| naming.subjects.iter().zip(&naming.labels)).collect(),
            class,
            String::new(),
            "their paths".to_owned(),
            true,
        )
    };
    sheets.into_iter().take(20).find_map(|path| from_sheet(root, path, &subjects)).or_else(in_paths)
}
