//! The `labels` settings: where labels come from, and what their values mean.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::codes;
use crate::base::error::{Error, Result, suggest};
use crate::base::settings::{Check, Several, require};
use crate::dsp::stats::median;
use crate::engine::sources::{Source, Sources};
use crate::eval::endpoint::{Endpoint, LabelKind};
use crate::formats::text;
use crate::recording::{Finding, Severity};

/// A column with more values is hardly one of classes, unless `classes` lists them.
const MAX_FOUND_CLASSES: usize = 20;

/// Labels come from the `label` group of a source's `match`, or from a sheet. Case and spacing do
/// not matter, and any other value means unlabelled.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Labels {
    /// A participants sheet: delimited text or a workbook. Its other columns are covariates. Of several, each one's name is the
    /// covariate `sheet`. Default with a `column`: a BIDS source's `participants.tsv`.
    pub file: Vec<String>,
    /// The sheet's column of subject ids. Of several, the first that the sheet has. Default:
    /// `subject`, or `participant_id` for BIDS.
    pub subject: Several<String>,
    /// The sheet's column of labels or scores. Default: `label`.
    pub column: Option<String>,
    /// The sheet's column of visits, for a label per visit. A recording gets the row of its session.
    /// People are still split whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session: Option<String>,
    /// What the models predict. Default: `binary`.
    #[serde(skip_serializing_if = "LabelKind::is_binary")]
    pub target: LabelKind,
    /// With `target: classes`, the values that are classes, in order. Default: all there are, sorted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<String>,
    /// The values that mean depressed.
    pub positive: Vec<String>,
    /// The values that mean not depressed.
    pub negative: Vec<String>,
    /// In place of the lists: a number from this up is positive, and one below it negative. With
    /// `target: score`, it only divides the people for the split and the audit, in place of the median.
    pub threshold: Option<f64>,
    /// The codes that mean no value, like `[999, -9]`. Default: among scores, the usual codes
    /// where they lie far from the scores, with a warning.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing: Option<Vec<String>>,
    /// The cohorts that these labels are for. Those that no entry is for are unlabelled. Default:
    /// all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cohorts: Vec<String>,
}

