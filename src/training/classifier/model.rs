//! The trait of every `model:` of a `train` stage.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use burn::tensor::Device;

use super::scored::Scorer;
use crate::base::error::Result;
use crate::base::settings::Check;
use crate::engine::cohort::Found;
use crate::engine::registry::{Family, ReadSettings, Registry, Settings, Tagged};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::eval::endpoint::LabelKind;
use crate::lake::table::Span;
use crate::nn::weights::Weights;
use crate::training::fitted::FoldJob;
use crate::training::recipe::Recipe;

/// A classifier, implemented by its settings. The `train` stage gives it folds, grids, seeds and
/// storage; `score` gives it predictions and metrics.
pub trait Model: Settings {
    /// Adds the descriptions of the model's own tables.
    fn register(_registry: &mut Registry)
    where
        Self: Sized,
    {
    }

    /// The stage whose rows it scores.
    fn input(&self) -> &str;

    /// Further stages with rows of the same windows, which it reads too.
    fn beside(&self) -> &[String] {
        &[]
    }

    /// The stages that must be up to date first, beginning with [`Self::input`].
    fn inputs(&self) -> Vec<String> {
        [&[self.input().to_owned()], self.beside()].concat()
    }

    /// Checks all settings but the recipe's.
    fn check(&self, graph: &Graph) -> Check;

    fn check_labels(&self, _kind: LabelKind) -> Check {
        Ok(())
    }

    /// Whether it predicts the score itself, even where a threshold makes labels of it.
    fn predicts_score(&self) -> bool {
        false
    }

    /// The names of the participants sheet's columns that it reads.
    fn covariates(&self) -> Vec<String> {
        Vec::new()
    }

    fn identity(&self, context: &Context) -> Result<Identity>;

    /// `None` for a model that is not trained by the loop, and so by rank 0 alone.
    fn recipe(&self) -> Option<Recipe>;

    /// Reads what all folds share, and returns what fits one of them.
    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>>;

    /// One stored fold. With a grid each fold has settings of its own, so take them from the
    /// weights and not from `self`.
    fn scorer(&self, weights: &Weights, device: &Device) -> Result<Box<dyn Scorer>>;

    /// What one of its predictions is about, which names a `level` of its metrics.
    fn predicts_per(&self) -> &'static str {
        "window"
    }

    /// Whether a recording's scores depend on its subject's other recordings.
    fn pairs_by_person(&self) -> bool {
        false
    }

    /// Whether another program trained it, so that it only has predictions for test people.
    fn is_trained_elsewhere(&self) -> bool {
        false
    }

    /// The endings of the tables that `score` fills with each window's explanations.
    fn explanations(&self) -> &'static [&'static str] {
        &[]
    }

    /// The tables that show what it has learned.
    fn side_tables(&self) -> Vec<SideTable> {
        Vec::new()
    }
}

impl Family for dyn Model {
    const KEY: &'static str = "model";
}

/// What a `train` stage fits.
pub type Classifier = Tagged<dyn Model>;

impl Registry {
    /// Makes `model: <word>` stand for `T`.
    pub fn model<T: Model + ReadSettings>(&mut self, word: &'static str) {
        self.member::<dyn Model, T>(word, |settings| Arc::new(settings));
        T::register(self);
    }
}

/// What a model's version follows from, besides its rows and people.
pub struct Identity {
    pub settings: SettingsHash,
    /// The versions of whatever weights it starts from.
    pub starts_from: Option<Vec<String>>,
}

impl From<SettingsHash> for Identity {
    fn from(settings: SettingsHash) -> Self {
        Self { settings, starts_from: None }
    }
}

/// Fits one fold. The weights have the fact `log`.
pub type Fitter<'a> = Box<dyn Fn(&FoldJob) -> Result<Weights> + 'a>;

/// The table `<stage>_<ending>`.
pub struct SideTable {
    pub ending: &'static str,
    /// Makes its rows from each fold's weights.
    pub rows: fn(&[Weights]) -> Result<RecordBatch>,
}

/// Where a table has the labelled recordings to fit on, by recording id.
pub fn labelled_spans(context: &Context, table: &str) -> Result<BTreeMap<String, Span>> {
    let Context { tables, cohort, .. } = context;
    let table = tables.get(table)?;
    let table = table.borrow();
    let mut spans = table.spans();

    let truth = |found: &Found| cohort.truths.of(&found.subject, found.session.as_deref());
    let labelled = cohort.to_fit().filter(|(found, _)| truth(found).is_some());
    Ok(labelled
        .filter_map(|(found, _)| Some((found.id.clone(), spans.remove(found.id.as_str())?)))
        .collect())
}

/// Those of [`labelled_spans`] that have rows, each with its subject.
pub fn labelled_rows<'a>(context: &Context<'a>, table: &str) -> Result<Vec<(&'a str, Span)>> {
    let subject_of = context.cohort.subject_of();
    let mut spans = labelled_spans(context, table)?;
    spans.retain(|_, span| !span.rows.is_empty());
    Ok(spans.into_iter().map(|(id, span)| (subject_of[id.as_str()], span)).collect())
}
