//! Fits the regression in one fold. The table is read once for all folds and passes, into a spool.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::regression::Regression;
use super::settings::Logistic;
use super::wide::{Cell, Wide, arrange};
use crate::base::error::{Error, Result};
use crate::engine::stage::Context;
use crate::eval::metrics;
use crate::eval::split::Role;
use crate::nn::weights::Weights;
use crate::training::classifier::model::labelled_rows;
use crate::training::fit::Measure;
use crate::training::people::People;
use crate::training::spool::{Spool, Ticket};

/// The Hessian has the square of this many entries.
const MAX_INPUTS: usize = 10_000;

/// A recording whose values wait in the spool.
struct Spooled<'a> {
    subject: &'a str,
    /// Shared by consecutive recordings that have the same ones.
    cells: Arc<Vec<Cell>>,
    ticket: Ticket,
}

/// What all folds share: the labelled people's features.
pub struct Fitting<'a> {
    settings: &'a Logistic,
    recordings: Vec<Spooled<'a>>,
    spool: Spool,
}

impl<'a> Fitting<'a> {
    pub fn new(settings: &'a Logistic, context: &Context<'a>) -> Result<Self> {
        let spool = Spool::new()?;
        let store = &context.tables.lake.store;
        let columns = settings.columns(context.graph);
        let labelled = labelled_rows(context, &settings.input)?;

        // Only a few recordings for each thread are in memory at a time.
        let mut recordings: Vec<Spooled> = Vec::new();
        for some in labelled.chunks(4 * rayon::current_num_threads()) {
            let read: Vec<_> = some
                .par_iter()
                .map(|(_, span)| Wide::read(store, span, &columns))
                .collect::<Result<_>>()?;

            for ((subject, _), (_, wide)) in some.iter().zip(read) {
                if wide.cells.is_empty() {
                    continue;
                }
                let cells = match recordings.last() {
                    Some(last) if *last.cells == wide.cells => last.cells.clone(),
                    _ => Arc::new(wide.cells),
                };
                recordings.push(Spooled { subject, cells, ticket: spool.push(&wide.values)? });
            }
        }
        Ok(Self { settings, recordings, spool })
    }

    pub fn fit(&self, people: &People) -> Result<Weights> {
        let Logistic { input, c, balance, .. } = self.settings;
        let train = self.with_role(people, Role::Train);
        people.require_both_classes(train.iter().map(|recording| recording.subject), input)?;
        let layout = layout(&train, people)?;

        let pass = |visit: &mut dyn FnMut(&[f32], bool)| {
            for recording in &train {
                visit(&self.rows(recording, &layout)?, people.label(recording.subject));
            }
            Ok(())
        };
        let (regression, losses) = Regression::fit(layout.len(), *c, *balance, &pass)?;

        let mut validated = Vec::new();
        for recording in self.with_role(people, Role::Validation) {
            let label = people.label(recording.subject);
            for row in self.rows(recording, &layout)?.chunks_exact(layout.len()) {
                let probability = regression.probability(row).into();
                validated.push(metrics::Scored { person: 0, label, probability });
            }
        }
        Ok(regression.to_weights().with("cells", &layout).with("log", &log(losses, &validated)))
    }

    fn with_role(&self, people: &People, role: Role) -> Vec<&Spooled<'a>> {
        let all = self.recordings.iter();
        all.filter(|recording| people.role(recording.subject) == Some(role)).collect()
    }

    fn rows(&self, recording: &Spooled, layout: &[Cell]) -> Result<Vec<f32>> {
        Ok(arrange(&recording.cells, &self.spool.get(recording.ticket)?, layout))
    }
}

/// The cells that any training recording has and that the model may use, sorted.
fn layout(train: &[&Spooled], people: &People) -> Result<Vec<Cell>> {
    let mut cells: BTreeSet<&Cell> =
        train.iter().flat_map(|recording| recording.cells.iter()).collect();
    if let Some(chosen) = &people.channels {
        cells.retain(|(channel, _)| chosen.has(channel));
    }

    let count = cells.len();
    if count > MAX_INPUTS {
        return Err(Error::failed(format!(
            "{count} channels and columns are more than {MAX_INPUTS}; pick fewer"
        )));
    }
    Ok(cells.into_iter().cloned().collect())
}

/// Each Newton step as an epoch, and with the last those validation measures that are defined.
fn log(losses: Vec<f64>, validated: &[metrics::Scored]) -> Vec<Measure> {
    let mut log = Vec::new();
    for (epoch, value) in (1..).zip(losses) {
        log.push(Measure { epoch, name: "loss".to_owned(), value });
    }

    let epoch = log.len();
    let measured = metrics::NAMES.into_iter().zip(metrics::values(validated)).take(2);
    for (name, value) in measured.chain([("loss", metrics::balanced_log_loss(validated))]) {
        if value.is_finite() {
            log.push(Measure { epoch, name: format!("validation_{name}"), value });
        }
    }
    log
}
