//! The settings that shape a network and name its starting weights, from whichever stage.

use std::collections::BTreeSet;

use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::lake::schema::MODELS;
use crate::lake::store::Store;
use crate::models::e2mo::architecture::{Branch, Size};
use crate::models::e2mo::input::RATES_HZ;
use crate::recording::Modality;
use crate::stages::windows::Windows;

const MAX_WINDOW_S: f64 = 60.0;

pub struct NetworkSettings<'a> {
    /// A `windows` stage.
    pub input: &'a str,
    pub modalities: Vec<Modality>,
    pub size: Option<Size>,
    pub without: &'a [Branch],
    /// The `pretrain` stage to start from.
    pub from: Option<&'a str>,
    /// Or a weights file, with `{fold}` for the fold.
    pub checkpoint: Option<&'a str>,
}

impl NetworkSettings<'_> {
    pub fn inputs(&self) -> Vec<String> {
        [self.input].into_iter().chain(self.from).map(str::to_owned).collect()
    }

    /// Checks all but what `from` names, which `Pretrain::check_as_start` does.
    pub fn check(&self, graph: &Graph) -> Check {
        let input = self.input;
        let windows = Windows::behind(graph, input);
        let length = windows.length();
        require(
            length.0.fract() == 0.0 && length.0 <= MAX_WINDOW_S,
            "input",
            format!(
                "E²Mo reads windows of whole seconds, at most {MAX_WINDOW_S}, \
                 and `{input}` has {length}"
            ),
        )?;

        require(!self.modalities.is_empty(), "modalities", "name at least one")?;
        for &modality in &self.modalities {
            let readable = Modality::PAIR.contains(&modality);
            require(readable, "input", "E²Mo reads `eeg` and `eye` data")?;
            graph.require_modality("input", input, modality)?;

            let name = modality.name();
            let needed = RATES_HZ[modality];
            require(
                windows.stated_rate_hz(modality).is_none_or(|rate_hz| rate_hz == needed as f64),
                "input",
                format!(
                    "E²Mo reads {name} at {needed} Hz; give `{input}` the step `resample: {needed}`"
                ),
            )?;
        }

        let one_start = self.from.is_none() || self.checkpoint.is_none();
        require(one_start, "checkpoint", "give `from` or `checkpoint`, not both")
    }

    pub fn checkpoint_path(&self, fold: usize) -> Option<String> {
        self.checkpoint.map(|path| path.replace("{fold}", &fold.to_string()))
    }

    /// What identifies the starting weights of all folds: a stage's version, or files' contents.
    pub fn start_versions(&self, context: &Context) -> Result<Vec<String>> {
        let mut versions = Vec::new();
        if let Some(from) = self.from {
            versions.extend(context.tables.planned(MODELS).remove(from));
        }

        let folds = context.cohort.folds.as_ref().map_or(1, Vec::len);
        let paths: BTreeSet<String> =
            (0..folds).filter_map(|fold| self.checkpoint_path(fold)).collect();
        for path in &paths {
            versions.push(fingerprint(blake3::hash(&Store::read_file(path)?).as_bytes()));
        }
        // New electrodes start from their places.
        let montage = context.graph.sources.montage()?;
        if !versions.is_empty() && !montage.is_empty() {
            versions.push(fingerprint(&montage));
        }
        Ok(versions)
    }
}
