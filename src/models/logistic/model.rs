//! `model: logistic`: one row per window, made of its channels' features side by side.

use std::collections::BTreeSet;

use arrow::array::AsArray;
use arrow::datatypes::Float32Type;

use burn::tensor::Device;
use rayon::prelude::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::regression;
use crate::base::error::{Error, Result, suggest};
use crate::base::settings::{Check, require};
use crate::engine::stage::{Context, Graph};
use crate::engine::target::SettingsHash;
use crate::eval::metrics;
use crate::eval::split::Role;
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, cells};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::nn::weights::Weights;
use crate::recording::electrodes;
use crate::stages::features::Features;
use crate::training::classifier::model::{Fitter, Identity, Model, labelled_rows};
use crate::training::classifier::scored::{Scored, Scorer, ToScore};
use crate::training::classifier::settings;
use crate::training::fit::Measure;
use crate::training::people::People;
use crate::training::recipe::Recipe;
use crate::training::spool::{Spool, Ticket};
use crate::training::windows::WindowKey;

const ALGORITHM: u32 = 1;
/// The Hessian has the square of this many entries.
const MAX_INPUTS: usize = 10_000;

fn default_c() -> f64 {
    0.1
}

/// Logistic regression on standardised features. A missing value counts as the training mean.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Logistic {
    /// A `features` stage.
    pub input: String,
    /// The feature columns, each taken from every channel. Default: all.
    #[serde(default)]
    pub columns: Vec<String>,
    /// The inverse strength of the L2 penalty, as in scikit-learn.
    #[serde(default = "default_c", alias = "C")]
    pub c: f64,
    /// Gives both classes the same total weight.
    #[serde(default = "settings::yes")]
    pub balance: bool,
}

/// One input of the model: a canonical channel name, and a feature column.
type Cell = (String, String);

/// One recording's features: a row per window, with a value for each of `cells`.
struct Wide {
    cells: Vec<Cell>,
    values: Vec<f32>,
}

impl Wide {
    /// Cells that have no value in any window are left out.
    fn read(store: &Store, span: &Span, columns: &[String]) -> Result<(Vec<WindowKey>, Self)> {
        let (mut windows, mut channels, mut entries) =
            (Vec::<WindowKey>::new(), Vec::new(), Vec::new());
        for batch in FileReader::open(store, &span.path, span.size)?
            .read(vec![span.rows.clone()], |field| !field.data_type().is_nested())?
        {
            let batch = batch?;
            let column = |name: &String| {
                batch.column_by_name(name).and_then(|array| array.as_primitive_opt::<Float32Type>())
            };
            let arrays: Vec<_> =
                columns.iter().map(column).collect::<Option<_>>().ok_or_else(|| {
                    Error::failed("the features table lacks a column of the model")
                })?;
            for (row, (window, channel)) in WindowKey::read(&batch)?
                .into_iter()
                .zip(cells::<String>(&batch, "channel")?)
                .enumerate()
            {
                if windows.last().is_none_or(|last| last.window_index != window.window_index) {
                    windows.push(window);
                }
                let known = channels.iter().position(|known| *known == channel);
                let at = known.unwrap_or(channels.len());
                channels.extend(known.is_none().then_some(channel));
                let present = arrays
                    .iter()
                    .enumerate()
                    .filter(|(_, array)| arrow::array::Array::is_valid(**array, row));
                entries.extend(present.map(|(column, array)| {
                    (windows.len() - 1, at * columns.len() + column, array.value(row))
                }));
            }
        }
        let used: Vec<usize> =
            entries.iter().map(|entry| entry.1).collect::<BTreeSet<_>>().into_iter().collect();
        let mut values = vec![f32::NAN; windows.len() * used.len()];
        for (window, cell, value) in entries {
            values[window * used.len() + used.partition_point(|&other| other < cell)] = value;
        }
        // Two signals of one electrode, like C3-A1 and C3-A2, keep their own names.
        let names: Vec<String> =
            channels.iter().map(|channel| electrodes::canonical(channel)).collect();
        let name = |at: usize| {
            if names.iter().filter(|name| **name == names[at]).count() > 1 {
                &channels[at]
            } else {
                &names[at]
            }
        };
        let cells = used
            .iter()
            .map(|cell| (name(cell / columns.len()).clone(), columns[cell % columns.len()].clone()))
            .collect();
        Ok((windows, Self { cells, values }))
    }

