//! `model: external` as the `train` and `score` stages see it.

use burn::tensor::Device;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::file;
use super::folds::{Folds, Probabilities};
use crate::base::error::{Error, Result, Within};
use crate::base::progress::log;
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::eval::endpoint::LabelKind;
use crate::lake::store::Store;
use crate::nn::weights::Weights;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::{Scored, Scorer, ToScore};
use crate::training::fit::Measure;
use crate::training::recipe::Recipe;

const ALGORITHM: u32 = 1;
/// The fact with a fold's [`Probabilities`].
const PROBABILITIES: &str = "probabilities";

/// [Predictions that another program made](python.md#bring-predictions-back) for each fold's test
/// people. They get the same metrics, comparisons and audit as a model that is trained here.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct External {
    /// The `windows` stage that the predictions are about.
    pub input: String,
    /// A Parquet or CSV file with the columns `fold`, `probability`, and either `subject`, or
    /// `recording_id` and `window_index`.
    pub file: String,
}

impl External {
    fn content(&self) -> Result<Bytes> {
        Store::read_file(&self.file).map_err(|error| {
            let first = format!("`run --until {}` gives the windows and folds", self.input);
            Error::new(
                error.kind,
                format!("{error}; if the predictions are yet to be made, {first}"),
            )
        })
    }

    fn folds(&self, content: Bytes, context: &Context) -> Result<Vec<Probabilities>> {
        let mut folds = Folds::new(&self.input, context)?;
        for prediction in file::read(content)? {
            folds.add(&prediction)?;
        }

        let (predicted, tested) = folds.coverage();
        if predicted < tested {
            let message = format!(
                "{} has predictions for {predicted} of the {tested} test windows, and its metrics \
                 are of those alone",
                self.file
            );
            log("warning", message);
        }
        Ok(folds.probabilities)
    }
}

impl Model for External {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"]).map(drop)
    }

    fn check_labels(&self, kind: LabelKind) -> Check {
        require(kind.is_binary(), "model", "`external` needs `labels.target: binary`")
    }

    fn identity(&self, _: &Context) -> Result<Identity> {
        let digest = blake3::hash(&self.content()?).to_hex().to_string();
        Ok(SettingsHash::new(ALGORITHM, &("external", digest)).into())
    }

    fn recipe(&self) -> Option<Recipe> {
        None
    }

    fn is_trained_elsewhere(&self) -> bool {
        true
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let folds = self.folds(self.content()?, context).within(&self.file)?;
        Ok(Box::new(move |job| {
            let weights = Weights::default().with(PROBABILITIES, &folds[job.people.fold]);
            Ok(weights.with("log", &Vec::<Measure>::new()))
        }))
    }

    fn scorer(&self, weights: &Weights, _: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(Stored(weights.fact(PROBABILITIES)?)))
    }
}

/// One stored fold.
struct Stored(Probabilities);

impl Scorer for Stored {
    fn score(&self, recording: &ToScore) -> Result<Vec<Scored>> {
        let mut scored = Vec::new();
        for (window, _) in recording.indexer.windows(recording.rows)? {
            let of_recording = self.0.get(&window.recording_id);
            if let Some(&probability) = of_recording.and_then(|all| all.get(&window.window_index)) {
                scored.push(Scored::new(
                    (&window).into(),
                    vec![1.0 - probability, probability],
                    &[],
                ));
            }
        }
        Ok(scored)
    }
}
