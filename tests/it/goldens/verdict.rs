//! A stage's golden, and whether a difference from the stored one is allowed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::summary::Summary;

#[derive(Clone, Default)]
pub struct Golden {
    /// The part of the stage's fingerprints that stands for its settings and its `ALGORITHM`.
    pub version: String,
    /// The stages that it reads.
    pub inputs: Vec<String>,
    /// By `table.column`.
    pub columns: BTreeMap<String, Summary>,
    /// How far a result may lie from the stored one, as a share of its root mean square. This
    /// belongs to the test, and is not stored.
    pub tolerance: f64,
}

/// By stage.
pub type Goldens = BTreeMap<String, Golden>;

impl Golden {
    pub fn parse(text: &str) -> Self {
        let mut golden = Self::default();
        for line in text.lines() {
            let (name, rest) = line.split_once(':').unwrap();
            match name {
                "version" => golden.version = rest.trim().to_owned(),
                "inputs" => golden.inputs = rest.split_whitespace().map(str::to_owned).collect(),
                column => {
                    golden.columns.insert(column.to_owned(), Summary::parse(rest));
                }
            }
        }
        golden
    }

    /// A line for each column of `stored` that is gone or has other values.
    fn differences(&self, stored: &Self) -> Vec<String> {
        let mut differences = Vec::new();
        for (column, then) in &stored.columns {
            match self.columns.get(column) {
                Some(now) if now.agrees_with(then, self.tolerance) => {}
                Some(now) => differences.push(format!("{column}: was {then}, is {now}")),
                None => differences.push(format!("{column} is gone")),
            }
        }
        differences
    }
}

impl fmt::Display for Golden {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "version: {}", self.version)?;
        if !self.inputs.is_empty() {
            writeln!(out, "inputs: {}", self.inputs.join(" "))?;
        }
        for (column, summary) in &self.columns {
            writeln!(out, "{column}: {summary}")?;
        }
        Ok(())
    }
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Same,
    /// Today's golden may replace the stored one, for this reason.
    Outdated(String),
    /// The result has these differences, and no version accounts for them.
    Unversioned(Vec<String>),
    /// As `Unversioned`, but so is this stage before it, which is the likelier cause.
    Follows(String),
}

/// A verdict for each stage that is stored, or is there today.
pub fn judge(stored: &Goldens, today: &Goldens) -> BTreeMap<String, Verdict> {
    let stages: BTreeSet<&String> = stored.keys().chain(today.keys()).collect();
    stages.into_iter().map(|stage| (stage.clone(), verdict(stage, stored, today))).collect()
}

fn verdict(stage: &str, stored: &Goldens, today: &Goldens) -> Verdict {
    let outdated = |why: &str| Verdict::Outdated(why.to_owned());
    let Some(now) = today.get(stage) else { return outdated("the stage is gone") };
    let Some(then) = stored.get(stage) else { return outdated("it has no golden yet") };

    let has_new_version = |stage: &str| {
        let now = &today[stage];
        stored.get(stage).is_none_or(|old| old.version != now.version || old.inputs != now.inputs)
    };
    if has_new_version(stage) {
        return outdated("its version has changed");
    }

    let differences = now.differences(then);
    if differences.is_empty() {
        let has_more = now.columns.len() > then.columns.len();
        return if has_more { outdated("it has new columns") } else { Verdict::Same };
    }

    let upstream = upstream(stage, today);
    if let Some(input) = upstream.iter().find(|input| has_new_version(input)) {
        return outdated(&format!("its result follows the new version of `{input}`"));
    }
    match upstream.iter().find(|input| !today[**input].differences(&stored[**input]).is_empty()) {
        Some(input) => Verdict::Follows((*input).to_owned()),
        None => Verdict::Unversioned(differences),
    }
}

/// The stages that a stage reads, directly or not, each after those that it reads itself.
fn upstream<'a>(stage: &str, goldens: &'a Goldens) -> Vec<&'a str> {
    let mut stages = Vec::new();
    for input in &goldens[stage].inputs {
        stages.extend(upstream(input, goldens));
        stages.push(input);
    }
    stages
}

#[test]
fn a_changed_result_needs_a_new_version_of_its_stage_or_of_one_before_it() {
    // Three stages in a row, each with a version and one number.
    let chain = |versions: [u32; 3], values: [f64; 3]| {
        let mut goldens = Goldens::new();
        for (at, (stage, input)) in [("a", ""), ("b", "a"), ("c", "b")].into_iter().enumerate() {
            let mut golden = Golden::parse(&format!("version: {}\ninputs: {input}", versions[at]));
            golden.columns.insert("t.x".to_owned(), Summary::of_numbers(&[Some(values[at])]));
            goldens.insert(stage.to_owned(), Golden { tolerance: 1e-3, ..golden });
        }
        goldens
    };
    let mut stored = chain([1, 1, 1], [1.0; 3]);
    for golden in stored.values_mut() {
        *golden = Golden::parse(&golden.to_string());
    }

    for (versions, values, expected) in [
        ([1, 1, 1], [1.0, 1.0001, 1.0], ["same", "same", "same"]),
        ([1, 1, 1], [1.0, 1.01, 2.0], ["same", "refused", "follows"]),
        ([1, 1, 1], [1.0, 1.0, f64::NAN], ["same", "same", "refused"]),
        ([1, 2, 1], [1.0, 1.0, 1.0], ["same", "record", "same"]),
        ([2, 1, 1], [1.0, 1.0, 2.0], ["record", "same", "record"]),
        ([1, 1, 2], [1.0, 2.0, 2.0], ["same", "refused", "record"]),
    ] {
        let verdicts = judge(&stored, &chain(versions, values));
        let words = verdicts.values().map(|verdict| match verdict {
            Verdict::Same => "same",
            Verdict::Outdated(_) => "record",
            Verdict::Unversioned(_) => "refused",
            Verdict::Follows(_) => "follows",
        });
        assert_eq!(words.collect::<Vec<_>>(), expected, "{versions:?}, {values:?}");
    }
}