    /// The rows with the cells of `layout`, which is sorted.
    fn arrange(cells: &[Cell], values: &[f32], layout: &[Cell]) -> Vec<f32> {
        let places: Vec<Option<usize>> =
            cells.iter().map(|cell| layout.binary_search(cell).ok()).collect();
        let mut out = vec![f32::NAN; values.len() / cells.len() * layout.len()];
        for (row, out) in values.chunks_exact(cells.len()).zip(out.chunks_exact_mut(layout.len())) {
            places
                .iter()
                .zip(row)
                .for_each(|(place, &value)| place.iter().for_each(|&place| out[place] = value));
        }
        out
    }
}

/// A recording whose values wait in the spool.
struct Spooled<'a> {
    subject: &'a str,
    cells: std::sync::Arc<Vec<Cell>>,
    ticket: Ticket,
}

impl Logistic {
    fn columns(&self, graph: &Graph) -> Vec<String> {
        match graph.get::<Features>(&self.input) {
            Some(features) if self.columns.is_empty() => features.columns(),
            _ => self.columns.clone(),
        }
    }

    /// Reads the labelled people's features once, for all folds and passes.
    fn spool<'a>(&self, context: &Context<'a>, spool: &Spool) -> Result<Vec<Spooled<'a>>> {
        let (store, columns) = (&context.tables.lake.store, self.columns(context.graph));
        let labelled = labelled_rows(context, &self.input)?;
        let mut recordings: Vec<Spooled> = Vec::new();
        for some in labelled.chunks(4 * rayon::current_num_threads()) {
            let read: Vec<_> = some
                .par_iter()
                .map(|(_, span)| Wide::read(store, span, &columns))
                .collect::<Result<_>>()?;
            for ((subject, _), (_, wide)) in
                some.iter().zip(read).filter(|(_, (_, wide))| !wide.cells.is_empty())
            {
                let shared = recordings
                    .last()
                    .map(|last| last.cells.clone())
                    .filter(|cells| **cells == wide.cells);
                recordings.push(Spooled {
                    subject,
                    ticket: spool.push(&wide.values)?,
                    cells: shared.unwrap_or_else(|| wide.cells.into()),
                });
            }
        }
        Ok(recordings)
    }

    fn fit(&self, people: &People, recordings: &[Spooled], spool: &Spool) -> Result<Weights> {
        let with_role = |role| {
            recordings.iter().filter(move |recording| people.role(recording.subject) == Some(role))
        };
        people.require_both_classes(
            with_role(Role::Train).map(|recording| recording.subject),
            &self.input,
        )?;
        let layout: Vec<Cell> = with_role(Role::Train)
            .flat_map(|recording| recording.cells.iter())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .filter(|(channel, _)| {
                people.channels.as_ref().is_none_or(|chosen| chosen.has(channel))
            })
            .cloned()
            .collect();
        if layout.len() > MAX_INPUTS {
            return Err(Error::failed(format!(
                "{} channels and columns are more than {MAX_INPUTS}; pick fewer",
                layout.len()
            )));
        }
        let rows = |recording: &Spooled| {
            spool
                .get(recording.ticket)
                .map(|values| Wide::arrange(&recording.cells, &values, &layout))
        };
        let pass = |visit: &mut dyn FnMut(&[f32], bool)| {
            with_role(Role::Train).try_for_each(|recording| {
                rows(recording).map(|rows| visit(&rows, people.label(recording.subject)))
            })
        };
        let (model, losses) = regression::Logistic::fit(layout.len(), self.c, self.balance, &pass)?;

        let mut log: Vec<Measure> = (1..)
            .zip(losses)
            .map(|(epoch, value)| Measure { epoch, name: "loss".to_owned(), value })
            .collect();
        let mut validated = Vec::new();
        for recording in with_role(Role::Validation) {
            let scored = |row| metrics::Scored {
                person: 0,
                label: people.label(recording.subject),
                probability: model.probability(row).into(),
            };
            validated.extend(rows(recording)?.chunks_exact(layout.len()).map(scored));
        }
        let measured = metrics::NAMES.into_iter().zip(metrics::values(&validated)).take(2);
        let (epoch, measured) =
            (log.len(), measured.chain([("loss", metrics::balanced_log_loss(&validated))]));
        log.extend(measured.filter(|(_, value)| value.is_finite()).map(|(name, value)| Measure {
            epoch,
            name: format!("validation_{name}"),
            value,
        }));
        Ok(model.to_weights().with("cells", &layout).with("log", &log))
    }
}

