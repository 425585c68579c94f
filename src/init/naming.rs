//! What paths say about subjects and labels.

use std::collections::BTreeSet;

use regex::Regex;

use super::labels::class;
use crate::formats::parts;

pub struct Naming {
    pub pattern: String,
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

impl Naming {
    /// `None` unless the pattern takes every path.
    fn with(paths: &[&str], pattern: String, template: Option<&str>) -> Option<Self> {
        let regex = Regex::new(&pattern).ok()?;
        let groups: Vec<_> =
            paths.iter().map(|path| regex.captures(path)).collect::<Option<_>>()?;
        let labels = Vec::from_iter(
            groups.iter().filter_map(|groups| Some(groups.name("label")?.as_str().to_owned())),
        );
        let subject = |groups: &regex::Captures| {
            template.map_or_else(
                || groups["subject"].to_owned(),
                |_| format!("{}-{}", &groups["label"], &groups["id"]),
            )
        };
        let classes = BTreeSet::from_iter(labels.iter().map(|label| class(label)));
        (template.is_none() || classes == [Some(false), Some(true)].into()).then(|| Self {
            subjects: groups.iter().map(subject).collect(),
            labels,
            pattern,
            template: template.map(str::to_owned),
        })
    }

    /// The first of some usual ways to name files that fits them all.
    pub fn of(paths: &[&str], bids: bool) -> Self {
        let endings = BTreeSet::from_iter(paths.iter().map(|path| {
            regex::escape(&path[path.len() - extension(path).len().min(path.len())..])
        }));
        let ending = if bids {
            String::new()
        } else {
            format!(r"\.(?:{})$", Vec::from_iter(endings).join("|"))
        };
        let (numbered, by_class) = (r"[^/\d]*\d+", Some("{label}-{id}"));
        let ways = [
            // Numbers may repeat between the classes, so the class is part of the id.
            (format!(r"^(?:.*/)?(?<label>[A-Za-z]+)[ _-]*(?<id>{numbered})[^/]*"), by_class),
            (format!(r"^(?:.*/)?(?<label>[A-Za-z]+)/(?<id>{numbered}).*"), by_class),
            (r"(?:^|[/_ ])(?<subject>sub-[A-Za-z0-9]+).*".to_owned(), None),
            (
                r"(?:^|[/_ -])(?<subject>(?i:subject|subj|sub|participant|patient)[ _-]?\d+).*"
                    .to_owned(),
                None,
            ),
            (format!(r"^(?<subject>(?:[^/\d]*/)*{numbered})[^/]*/.*"), None),
            (format!(r"^(?<subject>(?:[^/\d]*/)*{numbered})[^/]*"), None),
            (r"^(?<subject>.+)".to_owned(), None),
        ];
        let fitting = ways
            .into_iter()
            .skip(if bids { 2 } else { 0 })
            .filter_map(|(pattern, template)| Self::with(paths, pattern + &ending, template));
        // A folder or a date that all files share is not a subject.
        let best = fitting.enumerate().min_by_key(|(at, naming)| {
            (!bids && paths.len() > 1 && BTreeSet::from_iter(&naming.subjects).len() == 1, *at)
        });
        best.map_or_else(
            || Self {
                pattern: format!("^(?<subject>(?s:.)*){ending}"),
                template: None,
                subjects: paths.iter().map(|&path| path.to_owned()).collect(),
                labels: Vec::new(),
            },
            |(_, naming)| naming,
        )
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
