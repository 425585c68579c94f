//! The pipeline file, its checks, and the runs that bring a lake up to date with it.
//!
//! A [`Pipeline`] that has loaded has its variables filled in and its `seeds` expanded, and every
//! stage has passed its check. A mistake in the file is shown with its line.

mod current;
mod discards;
mod findings;
mod fitting;
pub mod follow;
mod kept;
pub mod outline;
mod pass;
pub mod reference;
mod released;
mod repeats;
mod rescore;
pub mod run;
pub mod schedule;
mod scoring;
mod succession;
pub mod unfinished;
mod variables;

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::audit::Audit;
use crate::base::error::{Error, Result};
use crate::base::settings::node::{Mistake, Node};
use crate::base::settings::{Check, Invalid, Several, is_plain_name, require, under};
use crate::catalog::arrivals::Arrivals;
use crate::catalog::labels::Labels;
use crate::engine::sources::Sources;
use crate::engine::stage::{Graph, Kind, Stage};
use crate::eval::endpoint::LabelKind;
use crate::eval::split::Split;
use crate::formats::text;
use crate::lake::schema::FIXED;
use crate::registry::REGISTRY;
use crate::stages::train::Train;

const MAX_FILE_BYTES: u64 = 4 << 20;

/// A neurolake pipeline. Relative paths start at the working directory.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "neurolake pipeline")]
struct File {
    /// Tells this pipeline's lake from another's. Default: the file's name.
    name: Option<String>,
    /// A folder or an `s3://` prefix. Default: `lake/<name>`.
    lake: Option<String>,
    /// Values for `${name}` anywhere below. `--set name=value` overrides them, and `$${` is a
    /// literal `${`.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, serde_json::Value>")]
    #[expect(dead_code, reason = "variables are filled in before the rest is read")]
    vars: BTreeMap<String, serde::de::IgnoredAny>,
    /// Decides the split, and every random choice of training.
    #[serde(default)]
    seed: u64,
    /// Where the recordings are, by modality.
    sources: Sources,
    /// One entry, or a list of them for different `cohorts`.
    #[serde(default)]
    labels: Several<Labels>,
    /// How the labelled people are divided into folds.
    #[serde(default)]
    split: Split,
    /// How long `score` waits for files that are still being copied.
    #[serde(default)]
    arrivals: Arrivals,
    /// What the audit checks besides its usual facts.
    #[serde(default)]
    audit: Audit,
    /// The stages by name, in any order.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, AnyStage>")]
    #[expect(dead_code, reason = "stages are read one by one, by their kind")]
    stages: BTreeMap<String, serde::de::IgnoredAny>,
}

/// Stands for every registered kind of stage in the file's schema.
struct AnyStage;

impl JsonSchema for AnyStage {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Stage".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        let mut schema = REGISTRY.schema::<dyn Kind>(generator);
        let about = "A stage. Its name is the name of its table or model.";
        schema.insert("description".to_owned(), about.into());
        schema
    }
}

/// A pipeline file that has passed its checks.
#[derive(Debug)]
pub struct Pipeline {
    pub name: String,
    pub lake: String,
    pub seed: u64,
    pub labels: Several<Labels>,
    pub split: Split,
    pub arrivals: Arrivals,
    pub audit: Audit,
    pub graph: Graph,
}

impl Pipeline {
    /// Reads and checks a pipeline file. `overrides` are variables and their values.
    pub fn load(path: &Path, overrides: &[(String, String)]) -> Result<Self> {
        let unreadable = |why: String| Error::usage(format!("{}: {why}", path.display()));
        if std::fs::metadata(path).is_ok_and(|metadata| metadata.len() > MAX_FILE_BYTES) {
            return Err(unreadable("a pipeline file has at most 4 MiB".to_owned()));
        }
        let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;

        let source = text::decode(&bytes);
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        Self::parse(&source, &name, overrides)
            .map_err(|mistake| Error::usage(show_mistake(mistake, path, &source)))
    }

    fn parse(
        source: &str,
        file_name: &str,
        overrides: &[(String, String)],
    ) -> Result<Self, Mistake> {
        let mut document = Node::from_yaml(source)?;
        variables::fill(&mut document, overrides)?;
        let file: File = document.parse()?;
        let stages = parse_stages(&document)?;

        let name = file.name.unwrap_or_else(|| file_name.to_owned());
        let mut pipeline = Self {
            lake: file.lake.unwrap_or_else(|| default_lake(&name)),
            name,
            seed: file.seed,
            labels: file.labels,
            split: file.split,
            arrivals: file.arrivals,
            audit: file.audit,
            graph: Graph { sources: file.sources, stages },
        };
        pipeline.check_and_expand().map_err(|invalid| document.point_at(invalid))?;
        Ok(pipeline)
    }

    fn check_and_expand(&mut self) -> Check {
        // The first check points at the stages as they are written.
        self.check()?;
        repeats::expand(&mut self.graph)?;
        self.check()?;

        let written = std::mem::take(&mut self.labels).0.into_iter();
        self.labels.0 = written.flat_map(|own| own.with_bids_sheets(&self.graph.sources)).collect();
        Ok(())
    }