impl Model for Logistic {
    fn input(&self) -> &str {
        &self.input
    }

    fn check(&self, graph: &Graph) -> Check {
        let Some(features) =
            graph.expect("input", &self.input, &["features"])?.downcast::<Features>()
        else {
            return Ok(());
        };
        let known = features.columns();
        require(
            !known.is_empty(),
            "input",
            format!("`{}` has no column of single values", self.input),
        )?;
        for (at, column) in self.columns.iter().enumerate() {
            require(
                known.contains(column),
                format!("columns.{at}"),
                format!("`{}` has no column `{column}`{}", self.input, suggest(column, &known)),
            )?;
            require(
                !self.columns[..at].contains(column),
                format!("columns.{at}"),
                "is named twice",
            )?;
        }
        require(self.c > 0.0, "c", "must be above 0")
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        Ok(SettingsHash::new(
            ALGORITHM,
            &("logistic", self.columns(context.graph), self.c, self.balance),
        )
        .into())
    }

    fn recipe(&self) -> Option<Recipe> {
        None
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        let spool = Spool::new()?;
        let recordings = self.spool(context, &spool)?;
        Ok(Box::new(move |job| self.fit(&job.people, &recordings, &spool)))
    }

    fn scorer(&self, weights: &Weights, _: &Device) -> Result<Box<dyn Scorer>> {
        let layout: Vec<Cell> = weights.fact("cells")?;
        let columns: BTreeSet<String> = layout.iter().map(|(_, column)| column.clone()).collect();
        let regression = regression::Logistic::from_weights(weights)?;
        Ok(Box::new(Stored { regression, layout, columns: columns.into_iter().collect() }))
    }
}

/// One stored fold.
struct Stored {
    regression: regression::Logistic,
    layout: Vec<Cell>,
    columns: Vec<String>,
}

impl Scorer for Stored {
    fn score(&self, &ToScore { indexer, rows, .. }: &ToScore) -> Result<Vec<Scored>> {
        let (windows, wide) = Wide::read(&indexer.store, rows, &self.columns)?;
        if !self.layout.iter().any(|cell| wide.cells.contains(cell)) {
            let why = "it has none of the channels that the model was trained on";
            return Err(Error::input("unlike_training", why));
        }

        let channels = |cells: &[Cell]| -> BTreeSet<String> {
            cells.iter().map(|(channel, _)| channel.clone()).collect()
        };
        let absent = &channels(&self.layout) - &channels(&wide.cells);
        let mut flags = Vec::new();
        if !absent.is_empty() {
            flags.push(format!("no values for {}", Vec::from_iter(absent).join(", ")));
        }

        let values = Wide::arrange(&wide.cells, &wide.values, &self.layout);
        let score = |(window, row)| Scored::new(window, self.regression.probability(row), &flags);
        Ok(windows.into_iter().zip(values.chunks_exact(self.layout.len())).map(score).collect())
    }
}
