//! What paths say about subjects and labels.

use std::collections::BTreeSet;

use regex::Regex;

use super::labels::class;
use crate::formats::parts;

/// Numbers may repeat between the classes, so the class is part of the id.
const BY_CLASS: &str = "{label}-{id}";

/// The usual ways to name files, in the order in which they are tried: a pattern for a path without
/// its extension, and a template for the subject if it needs one.
const WAYS: [(&str, Option<&str>); 7] = [
    // `MDD S1 EC.edf`
    (r"^(?:.*/)?(?<label>[A-Za-z]+)[ _-]*(?<id>[^/\d]*\d+)[^/]*", Some(BY_CLASS)),
    // `patients/01_a.wav`
    (r"^(?:.*/)?(?<label>[A-Za-z]+)/(?<id>[^/\d]*\d+).*", Some(BY_CLASS)),
    // `2020_sub-a1_x.set`
    (r"(?:^|[/_ ])(?<subject>sub-[A-Za-z0-9]+).*", None),
    // `rest_Subject 12.edf`
    (r"(?:^|[/_ -])(?<subject>(?i:subject|subj|sub|participant|patient)[ _-]?\d+).*", None),
    // `0201/01.wav`
    (r"^(?<subject>(?:[^/\d]*/)*[^/\d]*\d+)[^/]*/.*", None),
    // `02010002rest.mat`
    (r"^(?<subject>(?:[^/\d]*/)*[^/\d]*\d+)[^/]*", None),
    (r"^(?<subject>.+)", None),
];

pub struct Naming {
    /// The source's `match`.
    pub pattern: String,
    /// The source's `subject`.
    pub template: Option<String>,
    /// Of each path.
    pub subjects: Vec<String>,
    /// Of each path, if the pattern has a group `label`.
    pub labels: Vec<String>,
}

/// In lower case, with any `.gz`.
pub fn extension(path: &str) -> String {
    let (_, stem, last) = parts(path);
    if last == "gz" { format!("{}.gz", parts(stem).2) } else { last }
}

/// A pattern for the paths' extensions, as they are spelled.
fn ending_pattern(paths: &[&str]) -> String {
    let mut endings = BTreeSet::new();
    for path in paths {
        let start = path.len().saturating_sub(extension(path).len());
        endings.insert(regex::escape(&path[start..]));
    }
    format!(r"\.(?:{})$", endings.into_iter().collect::<Vec<_>>().join("|"))
}

impl Naming {
    /// The first of the usual ways that fits all paths.
    pub fn of(paths: &[&str], bids: bool) -> Self {
        let ending = if bids { String::new() } else { ending_pattern(paths) };
        // A BIDS path has its subject's whole id.
        let ways = WAYS.into_iter().filter(|(_, template)| !bids || template.is_none());
        let fitting = ways.filter_map(|(pattern, template)| {
            Self::with(paths, format!("{pattern}{ending}"), template)
        });

        // A folder or a date that all files share is not a subject, so such a way comes last.
        let is_shared = |naming: &Self| !bids && paths.len() > 1 && naming.count_subjects() == 1;
        fitting.min_by_key(is_shared).unwrap_or_else(|| Self {
            pattern: format!("^(?<subject>(?s:.)*){ending}"),
            template: None,
            subjects: paths.iter().map(|&path| path.to_owned()).collect(),
            labels: Vec::new(),
        })
    }

    /// `None` unless the pattern takes every path. With a template, the labels must also be those
    /// of both classes, and no others.
    fn with(paths: &[&str], pattern: String, template: Option<&str>) -> Option<Self> {
        let regex = Regex::new(&pattern).ok()?;
        let mut subjects = Vec::new();
        let mut labels = Vec::new();
        for path in paths {
            let groups = regex.captures(path)?;
            if template.is_some() {
                subjects.push(format!("{}-{}", &groups["label"], &groups["id"]));
                labels.push(groups["label"].to_owned());
            } else {
                subjects.push(groups["subject"].to_owned());
            }
        }

        let classes: BTreeSet<Option<bool>> = labels.iter().map(|label| class(label)).collect();
        if template.is_some() && classes != BTreeSet::from([Some(false), Some(true)]) {
            return None;
        }
        Some(Self { pattern, template: template.map(str::to_owned), subjects, labels })
    }

    pub fn count_subjects(&self) -> usize {
        self.subjects.iter().collect::<BTreeSet<_>>().len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_persons_files_get_one_subject() {
        for (paths, subjects) in [
            (["H S1 EC.edf", "MDD  S1 EC.edf", "MDD S1  EO.EDF"], ["H-S1", "MDD-S1", "MDD-S1"]),
            (
                ["hc/01.wav", "patients/01_a.wav", "patients/01_b.wav"],
                ["hc-01", "patients-01", "patients-01"],
            ),
            (
                ["2020_sub-a1_x.set", "2021_sub-a1_y.set", "z/sub-b.set"],
                ["sub-a1", "sub-a1", "sub-b"],
            ),
            (["0201/01.wav", "0201/02.wav", "0202/01.wav"], ["0201", "0201", "0202"]),
            (
                ["02010002rest 2015..mat", "02010002task 2016..mat", "02010004rest 2015..mat"],
                ["02010002", "02010002", "02010004"],
            ),
        ] {
            assert_eq!(Naming::of(&paths, false).subjects, subjects);
        }
    }
}