/// Values are the same if they read the same, or are the same number: a spreadsheet drops leading zeros.
pub(super) fn comparable(value: &str) -> String {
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

    /// The headings that the column of ids may have.
    fn subject_or(&self, default: &str) -> Vec<String> {
        if self.subject.is_empty() { vec![default.to_owned()] } else { self.subject.to_vec() }
    }

    pub fn id_headings(&self) -> Vec<String> {
        self.subject_or("subject")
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
            subject: Several(self.subject_or("participant_id")),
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

        self.check_target()?;
        for value in &self.positive {
            let message = format!("`{value}` is positive too");
            require(!is_listed(value, &self.negative), "negative", message)?;
        }
        for code in self.missing.iter().flatten() {
            let is_label = self.listed().any(|value| comparable(value) == comparable(code));
            require(!is_label, "missing", format!("`{code}` is a label too"))?;
        }
        if !self.file.is_empty() {
            return Ok(());
        }

        let own = self.sources(sources);
        if self.column.is_some() && own.iter().any(|source| source.bids) {
            return Ok(());
        }
        let names_columns = !self.subject.is_empty() || self.column.is_some();
        require(!names_columns, "", "`subject` and `column` need a `file`")?;
        require(self.session.is_none(), "session", "needs a `file`")?;
        require(
            own.iter().any(|source| source.has_group("label")),
            "",
            "name a `file`, or give a source's `match` a group `(?<label>...)`",
        )
    }

    fn check_target(&self) -> Check {
        let has_classes = self.target == LabelKind::Classes;
        require(has_classes || self.classes.is_empty(), "classes", "needs `target: classes`")?;

        let lists_given = [&self.positive, &self.negative].map(|list| !list.is_empty());
        if self.target.is_binary() {
            let message = "give both `positive` and `negative`, or a `threshold`";
            return require(lists_given == [self.threshold.is_none(); 2], "", message);
        }

        let message = "`positive` and `negative` are for `target: binary`";
        require(lists_given == [false; 2], "target", message)?;
        require(!has_classes || self.threshold.is_none(), "threshold", "is not for classes")?;
        require(self.classes.len() != 1, "classes", "name at least two")?;
        for (at, class) in self.classes.iter().enumerate() {
            require(
                !is_listed(class, &self.classes[..at]),
                format!("classes.{at}"),
                "is named twice",
            )?;
        }
        Ok(())
    }

    /// Checks that this entry means by a label what `all` do.
    pub fn check_among(&self, all: &[Self]) -> Check {
        require(self.target == all[0].target, "target", "must be the same in every entry")?;

        let is_open = self.target == LabelKind::Classes && self.classes.is_empty() && all.len() > 1;
        let message = "with several entries or cohorts, list the same classes in each";
        require(!is_open && self.classes == all[0].classes, "classes", message)
    }

    /// The values that the settings name as labels.
    pub fn listed(&self) -> impl Iterator<Item = &String> {
        self.positive.iter().chain(&self.negative).chain(&self.classes)
    }

    /// Those that are listed, or else those among `values`: numbers by size, and words after them.
    fn classes_among(&self, values: &[&str]) -> Result<Vec<String>> {
        if !self.classes.is_empty() {
            return Ok(self.classes.clone());
        }

        let missing = self.missing.as_deref().unwrap_or_default();
        let mut found = values.to_vec();
        // `none` is a blank elsewhere, and here the usual name of the lowest severity.
        found.retain(|value| !text::is_blank(value) || text::fold(value) == "none");
        found.retain(|value| !is_listed(value, missing));
        found.sort_by_cached_key(|value| (comparable(value), value.to_owned()));
        found.dedup_by_key(|value| comparable(value));
        let size = |value: &str| text::number(value).unwrap_or(f64::INFINITY);
        found.sort_by(|a, b| size(a).total_cmp(&size(b)));

        if found.len() > MAX_FOUND_CLASSES {
            return Err(Error::failed(format!(
                "`{}` has {} different values; list `labels.classes`, or set `target: score`",
                self.column(),
                found.len()
            )));
        }
        Ok(found.into_iter().map(str::to_owned).collect())
    }

    /// How to read a column with these values, and what is to be said about them.
    pub fn scale<'a>(
        &self,
        values: impl Iterator<Item = &'a str>,
        findings: &mut Vec<Finding>,
    ) -> Result<Scale<'_>> {
        let values: Vec<&str> = values.collect();
        let endpoint = match self.target {
            LabelKind::Binary => Endpoint::Binary,
            LabelKind::Classes => Endpoint::Classes(self.classes_among(&values)?),
            LabelKind::Score => Endpoint::Score,
        };
        let mut scale = Scale { labels: self, endpoint, codes: Vec::new() };
        if self.threshold.is_none() && self.target != LabelKind::Score {
            return Ok(scale);
        }

        let column = self.column();
        let listed = self.missing.iter().flatten();
        scale.codes = listed.filter_map(|code| text::number(code)).collect();
        let mut scores: Vec<f64> = values.into_iter().filter_map(number).collect();
        scores.retain(|score| !scale.codes.contains(score));
        let middle = self.threshold.unwrap_or_else(|| median(scores.iter().copied()));
        let codes::Suspects { codes, mut outliers } = codes::suspects(scores, middle);

        if self.missing.is_some() {
            outliers.extend(codes);
        } else if !codes.is_empty() {
            let message = format!(
                "these values of `{column}` are taken for codes of a missing score, and mean \
                 unlabelled: {0}; confirm it with `missing: [{0}]`, or keep them as scores with \
                 `missing: []`",
                joined(&codes)
            );
            findings.push(Finding::warning("missing_code", message));
            scale.codes = codes;
        }

        if !outliers.is_empty() {
            let message = format!(
                "these values of `{column}` lie far from the others, and count as scores: {}; \
                 `labels.missing` lists those that are none",
                joined(&outliers)
            );
            findings.push(Finding::warning("outlying_score", message));
        }
        Ok(scale)
    }
}

/// The settings, with what one column's values have shown.
pub struct Scale<'a> {
    labels: &'a Labels,
    pub endpoint: Endpoint,
    /// The numbers that are no scores.
    codes: Vec<f64>,
}

impl Scale<'_> {
    /// A cell's true value, as [`Endpoint`] describes it; `None` if it means unlabelled.
    pub fn read(&self, value: &str) -> Option<f64> {
        let Labels { threshold, positive, negative, .. } = self.labels;
        let score = || number(value).filter(|score| !self.codes.contains(score));
        match (&self.endpoint, threshold) {
            (Endpoint::Score, _) => score(),
            (Endpoint::Classes(names), _) => {
                let at = names.iter().position(|name| comparable(name) == comparable(value))?;
                Some(at as f64)
            }
            (Endpoint::Binary, Some(threshold)) => Some(f64::from(score()? >= *threshold)),
            (Endpoint::Binary, None) if is_listed(value, positive) => Some(1.0),
            (Endpoint::Binary, None) => is_listed(value, negative).then_some(0.0),
        }
    }

    /// The finding that names those of the values that mean unlabelled, if any do.
    pub fn others<'a>(&self, values: impl IntoIterator<Item = &'a str>) -> Option<Finding> {
        let is_other = |value: &&str| self.read(value).is_none() && !text::is_blank(value);
        let others: BTreeSet<&str> = values.into_iter().filter(is_other).collect();
        if others.is_empty() {
            return None;
        }

        let others = Vec::from_iter(others).join(", ");
        let message =
            format!("these values of `{}` mean unlabelled: {others}", self.labels.column());
        Some(Finding::new(Severity::Info, "other_label", message))
    }
}

/// Also in the full-width digits of East Asian keyboards.
fn number(cell: &str) -> Option<f64> {
    text::number(&text::fold(cell))
}

fn joined(numbers: &[f64]) -> String {
    numbers.iter().map(f64::to_string).collect::<Vec<_>>().join(", ")
}

fn is_listed(value: &str, list: &[String]) -> bool {
    list.iter().any(|listed| comparable(listed) == comparable(value))
}
