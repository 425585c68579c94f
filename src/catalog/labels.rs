//! The `labels` settings: where labels come from, and which values mean depressed.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::suggest;
use crate::base::settings::{Check, require};
use crate::engine::sources::{Source, Sources};
use crate::formats::text;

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
    /// The cohorts that these labels are for. Those that no entry is for are unlabelled. Default:
    /// all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cohorts: Vec<String>,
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

impl Labels {
    pub fn column(&self) -> &str {
        self.column.as_deref().unwrap_or("label")
    }

    pub fn is_for(&self, cohort: Option<&str>) -> bool {
        self.cohorts.is_empty() || self.cohorts.iter().any(|own| Some(own.as_str()) == cohort)
    }

    fn sources<'a>(&self, sources: &'a Sources) -> Vec<&'a Source> {
        let all = sources.iter().map(|(_, source)| source);
        all.filter(|source| self.is_for(source.cohort.as_deref())).collect()
    }

    /// Where a column is named and no file, an entry for each BIDS cohort with its own sheet.
    pub fn with_bids_sheets(self, sources: &Sources) -> Vec<Self> {
        let mut datasets = self.sources(sources);
        let mut cohorts = BTreeSet::new();
        datasets.retain(|source| source.bids && cohorts.insert(source.cohort.clone()));
        if !self.file.is_empty() || self.column.is_none() || datasets.is_empty() {
            return vec![self];
        }

        let of_dataset = |source: &Source| Self {
            file: vec![format!("{}/participants.tsv", source.root.trim_end_matches('/'))],
            subject: Some(self.subject.clone().unwrap_or_else(|| "participant_id".to_owned())),
            cohorts: source.cohort.iter().cloned().collect(),
            ..self.clone()
        };
        datasets.into_iter().map(of_dataset).collect()
    }

    pub fn check(&self, sources: &Sources) -> Check {
        let known: Vec<&str> = sources.cohorts().into_iter().flatten().collect();
        for (at, cohort) in self.cohorts.iter().enumerate() {
            let message = format!("no source has the cohort `{cohort}`{}", suggest(cohort, &known));
            require(known.contains(&cohort.as_str()), format!("cohorts.{at}"), message)?;
        }

        let lists_given = [&self.positive, &self.negative].map(|list| !list.is_empty());
        require(
            lists_given == [self.threshold.is_none(); 2],
            "",
            "give both `positive` and `negative`, or a `threshold`",
        )?;
        for value in &self.positive {
            let message = format!("`{value}` is positive too");
            require(!is_listed(value, &self.negative), "negative", message)?;
        }
        if !self.file.is_empty() {
            return Ok(());
        }

        let own = self.sources(sources);
        if self.column.is_some() && own.iter().any(|source| source.bids) {
            return Ok(());
        }
        let names_columns = self.subject.is_some() || self.column.is_some();
        require(!names_columns, "", "`subject` and `column` need a `file`")?;
        require(
            own.iter().any(|source| source.has_group("label")),
            "",
            "name a `file`, or give a source's `match` a group `(?<label>...)`",
        )
    }

    /// `None` for a value that means unlabelled.
    pub fn classify(&self, value: &str) -> Option<bool> {
        match self.threshold {
            Some(threshold) => text::number(value).map(|number| number >= threshold),
            None if is_listed(value, &self.positive) => Some(true),
            None if is_listed(value, &self.negative) => Some(false),
            None => None,
        }
    }
}

fn is_listed(value: &str, list: &[String]) -> bool {
    list.iter().any(|listed| comparable(listed) == comparable(value))
}