    fn check(&self) -> Check {
        let graph = &self.graph;
        under("sources", graph.sources.check())?;
        for (at, labels) in self.labels.iter().enumerate() {
            under(self.labels.key_of("labels", at), labels.check(&graph.sources))?;
            under(self.labels.key_of("labels", at), labels.check_among(&self.labels))?;
        }
        under("split", self.split.check())?;
        under("arrivals", self.arrivals.check())?;

        // Inputs first, since a stage's check relies on theirs.
        let order = graph.lineage(graph.stages.keys()).map_err(|cycle| Invalid {
            key: format!("stages.{}", cycle[0]),
            message: format!("these stages need each other: {}", cycle.join(" -> ")),
        })?;
        for name in order {
            self.check_stage(&name)?;
        }

        for (table, owner) in graph.side_tables() {
            require(is_plain_name(&table), format!("stages.{owner}"), "the name is too long")?;
            require(
                !graph.stages.contains_key(&table),
                format!("stages.{table}"),
                format!("`{owner}` writes a table of this name"),
            )?;
        }
        Ok(())
    }

    fn check_stage(&self, name: &str) -> Check {
        let key = format!("stages.{name}");
        let stage = &self.graph.stages[name];

        require(
            is_plain_name(name),
            &key,
            "a stage's name has only lower-case letters, digits and `_`, and starts with a letter",
        )?;
        require(
            !stage.has_table() || !FIXED.contains(&name),
            &key,
            "every lake has a table of this name; choose another",
        )?;
        require(!self.labels.is_empty() || !stage.is::<Train>(), &key, "training needs `labels`")?;
        if let Some(labels) = self.labels.first() {
            let has_scores = self.labels.iter().all(|labels| labels.threshold.is_some());
            let kind =
                if has_scores && stage.predicts_score() { LabelKind::Score } else { labels.target };
            under(&key, stage.check_labels(kind, &self.graph))?;
        }
        under(&key, stage.check(&self.graph))
    }
}

fn parse_stages(document: &Node) -> Result<IndexMap<String, Stage>, Mistake> {
    let mut stages = IndexMap::new();
    if let Some(written) = document.clone().take("stages") {
        for (name, settings) in written.entries().unwrap_or_default() {
            stages.insert(name.parse()?, REGISTRY.parse(settings.clone())?);
        }
    }
    Ok(stages)
}

fn default_lake(pipeline_name: &str) -> String {
    let folder = pipeline_name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_");
    format!("lake/{folder}")
}

/// The mistake's message and, if it has a place, its line with a caret below.
fn show_mistake(Mistake { message, place }: Mistake, path: &Path, source: &str) -> String {
    let path = path.display();
    let Some((line, column)) = place.filter(|(line, _)| *line > 0) else {
        return format!("{path}: {message}");
    };

    let text = source.lines().nth(line as usize - 1).unwrap_or_default();
    let indent = " ".repeat((column as usize).saturating_sub(1).min(200));
    format!("{path}:{line}:{column}: {message}\n{line:>5} | {text:.200}\n      | {indent}^")
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALID: &str = "\
vars: {folds: 3, picks: [Cz, Pz]}
sources:
  eeg: {root: data, match: '(?<label>\\w)(?<subject>\\d+)'}
labels: {positive: [1, yes], negative: 007}
split:
  folds: ${folds}
stages:
  fit: {kind: train, model: logistic, input: features}
  features: {kind: features, input: windows, compute: [band_power]}
  windows:
    kind: windows
    length: 4s
    eeg:
      - pick: ${picks}
      - bandpass: [1, 40]
";

    #[test]
    fn variables_keep_their_shape_and_scalars_their_text() {
        let overrides = [("folds".into(), "4".into()), ("picks".into(), "[O1]".into())];
        let pipeline = Pipeline::parse(VALID, "a/b", &overrides).unwrap();

        let labels = pipeline.labels[0].clone();
        assert_eq!((pipeline.split.folds, pipeline.lake.as_str()), (Some(4), "lake/a_b"));
        assert_eq!([labels.positive, labels.negative].concat(), ["1", "yes", "007"]);

        let graph = pipeline.graph;
        let windows = serde_json::to_string(&graph.stages["windows"]).unwrap();
        assert!(windows.contains(r#"{"pick":["O1"]}"#));
        assert_eq!(graph.lineage(graph.stages.keys()).unwrap(), ["windows", "features", "fit"]);
    }

    #[test]
    fn mistakes_have_a_place_and_a_suggestion() {
        for (right, wrong, place, says) in [
            ("length:", "lenght:", (12, 5), "did you mean `length`"),
            ("bandpass:", "bandpas:", (15, 9), "did you mean `bandpass`"),
            ("kind: windows", "kind: window", (11, 11), "did you mean `windows`"),
            ("kind: windows", "knid: windows", (11, 5), "did you mean `kind`"),
            ("4s", "4", (12, 13), "a duration with a unit"),
            ("[1, 40]", "[40, 1]", (15, 9), "the low one below"),
            ("[1, 40]", "[1, forty]", (15, 23), "expected a number"),
            ("${folds}", "${fold}", (6, 10), "did you mean `folds`"),
            ("input: windows", "input: window", (9, 30), "did you mean `windows`"),
            ("input: windows", "input: fit", (8, 3), "fit -> features -> fit"),
            ("input: features", "input: windows", (8, 39), "a `features` stage is needed"),
            ("  fit:", "  a/fit:", (8, 3), "lower-case letters"),
            ("<subject>", "<id>", (3, 21), "needs a group"),
            ("stages:", "stage:", (7, 1), "did you mean `stages`"),
        ] {
            let mistake = Pipeline::parse(&VALID.replace(right, wrong), "a", &[]).unwrap_err();
            assert!(
                mistake.message.contains(says) && mistake.place == Some(place),
                "{wrong}: {mistake:?}"
            );
        }
    }
}
